"""Recognises a numeric column as a power, log, hinge or product of others."""

from __future__ import annotations

import ast
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from gcr_cli.design.ties.tie import FormulaTie
from gcr_cli.design.ties.variables import Variable, cells_of, combinations_of
from gcr_cli.numerics.arrays import Array
from gcr_cli.spec.evaluate import Evaluator, numeric
from gcr_cli.spec.expression import quoted

EXACT = 1e-6  # the largest residual, as a share of the largest value; single precision is within it
MOST_ROUNDING = 0.03  # likewise for a column that was rounded, as a share of its standard deviation
AMPLE = 6  # distinct points beyond those that any such formula would fit, which rule out luck
# Sums of functions of x, the simplest first.
_SHAPES = (
    ("x",),
    ("x**2",),
    ("log(x)",),
    ("sqrt(x)",),
    ("log(x + 1)",),
    ("x**3",),
    ("1 / x",),
    ("exp(x)",),
    ("10**x",),
    ("x", "x**2"),
    ("x", "x**2", "x**3"),
)


class Recognised(NamedTuple):
    tie: FormulaTie
    spare: int  # distinct points beyond those that any such formula would fit
    miss: float  # the largest residual, which only the column's rounding explains; 0 for an exact fit

    def is_proven(self, target: Variable) -> bool:
        """Whether the fit is no luck, even if no two clusters share their keys."""
        is_varied = not target.is_discrete or target.count > 3
        return self.spare >= AMPLE or (self.spare >= 2 and is_varied and not self.miss)


def of_one(key: Variable, target: Variable, sample: Array) -> Recognised | None:
    """The target as a function of one number."""
    # Between two values only a line is a safe guess, and no other curve has just two.
    is_line = key.is_categorical or target.is_categorical
    shapes = _SHAPES[:1] if is_line else (*_SHAPES, *_bends(key.values[sample], target.values[sample]))
    found = (_fitted([key], None, target, shape, sample) for shape in shapes)
    best = None
    for fit in found:
        if fit and (fit.spare > 0 or key.is_categorical) and (best is None or fit.miss < best.miss / 2):
            best = fit
        if best and not best.miss:
            break
    return best


def of_two(first: Variable, second: Variable, target: Variable, sample: Array) -> Recognised | None:
    """The target as a product of two numbers, centred or not; or as a line in `second` for each level of `first`."""
    if first.is_factor:
        return _fitted([second], first, target, ("x",), sample)
    shapes = ("x * y",), ("x", "y", "x * y")
    return next(filter(None, (_fitted([first, second], None, target, shape, sample) for shape in shapes)), None)


