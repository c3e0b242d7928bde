"""One new fit, in this process or on shards."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from gcr_cli.advice.checked_fit import CheckedFit
from gcr_cli.advice.failures import explain_failure
from gcr_cli.analysis.imputations import fit_imputations
from gcr_cli.analysis.record import provenance_of, record_fit
from gcr_cli.data.data_file import LocalFile
from gcr_cli.data.data_input import DataInput, keep_here, open_shards
from gcr_cli.data.model_data import PreparedData
from gcr_cli.data.preparing import prepare
from gcr_cli.data.spec_input import with_pair_file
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
    if spec.std_errors in RESAMPLING:
        keep_here(source, workers, f"each refit for the {spec.std_errors} needs them all")
    shards = open_shards(spec, source, workers)
    if spec.imputation:
        return NewFit(fit_imputations(spec, source, workers, seed, exponentiate), None, None)
    with ThreadPoolExecutor(1) as pool:  # hashing a DataFrame frees Python's lock, so it costs no time here
        frame_hash = pool.submit(lambda: source.frame_sha256)
        file = shards or LocalFile(source.table(spec))
        data = prepare(spec, file)
        clusters = data.clusters(workers)
    provenance = with_pair_file(provenance_of(file.outline(spec.read).path, frame_hash.result() or file.sha256), spec)
    result = estimate(data.model, clusters)
    uncertainty = assess(result, data.whole, workers, seed)
    explain_failure(result, data, workers)
    record = record_fit(CheckedFit(data, clusters, result, workers, uncertainty), provenance, seed, exponentiate)
    return NewFit(record, result, data)
