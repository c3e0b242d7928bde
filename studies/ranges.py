"""The coverage of a range and of a heritability, and the size of the test of a decay. gcr draws no data here."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import gcr_cli

RANGE, SHARE = "range[exponential(d)]", "exponential(d)"


@dataclass(frozen=True)
class Fields:
    """Points on squares of side 1,000, with an exponential decay and a nugget."""

    estimator: str
    count: int
    size: int
    range: float
    share: float = 0.6

    @property
    def truth(self):
        return {RANGE: self.range, SHARE: self.share}

    @property
    def spec(self):
        spec = {"estimator": self.estimator, "family": "gaussian", "cluster": "field", "mean": "y ~ 1"}
        return {**spec, "pairs": {"d": "distance(east, north)"}, "correlation": f"~ 0 + {SHARE}"}

    def draw(self, rng):
        places = rng.uniform(0, 1000, (self.count, self.size, 2))
        matrices = self.share * np.exp(-np.linalg.norm(places[:, :, None] - places[:, None], axis=3) / self.range)
        east, north = places.reshape(-1, 2).T
        field = np.repeat(range(self.count), self.size)
        return pd.DataFrame({"field": field, "east": east, "north": north, "y": _normal(rng, matrices)})


@dataclass(frozen=True)
class Pedigrees:
    """In each generation after the founders, every child has two parents drawn from the generation before."""

    count: int
    width: int  # people in a generation
    generations: int
    heritability: float = 0.4

    @property
    def truth(self):
        return {"rel": self.heritability}

    @property
    def spec(self):
        spec = {"estimator": "likelihood", "family": "gaussian", "cluster": "family", "mean": "y ~ 1"}
        pairs = {"rel": "relatedness(id, father, mother)"}
        return {**spec, "pairs": pairs, "correlation": "~ 0 + rel", "transform": "identity"}

    def draw(self, rng):
        size, half = self.width * self.generations, self.width // 2
        parents, related = np.full((2, self.count, size), -1), np.tile(np.eye(size), (self.count, 1, 1))
        families = np.arange(self.count)
        for child in range(self.width, size):  # the tabular method
            first = (child // self.width - 1) * self.width
            father, mother = parents[:, :, child] = first + rng.integers(half, size=(2, self.count)) + [[0], [half]]
            row = (related[families, father, :child] + related[families, mother, :child]) / 2
            related[:, child, :child] = related[:, :child, child] = row
            related[:, child, child] = 1 + related[families, father, mother] / 2
        offsets = 1 + size * families[:, None]
        father, mother = np.where(parents < 0, 0, parents + offsets).reshape(2, -1)
        ids = {"family": np.repeat(families, size), "id": np.arange(1, self.count * size + 1)}
        return pd.DataFrame({**ids, "father": father, "mother": mother, "y": _normal(rng, self.heritability * related)})


def _normal(rng, matrices):
    """One draw for each row of the matrices (k, m, m), once their diagonals are 1."""
    diagonal = range(matrices.shape[1])
    matrices[:, diagonal, diagonal] = 1
    return (np.linalg.cholesky(matrices) @ rng.normal(size=(*matrices.shape[:2], 1))).ravel()


FIELDS = [
    Fields("likelihood", 1, 150, 100),
    Fields("likelihood", 1, 150, 250),
    *(Fields(estimator, 60, 15, 200) for estimator in ("likelihood", "pseudo-likelihood", "gee", "copula")),
]
PEDIGREES = [Pedigrees(200, 2, 2), Pedigrees(40, 4, 3), Pedigrees(3, 30, 4), Pedigrees(1, 80, 4)]


def _fit(design, seed):
    with warnings.catch_warnings(action="ignore", category=gcr_cli.GcrWarning):
        return gcr_cli.fit(design.spec, design.draw(np.random.default_rng(seed)), jobs=1)


def _covers(design, seed):
    """For each term, whether its interval holds the truth; NaN if it has none."""
    rows = {row["term"]: row for row in _fit(design, seed)["estimates"]}
    limits = np.array([[rows[term]["conf_low"], rows[term]["conf_high"]] for term in design.truth], float).T
    truth = list(design.truth.values())
    return np.where(np.isnan(limits[0]), np.nan, (limits[0] <= truth) & (truth <= limits[1]))


def coverage(design, count, jobs=-1):
    """For each term, the share of fits that give it an interval, and the share of those that cover."""
    values = np.array(Parallel(jobs)(delayed(_covers)(design, seed) for seed in range(count)))
    return np.isfinite(values).mean(0), np.nanmean(values, axis=0)


def _is_unwarned(design, seed):
    fit = _fit(design, seed)
    has_range = fit.converged and fit["estimates"][-1]["estimate"] is not None
    return has_range and "unsupported-decay" not in fit["warning_codes"]


def false_decays(estimator, count, size, replicates, jobs=-1):
    """The share of fits to independent rows that report a range and do not warn that the data show no decay."""
    design = Fields(estimator, count, size, 1.0, share=0.0)
    return np.mean(Parallel(jobs)(delayed(_is_unwarned)(design, seed) for seed in range(replicates)))
