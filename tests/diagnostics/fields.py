"""Simulated fields for the tests of the scan along a distance."""

import numpy as np
import pandas as pd

DISTANCE = "distance(east, north)"
BARE, NUGGET = f"exponential({DISTANCE})", f"~ 0 + exponential({DISTANCE})"


def fields(seed, clusters, size, share=1.0, side=1000.0, shared=0.0, power=1):
    """Normal responses whose correlation is shared + share × exp(−(distance/200)^power)."""
    rng = np.random.default_rng(seed)
    places = rng.uniform(0, side, (clusters, size, 2))
    distances = np.linalg.norm(places[:, :, None] - places[:, None], axis=-1)
    matrices = np.where(distances > 0, shared + share * np.exp(-((distances / 200) ** power)), 1.0)
    noise = (np.linalg.cholesky(matrices) @ rng.normal(size=(clusters, size, 1))).ravel()
    frame = pd.DataFrame(places.reshape(-1, 2), columns=["east", "north"])
    return frame.assign(id=np.repeat(range(clusters), size), x=rng.normal(size=len(frame)), y=noise)


def field_spec(correlation, **keys):
    spec = {"estimator": "likelihood", "family": "gaussian", "cluster": "id", "mean": "y ~ x"}
    return {**spec, "correlation": correlation, **keys}
