"""The knots and the basis of R's splines::ns()."""

import ast
from typing import Any

import numpy as np

from gcr_cli import limits, notices
from gcr_cli.errors import InputError
from gcr_cli.numerics.arrays import Array
from gcr_cli.spec.expression import unparse
from gcr_cli.spec.options import bound_options, flag, sorted_numbers, whole_number

OPTIONS = ("df", "knots", "intercept", "Boundary.knots")


def natural_spline(call: ast.Call, values: Array, state: dict[str, Any]) -> Array:
    """The basis (n, df), for values of which none is missing. An empty `state` is filled with the knots."""
    from scipy.interpolate import BSpline

    options = bound_options(call, OPTIONS)
    intercept = flag(call, options, "intercept", False)
    if not state:
        state.update(_learn(call, options, values, intercept))
    ends = np.array([state["lower_bound"], state["upper_bound"]])
    knots = np.concatenate([np.repeat(ends[0], 4), state["knots"], np.repeat(ends[1], 4)])
    splines = np.eye(len(knots) - 4)[:, 0 if intercept else 1 :]
    # The combinations of B-splines that have no curvature at either end.
    curvatures = BSpline(knots, splines, 3)(ends, nu=2)
    basis = BSpline(knots, splines @ np.linalg.qr(curvatures.T, mode="complete")[0][:, 2:], 3)
    inside = np.clip(values, *ends)
    result, beyond = basis(inside), values != inside
    result[beyond] += (values - inside)[beyond, None] * basis(inside[beyond], nu=1)
    return result


def _learn(call: ast.Call, options: dict[str, Any], values: Array, intercept: bool) -> dict[str, Any]:
    text = unparse(call)
    if "df" in options and "knots" in options:
        raise InputError(f"{text} gives both `df` and `knots`.", "Remove one.")
    ends = np.array([values.min(), values.max()])
    if "Boundary.knots" in options:
        ends = sorted_numbers(call, options, "Boundary.knots")
    if len(ends) != 2 or not np.isfinite(ends).all() or ends[0] == ends[1]:
        raise InputError(f"Cannot compute {text}: its values, or its two boundary knots, must be finite and differ.")
    if "knots" in options:
        knots = sorted_numbers(call, options, "knots")
        limits.enforce(len(knots), limits.BASIS_COLUMNS, "Knots", "Use fewer.")
    else:
        df = whole_number(call, options.get("df", 1 + intercept), "`df`", 1 + intercept, limits.BASIS_COLUMNS)
        knots = _quantile_knots(text, values, ends, df - 1 - intercept)
    if ((knots <= ends[0]) | (knots >= ends[1])).any():
        raise InputError(f"The knots of {text} must lie between {ends[0]:g} and {ends[1]:g}.", "Move or remove some.")
    return {"lower_bound": float(ends[0]), "upper_bound": float(ends[1]), "knots": knots.tolist()}


def _quantile_knots(text: str, values: Array, ends: Array, count: int) -> Array:
    inside, shares = values[(ends[0] <= values) & (values <= ends[1])], np.linspace(0, 1, count + 2)[1:-1]
    if not len(inside):
        raise InputError(f"Cannot compute {text}: no value lies between its boundary knots.")
    knots = np.quantile(inside, shares)
    if np.isin(knots, ends).any():
        knots = np.quantile(np.unique([*inside, *ends]), shares)
        notices.warn(
            "tied-knots",
            f"So many values are tied that a knot of {text} would fall on its boundary. The knots are put at "
            f"quantiles of the distinct values instead: {', '.join(f'{knot:g}' for knot in knots)}.",
            term=text,
        )
    return knots
