"""A batch's matrices are freed once its sums are taken, without waiting for the garbage collector."""

import gc
import weakref

import numpy as np
import pytest
from helpers import clustered, model_data, spec_for


@pytest.mark.parametrize(
    "correlation, transform",
    [
        *(("~ lag(t)", name) for name in ("matrix-log", "identity", "hyperspherical")),
        ("ar1", None),
        ("exchangeable", None),
    ],
)
def test_matrices_hold_no_reference_to_themselves(correlation, transform):
    data = model_data(spec_for("pseudo-likelihood", "gaussian", correlation, transform=transform), clustered())
    batch, structure = data.clusters().batches[-1], data.model.structure
    gc.disable()
    try:
        matrices = structure.at(batch, np.full(data.model.parameters.size("correlation"), 0.05))
        matrices.second_derivative_terms(np.ones(batch.n_rows), batch.weights)
        reference = weakref.ref(matrices)
        del matrices
        assert reference() is None
    finally:
        gc.enable()
