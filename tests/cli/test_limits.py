"""Past a limit gcr refuses, under a cap on memory and processor time."""

import json
import os

import numpy as np
import pandas as pd
import pytest
from helpers import run

resource = pytest.importorskip("resource")
BASE = {"family": "gaussian", "cluster": "id", "mean": "y ~ x"}
NAMES = [f"v{at}" for at in range(40)]
LAUGHS = "a0: &a0 [x, x, x, x, x, x, x, x, x]\n" + "".join(
    f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(9)
)
CASES = {
    "spec size": "# " + "x" * 2_000_000,
    "nesting": "a: " + "[" * 50_000,
    "aliases": LAUGHS,
    "cycle": "a: &a [*a]",
    "depth": {"where": "-" * 300 + "x > 0"},
    "exponent": {"mean": "y ~ I(x ^ 9 ^ 9 ^ 999)"},
    "crossing": {"mean": "y ~ " + " * ".join(NAMES)},
    "power": {"mean": f"y ~ ({' + '.join(NAMES)})^7"},
    "pair names": {
        "pairs": {"p0": "lag(x)", **{f"p{n + 1}": f"p{n} + p{n}" for n in range(40)}},
        "correlation": "~ p40",
    },
    "spline": {"mean": "y ~ bs(x, df=100000000)"},
    "levels": {"mean": "y ~ C(x)"},
    "columns": {"mean": "y ~ C(a):C(b)"},
    "counts": {"family": "poisson", "mean": "I(a * 1e9) ~ x", "estimator": "copula"},
    "dense cluster": {"correlation": "~ lag(x)"},
    "unstructured": {"estimator": "gee", "correlation": "unstructured", "time": "x"},
    "all clusters together": {"cluster": "c", "correlation": "~ lag(x) + log(lag(x)) + mean(a) + max(b)"},
    "pairwise": {"estimator": "copula"},
    "exact": {"estimator": "qelr", "method": "exact", "family": "binomial", "mean": "I(y > 0) ~ x"},
}


def capped():
    resource.setrlimit(resource.RLIMIT_DATA, (2 << 30, 2 << 30))
    resource.setrlimit(resource.RLIMIT_CPU, (15, 15))


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    rows, path = np.arange(60_000), tmp_path_factory.mktemp("limits") / "data.parquet"
    pd.DataFrame(
        {"id": rows % 2, "x": rows, "y": np.sin(rows), "a": rows % 499, "b": rows % 503, "c": rows // 1500}
    ).to_parquet(path)
    return path


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_refused_promptly(case, table):
    spec = CASES[case] if isinstance(CASES[case], str) else json.dumps({**BASE, **CASES[case]})
    environment = {
        **os.environ,
        "OPENBLAS_NUM_THREADS": "1",
        "OMP_NUM_THREADS": "2",
        "ARROW_DEFAULT_MEMORY_POOL": "system",
    }
    done = run("fit", "-", table, input=spec, preexec_fn=capped, env=environment)
    assert done.returncode == 2 and "limit of" in done.stderr, done.stderr
