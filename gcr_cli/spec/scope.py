"""The words of a formula whose meaning depends on the columns that the fitted table has."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

CONSTANTS = {"pi": math.pi, "Inf": math.inf, "NA": math.nan}


@dataclass(frozen=True)
class Scope:
    """Learnt once from a table's names, so that new rows with other columns change nothing."""

    dot: tuple[str, ...] | None = None  # the columns that `.` stands for; None until a table is known
    constants: tuple[str, ...] = ()  # those of CONSTANTS that the spec uses, and that no column is named
    # In a saved fit that records no scope, `a %in% b` also holds b, and a missing value always drops its row.
    legacy: bool = False
    # In a fit from before pair expressions could do without a value, a row that lacks any of their inputs was dropped.
    needs_pair_inputs: bool = False
    pair_names: tuple[str, ...] = ()  # the covariates in the file of `pair_data`

    def to_json(self) -> dict[str, Any] | None:
        if self.legacy:
            return None
        saved: dict[str, Any] = {"dot": list(self.dot or ()), "constants": list(self.constants)}
        return {**saved, "needs_pair_inputs": self.needs_pair_inputs, "pair_names": list(self.pair_names)}

    @staticmethod
    def from_json(saved: Mapping[str, Any] | None) -> Scope:
        if saved is None:
            return Scope((), legacy=True, needs_pair_inputs=True)
        return Scope(
            tuple(map(str, saved["dot"])),
            tuple(name for name in CONSTANTS if name in saved["constants"]),
            needs_pair_inputs=bool(saved.get("needs_pair_inputs", True)),
            pair_names=tuple(map(str, saved.get("pair_names", ()))),
        )


UNKNOWN = Scope()
