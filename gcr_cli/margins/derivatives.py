"""The exact derivative of a formula's matrix in one column of the data."""

from __future__ import annotations

import ast
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy.polynomial import chebyshev

from gcr_cli import notices
from gcr_cli.design.formulas.coding import Columns, breaks_alias
from gcr_cli.design.rows.frame import Frame
from gcr_cli.design.ties.tie import Tie
from gcr_cli.numerics.arrays import Array, spans
from gcr_cli.spec.evaluate import Evaluator, numeric
from gcr_cli.spec.expression import EXTREMES, STATEFUL, column_uses, function_name, unparse
from gcr_cli.spec.transforms import Basis, State, apply_stateful
from gcr_cli.tables.column import Column

_DERIVATIVES: dict[str, Callable[[Array], Array]] = {
    "log": np.reciprocal,
    "log2": lambda x: 1 / (x * np.log(2)),
    "log10": lambda x: 1 / (x * np.log(10)),
    "log1p": lambda x: 1 / (1 + x),
    "exp": np.exp,
    "sqrt": lambda x: 0.5 / np.sqrt(x),
    "abs": np.sign,
    "sin": np.cos,
    "cos": lambda x: -np.sin(x),
}


def total_derivatives(columns: Columns, frame: Frame, name: str, ties: Sequence[Tie]) -> Array | None:
    """`matrix_derivatives`, with the columns that follow smoothly from `name` moving too; each comes after its keys.

    None if it is not estimable, because some row's derivative needs an aliased column that was dropped.
    """
    aliases, rows, rates = columns.coding.aliases, frame.evaluator(), {name: np.ones(len(frame))}
    every = Columns(columns.formula, replace(columns.coding, aliases={})) if aliases else columns
    total = matrix_derivatives(every, frame, name)

    def rate(tree: ast.expr) -> Array:
        return np.asarray(np.sum([_chain(_derivative(rows, tree, key), own) for key, own in rates.items()], axis=0))

    for tie in ties:
        with np.errstate(all="ignore"):
            rates[tie.name] = tie.derivative(rate, rows.lookup, rows.size)
            total += _chain(rates[tie.name][:, None], matrix_derivatives(every, frame, tie.name))
    for dropped, weights in aliases.items():
        matrix = total[:, [every.names.index(own) for own in (dropped, *weights)]]
        if breaks_alias(matrix, np.array([-1.0, *weights.values()])).any():
            return None
    return total[:, [every.names.index(own) for own in columns.names]] if aliases else total


def matrix_derivatives(columns: Columns, frame: Frame, name: str) -> Array:
    """The derivative of the model matrix (n, columns) in the data column `name`.

    On the edge of a function's domain it is the limit from inside, which may be infinite.
    """
    result = np.empty((len(frame), len(columns.names)))
    with np.errstate(all="ignore"), notices.collecting():  # the design has already told of any extrapolation
        for span in spans(len(frame), 1 << 15):
            result[span] = _product_rule(columns, frame.take(span), name)
        edge = np.flatnonzero(~np.isfinite(result).all(1))
        for side in (1, -1) if len(edge) else ():
            unknown = ~np.isfinite(result[edge])
            result[edge] = np.where(unknown, _one_sided_limit(columns, frame.take(edge), name, side), result[edge])
    return result


def _one_sided_limit(columns: Columns, frame: Frame, name: str, side: int) -> Array:
    """The derivatives (n, columns) just to one `side` of each value, or NaN where they diverge towards it."""
    whole = frame.columns[name]
    values = whole.values()
    nudge = side * np.maximum(4 * np.spacing(np.abs(values)), 1e-60)
    near, far = (
        _product_rule(columns, frame.with_columns({name: Column(values + steps * nudge, kind=whole.kind)}), name)
        for steps in (1, 256)
    )
    return np.where(np.abs(near) <= 1.001 * np.abs(far), near, np.nan)


def _product_rule(columns: Columns, frame: Frame, name: str) -> Array:
    """The derivative of the matrix (n, columns).

    A column is a product that holds each factor at most once, so its derivative is a sum in which each factor in turn
    is replaced by its derivative.
    """
    state = columns.coding.state
    total = np.zeros((len(frame), len(columns.names)))
    for label, factor in columns.formula.factors.items():
        if label not in columns.coding.levels and name in dict(column_uses(factor.tree)):
            derivative = _derivative(frame.evaluator(state), factor.tree, name)
            total += columns.matrix(_Substituting(frame, state, factor.tree, derivative)) - columns.matrix(
                _Substituting(frame, state, factor.tree, np.zeros_like(derivative))
            )
    return total


class _Substituting(Evaluator):
    """An evaluator that returns the given values for one factor."""

    def __init__(self, frame: Frame, state: State, tree: ast.expr, values: Array) -> None:
        super().__init__(frame.__getitem__, len(frame), state)
        self.tree, self.values = tree, values

    def factor(self, node: ast.expr) -> Column | Basis:
        if node is not self.tree:
            return super().factor(node)
        return numeric(self.values) if self.values.ndim == 1 else Basis(self.values, [])


