"""Draws responses through a Gaussian copula."""

from collections.abc import Callable
from functools import partial

import numpy as np

from gcr_cli import notices
from gcr_cli.covariance.layout import PairFunction, PatternMatrices
from gcr_cli.covariance.matrices import dense_batches, dense_matrices
from gcr_cli.design.design import Design
from gcr_cli.estimators.predictor import Sampler
from gcr_cli.families.distribution import Distribution
from gcr_cli.numerics.arrays import Array
from gcr_cli.numerics.low_rank import LowRankRoot

LARGE_CLUSTER = 320  # rows, from which a cluster has a batch of its own, and its full matrix is avoided if it can be
Latent = Callable[[Design], PairFunction]
Root = Callable[[Array], Array]
QuickRoot = Callable[[Design], LowRankRoot | None]


def copula_sampler(
    design: Design, margins: Distribution, latent: Latent | None, alike: QuickRoot | None = None
) -> Sampler:
    """`latent` gives a batch's latent correlations; None is independence.

    If the model treats all pairs of a cluster alike, `alike` tries to give the root for one large cluster.
    """
    correlate, rows = latent_root(design, latent, alike), design.n_rows
    return lambda generator: margins.from_latent(correlate(generator.standard_normal((rows, 1)))[:, 0])


def latent_root(design: Design, latent: Latent | None, alike: QuickRoot | None = None) -> Root:
    """A function that gives independent standard normals (n, c) the latent correlations."""
    roots: list[Root] = []
    repair, batches = 0.0, dense_batches(design) if latent else []
    for batch in batches:
        is_large = batch.n_clusters == 1 and batch.n_rows > LARGE_CLUSTER
        if alike and is_large and (quick := alike(batch)):
            roots.append(quick)
            repair = max(repair, quick.repair)
            continue
        assert latent is not None
        matrices = dense_matrices(batch, latent(batch))
        values, vectors = np.linalg.eigh(matrices.value.main)
        root = (vectors * np.sqrt(np.maximum(values, 0))[:, None]) @ vectors.mT
        root /= np.linalg.norm(root, axis=2, keepdims=True)
        repair = max(repair, np.abs(root @ root.mT - matrices.value.main).max())
        roots.append(partial(matrices.layout.apply, PatternMatrices(root, matrices.value.scalars)))
    if repair > 1e-3:
        notices.warn(
            "approximate-draws",
            "The model's correlations cannot all be reached together: some latent matrices are not positive "
            f"definite. Draws use the nearest that are, which moves a correlation by up to {repair:.3f}.",
            shortfall=repair,
        )
    cuts = np.cumsum([batch.n_rows for batch in batches])[:-1]

    def correlate(z: Array) -> Array:
        parts = [root(normals) for root, normals in zip(roots, np.split(z, cuts), strict=False)]
        return np.concatenate(parts or [z])

    return correlate