def _bends(x: Array, z: Array) -> Iterator[tuple[str, ...]]:
    """The lines with one bend that z might be. The bend is where the lines through the first and last points meet."""
    x, first = np.unique(x, return_index=True)
    z = z[first]
    if len(x) < 4:
        return
    for reach in dict.fromkeys([1, len(x) // 10 + 1]):  # a longer base suits a column that was rounded
        left, right = (z[reach] - z[0]) / (x[reach] - x[0]), (z[-1] - z[-1 - reach]) / (x[-1] - x[-1 - reach])
        if left == right:
            continue
        knot = float(f"{(z[-1] - z[0] + left * x[0] - right * x[-1]) / (left - right):.9g}")
        # Any four points lie on two lines, so there the bend must be at one of them.
        if x[0] < knot < x[-1] and (len(x) > 5 or knot in x):
            beyond = f"pmax(x {'+' if knot < 0 else '-'} {abs(knot):.9g}, 0)"
            yield (beyond,) if left == 0 else (f"pmin(x, {knot:.9g})",) if right == 0 else ("x", beyond)


def _fitted(
    numbers: Sequence[Variable], factor: Variable | None, target: Variable, shape: Sequence[str], sample: Array
) -> Recognised | None:
    """The least squares fit of the target by these terms in x and y, if it misses no row."""
    names = dict(zip("xy", (variable.name for variable in numbers), strict=False))
    terms = tuple(_named(text, names) for text in ("1", *shape))
    keys = [factor, *numbers] if factor else list(numbers)
    matrix = _matrix(terms, numbers, sample)
    if not factor and not _is_close(matrix, target.values[sample]):
        return None
    # Rows that repeat the keys add nothing, where the keys are discrete and determine the target.
    is_discrete = all(key.is_discrete for key in keys)
    rows = combinations_of(keys)[1] if is_discrete else np.arange(len(target.values))
    group = cells_of([factor], rows) if factor else np.zeros(len(rows), int)
    matrix, z = _matrix(terms, numbers, rows), target.values[rows]
    if not np.isfinite(matrix).all():
        return None
    coefficients = np.zeros((group.max() + 1, len(terms)))
    for number in range(len(coefficients)):
        solved = _solve(matrix[group == number], z[group == number])
        if solved is None:
            return None
        coefficients[number] = solved
    n_points = len(rows) if is_discrete else max(len(pd.unique(key.values[sample])) for key in numbers)
    spare = n_points - coefficients.size
    tolerance = exact = EXACT * min(np.abs(z).max(), 100 * z.std())
    if spare >= AMPLE:
        tolerance = max(tolerance, min(_rounding(z), MOST_ROUNDING * z.std()))
    # A term that adds no more than rounding error is none, so that a square stays exactly a square.
    coefficients[np.abs(coefficients) * np.abs(matrix).max(0) < 1e-10 * np.abs(z).max()] = 0.0
    coefficients = np.array([[float(f"{value:.12g}") for value in row] for row in coefficients])
    tie = FormulaTie(
        target.name,
        tuple(key.name for key in keys),
        _written(shape, names, factor),
        combinations_of([factor] if factor else [])[0],
        terms,
        coefficients,
        target.column.kind,
    )
    columns = {key.name: key.column for key in keys}
    residuals = tie.column(columns.__getitem__, len(target.values)).values() - target.values
    miss = float(np.abs(residuals).max())
    return Recognised(tie, spare, miss * (miss > exact)) if miss <= tolerance else None


def _named(text: str, names: dict[str, str]) -> ast.expr:
    tree = ast.parse(text, mode="eval").body
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = names.get(node.id, node.id)
    return tree


def _written(shape: Sequence[str], names: dict[str, str], factor: Variable | None) -> str:
    x, y = (quoted(names.get(letter, letter)) for letter in "xy")
    if factor or len(names) > 1:
        return f"{quoted(factor.name)}:{x}" if factor else f"{x}:{y}"
    text = ast.unparse(_named(shape[-1], {"x": x})).replace(" ** ", "^")
    return text if text == x or text.endswith(")") else f"I({text})"


def _matrix(terms: Sequence[ast.expr], numbers: Sequence[Variable], rows: Array) -> Array:
    columns = {variable.name: numeric(variable.values[rows]) for variable in numbers}
    evaluator = Evaluator(columns.__getitem__, len(rows), {})
    with np.errstate(all="ignore"):
        return np.column_stack([evaluator.numbers(term) for term in terms])


def _solve(matrix: Array, z: Array) -> Array | None:
    """The coefficients, or None if the rows do not determine them."""
    scale = np.abs(matrix).max(0, initial=1e-300)
    solved, _, rank, _ = np.linalg.lstsq(matrix / scale, z, rcond=1e-13)
    return np.asarray(solved / scale) if rank == len(scale) else None


def _is_close(matrix: Array, z: Array) -> bool:
    if not np.isfinite(matrix).all():
        return False
    solved = _solve(matrix, z)
    return solved is None or bool(np.abs(matrix @ solved - z).max() <= 2 * MOST_ROUNDING * z.std())


def _rounding(z: Array) -> float:
    """The largest residual that rounding to the column's last decimal place leaves in a fit."""
    places = (digits for digits in range(7) if np.abs(z - z.round(digits)).max() < 1e-7 * np.abs(z).max())
    return 0.8 * 10.0 ** -next(places, 7)
