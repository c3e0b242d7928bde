"""Satterthwaite's degrees of freedom, for a model-based covariance of the mean terms."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gcr_cli.inference.reference import Reference
from gcr_cli.numerics.arrays import Array, spans


@dataclass(frozen=True)
class Satterthwaite(Reference):
    """Degrees of freedom that allow for the mean's covariance Φ being an estimate.

    `derivatives` S are those of Φ along d directions of the covariance parameters whose estimates are uncorrelated and
    of unit variance, so that Var(c'Φc) = Σ (c'S c)².
    """

    name = "satterthwaite"
    covariance: Array  # Φ (p, p), without any adjustment
    derivatives: Array  # (d, p, p)

    @property
    def size(self) -> int:
        return len(self.covariance)

    def df(self, contrasts: Array) -> Array:
        forms = np.concatenate([self.covariance[None], self.derivatives]).reshape(len(self.derivatives) + 1, -1)
        result = np.empty(len(contrasts))
        for span in spans(len(contrasts), max(1, 500_000 // self.size**2)):
            chunk = contrasts[span]
            values = (chunk[:, :, None] * chunk[:, None]).reshape(len(chunk), -1) @ forms.T
            result[span] = 2 / ((values[:, 1:] / values[:, :1]) ** 2).sum(1)
        return result

    def f_test(self, wald: float, contrasts: Array) -> tuple[float, float]:
        """Fai and Cornelius's: the F whose mean is that of the average of independent squared t statistics."""
        count = len(contrasts)
        each = self.df(np.linalg.eigh(contrasts @ self.covariance @ contrasts.T)[1].T @ contrasts)
        if count == 1:
            return wald, float(each[0])
        if (each <= 2).any():
            return wald / count, 2.0
        excess = np.sum(2 / (each - 2))
        return wald / count, float(2 * (count + excess) / excess)

    def to_json(self) -> dict[str, Any]:
        rows, columns = np.triu_indices(self.size)
        # Saved fits call the derivatives "slopes".
        return {"covariance": self.covariance.tolist(), "slopes": self.derivatives[:, rows, columns].tolist()}

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> Reference:
        covariance = np.asarray_chkfinite(saved["covariance"], float)
        rows, columns = np.triu_indices(len(covariance))
        derivatives = np.zeros((len(saved["slopes"]), *covariance.shape))
        derivatives[:, rows, columns] = derivatives[:, columns, rows] = np.reshape(
            saved["slopes"], (len(derivatives), len(rows))
        )
        return cls(covariance, derivatives)
