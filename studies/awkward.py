"""The size and power of tests of the correlation, and the coverage of its intervals, on awkward designs.

Data are drawn here, not by gcr. Responses are cut from latent normals, except that a `frailty` design mixes over a
cluster's own rate, which no Gaussian copula matches.
"""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special, stats

import gcr_cli

DOUBTS = {"thin-evidence", "unequal-variances", "cluster-size", "heavy-tails"}


@dataclass(frozen=True)
class Setting:
    responses: str  # a key of RESPONSES
    estimator: str
    clusters: int
    size: int  # the median number of rows
    icc: float = 0.3  # the latent variance from the cluster
    spread: float = 0.0  # the standard deviation of the logarithm of the sizes
    sites: int = 12
    crossed: bool = False  # whether a cluster's rows lie in different sites
    dropout: bool = False  # whether leaving follows the last response
    frailty: bool = False
    home_effect: float = 0.0  # the latent variance from a row's home, which it shares with one neighbour
    site_effect: float = 0.0
    variance_ratio: float = 1.0  # of the second arm's responses to the first's
    second_icc: float | None = None  # the second arm's, if it differs
    mean: str = "y ~ x + arm"

    @property
    def spec(self):
        family = RESPONSES[self.responses][0]
        correlation = "exchangeable" if self.icc else "independence"
        spec = {"cluster": "id", "mean": self.mean, "family": family, "correlation": correlation}
        return {**spec, "estimator": self.estimator, **({"time": "t"} if self.dropout else {})}

    def __str__(self):
        sizes = f"about {self.size}" if self.spread else self.size
        remarks = [name for name in ("crossed", "dropout", "frailty") if getattr(self, name)]
        remarks += ["independent"] * (not self.icc) + ["site in the mean"] * ("site" in self.mean)
        remarks += [f"variances 1:{self.variance_ratio:g}"] * (self.variance_ratio != 1)
        remarks += [f"correlations {self.icc:g} and {self.second_icc}"] * (self.second_icc is not None)
        return ", ".join([f"{self.responses}; {self.estimator}; {self.clusters:,} × {sizes}", *remarks])


def _events(share):
    return "binomial", lambda u: (u > 1 - share).astype(int)


# The family that is fitted, and the responses' quantile function.
RESPONSES = {
    "normal": ("gaussian", special.ndtri),
    "t on 4 df": ("gaussian", stats.t(4).ppf),
    "lognormal": ("gamma", stats.lognorm(1.0).ppf),
    "gamma": ("gamma", stats.gamma(1.5).ppf),
    "sparse counts": ("poisson", stats.poisson(0.2).ppf),
    "overdispersed counts": ("poisson", stats.nbinom(0.7, 0.25).ppf),
    "negative binomial": ("negative-binomial", stats.nbinom(1.0, 0.3).ppf),
    "ordinal": ("ordinal", lambda u: np.searchsorted([0.8, 0.93, 0.98], u)),
    **{f"{share:.0%} events": _events(share) for share in (0.02, 0.05, 0.1, 0.2, 0.4, 0.95)},
}


def draw(setting, rng):
    count = setting.clusters
    quantiles = special.ndtri((rng.permutation(count) + 0.5) / count)
    sizes = np.maximum(np.round(setting.size * np.exp(setting.spread * quantiles)), 1).astype(int)
    cluster = np.repeat(np.arange(count), sizes)
    data = pd.DataFrame({"id": cluster, "x": rng.normal(size=len(cluster)), "arm": cluster % 2})
    data["t"] = data.groupby("id").cumcount() + 1
    data["home"] = (data.t + 1) // 2
    data["site"] = rng.integers(0, setting.sites, len(data)) if setting.crossed else cluster * setting.sites // count
    icc = np.where(data.arm & (setting.second_icc is not None), setting.second_icc or 0.0, setting.icc)
    effects = {"id": icc * (not setting.frailty), "site": setting.site_effect}
    latent = np.sqrt(1 - sum(effects.values()) - setting.home_effect) * rng.normal(size=len(data))
    latent += sum(np.sqrt(variance) * rng.normal(size=count)[data[name]] for name, variance in effects.items())
    latent += np.sqrt(setting.home_effect) * rng.normal(size=len(data))[data.groupby(["id", "home"]).ngroup()]
    uniform = special.ndtr(latent)
    if setting.frailty:  # a fifth of the clusters have four times the rate of high responses, and the rest a quarter
        uniform = uniform ** (1 / np.where(rng.random(count) < 0.2, 4, 0.25)[cluster])
    data["y"] = RESPONSES[setting.responses][1](uniform)
    if setting.variance_ratio != 1:
        data["y"] *= setting.variance_ratio ** (data.arm / 2)
    if setting.dropout:
        leaves = pd.Series(rng.random(len(data)) < special.expit(1.2 * latent - 1.8))
        data = data[leaves.groupby(cluster).cumsum() - leaves == 0]
    return data


