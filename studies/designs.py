"""The simulation designs. Each function draws one data set with its own code, not gcr's."""

import numpy as np
import pandas as pd
from scipy import special, stats

ZINB = {
    "estimator": "copula",
    "family": "zinb",
    "cluster": "id",
    "time": "t",
    "mean": "y ~ x1 + x2",
    "zero": "~ x1 + x2",
    "pairs": {"lag": "lag(t)", "lag2": "lag(t)^2"},
    "correlation": "~ 1 + lag + lag2",
    "transform": "hyperspherical",
}
ZINB_TRUTH = [0.1, 0.5, -0.5, -1, 0.5, 0.5, np.log(1 / 8), 1, -1, 0.5]


def zinb(rng, clusters, unequal):
    """The zero-inflated copula paper's case I (6 visits) and case II (1 + Binomial(6, 0.8) visits)."""
    sizes = 1 + rng.binomial(6, 0.8, clusters) if unequal else np.full(clusters, 6)
    used = np.arange(7) < sizes[:, None]
    times = np.sort(np.where(used, rng.random((clusters, 7)), 2), axis=1)
    lag = times[:, :, None] - times[:, None]
    angles = np.where(np.tri(7, k=-1), np.pi / 2 - np.arctan(1 - lag + 0.5 * lag**2), 0)
    factor = np.cos(angles) * np.concatenate([np.ones((clusters, 7, 1)), np.sin(angles).cumprod(2)[..., :-1]], axis=2)
    u = special.ndtr((factor @ rng.normal(size=(clusters, 7, 1)))[..., 0][used])
    x1, x2 = rng.normal(size=(2, len(u)))
    rate, extra = np.exp(0.1 + 0.5 * x1 - 0.5 * x2), special.expit(-1 + 0.5 * x1 + 0.5 * x2)
    y = np.maximum(stats.nbinom.ppf(np.maximum(u - extra, 0) / (1 - extra), 8, 8 / (8 + rate)), 0)
    return pd.DataFrame({"id": np.nonzero(used)[0], "t": times[used], "x1": x1, "x2": x2, "y": y})


POISSON = {"estimator": "bivariate-poisson", "family": "poisson", "cluster": "id", "mean": "y ~ trt * time"}
# By random-intercept variance. docs/studies.md explains why the second row is not the one that the paper states.
POISSON_BETA = {0: np.array([1.4531, -0.1869, -0.0328, 0.0195]), 0.25: np.array([1.5807, -0.1881, -0.0340, 0.0192])}


def poisson(rng, clusters, visits, variance):
    """Kalema and Molenberghs's design, with a random intercept of this variance."""
    subject, time = np.divmod(np.arange(clusters * visits), visits)
    trt, time = subject % 2, time + 1
    predictor = POISSON_BETA[variance] @ [np.ones(len(trt)), trt, time, trt * time]
    y = rng.poisson(np.exp(predictor + np.sqrt(variance) * rng.normal(size=clusters)[subject]))
    return pd.DataFrame({"id": subject, "trt": trt, "time": time, "y": y})


QELR = {"estimator": "qelr", "family": "binomial", "cluster": "id"}
NETWORK = {**QELR, "mean": "y ~ 0 + C(item)", "correlation": "~ 0 + pair(item)"}
NETWORK_TRUTH = [-1.5, -0.75, 0, 0.75, 1.5, -0.4, 0.4, -0.4, 0.4, -0.4, 0.4, -0.4, -0.4, 0.4, -0.4]
COMMON, COMMON_TRUTH = {**QELR, "mean": "y ~ x1 + x2"}, [-2.4, -2, -2.6, -1.4]
LINEAR, LINEAR_TRUTH = {**COMMON, "correlation": "~ 0 + same(u1) + same(u2)"}, [-2.4, -2, -2.6, -1.4, -0.5]


def _gibbs(rng, field, coupling, **columns):
    y = np.zeros(field.shape)
    for row in np.tile(np.arange(field.shape[1]), 100):
        y[:, row] = (
            rng.logistic(size=len(y))
            < field[:, row] + (coupling[:, row] * y).sum(1) - coupling[:, row, row] * y[:, row]
        )
    cluster, item = np.indices(y.shape)
    return pd.DataFrame(
        {name: own.ravel() for name, own in {"id": cluster, "item": item + 1, "y": y, **columns}.items()}
    )


def network(rng, clusters):
    """The QELR paper's Table 1."""
    coupling = np.zeros((1, 5, 5))
    coupling[0][np.triu_indices(5, 1)] = NETWORK_TRUTH[5:]
    return _gibbs(rng, np.tile(NETWORK_TRUTH[:5], (clusters, 1)), coupling + coupling.mT)


def interactions(rng, clusters, linear):
    """Its Tables 2 and 3. It does not say how x is drawn; here it is standard normal."""
    (x1, x2), (u1, u2) = rng.normal(size=(2, clusters, 15)), rng.integers(3, size=(2, clusters, 15))
    coupling = -1.4 * (u1[:, None] == u1[..., None]) - 0.5 * (u2[:, None] == u2[..., None])
    return _gibbs(
        rng, -2.4 - 2 * x1 - 2.6 * x2, coupling if linear else np.full((1, 15, 15), -1.4), x1=x1, x2=x2, u1=u1, u2=u2
    )


NESTED = {"cluster": "id", "mean": "y ~ arm + x", "correlation": "~ 1 + same(family)"}
NESTED_TRUTH = {
    "mean": {"Intercept": 0.3, "arm": 0.4, "x": 0.2},
    "correlation": {"Intercept": 0.05, "same(family)": 0.3},
}


def nested(clusters):
    """Covariates for clusters of 3 to 6 families of 1 to 4. `gcr simulate` draws the responses."""
    rng = np.random.default_rng(clusters)
    owner = np.repeat(np.arange(clusters), rng.integers(3, 7, clusters))
    family = np.repeat(np.arange(len(owner)), rng.integers(1, 5, len(owner)))
    return pd.DataFrame(
        {"id": owner[family], "family": family, "arm": owner[family] % 2, "x": rng.normal(size=len(family))}
    )
