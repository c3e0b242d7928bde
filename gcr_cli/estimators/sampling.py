"""Draws responses through a Gaussian copula."""

from collections.abc import Callable

import numpy as np

from gcr_cli import notices
from gcr_cli.covariance.layout import Layout, PairFunction, PatternMatrices
from gcr_cli.covariance.matrices import dense_batches, dense_matrices
from gcr_cli.design.design import Design
from gcr_cli.estimators.predictor import Sampler
from gcr_cli.families.distribution import Distribution
from gcr_cli.numerics.arrays import Array


def copula_sampler(design: Design, margins: Distribution, latent: Callable[[Design], PairFunction] | None) -> Sampler:
    """`latent` gives a batch's latent correlations; None is independence."""
    correlate, rows = latent_root(design, latent), design.n_rows
    return lambda generator: margins.from_latent(correlate(generator.standard_normal((rows, 1)))[:, 0])


def latent_root(design: Design, latent: Callable[[Design], PairFunction] | None) -> Callable[[Array], Array]:
    """A function that gives independent standard normals (n, c) the latent correlations."""
    roots: list[tuple[Layout, PatternMatrices]] = []
    repair = 0.0
    for batch in dense_batches(design) if latent else ():
        assert latent is not None
        matrices = dense_matrices(batch, latent(batch))
        values, vectors = np.linalg.eigh(matrices.value.main)
        root = (vectors * np.sqrt(np.maximum(values, 0))[:, None]) @ vectors.mT
        root /= np.linalg.norm(root, axis=2, keepdims=True)
        repair = max(repair, np.abs(root @ root.mT - matrices.value.main).max())
        roots.append((matrices.layout, PatternMatrices(root, matrices.value.scalars)))
    if repair > 1e-3:
        notices.warn(
            "approximate-draws",
            "The model's correlations cannot all be reached together: some latent matrices are not positive "
            f"definite. Draws use the nearest that are, which moves a correlation by up to {repair:.3f}.",
            shortfall=repair,
        )
    cuts = np.cumsum([len(layout.slot) for layout, _ in roots])[:-1]

    def correlate(z: Array) -> Array:
        parts = [layout.apply(root, normals) for (layout, root), normals in zip(roots, np.split(z, cuts), strict=False)]
        return np.concatenate(parts or [z])

    return correlate
