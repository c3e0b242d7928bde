"""Repeated k-fold cross-validation over whole clusters."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from gcr_cli import notices
from gcr_cli.advice.remedies import estimate_or_explain
from gcr_cli.analysis.reuse import saved_record
from gcr_cli.data.data_input import DataInput, own_data
from gcr_cli.data.model_data import ModelData, prepare_together
from gcr_cli.data.sharding import open_shards
from gcr_cli.data.spec_input import SpecInput
from gcr_cli.errors import counted
from gcr_cli.estimators.moments.dropout.hazard import DropoutHazard
from gcr_cli.execution.parts import LocalParts
from gcr_cli.execution.workers import Workers
from gcr_cli.fitting.conditioning import condition
from gcr_cli.fitting.fit import hash_matches
from gcr_cli.numerics.arrays import Array
from gcr_cli.results.base import header, plain
from gcr_cli.results.cv import CvResult, FailureRow
from gcr_cli.spec.spec import Spec
from gcr_cli.tables.table import Table
from gcr_cli.verbs.cv.folds import Folding
from gcr_cli.verbs.cv.on_shards import score_on_shards
from gcr_cli.verbs.cv.scoring import Competitor, Scorer, metrics_for
from gcr_cli.verbs.cv.tally import Observed, Scored, Tally, summarise_tallies


def cross_validate(
    given: SpecInput,
    source: DataInput,
    workers: Workers,
    *,
    folds: int | None,
    repeats: int,
    seed: int,
    level: float,
    stratify: str | None = None,
    fold_column: str | None = None,
    against: Sequence[tuple[str, SpecInput]] = (),
    keep_predictions: bool = False,
) -> CvResult:
    file = open_shards(given.spec, source, workers)
    _warn_of_other_data(given, against, source)
    independence = given.spec.changed(correlation="independence", transform=None)
    specs = [given.spec, independence, *(rival.spec for _, rival in against)]
    names = ["spec", "independence", *(name for name, _ in against)]
    folding = Folding(folds, repeats, seed, stratify, fold_column)
    if any(spec.dropout for spec in specs):  # its schedule needs all the rows at once
        file = None
    if file and any(set(spec.cluster) != set(given.spec.cluster) for spec in specs):
        notices.note("The specs name their clusters by different columns, so the data are read here.")
        file = None
    if file:
        scored = score_on_shards(specs, names, file, folding, keep_predictions)
    else:
        scored = _score_here(specs, names, source.table(given.spec), workers, folding, keep_predictions)
    failures: list[FailureRow] = [
        {"repeat": repeat + 1, "fold": fold, "model": own.model, "n_rows": own.n_rows, "reason": own.reason}
        for (repeat, fold), found in zip(
            itertools.product(range(repeats), scored.fold_names), scored.failures, strict=True
        )
        for own in found
    ]
    scores, differences, per_repeat = summarise_tallies(names, scored.metrics, scored.tallies, level)
    result: CvResult = {
        **header("cv"),
        "folds": len(scored.fold_names),
        "repeats": repeats,
        "seed": seed,
        "n_obs": scored.n_obs,
        "n_clusters": scored.n_clusters,
        "converged": bool(scores),
        "failed_fits": _count_failures(failures, len(scored.failures) * len(names)),
        "failures": failures,
        "scores": scores,
        "differences": differences,
        "per_repeat": per_repeat,
        "level": level,
    }
    if keep_predictions:
        tables = scored.predictions
        found = pd.concat(tables).sort_values(["repeat", "row"], kind="stable") if tables else pd.DataFrame()
        result["predictions"] = found.reset_index(drop=True)
    return plain(result)


def _score_here(
    specs: list[Spec], names: list[str], table: Table, workers: Workers, folding: Folding, keep_predictions: bool
) -> Scored:
    """Each fold is one task, which has all the rows."""
    models = prepare_together(specs, table)
    for data in models:  # a mistake in a spec is one error, not a failure in every fold
        condition(data.model, data.clusters(workers))
    first, observed = models[0], Observed.of(models[0].design)
    telling = first.ordered_frame.take(folding.telling_rows(first))
    assignments, fold_names = folding.assign(telling, first.design.sizes, first.model.spec)
    competitors = [
        Competitor(name, data.model.plan, data.model.encoding, data.frame)
        for name, data in zip(names, models, strict=True)
    ]
    scorer = Scorer(competitors, observed.cluster, metrics_for([data.model for data in models]))
    tasks = list(itertools.product(range(folding.repeats), range(len(fold_names))))
    results = workers.replicates(
        "Cross-validating", lambda task: scorer.score_fold(assignments[task[0]] == task[1]), tasks
    )
    observed = replace(observed, weights=observed.weights * _staying_weights(models, workers))
    tally, tables = Tally.empty(folding.repeats, len(names), len(scorer.metrics), len(observed.labels)), []
    for (repeat, number), fold in zip(tasks, results, strict=True):
        notices.give(*fold.warnings)
        tally.add(repeat, fold, observed)
        if keep_predictions:
            tables += observed.predictions(fold, names, {"repeat": repeat + 1, "fold": fold_names[number]})
    failures = [fold.failures for fold in results]
    return Scored(first.n_rows, len(observed.labels), fold_names, scorer.metrics, failures, LocalParts([tally]), tables)


def _staying_weights(models: list[ModelData], workers: Workers) -> Array | float:
    """Under `dropout` a held-out row also stands for those like it who left.

    All models are scored by one set of weights (n,), in the table's order. They come from the first spec that has a
    model for leaving, fitted to all the data.
    """
    data = next((own for own in models if own.model.spec.dropout), None)
    if data is None:
        return 1.0
    gamma = estimate_or_explain(data, workers).theta[data.model.parameters.slices["dropout"]]
    notices.note(f"Held-out rows are weighted by `dropout: {data.model.spec.dropout}`.")
    return DropoutHazard.at(data.design, gamma).weights()[np.argsort(data.design.rows)]


def _warn_of_other_data(given: SpecInput, against: Sequence[tuple[str, SpecInput]], source: DataInput) -> None:
    saved_record(given, source)
    for name, rival in against:
        if rival.saved:
            saved_record(rival, source)
        own = own_data(rival)
        is_copy = rival.saved is not None and hash_matches(rival.saved, source, rival.spec)
        if own and not is_copy and not own.is_same_source(source):
            notices.warn(
                "other-data",
                f"{name} has data of its own ({own.title}), but all are scored on the spec's ({source.title}).",
                spec=name,
            )


def _count_failures(failures: list[FailureRow], fits: int) -> int:
    """The fits that failed, of which it also warns."""
    failed = len({(own["repeat"], own["fold"], own["model"]) for own in failures})
    if failures:
        first = failures[0]
        notices.warn(
            "failed-folds",
            f"{counted(failed, 'fit')} of {fits} failed or met an unseen level; the rows "
            f"affected are left out for every model, and `failures` lists them. The first ({first['model']}, "
            f"repeat {first['repeat']}, fold {first['fold']}): {first['reason']}",
            n_failed=failed,
            n_fits=fits,
        )
    return failed
