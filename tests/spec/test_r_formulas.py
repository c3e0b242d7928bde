"""Formulas as R users write them, against R's glm and geepack (tests/peers/formulas.R)."""

import functools

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, data, has_code

import gcr_cli

PEERS = pd.read_csv(ROOT / "tests" / "peers" / "formulas.csv")
CASES = {
    "dietox": {"cluster": "Pig"},
    "thall_vail": {"cluster": "subject", "family": "poisson"},
    "ohio": {"cluster": "id", "family": "binomial"},
    "salamanders": {"cluster": "site", "family": "poisson"},
    "prenatal": {"cluster": "community"},
    "cbind": {"cluster": "subject", "family": "binomial"},
    "steps": {"cluster": "id", "correlation": "ar1", "time": "visit", "levels": {"visit": ["M2", "M3", "M5", "M8"]}},
    "effects": {"cluster": "Pig"},
}
DATA_SETS = {"cbind": "thall_vail", "steps": "btheb", "effects": "dietox"}
read = functools.cache(data)


@pytest.mark.parametrize("case, formula", PEERS[["case", "formula"]].drop_duplicates().to_numpy().tolist())
def test_a_formula_means_what_it_means_in_r(case, formula):
    spec = {"estimator": "gee", "moments": "geepack", "family": "gaussian", "correlation": "independence"}
    fit = gcr_cli.fit({**spec, **CASES[case], "mean": formula}, read(DATA_SETS.get(case, case)))
    peer = PEERS[PEERS.formula == formula]
    assert has_code(fit, "empty-cell") == peer.estimate.isna().any()
    peer, own = peer.dropna(subset="estimate"), fit.estimates[fit.estimates.part != "dispersion"]
    assert fit.n_obs == peer.n.iloc[0]
    np.testing.assert_allclose(own.estimate, peer.estimate, rtol=1e-6, atol=1e-8)
    known = peer.std_error.notna().to_numpy()
    np.testing.assert_allclose(own.std_error[known], peer.std_error[known], rtol=1e-5, atol=1e-6)
    for name, in_r in zip(own.term, peer.term, strict=True):
        for label, levels in fit.encoding["formulas"]["mean"]["levels"].items():
            for level in levels:
                if name in (f"{label}[{level}]", f"{label}[T.{level}]"):
                    assert in_r.endswith(level)
