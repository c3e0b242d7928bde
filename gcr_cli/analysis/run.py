"""One new fit, in this process or on shards."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from gcr_cli import notices
from gcr_cli.advice.checked_fit import CheckedFit
from gcr_cli.advice.failures import explain_failure
from gcr_cli.analysis.imputations import fit_imputations
from gcr_cli.analysis.record import provenance_of, record_fit
from gcr_cli.data.data_file import LocalFile
from gcr_cli.data.data_input import DataInput, open_shards
from gcr_cli.data.model_data import PreparedData
from gcr_cli.data.preparing import prepare
from gcr_cli.data.sharded_file import ShardedFile
from gcr_cli.execution.workers import Workers
from gcr_cli.fitting.estimation import Estimate, estimate
from gcr_cli.fitting.standard_errors import RESAMPLING, assess
from gcr_cli.results.fit import FitResult
from gcr_cli.spec.spec import Spec


@dataclass(frozen=True)
class NewFit:
    record: FitResult
    estimate: Estimate | None  # None where several are pooled
    data: PreparedData | None  # None then too


def run_fit(spec: Spec, source: DataInput, workers: Workers, seed: int, exponentiate: bool = False) -> NewFit:
    """A fit that has no trustworthy estimate comes back too, and says why."""
    if spec.imputation:
        return NewFit(fit_imputations(spec, source, workers, seed, exponentiate), None, None)
    with ThreadPoolExecutor(1) as pool:  # hashing a DataFrame frees Python's lock, so it costs no time here
        frame_hash = pool.submit(lambda: source.frame_sha256)
        file = _shards_for(spec, source, workers) or LocalFile(source.table(spec))
        data = prepare(spec, file)
        clusters = data.clusters(workers)
    provenance = provenance_of(file.outline(spec.read).path, frame_hash.result() or file.sha256)
    result = estimate(data.model, clusters)
    uncertainty = assess(result, data.whole, workers, seed)
    explain_failure(result, data, workers)
    record = record_fit(CheckedFit(data, clusters, result, workers, uncertainty), provenance, seed, exponentiate)
    return NewFit(record, result, data)


def _shards_for(spec: Spec, source: DataInput, workers: Workers) -> ShardedFile | None:
    if not workers.connection or spec.std_errors in RESAMPLING:
        return None
    if spec.dropout:
        notices.note("`dropout` completes its schedule from all rows at once; this fit runs here.")
        return None
    file = open_shards(spec, source, workers)
    if file is None:
        notices.note("The Dask workers fit only Parquet that they can read, without `stack`; this fit runs here.")
    return file
