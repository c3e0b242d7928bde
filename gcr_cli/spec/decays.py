"""The decay functions of a correlation formula, such as exponential(d), each of which has a range to estimate."""

import ast
from dataclasses import dataclass

from gcr_cli.errors import InputError, shorten
from gcr_cli.spec.expression import DECAYS, Expression, function_name, unparse

LEAST_SMOOTHNESS, MOST_SMOOTHNESS = 0.1, 30.0


@dataclass(frozen=True)
class Decay:
    shape: str  # one of DECAYS
    distance: str  # the pair expression, as it was written
    smoothness: float | None = None  # Matérn's ν


def range_name(label: str) -> str:
    """The name in results of the range of the decay with this label."""
    return f"range[{label}]"


def split_decay(factor: Expression) -> tuple[Expression, Decay | None]:
    """A decay's distance under the decay's label, and the decay; any other factor as it is."""
    call, shape = factor.tree, function_name(factor.tree)
    if not isinstance(call, ast.Call) or shape not in DECAYS:
        return factor, None
    options = [*call.args[1:], *(option.value for option in call.keywords)]
    shown = shorten(factor.label)
    if shape != "matern":
        if not call.args or options:
            raise InputError(
                f"{shape}() takes one distance, in '{shown}'.",
                f"For coordinates write {shape}(distance(x, y)), and for times {shape}(lag(t)).",
            )
        return Expression(factor.label, call.args[0]), Decay(shape, unparse(call.args[0]))
    is_whole = call.args and len(options) == 1 and all(option.arg == "nu" for option in call.keywords)
    smoothness = _constant(options[0]) if is_whole else None
    if smoothness is None or not LEAST_SMOOTHNESS <= smoothness <= MOST_SMOOTHNESS:
        raise InputError(
            f"'{shown}' needs a distance, and a smoothness from {LEAST_SMOOTHNESS:g} to {MOST_SMOOTHNESS:g}.",
            "Write it as in matern(distance(x, y), 1.5). A smoothness of 0.5 is the exponential.",
        )
    return Expression(factor.label, call.args[0]), Decay(shape, unparse(call.args[0]), smoothness)


def _constant(node: ast.expr) -> float | None:
    """A number, or a fraction such as 3/2."""
    match node:
        case ast.Constant(value=int(number) | float(number)) if abs(number) < 1e300:
            return float(number)
        case ast.BinOp(left=left, op=ast.Div(), right=right):
            above, below = _constant(left), _constant(right)
            return above / below if above is not None and below else None
    return None
