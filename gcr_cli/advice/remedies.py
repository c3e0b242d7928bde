"""Tries the remedies for a failed fit, so that its message names only those that work."""

from __future__ import annotations

import itertools

from gcr_cli import notices
from gcr_cli.data.model_data import ModelData
from gcr_cli.data.sharded_file import ShardedFile
from gcr_cli.data.sharding import ShardedData, prepare_anywhere
from gcr_cli.errors import InputError
from gcr_cli.estimators.equations import Remedy
from gcr_cli.estimators.registry import complete_spec
from gcr_cli.execution.workers import Workers
from gcr_cli.fitting.estimation import Estimate, estimate, trustworthy
from gcr_cli.spec.spec import Spec
from gcr_cli.tables.table import Table

MOST_TRIED, MOST_NAMED = 9, 2


def estimate_or_explain(data: ModelData | ShardedData, workers: Workers) -> Estimate:
    """The estimate, for a verb that cannot go on without one."""
    result = estimate(data.model, data.clusters(workers))
    add_remedies(result, data, workers)
    return trustworthy(result)


def add_remedies(result: Estimate, data: ModelData | ShardedData | None, workers: Workers) -> None:
    """Complete the message of a failure. Without `data`, nothing can be tried."""
    verdict = result.verdict
    if verdict.failure is None or not verdict.remedies:
        return
    if data is None:
        verdict.failure += f" Try {' or '.join(map(str, verdict.remedies[:MOST_NAMED]))}."
        return
    tried, spec, table = verdict.remedies[:MOST_TRIED], data.model.spec, data.table
    working = list(itertools.islice((own for own in tried if works(own, spec, table, workers)), MOST_NAMED))
    verdict.failure += verdict_on_remedies(working, tried)


def verdict_on_remedies(working: list[Remedy], tried: list[Remedy]) -> str:
    if working:
        return f" These data give an estimate by {'; or by '.join(map(str, working))}."
    return f" Nor do these data give an estimate by {', or '.join(map(str, tried))}."


def works(remedy: Remedy, spec: Spec, table: Table | ShardedFile, workers: Workers) -> bool:
    with notices.collecting():
        try:
            changed = prepare_anywhere(complete_spec(spec.changed(**remedy.changes)), table)
            return estimate(changed.model, changed.clusters(workers)).converged
        except InputError:
            return False