def one_subgroup(spec, data):
    return gcr_cli.diagnose(spec, data, subgroup="same(home)", jobs=1).subgroups.p_value.iloc[0] < 0.05


def any_pair_of_visits(spec, data):
    return (gcr_cli.diagnose(spec, data, by="pair(t)", jobs=1).subgroups.p_adjusted < 0.05).any()


def scan(spec, data):
    return (gcr_cli.diagnose(spec, data, jobs=1).subgroups.p_adjusted < 0.05).any()


def within_sites(spec, data):
    return gcr_cli.diagnose(spec, data, within="site", jobs=1).subgroups.p_value.iloc[0] < 0.05


def _once(test, setting, seed):
    """NaN where gcr gives no estimate."""
    with warnings.catch_warnings(action="ignore", category=gcr_cli.GcrWarning):
        try:
            return test(setting.spec, draw(setting, np.random.default_rng([seed, setting.clusters])))
        except gcr_cli.InputError:
            return np.nan


def rejections(test, setting, count, jobs=-1):
    """The share of data sets in which the test rejects at the 5% level."""
    return float(np.nanmean(Parallel(jobs)(delayed(_once)(test, setting, seed) for seed in range(count))))


def _interval(spec, data):
    fit = gcr_cli.fit(spec, data, jobs=1)
    if not fit.converged:
        return np.full(5, np.nan)
    term = fit.estimates.query("part == 'correlation'").iloc[-1]
    is_doubted = bool(DOUBTS & set(fit.warning_codes))
    return np.array([term.estimate, term.std_error, term.conf_low, term.conf_high, is_doubted], float)


