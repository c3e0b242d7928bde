"""Which rows an expression has no value for.

Mostly a missing value anywhere in it settles that. But as in R, ifelse(), %in%, missing() and `na.rm` can give a
value all the same, and cut() and NA can give none to a complete row. Such an expression is evaluated to find out.
A pair expression of that kind drops a row only for an input that it always needs; a pair without a value is refused.
"""

import ast

import numpy as np

from gcr_cli.design.formulas.pairs import row_inputs
from gcr_cli.design.rows.frame import Frame
from gcr_cli.numerics.arrays import Array
from gcr_cli.spec.expression import PAIR_FUNCTIONS, function_name, is_match, is_stateful, operands


def needs_evaluating(tree: ast.AST) -> bool:
    return any(
        _tolerates_missing(node) or function_name(node) in ("ifelse", "cut") or getattr(node, "kind", None) == "NA"
        for node in ast.walk(tree)
    )


def _tolerates_missing(node: ast.AST) -> bool:
    """Whether it may have a value where any one of its columns has none."""
    name = function_name(node)
    has_option = isinstance(node, ast.Call) and bool(node.keywords)
    return is_match(node) or name in ("missing", "is.na") or (name in ("pmin", "pmax") and has_option)


def needed_columns(tree: ast.AST, evaluated: bool | None = None) -> set[str]:
    """The columns without which the expression has no value."""
    evaluated = needs_evaluating(tree) if evaluated is None else evaluated
    if isinstance(tree, ast.Name):
        return {tree.id}
    children = operands(tree)
    if evaluated and (_tolerates_missing(tree) or isinstance(tree, ast.BoolOp)):
        return set()
    if function_name(tree) == "ifelse":
        children = children[:1]
    return {name for child in children for name in needed_columns(child, evaluated)}


def needed_inputs(tree: ast.AST, evaluated: bool | None = None) -> dict[str, ast.expr]:
    """By their text, the row expressions without which a row is dropped from a pair expression."""
    evaluated = needs_evaluating(tree) if evaluated is None else evaluated
    name = function_name(tree)
    if name == "matches" or (evaluated and (_tolerates_missing(tree) or isinstance(tree, ast.BoolOp))):
        return {}
    if isinstance(tree, ast.Name) or name in PAIR_FUNCTIONS:
        return {ast.dump(argument): argument for _, argument in row_inputs(tree)}
    found = [needed_inputs(child, evaluated) for child in operands(tree)]
    if name == "ifelse":  # its test, and what both branches need
        found = [found[0], {text: argument for text, argument in found[1].items() if text in found[2]}]
    return {text: argument for inputs in found for text, argument in inputs.items()}


def lacks_value(tree: ast.AST, frame: Frame) -> Array:
    """Marks the rows (n,) with no value. Knots and centres are not learnt yet, so a spline is judged by its input."""
    assert isinstance(tree, ast.expr)
    if isinstance(tree, ast.Name):
        return frame[tree.id].missing()
    if needs_evaluating(tree) and not is_stateful(tree):
        with np.errstate(all="ignore"):
            return frame.evaluator().column(tree).missing()
    lacking = np.zeros(len(frame), bool)
    if function_name(tree) == "ifelse" and isinstance(tree, ast.Call) and not is_stateful(tree.args[0]):
        test = frame.evaluator().numbers(tree.args[0])
        return np.isnan(test) | np.where(test != 0, *(lacks_value(branch, frame) for branch in tree.args[1:]))
    for child in operands(tree):
        if isinstance(child, ast.expr):
            lacking |= lacks_value(child, frame)
    return lacking
