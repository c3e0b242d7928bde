"""The protocol for a reference distribution whose degrees of freedom depend on what is tested."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

from gcr_cli.numerics.arrays import Array


class Reference(ABC):
    """The t and F distributions for contrasts of the p mean terms, which come first in θ."""

    name: ClassVar[str]

    @property
    @abstractmethod
    def size(self) -> int:
        """The number p of mean terms."""

    @abstractmethod
    def df(self, contrasts: Array) -> Array:
        """(n,), of the t statistic of each row of `contrasts` (n, p)."""

    @abstractmethod
    def f_test(self, wald: float, contrasts: Array) -> tuple[float, float]:
        """F and its denominator degrees of freedom, from the Wald statistic of the rows of `contrasts` (q, p)."""

    @abstractmethod
    def to_json(self) -> dict[str, Any]: ...

    @classmethod
    @abstractmethod
    def from_json(cls, saved: Mapping[str, Any]) -> Reference: ...
