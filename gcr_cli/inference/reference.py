"""Reference distributions whose degrees of freedom depend on what is tested."""

from __future__ import annotations

import base64
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from gcr_cli.inference.cr2_moments import ClusterMoments, SummedMoments
from gcr_cli.numerics.arrays import Array, spans

# With less than this share of a contrast's variance in the residuals, its degrees of freedom are rounding error.
UNSEEN = 1e-6


class Reference(ABC):
    """For contrasts of the p mean terms, which lead θ."""

    name: ClassVar[str]

    @property
    @abstractmethod
    def size(self) -> int:
        """p."""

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


@dataclass(frozen=True)
class Satterthwaite(Reference):
    """The mean's covariance Φ is itself an estimate. `slopes` are its derivatives along directions of the
    covariance parameters that are uncorrelated and of unit variance, so that Var(c'Φc) = Σ (c'S c)²."""

    name = "satterthwaite"
    covariance: Array  # Φ (p, p), without any adjustment
    slopes: Array  # (d, p, p)

    @property
    def size(self) -> int:
        return len(self.covariance)

    def df(self, contrasts: Array) -> Array:
        forms = np.concatenate([self.covariance[None], self.slopes]).reshape(len(self.slopes) + 1, -1)
        result = np.empty(len(contrasts))
        for span in spans(len(contrasts), max(1, 500_000 // self.size**2)):
            own = contrasts[span]
            values = (own[:, :, None] * own[:, None]).reshape(len(own), -1) @ forms.T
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
        return {"covariance": self.covariance.tolist(), "slopes": self.slopes[:, rows, columns].tolist()}

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> Reference:
        covariance = np.array(saved["covariance"], float)
        rows, columns = np.triu_indices(len(covariance))
        slopes = np.zeros((len(saved["slopes"]), *covariance.shape))
        slopes[:, rows, columns] = slopes[:, columns, rows] = np.reshape(saved["slopes"], (len(slopes), len(rows)))
        return cls(covariance, slopes)


class KenwardRoger(Satterthwaite):
    """The Wald statistic comes from the adjusted covariance."""

    name = "kenward-roger"

    def f_test(self, wald: float, contrasts: Array) -> tuple[float, float]:
        q = len(contrasts)
        if q == 1 or not len(self.slopes):
            return super().f_test(wald, contrasts)
        relative = np.linalg.solve(contrasts @ self.covariance @ contrasts.T, contrasts @ self.slopes @ contrasts.T)
        a1, a2 = np.sum(np.einsum("kaa->k", relative) ** 2), np.sum(relative * relative.mT)
        b, mean = (a1 + 6 * a2) / (2 * q), 1 / (1 - a2 / q)
        g = ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
        c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 - 2 * g)
        rho = (1 + c1 * b) / (q * mean**2 * (1 - c2 * b) ** 2 * (1 - c3 * b))
        df = 4 + (q + 2) / (q * rho - 1)
        scale = df / (mean * (df - 2))
        # With very few clusters no F distribution has the moments that were matched.
        return (float(wald / q * scale), float(df)) if df > 0 and scale > 0 else (np.nan, np.nan)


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
        own = contrasts @ self.basis
        return self._eta((own / np.linalg.norm(own, axis=1, keepdims=True))[:, None])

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
        arrays = {"basis": self.basis, "expected": self.expected, **vars(self.moments)}
        if isinstance(self.moments, SummedMoments):
            arrays["form"] = self.moments.form[np.triu_indices(len(self.moments.form))]
        return {name: _packed(values) for name, values in arrays.items() if values is not None}

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> Reference:
        arrays = {name: _unpacked(own) for name, own in saved.items()}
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
            "gains": square,
            "weights": count,
            "omega": size,
        }
        if "weighted_rows" in arrays:
            shapes["weighted_rows"] = shapes["rows"]
        return cls(basis, expected, ClusterMoments(**{name: arrays[name].reshape(own) for name, own in shapes.items()}))


def _packed(values: Array) -> dict[str, Any]:
    """Exact, and a third the size of a list in indented JSON."""
    return {"shape": list(values.shape), "float64": base64.b64encode(values.astype("<f8").tobytes()).decode()}


def _unpacked(saved: Mapping[str, Any]) -> Array:
    return np.frombuffer(base64.b64decode(saved["float64"], validate=True), "<f8").reshape(saved["shape"])


REFERENCES: dict[str, type[Reference]] = {own.name: own for own in (Satterthwaite, KenwardRoger, Hotelling)}
