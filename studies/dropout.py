"""Bias and coverage when leaving depends on the last response. The data are drawn without gcr."""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special

import gcr_cli

VISITS = np.arange(4)
TRUTH = {"visit": -0.3, "visit:arm": -0.2}
GEE = {
    "estimator": "gee",
    "family": "gaussian",
    "cluster": "id",
    "time": "visit",
    "mean": "y ~ visit * arm",
    "correlation": "independence",
}
LEAVING = "~ previous(y) * arm"
FITS = {
    "gee, independence": GEE,
    "gee, exchangeable": {**GEE, "correlation": "exchangeable"},
    "`dropout`, independence": {**GEE, "dropout": LEAVING},
    "`dropout`, exchangeable": {**GEE, "correlation": "exchangeable", "dropout": LEAVING},
    "likelihood, unstructured": {**GEE, "estimator": "likelihood", "correlation": "unstructured"},
}
# The log odds of leaving, given the last response and the arm.
MECHANISMS = {
    "the last response": lambda y, arm: -1.7 + np.where(arm, 0.3, 0.7) * y,
    "the arm alone": lambda y, arm: -2.2 + arm + 0 * y,
    "nothing": lambda y, arm: -1.7 + 0 * y,
}


def trial(rng, patients, mechanism="the last response"):
    """Every planned row, with no response once a patient has left. Errors have variance 1 and ar1 correlation 0.7."""
    arm = np.arange(patients)[:, None] % 2
    errors = rng.multivariate_normal(np.zeros(len(VISITS)), 0.7 ** np.abs(VISITS - VISITS[:, None]), patients)
    y = (TRUTH["visit"] + TRUTH["visit:arm"] * arm) * VISITS + errors
    stays = rng.random((patients, len(VISITS) - 1)) > special.expit(MECHANISMS[mechanism](y[:, :-1], arm))
    y[:, 1:][stays.cumprod(1) == 0] = np.nan
    patient, visit = np.indices(y.shape).reshape(2, -1)
    return pd.DataFrame({"id": patient, "visit": visit, "arm": patient % 2, "y": y.ravel()})


def _fit(spec, frame):
    with warnings.catch_warnings(action="ignore", category=gcr_cli.GcrWarning):
        return gcr_cli.fit(spec, frame, jobs=1)


def estimates(seed, patients):
    """(fits, terms, [estimate, error, covered]); NaN where a fit fails."""
    frame, truth, found = trial(np.random.default_rng(seed), patients).dropna(), list(TRUTH.values()), []
    for spec in FITS.values():
        fit = _fit(spec, frame)
        rows = fit.estimates.query("part == 'mean'").set_index("term").loc[list(TRUTH)]
        values = np.array([rows.estimate, rows.std_error, (rows.conf_low < truth) & (rows.conf_high > truth)], float)
        found.append(values.T if fit.converged else values.T * np.nan)
    return np.array(found)


def calibration(patients, count, jobs=-1):
    """For each fit and term: the share that converged, bias, SD, mean error and coverage."""
    values = np.array(Parallel(jobs)(delayed(estimates)(seed, patients) for seed in range(count)))
    estimate, error, covered = np.moveaxis(values, -1, 0)
    bias, sd = np.nanmean(estimate, 0) - list(TRUTH.values()), np.nanstd(estimate, 0, ddof=1)
    return np.stack([np.isfinite(estimate).mean(0), bias, sd, np.nanmean(error, 0), np.nanmean(covered, 0)], axis=-1)


def is_warned(seed, patients, mechanism):
    fit = _fit(GEE, trial(np.random.default_rng(seed), patients, mechanism))
    return "informative-dropout" in fit.warning_codes


def warning_rate(patients, mechanism, count, jobs=-1):
    return np.mean(Parallel(jobs)(delayed(is_warned)(seed, patients, mechanism) for seed in range(count)))
