"""Whether a value read from JSON has the shape that a result declares."""

from functools import cache
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints, is_typeddict

# Fields that every fit has today, and that the first fits of format version 1 lack.
_ADDED = {"FitResult": {"implied_standard_deviations", "df_method", "df_state", "level"}, "EstimateRow": {"df"}}


def has_shape(value: Any, declared: Any) -> bool:
    """A field that is not declared passes, since a later release may have added it."""
    origin, arguments = get_origin(declared), get_args(declared)
    if declared is Any:
        return True
    if origin in (Union, UnionType):
        return any(has_shape(value, option) for option in arguments)
    if origin is Literal:
        return value in arguments
    if is_typeddict(declared):
        fields, needed = _fields(declared), declared.__required_keys__ - _ADDED.get(declared.__name__, set())
        is_whole = isinstance(value, dict) and value.keys() >= needed
        return is_whole and all(has_shape(value[name], fields[name]) for name in fields if name in value)
    if origin is list:
        return isinstance(value, list) and all(has_shape(item, arguments[0]) for item in value)
    if origin is dict:
        return isinstance(value, dict) and all(has_shape(item, arguments[1]) for item in value.values())
    return type(value) is declared or (declared is float and type(value) is int)


_fields = cache(get_type_hints)
