"""The exponential's derivatives against SciPy's, and the stacked solver against LAPACK's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from gcr_cli.numerics.matrix_exponential import Exponential, rough_exponential
from gcr_cli.numerics.small_systems import DefiniteSystems


def symmetric(rng, *shape):
    matrices = rng.normal(size=(*shape, 5, 5))
    return (matrices + matrices.mT) / 2


@pytest.mark.parametrize("scale", [0.0, 0.01, 0.2, 4.0])
def test_the_jacobian_of_the_diagonal_and_the_rough_exponential(scale):
    matrix = scale * symmetric(np.random.default_rng(0))
    exact = np.array([np.diag(linalg.expm_frechet(matrix, np.diag(unit))[1]) for unit in np.eye(5)])
    assert_allclose(Exponential(matrix[None]).diagonal_jacobian()[0], exact, rtol=0, atol=1e-10 * exact.max())
    half = linalg.expm(matrix / 2)
    assert_allclose(rough_exponential(matrix[None], 0.5)[0], half, rtol=0, atol=1e-7 * half.max())


def test_second_derivatives_with_equal_close_and_distinct_eigenvalues():
    rng, zero = np.random.default_rng(1), np.zeros((5, 5))
    gaps = np.array([0, 1e-12, 1e-8, 4e-8, 1e-6, 1e-3, 1])[:, None, None]
    matrices, weights, directions = 0.3 + gaps * symmetric(rng, 7), symmetric(rng, 7), symmetric(rng, 7, 2)
    exponential = Exponential(matrices)
    found = exponential.curvature(exponential.rotate(weights[:, None])[:, 0], exponential.rotate(directions))
    half = sum(
        np.array(
            [
                [np.sum(s * linalg.expm(np.block([[g, a, zero], [zero, g, b], [zero, zero, g]]))[:5, 10:]) for a in e]
                for b in e
            ]
        )
        for g, s, e in zip(matrices, weights, directions, strict=True)
    )
    assert_allclose(found, half + half.T, rtol=0, atol=1e-7 * np.abs(half).max())


@pytest.mark.parametrize("count, size", [(3, 6), (200, 6), (200, 1)])
def test_stacked_systems(count, size):
    rng = np.random.default_rng(2)
    roots, values = rng.normal(size=(count, size, size + 2)), rng.normal(size=(count, 2, size))
    matrices = roots @ roots.mT
    assert_allclose(DefiniteSystems(matrices).solve(values), np.linalg.solve(matrices, values.mT).mT, rtol=1e-9)
