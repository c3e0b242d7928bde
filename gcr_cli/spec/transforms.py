"""formulaic's centring, polynomials, splines and contrasts, called with checked arguments."""

import ast
import inspect
from dataclasses import dataclass
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import ContrastsRegistry

from gcr_cli import limits, notices
from gcr_cli.errors import InputError
from gcr_cli.numerics.arrays import Array
from gcr_cli.spec.expression import CATEGORICAL, CONTRASTS, function_name, unparse
from gcr_cli.spec.natural_spline import natural_spline
from gcr_cli.spec.options import options_of
from gcr_cli.tables.column import match_levels

State = dict[str, dict[Any, Any]]  # what each stateful call, by its text, learnt from the data
_CR_OPTIONS = {"lower_bound", "upper_bound", "extrapolation", "constraints", "cyclic"}


@dataclass(frozen=True)
class Basis:
    """A factor that fills several columns."""

    matrix: Array  # (n, len(fields))
    fields: list[str]


def apply_stateful(call: ast.Call, values: Array, states: State) -> Array | Basis:
    """Apply a centring, polynomial or spline to `values` (n,). A missing value stays so, and is not learnt from."""
    known = ~np.isnan(values)
    if known.all() and len(values):
        return _apply_stateful(call, values, states)
    if not known.any() and not states.get(unparse(call)):
        raise InputError(f"Cannot compute {unparse(call)}: every value is missing.")
    if known.any():
        found = _apply_stateful(call, values[known], states)
    else:
        with notices.collecting():  # any value shows which columns there are
            found = _apply_stateful(call, np.zeros(1), states)
    computed = found.matrix if isinstance(found, Basis) else found
    result = np.full((len(values), *computed.shape[1:]), np.nan)
    result[known] = computed[: known.sum()]
    return Basis(result, found.fields) if isinstance(found, Basis) else result


def _apply_stateful(call: ast.Call, values: Array, states: State) -> Array | Basis:
    name, text = function_name(call) or "", unparse(call)
    function = TRANSFORMS["cr" if name == "ns" else name]
    positional, named = options_of(call)
    state = states.setdefault(text, {})
    # An ns() with options of cr(), or from a saved fit with the state of one, is a centred cr().
    if name == "ns" and "constraints" not in state and not _CR_OPTIONS & set(named):
        matrix = natural_spline(call, values, state)
        return Basis(matrix, [str(at + 1) for at in range(matrix.shape[1])])
    try:
        options = inspect.signature(inspect.unwrap(function)).bind(values, *positional, **named).arguments
        options.pop(next(iter(options)))
        if any(key.startswith("_") for key in options):
            raise TypeError("unknown option")
        size = (options.get("df") or 0) + options.get("degree", 0) + len(options.get("knots") or ())
        limits.enforce(size, limits.BASIS_COLUMNS, "Columns and degree", "Use fewer.")
        if name == "ns":
            options["constraints"] = "center"
        if name == "bs":
            options.setdefault("extrapolation", "extend")
            if state and (values.min() < state["lower_bound"] or values.max() > state["upper_bound"]):
                notices.warn(
                    "extrapolation",
                    f"{text} is extrapolated beyond the range of the data that it was fitted to.",
                    term=text,
                )
        result = function(values, **options, _state=state)
    except (TypeError, ValueError, LookupError, ArithmeticError, AttributeError) as error:
        raise InputError(f"Cannot compute {text}: {error}") from None
    inner = getattr(result, "__wrapped__", result)
    if isinstance(inner, dict) and inner:
        return Basis(np.column_stack(list(inner.values())), [str(field) for field in inner])
    if isinstance(inner, dict) or not inner.size:
        raise InputError(f"{text} gives no columns.", "Raise its degree or df.")
    if inner.ndim == 2:
        first = 0 if options.get("raw") else 1
        return Basis(inner, [str(first + at) for at in range(inner.shape[1])])
    return inner


def state_to_json(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): state_to_json(item) for key, item in value.items()}
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def state_from_json(value: Any, key: str = "") -> Any:
    if isinstance(value, dict):
        return {int(k) if k.isdecimal() else k: state_from_json(item, k) for k, item in value.items()}
    return np.array(value, float) if key == "constraints" and value is not None else value


def declared_levels(call: ast.Call) -> list[str] | None:
    """The `levels=` of C(x, ...)."""
    unknown = [option.arg for option in call.keywords if option.arg not in ("levels", "contrasts")]
    if unknown or len(call.args) > 2:
        raise InputError(f"{unparse(call)} takes a column, a contrast and levels=[...], and nothing else.")
    options = [option for option in call.keywords if option.arg == "levels"]
    levels = options_of(ast.Call(call.func, [], options))[1].get("levels")
    if options and not isinstance(levels, list | tuple):
        raise InputError(f"The levels in {unparse(call)} must be a list.")
    return None if levels is None else [str(level) for level in levels]


def contrast(tree: ast.expr, levels: list[str], reduced: bool) -> tuple[Array, list[str]]:
    """The coding matrix (levels, columns) of a factor, and the brackets that name its columns."""
    given = []
    if isinstance(tree, ast.Call) and function_name(tree) in CATEGORICAL:
        given = [*tree.args[1:], *(option.value for option in tree.keywords if option.arg == "contrasts")]
    if not given or not reduced:
        return np.eye(len(levels))[:, reduced:], [f"[{'T.' * reduced}{level}]" for level in levels[reduced:]]
    name = given[0].id if isinstance(given[0], ast.Name) else function_name(given[0])
    positional, named = options_of(given[0], 0) if isinstance(given[0], ast.Call) else ([], {})
    chosen = [*positional, *named.values()]
    if name not in CONTRASTS or (chosen and CONTRASTS[name] != "treatment"):
        raise InputError(f"Unknown contrast in {unparse(tree)}.", f"Use one of {', '.join(list(CONTRASTS)[:6])}.")
    places = match_levels([str(level) for level in chosen[:1]], levels)
    if (places < 0).any():
        raise InputError(f"The reference in {unparse(tree)} is not a level of that column.")
    coder = getattr(ContrastsRegistry, CONTRASTS[name])(*(levels[place] for place in places))
    form = coder.get_factor_format(levels, True)
    names = [form.format(name="", field=field) for field in coder.get_coding_column_names(levels, True)]
    return np.asarray(coder.get_coding_matrix(levels, True), float), names
