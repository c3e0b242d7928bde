"""Lags that differ only by the rounding of the times, as those of months written in years do, count as one."""

import ast

import numpy as np

from gcr_cli import notices
from gcr_cli.numerics.arrays import Array
from gcr_cli.spec.expression import function_name
from gcr_cli.tables.column import as_number

CLOSE = 2e-3  # of the shortest lag: twelfths to four places differ by a little over half of this
NOISE = 1e-9  # of a lag, below which a difference is not worth a word


def is_of_lags(tree: ast.expr) -> bool:
    return any(function_name(node) in ("lag", "distance") for node in ast.walk(tree))


def group_lags(lags: Array) -> list[Array]:
    """Sorted distinct lags, in groups that count as one. Whole numbers have not been rounded apart."""
    tolerance = _tolerance(lags) if (lags % 1 > 0).any() else 0.0
    if not tolerance:
        return list(lags[:, None])
    groups = np.split(lags, np.flatnonzero(np.diff(lags) > tolerance) + 1)
    is_continuum = any(np.ptp(group) > tolerance for group in groups)
    return list(lags[:, None]) if is_continuum else groups


def merged_levels(levels: list[str], label: str) -> list[str]:
    """The levels of a factor of lags, with the shortest spelling for each group."""
    spelling = dict(zip(_numbers(levels).tolist(), levels, strict=True))
    if len(spelling) < len(levels) or np.isnan(list(spelling)).any():
        return levels
    groups = group_lags(np.sort(list(spelling)))
    widest = max(groups, key=np.ptp)
    if np.ptp(widest) > NOISE * abs(widest[0]):
        notices.warn(
            "close-lags",
            f"Values of '{label}' as close as {spelling[widest[0]]} and {spelling[widest[-1]]} count as one. To keep "
            "them apart, give the times as whole numbers.",
            factor=label,
        )
    kept = {min((spelling[lag] for lag in group), key=len) for group in groups}
    return [level for level in levels if level in kept]


def nearest_levels(names: list[str], levels: list[str]) -> Array:
    """Each name's place among the levels of a factor of lags, or -1 if none is close."""
    lags, known = _numbers(names), _numbers(levels)
    distances = np.nan_to_num(np.abs(lags[:, None] - known), nan=np.inf)
    both_whole = (lags[:, None] % 1 == 0) & (known % 1 == 0)
    is_close = (distances <= 1.01 * _tolerance(known)) & ~(both_whole & (distances > 0))
    return np.where(is_close.any(1), distances.argmin(1), -1)


def _tolerance(lags: Array) -> float:
    positive = lags[lags > 0]
    return CLOSE * positive.min() if len(positive) else 0.0


def _numbers(names: list[str]) -> Array:
    return np.array([as_number(name) for name in names], float)
