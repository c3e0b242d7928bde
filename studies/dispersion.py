"""Correlation terms under unequal variances, and the warning about them. Data are drawn here, not by gcr."""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special, stats

import gcr_cli

VISITS, RHO = 4, 0.6
BASE = {"cluster": "id", "time": "t", "mean": "y ~ C(t) + arm", "correlation": "~ 1 + lag(t)"}
FORMULA = "~ t + arm"
# Exchangeable correlation is a constant off the diagonal of the matrix's logarithm too.
MATRIX_LOG = np.log((1 + (VISITS - 1) * RHO) / (1 - RHO)) / VISITS
# By (estimator, family): the true correlation terms.
TRUTHS = {
    ("gee", "gaussian"): (RHO, 0),
    ("pseudo-likelihood", "gaussian"): (MATRIX_LOG, 0),
    ("copula", "gamma"): (MATRIX_LOG, 0),
    ("copula", "negative-binomial"): (MATRIX_LOG, 0),
}


def _counts(u, mean, phi):
    """With the variance φ × mean."""
    return stats.nbinom.ppf(u, mean / (phi - 1), 1 / phi)


# By law: the family that is fitted, and the response at a uniform u, given its log mean and its dispersion.
LAWS = {
    "gaussian": ("gaussian", lambda u, eta, phi: eta + np.sqrt(phi) * special.ndtri(u)),
    "t on 3 df": ("gaussian", lambda u, eta, phi: eta + np.sqrt(phi) * special.stdtrit(3, u)),
    "lognormal": ("gaussian", lambda u, eta, phi: eta + np.sqrt(phi) * (np.exp(special.ndtri(u)) - np.exp(0.5))),
    "gamma": ("gamma", lambda u, eta, phi: special.gammaincinv(1 / phi, u) * phi * np.exp(eta)),
    "negative-binomial": ("poisson", lambda u, eta, tau: stats.nbinom.ppf(u, 1 / tau, 1 / (1 + tau * np.exp(eta)))),
    "overdispersed counts": ("poisson", lambda u, eta, phi: _counts(u, np.exp(eta - 1), 10 * phi)),
}


def draw(rng, law, clusters, growth, by_arm=1.0):
    """An exchangeable latent correlation. The dispersion grows by the factor `growth` from first visit to last."""
    cluster, t = np.divmod(np.arange(clusters * VISITS), VISITS)
    z = np.sqrt(RHO) * rng.normal(size=clusters)[cluster] + np.sqrt(1 - RHO) * rng.normal(size=len(t))
    arm = cluster % 2
    dispersion = 0.3 * growth ** (t / (VISITS - 1) - 0.5) * by_arm ** (arm - 0.5)
    y = LAWS[law][1](special.ndtr(z), 1.5 + 0.1 * t + 0.3 * arm, dispersion)
    return pd.DataFrame({"id": cluster, "t": t, "arm": np.array(["a", "b"])[arm], "y": y})


def _covers(estimator, family, dispersion, clusters, seed):
    """Whether each correlation term's interval covers, or NaN if the fit failed."""
    spec = {**BASE, "estimator": estimator, "family": family, "dispersion": dispersion}
    with warnings.catch_warnings(action="ignore", category=gcr_cli.GcrWarning):
        fit = gcr_cli.fit(spec, draw(np.random.default_rng(seed), family, clusters, 9, 1.5), jobs=1)
    rows, truth = fit.estimates.query("part == 'correlation'"), np.array(TRUTHS[estimator, family])
    return (rows.conf_low <= truth) & (truth <= rows.conf_high) if fit.converged else [np.nan] * 2


def coverage_of_terms(estimator, family, dispersion, clusters, count, jobs=-1):
    """The share that converged, and the coverage of the two correlation terms."""
    tasks = (delayed(_covers)(estimator, family, dispersion, clusters, seed) for seed in range(count))
    found = np.array(Parallel(jobs)(tasks), float)
    return np.isfinite(found[:, 0]).mean(), np.nanmean(found, axis=0)


def _warns(law, clusters, growth, seed):
    spec = {**BASE, "estimator": "gee", "family": LAWS[law][0], "correlation": "exchangeable"}
    with warnings.catch_warnings(action="ignore", category=gcr_cli.GcrWarning):
        fit = gcr_cli.fit(spec, draw(np.random.default_rng(seed), law, clusters, growth), jobs=1)
    return "heteroscedasticity" in fit.warning_codes


def warning_rate(law, clusters, growth, count, jobs=-1):
    return np.mean(Parallel(jobs)(delayed(_warns)(law, clusters, growth, seed) for seed in range(count)))
