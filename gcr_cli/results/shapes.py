"""Whether a value read from JSON has the shape that a result declares."""

from functools import cache
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints, is_typeddict


def has_shape(value: Any, declared: Any) -> bool:
    """A field that is absent or not declared passes, since releases differ in their fields."""
    origin, arguments = get_origin(declared), get_args(declared)
    if declared is Any:
        return True
    if origin in (Union, UnionType):
        return any(has_shape(value, option) for option in arguments)
    if origin is Literal:
        return value in arguments
    if is_typeddict(declared):
        fields = _fields(declared)
        return isinstance(value, dict) and all(has_shape(value[name], fields[name]) for name in fields if name in value)
    if origin is list:
        return isinstance(value, list) and all(has_shape(item, arguments[0]) for item in value)
    if origin is dict:
        return isinstance(value, dict) and all(has_shape(item, arguments[1]) for item in value.values())
    return type(value) is declared or (declared is float and type(value) is int)


_fields = cache(get_type_hints)