def coverage(setting, correlation, count, jobs=-1):
    """For the last term of the correlation, the shares of data sets in which the normal interval misses the truth, in
    which gcr's does, in which it does so without a warning, and in which gcr warns.

    A term beyond the intercept is 0, unless the arms differ. The exchangeable correlation is taken from a fit of many
    more clusters.
    """

    def interval(spec, data):
        transform = None if correlation == "exchangeable" or setting.estimator in ("qelr", "gee") else "identity"
        return _interval({**spec, "correlation": correlation, "transform": transform}, data)

    truth = 0.0 if setting.second_icc is None else setting.second_icc - setting.icc
    if correlation == "exchangeable" and setting.icc:
        many = replace(setting, clusters=400_000 // setting.size, spread=0.0, dropout=False)
        truth = _once(interval, many, 0)[0]
    found = Parallel(jobs)(delayed(_once)(interval, setting, seed) for seed in range(count))
    estimate, std_error, low, high, is_doubted = np.array([row for row in found if np.isfinite(row).all()]).T
    misses = (low > truth) | (high < truth)
    shares = np.abs(estimate - truth) > 1.959964 * std_error, misses, misses & (is_doubted == 0), is_doubted
    return [float(share.mean()) for share in shares]


# Each with the variance of the effect at which the power is measured.
WITHIN_CLUSTERS = {
    Setting("normal", "likelihood", 15, 6): 0.4,
    Setting("normal", "gee", 40, 6, spread=0.9): 0.15,
    Setting("t on 4 df", "pseudo-likelihood", 80, 4): 0.25,
    Setting("lognormal", "gee", 100, 5): 0.3,
    Setting("gamma", "copula", 60, 4): 0.3,
    Setting("sparse counts", "gee", 200, 4): 0.4,
    Setting("sparse counts", "bivariate-poisson", 200, 4): 0.4,
    Setting("overdispersed counts", "pseudo-likelihood", 100, 4): 0.3,
    Setting("negative binomial", "copula", 100, 4): 0.3,
    Setting("ordinal", "copula", 150, 4): 0.4,
    Setting("2% events", "gee", 600, 4, icc=0): 0.6,
    Setting("5% events", "copula", 300, 4): 0.4,
    Setting("5% events", "gee", 30, 40, icc=0.1, spread=0.5): 0.4,
    Setting("10% events", "qelr", 200, 4): 0.4,
    Setting("10% events", "pseudo-likelihood", 200, 5, frailty=True): 0.4,
    Setting("95% events", "gee", 300, 4): 0.4,
    Setting("40% events", "gee", 25, 6): 0.6,
    Setting("normal", "likelihood", 300, 5, icc=0.6, dropout=True): 0.06,
}
ACROSS_CLUSTERS = {
    Setting("normal", "gee", 60, 3, sites=6): 0.2,
    Setting("normal", "likelihood", 120, 4, sites=30, spread=0.8): 0.15,
    Setting("normal", "gee", 150, 3, sites=8, crossed=True): 0.04,
    Setting("normal", "gee", 120, 3, mean="y ~ x + C(site)"): 0.0,
    Setting("lognormal", "gee", 120, 3): 0.15,
    Setting("5% events", "gee", 300, 3, sites=15): 0.2,
    Setting("5% events", "pseudo-likelihood", 300, 2, sites=100): 0.4,
    Setting("10% events", "copula", 150, 3, sites=10, crossed=True): 0.15,
    Setting("overdispersed counts", "gee", 100, 4, sites=10): 0.15,
    Setting("normal", "likelihood", 200, 5, icc=0.6, dropout=True): 0.1,
}
INTERVALS = [
    (Setting("normal", "gee", 12, 10), "exchangeable"),
    (Setting("normal", "gee", 25, 20, icc=0.05), "exchangeable"),
    (Setting("normal", "pseudo-likelihood", 25, 6), "exchangeable"),
    (Setting("normal", "likelihood", 20, 6), "exchangeable"),
    (Setting("normal", "gee", 60, 8, icc=0.1, spread=0.7), "exchangeable"),
    (Setting("normal", "gee", 200, 8, icc=0.1, spread=1.0), "exchangeable"),
    (Setting("normal", "pseudo-likelihood", 40, 8, icc=0.1, spread=1.0), "exchangeable"),
    (Setting("normal", "gee", 30, 6), "~ 1 + arm"),
    (Setting("normal", "gee", 30, 6), "~ 1 + same(home)"),
    (Setting("normal", "pseudo-likelihood", 30, 25, icc=0.05, spread=0.8), "exchangeable"),
    (Setting("normal", "pseudo-likelihood", 200, 4, icc=0.6), "~ 1 + arm"),
    (Setting("normal", "pseudo-likelihood", 200, 4, icc=0.4, second_icc=0.7), "~ 1 + arm"),
    (Setting("normal", "pseudo-likelihood", 400, 4, icc=0.5, second_icc=0.6), "~ 1 + arm"),
    (Setting("normal", "pseudo-likelihood", 100, 4, icc=0.6, variance_ratio=1.5), "~ 1 + arm"),
    (Setting("normal", "gee", 100, 4, icc=0.4, variance_ratio=1.5), "~ 1 + arm"),
    (Setting("t on 4 df", "likelihood", 150, 4, icc=0.5), "exchangeable"),
    (Setting("lognormal", "gee", 150, 4), "exchangeable"),
    (Setting("lognormal", "pseudo-likelihood", 200, 5), "~ 1 + lag(t)"),
    (Setting("gamma", "copula", 40, 5, spread=0.7), "exchangeable"),
    (Setting("overdispersed counts", "gee", 100, 4), "exchangeable"),
    (Setting("sparse counts", "pseudo-likelihood", 150, 4), "exchangeable"),
    (Setting("2% events", "gee", 800, 3, icc=0), "exchangeable"),
    (Setting("5% events", "gee", 200, 4), "exchangeable"),
    (Setting("5% events", "gee", 40, 50, icc=0.1), "exchangeable"),
    (Setting("5% events", "copula", 300, 4), "exchangeable"),
    (Setting("10% events", "pseudo-likelihood", 150, 4), "~ 1 + same(home)"),
    (Setting("10% events", "gee", 200, 4), "~ 1 + arm"),
    (Setting("20% events", "qelr", 60, 4), "exchangeable"),
    (Setting("40% events", "gee", 200, 4), "~ 1 + arm"),
]
