"""Whether one model is a special case of another."""

from __future__ import annotations

import ast

import numpy as np

from gcr_cli.covariance.structure import LinearStructure
from gcr_cli.data.model_data import ModelData
from gcr_cli.design.design import LinearPredictor
from gcr_cli.estimators.model import Model
from gcr_cli.estimators.parameters import Parameter
from gcr_cli.numerics.arrays import Array
from gcr_cli.spec.keys import distance_of

_SHARED_KEYS = ("estimator", "family", "link", "power", "pair_weights", "method", "parameterization")
MOST_PAIRS = 200_000


def extra_parameters(small: ModelData, large: ModelData) -> list[int]:
    """The parameters that, set to 0, turn the large model into the small one; none if that cannot be."""
    a, b = small.model, large.model
    if any(a.spec.values.get(key) != b.spec.values.get(key) for key in _SHARED_KEYS) or not _shares_dispersion(a, b):
        return []
    if len({model.spec.moments for model in (a, b) if model.spec.moments}) > 1:  # odds ratios use none
        return []
    if a.spec.structure == "independence":
        same_structure = b.zero_is_independence
    else:
        same_structure = _structure_of(a) == _structure_of(b)
    places = {identity: at for at, identity in enumerate(_identities(b))}
    small_identities = _identities(a)
    if not same_structure or not set(small_identities) <= set(places):
        return []
    order, other = np.argsort(small.design.rows), np.argsort(large.design.rows)
    for part, linear in small.design.predictors.items():  # equal names must mean equal columns
        wide = large.design.predictors.get(part)
        if wide is None:
            return []
        kept = [places[small_identities[at]] - b.parameters.slices[part].start for at in a.parameters.indices(part)]
        pairs = ((linear.matrix[order], wide.matrix[other][:, kept]), (linear.offset[order], wide.offset[other]))
        if not all(np.allclose(*pair, rtol=1e-10, atol=0) for pair in pairs):
            return []
    return sorted(set(places.values()) - {places[identity] for identity in small_identities})


def have_one_mean(one: ModelData, other: ModelData) -> bool:
    """Whether the two means can fit just the same values, under any coding or order of their terms."""
    if one.model.link.name != other.model.link.name or one.design.mean.matrix.shape != other.design.mean.matrix.shape:
        return False
    first, second = (data.design.mean[np.argsort(data.design.rows)] for data in (one, other))
    return _spans(first.matrix, np.column_stack([second.matrix, second.offset - first.offset]))


def _structure_of(model: Model) -> tuple[object, ...]:
    scale = model.spec.transform, model.association
    return type(model.structure), scale, model.plan.time, distance_of(model.spec.correlation)


def _shares_dispersion(small: Model, large: Model) -> bool:
    """Whether the dispersions are fixed alike, or else both estimated."""
    if not large.spec.dispersion_formula or small.spec.dispersion_formula:
        return bool(small.spec.dispersion_formula) or small.spec.dispersion == large.spec.dispersion
    return bool(small.parameters.size("dispersion")) and not large.plan.formulas["dispersion"].offsets


def _identities(model: Model) -> list[tuple[str, ...]]:
    """What each parameter means; for a pair covariate, that includes its definition."""
    factors = model.plan.formulas["correlation"].factors

    def meaning(term: str) -> list[str]:
        return sorted(ast.dump(factor.tree) for label, factor in factors.items() if f":{label}:" in f":{term}:")

    def identity(parameter: Parameter) -> tuple[str, ...]:
        if parameter.part == "dispersion" and not model.spec.dispersion_formula:
            return parameter.part, "Intercept"
        return (
            parameter.part,
            parameter.canonical_name,
            *(meaning(parameter.term) if parameter.part == "correlation" else ()),
        )

    return [identity(parameter) for parameter in model.parameters]


def lies_within(small: ModelData, theta: Array, large: ModelData) -> bool:
    """Whether the large model can give every mean, variance and correlation that the small one can, near its estimate.

    That need not be by setting terms to 0: exchangeable and ar1 lie within toeplitz, and that within unstructured.
    """
    if len(small.model.parameters) >= len(large.model.parameters):
        return False
    places = np.empty(small.design.rows.max() + 1, int)
    places[large.design.rows] = np.arange(large.design.n_rows)
    order = places[small.design.rows]  # of the small design's rows in the large one
    for narrow, wide in ((small.design.mean, large.design.mean), (_log_dispersion(small), _log_dispersion(large))):
        if not _spans(wide.matrix[order], np.column_stack([narrow.matrix, narrow.offset - wide.offset[order]])):
            return False
    return _correlation_lies_within(small, theta, large, order)


def _log_dispersion(data: ModelData) -> LinearPredictor:
    if data.model.spec.dispersion_formula:
        return data.design.predictors["dispersion"]
    rows, count = data.design.n_rows, data.model.parameters.size("dispersion")
    return LinearPredictor(np.ones((rows, count)), np.full(rows, 0.0 if count else np.log(data.model.spec.dispersion)))


def _correlation_lies_within(small: ModelData, theta: Array, large: ModelData, order: Array) -> bool:
    a, b = small.model, large.model
    if a.spec.structure == "independence":
        return True
    if not isinstance(b.structure, LinearStructure):
        return _structure_of(a) == _structure_of(b)
    is_linear = type(b.structure) is LinearStructure
    if not is_linear and _structure_of(a)[:2] != _structure_of(b)[:2]:
        return False
    if b.spec.transform == "hyperspherical" and a.plan.time != b.plan.time:
        return False
    narrow, wide, done = [], [], 0
    step = -(-len(small.design.pairs) // MOST_PAIRS)
    for batch in a.batches(small.design):
        _, first, second = batch.pairs.at(np.arange(0, len(batch.pairs), step))
        if len(first):
            if is_linear:  # the small model's correlations themselves, and every direction in which they can move
                narrow.append(np.column_stack(a.predictor(theta).associations(batch)(first, second)))
            else:
                narrow.append(batch.pair_covariates(first, second))
            wide.append(large.design.pair_covariates(order[first + done], order[second + done]))
        done += batch.n_rows
    return _spans(np.vstack(wide), np.vstack(narrow))


def _spans(wide: Array, narrow: Array) -> bool:
    """Whether the columns of `wide` (n, p) span those of `narrow` (n, q)."""
    basis = np.linalg.qr(wide)[0]
    left = narrow - basis @ (basis.T @ narrow)
    return bool((np.linalg.norm(left, axis=0) <= 1e-8 * np.linalg.norm(narrow, axis=0)).all())
