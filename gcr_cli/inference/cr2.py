"""Degrees of freedom and F tests for the CR2 covariance.

`cr2_adjustment` adjusts the residuals, and `cr2_moments` gives the variance of the estimated covariance.
"""

from __future__ import annotations

import base64
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gcr_cli.inference.cr2_moments import ClusterMoments, SummedMoments
from gcr_cli.inference.reference import Reference
from gcr_cli.numerics.arrays import Array

# With less than this share of a contrast's variance in the residuals, its degrees of freedom are rounding error.
UNSEEN = 1e-6
_SAVED_AS = {"score_derivatives": "gains"}  # the key in a saved fit, where it is not the field's name


@dataclass(frozen=True)
class Hotelling(Reference):
    """CR2's: the estimated covariance of the contrasts is taken to be Wishart, with η degrees of freedom that match
    its total variance. For one contrast that is Satterthwaite's rule, and for several clubSandwich's HTZ test."""

    name = "cr2"
    basis: Array  # (p, p): takes contrasts to the coordinates of the other two
    expected: Array  # (p, p): the mean of the estimated covariance, under the working model
    moments: ClusterMoments | SummedMoments

    @property
    def size(self) -> int:
        return len(self.basis)

    def df(self, contrasts: Array) -> Array:
        transformed = contrasts @ self.basis
        return self._eta((transformed / np.linalg.norm(transformed, axis=1, keepdims=True))[:, None])

    def f_test(self, wald: float, contrasts: Array) -> tuple[float, float]:
        q = len(contrasts)
        eta = float(self._eta(np.linalg.qr((contrasts @ self.basis).T).Q.T[None])[0])
        return (wald * (eta - q + 1) / (eta * q), eta - q + 1) if eta > q - 1 else (np.nan, np.nan)

    def _eta(self, contrasts: Array) -> Array:
        """(n,), for sets of orthonormal contrasts (n, q, p); NaN where the residuals say nothing of one."""
        q = contrasts.shape[1]
        values, vectors = np.linalg.eigh(np.nan_to_num(contrasts @ self.expected @ contrasts.mT))
        seen, result = values[:, 0] > UNSEEN, np.full(len(contrasts), np.nan)
        scaled = (vectors[seen] / np.sqrt(values[seen, None])).mT @ contrasts[seen]
        result[seen] = q * (q + 1) / self.moments.variance(scaled)
        return result

    def to_json(self) -> dict[str, Any]:
        arrays = {"basis": self.basis, "expected": self.expected}
        arrays.update({_SAVED_AS.get(name, name): values for name, values in vars(self.moments).items()})
        if isinstance(self.moments, SummedMoments):
            arrays["form"] = self.moments.form[np.triu_indices(len(self.moments.form))]
        return {name: _packed(values) for name, values in arrays.items() if values is not None}

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> Reference:
        arrays = {name: _unpacked(packed) for name, packed in saved.items()}
        size = len(arrays["basis"])
        basis, expected = (arrays[name].reshape(size, size) for name in ("basis", "expected"))
        if "form" in arrays:
            form = np.zeros((size * (size + 1) // 2,) * 2)
            rows, columns = np.triu_indices(len(form))
            form[rows, columns] = form[columns, rows] = arrays["form"].reshape(len(rows))
            return cls(basis, expected, SummedMoments(form))
        count, rank, _ = arrays["rows"].shape
        square = (count, rank, rank)
        shapes: dict[str, Any] = {
            "rows": (count, rank, size),
            "variances": square,
            "score_derivatives": square,
            "weights": count,
            "omega": size,
        }
        if "weighted_rows" in arrays:
            shapes["weighted_rows"] = shapes["rows"]
        fields = {name: arrays[_SAVED_AS.get(name, name)].reshape(shape) for name, shape in shapes.items()}
        return cls(basis, expected, ClusterMoments(**fields))


def _packed(values: Array) -> dict[str, Any]:
    """Exact, and a third the size of a list in indented JSON."""
    return {"shape": list(values.shape), "float64": base64.b64encode(values.astype("<f8").tobytes()).decode()}


def _unpacked(saved: Mapping[str, Any]) -> Array:
    return np.frombuffer(base64.b64decode(saved["float64"], validate=True), "<f8").reshape(saved["shape"])
