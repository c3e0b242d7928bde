"""A structure's entries for any pairs of rows, without the matrices of their clusters."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gcr_cli.covariance.ar1 import Autoregressive
from gcr_cli.covariance.decay import DecayStructure
from gcr_cli.covariance.distance import PowerOfDistance
from gcr_cli.covariance.independence import Independence
from gcr_cli.covariance.layout import PairFunction
from gcr_cli.covariance.structure import LinearStructure, Structure
from gcr_cli.design.design import Design
from gcr_cli.design.formulas.pairs import gaps
from gcr_cli.errors import InputError
from gcr_cli.numerics.arrays import Array


def pair_values(structure: Structure, design: Design, alpha: Array) -> PairFunction | None:
    """R_jk for pairs of rows of the design, which may coincide in place.

    It is None where an entry depends on the cluster's other rows too, as under matrix-log. So a subclass never
    inherits the entries of its base.
    """
    entries = _ENTRIES.get(type(structure))
    return partial(entries, structure, design, alpha) if entries else None


def _independent(_: Structure, design: Design, alpha: Array, first: Array, second: Array) -> Array:
    return np.zeros(len(first))


def _linear(_: Structure, design: Design, alpha: Array, first: Array, second: Array) -> Array:
    values = design.pair_covariates(first, second) @ alpha if len(alpha) else np.zeros(len(first))
    return values + design.pair_offsets(first, second) if design.has_pair_offsets else values


def _autoregressive(_: Structure, design: Design, alpha: Array, first: Array, second: Array) -> Array:
    return np.asarray(alpha[0] ** gaps(design.time[first], design.time[second]))


def _power_of_distance(_: Structure, design: Design, alpha: Array, first: Array, second: Array) -> Array:
    distances = _not_negative(design, design.pair_covariates(first, second), first, second)
    return np.asarray(alpha[0] ** (distances[:, 0] / design.distance_unit))


def _decaying(structure: DecayStructure, design: Design, alpha: Array, first: Array, second: Array) -> Array:
    distances = _not_negative(design, design.pair_distances(first, second), first, second)
    scaled = (distances / alpha[structure.n_coefficients :]).T
    decays = [function.curve(u)[0] for function, u in zip(structure.functions, scaled, strict=True)]
    coefficients = np.ones(1) if structure.is_alone else alpha[: structure.n_coefficients]
    values = design.pair_offsets(first, second) if design.has_pair_offsets else np.zeros(len(first))
    columns = design.pair_covariates(first, second).T
    for coefficient, column, places in zip(coefficients, columns, structure.decays_of, strict=True):
        values += math.prod((decays[at] for at in places), start=coefficient * column)
    return values


def _not_negative(design: Design, distances: Array, first: Array, second: Array) -> Array:
    if distances.min(initial=0.0) < 0:
        at = int(distances.min(1).argmin())
        raise InputError(
            f"The distance in `correlation` is negative for {design.name_pair(first[at], second[at])}.",
            "Correct those rows, or change the expression.",
        )
    return distances


_ENTRIES: dict[type[Structure], Callable[[Any, Design, Array, Array, Array], Array]] = {
    Independence: _independent,
    LinearStructure: _linear,
    Autoregressive: _autoregressive,
    PowerOfDistance: _power_of_distance,
    DecayStructure: _decaying,
}