def _derivative(rows: Evaluator, node: ast.expr, name: str) -> Array:
    """The derivative of an expression in the column `name`: (n,), or (n, fields) for a basis.

    It is 0 for comparisons and rounding.
    """
    if name not in dict(column_uses(node)):
        return np.zeros(rows.size)
    match node:
        case ast.Name():
            return np.ones(rows.size)
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return -_derivative(rows, operand, name)
        case ast.UnaryOp(op=ast.UAdd(), operand=operand):
            return _derivative(rows, operand, name)
        case ast.BinOp(left=left, op=operator, right=right):
            by_left, by_right = _partials(operator, rows.numbers(left), rows.numbers(right))
            return _chain(by_left, _derivative(rows, left, name)) + _chain(by_right, _derivative(rows, right, name))
        case ast.Call(args=[argument]) if function_name(node) == "I":
            return _derivative(rows, argument, name)
        case ast.Call(args=[test, yes, no]) if function_name(node) == "ifelse":
            return np.where(rows.numbers(test) != 0, _derivative(rows, yes, name), _derivative(rows, no, name))
        case ast.Call(args=arguments) if function_name(node) in EXTREMES:
            chosen = np.array([rows.numbers(argument) == rows.numbers(node) for argument in arguments])
            derivatives = np.array([_derivative(rows, argument, name) for argument in arguments])
            # At a kink, the average of the two sides.
            return (np.where(chosen, derivatives, np.inf).min(0) + np.where(chosen, derivatives, -np.inf).max(0)) / 2
        case ast.Call(args=[argument, *_]) if (function := function_name(node)) in _DERIVATIVES:
            return _chain(_DERIVATIVES[function](rows.numbers(argument)), _derivative(rows, argument, name))
        case ast.Call(args=[argument, *_]) if function_name(node) in STATEFUL:
            outer = _piecewise_derivatives(node, rows.numbers(argument), rows.state)
            return _chain(outer.T, _derivative(rows, argument, name)).T
    return np.zeros(rows.size)


def _partials(operator: ast.operator, a: Array, b: Array) -> tuple[Array | float, Array | float]:
    match operator:
        case ast.Add():
            return 1.0, 1.0
        case ast.Sub():
            return 1.0, -1.0
        case ast.Mult():
            return b, a
        case ast.Div():
            return 1 / b, -a / b / b
        case ast.Pow():
            return _chain(a ** (b - 1), b), _chain(np.log(a), a**b)
        case ast.Mod():
            return 1.0, -(a // b)
    return 0.0, 0.0


def _chain(outer: Array | float, inner: Array) -> Array:
    """The chain rule's product, which is 0 where the inner derivative is 0 even if the outer one is infinite."""
    return np.where(inner == 0, 0.0, outer * inner)


def _piecewise_derivatives(call: ast.Call, values: Array, state: State) -> Array:
    """The derivative of a learnt transform at `values`: (n,), or (n, fields) for a basis.

    Every such transform is a polynomial between its knots, so Chebyshev interpolation recovers it exactly.
    """
    learnt = state[unparse(call)]
    knots = np.unique(
        [*learnt.get("knots", ()), *(learnt[key] for key in ("lower_bound", "upper_bound") if key in learnt)]
    )
    if function_name(call) == "cc":
        values = knots[0] + (values - knots[0]) % (knots[-1] - knots[0])
    edges = _pieces(knots, values)
    middles, halves = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
    probe = apply_stateful(call, middles, state)
    degree = max(3, probe.matrix.shape[1]) if isinstance(probe, Basis) else 1
    nodes = chebyshev.chebpts1(degree + 1)
    found = apply_stateful(call, (middles + nodes[:, None] * halves).ravel(), state)
    at_nodes = (found.matrix if isinstance(found, Basis) else found).reshape(degree + 1, -1)
    series = chebyshev.chebder(chebyshev.chebfit(nodes, at_nodes, degree)).reshape(degree, len(middles), -1)
    derivatives = np.zeros((len(values), series.shape[2]))
    for side in ("left", "right"):  # at a kink, the average of the two
        piece = np.searchsorted(edges[1:-1], values, side)
        powers = chebyshev.chebvander((values - middles[piece]) / halves[piece], degree - 1) / halves[piece, None]
        for power, coefficients in zip(powers.T, series, strict=True):
            derivatives += power[:, None] * coefficients[piece] / 2
    return derivatives if isinstance(found, Basis) else derivatives[:, 0]


def _pieces(knots: Array, values: Array) -> Array:
    """The knots, and a further edge on each side where values lie beyond them."""
    least, greatest = values.min(), values.max()
    if not len(knots):
        margin = max(greatest - least, 1e-3 * abs(greatest)) or 1.0
        return np.array([least - margin, greatest + margin])
    before = [least - (knots[1] - knots[0])] if least < knots[0] else []
    after = [greatest + (knots[-1] - knots[-2])] if greatest > knots[-1] else []
    return np.concatenate([before, knots, after])
