"""How much room objects take, in memory and once pickled. Dask itself does not look inside them."""

from typing import Any, NamedTuple

import numpy as np

TEXT_BYTES = 64  # of a short string and its reference


def bytes_of(root: Any) -> int:
    """Counts the arrays and lists of text in containers and in gcr's own objects, each once."""
    total, seen, waiting = 0, set(), [root]
    while waiting:
        item = waiting.pop()
        if id(item) in seen:
            continue
        seen.add(id(item))
        if isinstance(item, np.ndarray):
            if all(item.strides):  # a broadcast constant takes no room
                total += item.size * (TEXT_BYTES if item.dtype == object else item.itemsize)
        elif isinstance(item, list) and item and isinstance(item[0], str):
            total += len(item) * TEXT_BYTES
        elif isinstance(item, list | tuple):
            waiting.extend(item)
        elif isinstance(item, dict):
            waiting.extend(item.values())
        elif type(item).__module__.startswith(("gcr_cli.", "scipy.sparse")):
            waiting.extend(getattr(item, "__dict__", {}).values())
        elif type(item).__module__.startswith("pyarrow"):
            total += getattr(item, "nbytes", 0)
    return total


class _Constant(NamedTuple):
    value: Any
    shape: tuple[int, ...]


def lean_state(owner: Any) -> dict[str, Any]:
    """A `__getstate__` under which a broadcast constant stays one number. NumPy would write it out for every row."""

    def lean(value: Any) -> Any:
        is_constant = isinstance(value, np.ndarray) and value.size > 1 and not any(value.strides)
        return _Constant(value.flat[0], value.shape) if is_constant else value

    return {name: lean(value) for name, value in vars(owner).items()}


def restore_state(owner: Any, state: dict[str, Any]) -> None:
    for name, value in state.items():
        vars(owner)[name] = np.broadcast_to(*value) if isinstance(value, _Constant) else value
