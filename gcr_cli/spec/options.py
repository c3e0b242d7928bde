"""The constant arguments of a call, such as a spline's knots."""

import ast
import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gcr_cli.errors import InputError, suggest
from gcr_cli.numerics.arrays import Array
from gcr_cli.spec.expression import function_name, unparse

_WORDS = {"T": True, "F": False, "Inf": math.inf}  # an option never names a column


class _Words(ast.NodeTransformer):
    def visit_Name(self, node: ast.Name) -> ast.expr:
        return ast.Constant(_WORDS[node.id]) if node.id in _WORDS else node


def options_of(call: ast.Call, skip: int = 1) -> tuple[list[Any], dict[str, Any]]:
    """A call's further arguments, which must be constants."""

    def constant(node: ast.expr) -> Any:
        return ast.literal_eval(_Words().visit(copy.deepcopy(node)))

    try:
        positional = [constant(argument) for argument in call.args[skip:]]
        named = {str(option.arg): constant(option.value) for option in call.keywords}
    except (ValueError, TypeError):
        raise InputError(f"The options in {unparse(call)} must be plain numbers, text or lists.") from None
    return positional, named


def bound_options(call: ast.Call, names: Sequence[str], skip: int = 1) -> dict[str, Any]:
    """The options that a call gives, by name. `names` is their order where they are given without one."""
    positional, named = options_of(call, skip)
    for name in named:
        if name not in names:
            raise InputError(f"{function_name(call)}() has no option '{name}'.", suggest(name, names))
    if len(positional) > len(names) or set(names[: len(positional)]) & set(named):
        raise InputError(f"{unparse(call)} has too many arguments.", f"Its options are {', '.join(names)}.")
    return {**dict(zip(names, positional, strict=False)), **named}


def flag(call: ast.Call, options: dict[str, Any], name: str, default: bool) -> bool:
    value = options.get(name, default)
    if value not in (True, False):
        raise InputError(f"`{name}` in {unparse(call)} must be TRUE or FALSE.")
    return bool(value)


def sorted_numbers(call: ast.Call, options: dict[str, Any], name: str) -> Array:
    """An option that is one number or a list of them."""
    values = options[name] if isinstance(options[name], list | tuple) else [options[name]]
    if not all(type(value) is float or (type(value) is int and abs(value) < 1e300) for value in values):
        raise InputError(f"`{name}` in {unparse(call)} must be numbers.")
    if any(math.isnan(value) for value in values):
        raise InputError(f"`{name}` in {unparse(call)} cannot hold NA.")
    return np.sort(np.array(values, float))


def whole_number(call: ast.Call, value: Any, what: str, least: int, most: int) -> int:
    if type(value) not in (int, float) or not least <= value <= most or value % 1:
        raise InputError(f"{what} in {unparse(call)} must be a whole number from {least} to {most:,}.")
    return int(value)
