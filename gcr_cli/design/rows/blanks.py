"""Empty cells in `where`. They are unknown, except where they are compared with "" or stand in a CDISC flag."""

import ast
import copy
from collections.abc import Callable

from gcr_cli.spec.expression import is_match
from gcr_cli.tables.cdisc import blank_is_value
from gcr_cli.tables.table import Table


def with_blanks(condition: ast.expr, table: Table, may_lack: Callable[[str, object], bool]) -> ast.expr:
    """The condition, with each test of equality in which an empty cell is a value written out with missing().

    `may_lack` says whether a column is known to lack a value, and that is no sign of a misspelling.
    """
    equalities = [found for found in map(_equality, ast.walk(condition)) if found]
    named = {name for name, values in equalities if "" in values or blank_is_value(table, name, values)}
    return _WriteOut(named, may_lack).visit(copy.deepcopy(condition))


def _equality(node: ast.AST) -> tuple[str, list[object]] | None:
    """The column and the constants, if the node tests whether the one equals any of the others."""
    if not isinstance(node, ast.Compare) or len(node.ops) > 1:
        return None
    column, other = node.left, node.comparators[0]
    if isinstance(node.ops[0], ast.Eq | ast.NotEq) and isinstance(column, ast.Constant):
        column, other = other, column
    items = other.elts if isinstance(other, ast.List | ast.Tuple) else [other]
    is_equality = isinstance(node.ops[0], ast.Eq | ast.NotEq | ast.In | ast.NotIn)
    constants = [item for item in items if isinstance(item, ast.Constant) and item.kind is None]
    if not is_equality or not isinstance(column, ast.Name) or not items or len(constants) < len(items):
        return None
    return column.id, [item.value.strip() if isinstance(item.value, str) else item.value for item in constants]


class _WriteOut(ast.NodeTransformer):
    def __init__(self, names: set[str], may_lack: Callable[[str, object], bool]) -> None:
        self.names, self.may_lack = names, may_lack

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        name, values = _equality(node) or ("", [])
        if name not in self.names or (is_match(node) and "" not in values):  # %in% is false for an empty cell already
            return self.generic_visit(node)
        column = ast.Name(name, ast.Load())
        blank = ast.Call(ast.Name("missing", ast.Load()), [column], [])
        filled = ast.UnaryOp(ast.Not(), blank)
        is_negated = isinstance(node.ops[0], ast.NotEq | ast.NotIn)
        others = [value for value in values if value != "" and not self.may_lack(name, value)]
        listed = ast.List([ast.Constant(value) for value in others], ast.Load())  # type: ignore[arg-type]
        tests = [ast.Compare(column, [ast.In()], [listed]) if others else ast.Constant(0)]
        if "" in values:
            equal: ast.expr = ast.BoolOp(ast.Or(), [blank, *tests])
        else:
            equal = ast.BoolOp(ast.And(), [filled, *tests])
        return ast.UnaryOp(ast.Not(), equal) if is_negated else equal
