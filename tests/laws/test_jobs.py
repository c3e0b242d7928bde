"""Threads and worker processes give the same result as one job."""

import pytest
from helpers import EVERY_ESTIMATOR, clustered, same_fit
from laws.cases import DATA, expected, plain_case, run
from laws.table import ONE_OF_EACH, estimators, verbs

import gcr_cli
from gcr_cli.execution import workers

LARGE = clustered(6, 1300)  # three batches


@pytest.fixture
def eager_processes(monkeypatch):
    """Work this small would otherwise stay in this process."""
    monkeypatch.setattr(workers, "PROCESS_SECONDS", -1)
    monkeypatch.setattr(workers, "TRIAL_SECONDS", 0)


@estimators()
def test_batching_and_threads_change_nothing(key, monkeypatch):
    base = gcr_cli.fit(EVERY_ESTIMATOR[key], LARGE, jobs=1)
    monkeypatch.setattr("gcr_cli.design.design.BATCH_CELLS", 1)
    monkeypatch.setattr("gcr_cli.design.clusters.THREAD_WORK", 0)
    same_fit(base, gcr_cli.fit(EVERY_ESTIMATOR[key], LARGE, jobs=3))


@pytest.mark.usefixtures("eager_processes")
@verbs(lambda verb: verb.spreads)
@pytest.mark.parametrize("key", ONE_OF_EACH)
@pytest.mark.slow
def test_worker_processes_change_nothing(key, verb):
    assert run(verb, plain_case(key).fit, DATA, jobs=2).to_dict() == expected(key, verb).to_dict()


@pytest.mark.usefixtures("eager_processes")
@pytest.mark.slow
def test_worker_processes_draw_the_same_resamples_and_folds():
    spec = EVERY_ESTIMATOR["pl-binary"]
    bootstrap = {**spec, "std_errors": "bootstrap", "bootstrap_replicates": 20}
    assert gcr_cli.fit(bootstrap, DATA, jobs=2).to_dict() == gcr_cli.fit(bootstrap, DATA, jobs=1).to_dict()
    assert gcr_cli.cv(spec, DATA, repeats=2, jobs=2).to_dict() == gcr_cli.cv(spec, DATA, repeats=2, jobs=1).to_dict()
