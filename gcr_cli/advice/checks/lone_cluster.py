"""A contrast that rests on a single cluster.

In coordinates where a part's Gram matrix is the identity, the eigenvalues of one cluster's Gram matrix are its
leverages, which no coding changes. A set of clusters has at least the leverage of each member, so most batches
are cleared whole.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from gcr_cli import notices
from gcr_cli.advice.checked_fit import CheckedFit
from gcr_cli.advice.checks.cluster_effects import has_cluster_effects
from gcr_cli.design.clusters import Clusters
from gcr_cli.design.design import Design
from gcr_cli.errors import listing
from gcr_cli.estimators.model import Model
from gcr_cli.numerics.arrays import Array, joint_factor, triangular_factor
from gcr_cli.spec.keys import MODEL_BASED

OPENING = "A contrast in"
ROW_LEVERAGE = 0.99
PAIR_LEVERAGE = 1 - 1e-7  # a large cluster can hold nearly all pairs without holding nearly all information
NAMED_SHARE = 0.05  # of a term's variance that must lie in the contrast, for the term to be named


@dataclass(frozen=True)
class Lone:
    cluster: str
    shares: Array  # (terms,) of each term's variance


def check(case: CheckedFit) -> None:
    warn(case.model, case.clusters)


def warn(model: Model, clusters: Clusters) -> None:
    terms, names = [], set[str]()
    for part in model.columns:
        parameters = [model.parameters[at] for at in model.parameters.indices(part)]
        # A model-based error takes the variance from all clusters, and so is sound for a mean term.
        if not parameters or (part == "mean" and model.spec.std_errors in MODEL_BASED):
            continue
        found = _in_pairs(model, clusters) if part == "correlation" else _in_rows(model, clusters, part)
        if found:
            shares = np.max([own.shares[-len(parameters) :] for own in found], axis=0)
            named = np.flatnonzero(shares >= min(NAMED_SHARE, shares.max()))
            terms += [parameters[at].name if part == "mean" else parameters[at].path for at in named]
            names.update(own.cluster for own in found)
    if terms:
        notices.warn(
            "single-cluster-contrast",
            f"{OPENING} {listing(terms)} rests on a single cluster ({listing(sorted(names))}). Its effect cannot "
            "be told from that cluster's own, so its standard error is far too small. Merge that level with another, "
            "remove the term, or do not interpret it.",
        )


def _in_rows(model: Model, clusters: Clusters, part: str) -> list[Lone]:
    has_thresholds = part == "mean" and model.parameters.size("threshold") > 0
    within = part == "mean" and has_cluster_effects(model, clusters)  # which have a warning of their own

    def columns(batch: Design) -> Array:
        matrix = batch.predictors[part].matrix
        return np.column_stack([np.ones(len(matrix)), matrix]) if has_thresholds else matrix

    def gram(batch: Design) -> Array:
        matrix = columns(batch)
        return matrix.T @ matrix

    whitener = _whitener(_total(clusters, gram), 1e-9)
    is_accurate = whitener is not None
    if whitener is None:  # squaring nearly collinear columns has cost too many digits
        whitener = np.linalg.inv(clusters.reduce(lambda batch: triangular_factor(columns(batch)), joint_factor))
    basis = whitener

    def search(batch: Design) -> list[Lone]:
        own = _recall(batch, gram)
        if is_accurate and np.trace(basis.T @ own @ basis) < ROW_LEVERAGE:
            return []
        rows, found = columns(batch) @ basis, []
        if within:
            rows -= batch.per_row(batch.cluster_sums(rows) / batch.sizes[:, None])
        totals = batch.cluster_sums(np.einsum("np,np->n", rows, rows))
        for at in np.flatnonzero(totals >= ROW_LEVERAGE):  # about as many as there are terms, at most
            _, roots, directions = np.linalg.svd(rows[batch.starts[at] : batch.starts[at + 1]], full_matrices=False)
            if (lone := roots**2 >= ROW_LEVERAGE).any():
                found.append(Lone(str(batch.labels[at]), _shares(basis, directions[lone].T)))
        return found

    return [own for found in clusters.map(search) for own in found]


def _in_pairs(model: Model, clusters: Clusters) -> list[Lone]:
    def gram(batch: Design) -> Array:
        return model.structure.survey(batch)[0]

    if model.spec.structure in ("exchangeable", "ar1"):  # one parameter, to which every pair contributes
        paired = np.concatenate(clusters.map(lambda batch: batch.labels[batch.sizes > 1][:2]))
        return [Lone(str(paired[0]), np.ones(1))] if len(paired) == 1 else []
    whitener = _whitener(_total(clusters, gram), 0.0)
    assert whitener is not None  # collinear pair covariates have been refused
    basis = whitener

    def search(batch: Design, directions: Array) -> Iterator[Lone]:
        """Halves the clusters for as long as they hold all there is of some contrast among `directions`."""
        if not len(batch.pairs):
            return
        contrasts = basis @ directions
        leverages, vectors = np.linalg.eigh(contrasts.T @ _recall(batch, gram) @ contrasts)
        directions = directions @ vectors[:, leverages >= PAIR_LEVERAGE]
        if directions.size and batch.n_clusters == 1:
            yield Lone(str(batch.labels[0]), _shares(basis, directions))
        elif directions.size:
            for start in (0, 1):  # alternate clusters, since neighbours tend to be alike
                yield from search(batch.take(np.arange(start, batch.n_clusters, 2)), directions)

    return [own for found in clusters.map(lambda batch: list(search(batch, np.eye(len(basis))))) for own in found]


def _total(clusters: Clusters, gram: Callable[[Design], Array]) -> Array:
    """The sum of the batches' Gram matrices. Each batch keeps its own until `_recall` asks for it."""

    def kept(batch: Design) -> dict[str, Array]:
        batch.cache["review gram"] = own = gram(batch)
        return {"gram": own}

    return clusters.total(kept)["gram"]


def _recall(batch: Design, gram: Callable[[Design], Array]) -> Array:
    own = batch.cache.pop("review gram", None)
    return gram(batch) if own is None else own


def _whitener(gram: Array, least: float) -> Array | None:
    """W with W'GW = I, or None unless every eigenvalue of the scaled G is above `least`."""
    scale = np.sqrt(np.diag(gram))
    values, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
    return vectors / np.sqrt(values) / scale[:, None] if values[0] > least else None


def _shares(whitener: Array, directions: Array) -> Array:
    return ((whitener @ directions) ** 2).sum(1) / (whitener**2).sum(1)
