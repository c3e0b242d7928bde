"""Puts off importing the large modules that gcr's libraries import, and that most commands never use.

This is only for the `gcr` command, whose process it is. It takes about a seventh off the time of the imports.
"""

import sys
import threading
from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

# formulaic imports the first, few models need the second, and SciPy imports the others with the rest of NumPy.
DEFERRED = ("scipy.sparse.linalg", "scipy.linalg", "numpy.f2py", "numpy.testing")


def defer_imports() -> None:
    sys.meta_path.insert(0, _Finder())


class _Finder(MetaPathFinder):
    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path, target) if name in DEFERRED else None
        if spec and spec.loader:
            spec.loader = _OnFirstUse(spec.loader)
        return spec


class _OnFirstUse(Loader):
    """Unlike importlib's LazyLoader, it does not take a second `import` of the module for a use."""

    def __init__(self, loader: Loader) -> None:
        self.loader = loader

    def exec_module(self, module: ModuleType) -> None:
        lock, names = threading.RLock(), vars(module)

        def load(name: str) -> Any:
            with lock:
                if names.get("__getattr__") is load:
                    del names["__getattr__"]
                    self.loader.exec_module(module)
            return getattr(module, name)

        assert module.__spec__ is not None
        module.__spec__.loader = module.__loader__ = self.loader
        names["__getattr__"] = load
