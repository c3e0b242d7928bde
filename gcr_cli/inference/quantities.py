"""Functions of θ at one estimate, before anything is said of their uncertainty."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gcr_cli.families.links import Link
from gcr_cli.numerics.arrays import Array


@dataclass(frozen=True)
class Quantities:
    values: Array  # (n,)
    gradients: Array  # (n, P)

    @staticmethod
    def stack(parts: Sequence[Quantities]) -> Quantities:
        return Quantities(
            np.concatenate([part.values for part in parts]), np.vstack([part.gradients for part in parts])
        )

    def __getitem__(self, rows: Array | slice) -> Quantities:
        return Quantities(self.values[rows], self.gradients[rows])

    def __add__(self, other: Quantities) -> Quantities:
        return Quantities(self.values + other.values, self.gradients + other.gradients)

    def __sub__(self, other: Quantities) -> Quantities:
        return Quantities(self.values - other.values, self.gradients - other.gradients)

    def times(self, factor: float) -> Quantities:
        return Quantities(self.values * factor, self.gradients * factor)

    def linked(self, link: Link) -> Quantities:
        values = link.forward(self.values)
        return Quantities(values, self.gradients / link.inverse(values)[1][:, None])

    def unlinked(self, link: Link) -> Quantities:
        values, dmu_deta, _ = link.inverse(self.values)
        return Quantities(values, self.gradients * dmu_deta[:, None])
