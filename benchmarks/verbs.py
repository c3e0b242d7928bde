"""Times the verbs that follow a fit, on ordinary shapes of study. Usage: verbs.py NAME FACTOR

Each piece of work runs in a process of its own, which prints its seconds and its peak memory in GB. FACTOR multiplies
the rows.
"""

import resource
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import gcr_cli
from benchmarks import designs

ROOT = Path(__file__).resolve().parent.parent
PRENATAL = ROOT / "specs" / "prenatal.yaml"
BINARY = {"cluster": "id", "family": "binomial", "mean": "event ~ x0 + x1 + arm", "correlation": "exchangeable"}
MMRM = {
    "estimator": "likelihood",
    "family": "gaussian",
    "cluster": "id",
    "time": "t",
    "mean": "score ~ x0 + arm * C(t)",
}
MMRM.update(correlation="unstructured", dispersion="~ C(t)")


@dataclass(frozen=True)
class Study:
    name: str
    clusters: int
    size: int
    missing: float = 0.0
    grows_in_size: bool = False  # more rows make larger clusters, and not more of them

    def rows(self, factor):
        clusters, size = (
            (self.clusters, self.size * factor) if self.grows_in_size else (self.clusters * factor, self.size)
        )
        return designs.two_arms(clusters, size, self.missing)


TRIAL = Study("40 clusters of 2,000", 40, 2000, grows_in_size=True)
SCHOOLS = Study("100 clusters of 200", 100, 200)
VISITS = Study("600 patients at 20 visits, a tenth missed", 600, 20, 0.1)
COHORT = Study("2,000 clusters of 6", 2000, 6, grows_in_size=True)
REGISTRY = Study("20,000 clusters of 10", 20_000, 10)


def report(frame):
    with tempfile.TemporaryDirectory() as folder:
        gcr_cli.report(BINARY, frame, output=Path(folder, "report.html"))


def cv_as_a_command(_):
    words = [sys.executable, "-m", "gcr_cli", "cv", PRENATAL, "--folds", "5", "--repeats", "15"]
    subprocess.run(words, stdin=subprocess.DEVNULL, capture_output=True, check=True)


def fit(spec, frame):
    assert gcr_cli.fit(spec, frame).converged


# The study (None is the prenatal example), the work, and its budget as a share of the peer's time.
WORK = {
    "`gcr cv`, prenatal, 5 folds 15 times, as a command": (None, cv_as_a_command, 2 / 3),
    "`diagnose`, prenatal": (None, lambda _: gcr_cli.diagnose(PRENATAL), 2 / 3),
    "`fit`, trial": (TRIAL, partial(fit, BINARY), 1 / 15),
    "`diagnose`, trial": (TRIAL, partial(gcr_cli.diagnose, BINARY), 1),
    "`report`, trial": (TRIAL, report, 2),
    "`simulate`, 200 replicates": (TRIAL, partial(gcr_cli.simulate, BINARY, replicates=200), 20 / 3),
    "`cv`, copula": (SCHOOLS, partial(gcr_cli.cv, {**BINARY, "estimator": "copula"}), 10 / 3),
    "`fit`, unstructured MMRM": (VISITS, partial(fit, MMRM), 5 / 6),
    "`fit`, jackknife": (COHORT, partial(fit, {**BINARY, "std_errors": "jackknife"}), 4 / 3),
    "`fit`, bootstrap": (COHORT, partial(fit, {**BINARY, "std_errors": "bootstrap"}), 1 / 2),
    "`diagnose`, registry": (REGISTRY, partial(gcr_cli.diagnose, BINARY), 2 / 3),
    "`report`, registry": (REGISTRY, report, 5 / 3),
    "`cv`, 5 folds 15 times": (REGISTRY, partial(gcr_cli.cv, BINARY, folds=5, repeats=15), 5 / 3),
}


def cost(name, factor=1):
    """The seconds and the peak GB of a piece of work, in a new process."""
    words = [sys.executable, "-m", "benchmarks.verbs", name, str(factor)]
    done = subprocess.run(words, cwd=ROOT, stdout=subprocess.PIPE, check=True)
    return tuple(map(float, done.stdout.split()))


def peak_memory():
    """In GB. Unlike getrusage's figure for this process, Linux's does not start from the parent's."""
    status = Path("/proc/self/status").read_text()
    own = int(status.partition("VmHWM:")[2].split()[0])
    return max(own, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss) * 1024 / 1e9


if __name__ == "__main__":
    warnings.simplefilter("ignore", gcr_cli.GcrWarning)
    study, work, _ = WORK[sys.argv[1]]
    frame, times = study and study.rows(int(sys.argv[2])), []
    while len(times) < 2 and sum(times) < 10:  # the first run includes imports
        began = time.perf_counter()
        work(frame)
        times.append(time.perf_counter() - began)
    print(min(times), peak_memory())
