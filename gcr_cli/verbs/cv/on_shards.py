"""Cross-validation on a Dask cluster: one fold after another, each fitted and scored on all the shards."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from gcr_cli import notices
from gcr_cli.data.model_data import ModelData, refuse_incomparable, refuse_other_readings, report_common_rows
from gcr_cli.data.sharded_file import ShardedFile
from gcr_cli.data.sharding import (
    account,
    clusters_on_shards,
    learn_on_shards,
    learn_where,
    plan_for,
    select_on_shards,
    warn_of_stacking,
)
from gcr_cli.design.encoding import for_fold, recodings
from gcr_cli.design.rows.excerpts import excerpt, in_file_order, join
from gcr_cli.design.rows.frame import Frame
from gcr_cli.design.rows.selection import select_rows
from gcr_cli.errors import InputError
from gcr_cli.estimators.model import Model
from gcr_cli.estimators.predictor import Predictor
from gcr_cli.estimators.registry import make_model
from gcr_cli.execution.parts import Parts
from gcr_cli.fitting.conditioning import condition
from gcr_cli.numerics.arrays import Array
from gcr_cli.spec.spec import Spec
from gcr_cli.tables.convert import arrow_table
from gcr_cli.tables.shard import row_ids
from gcr_cli.verbs.cv.folds import Folding
from gcr_cli.verbs.cv.scoring import Competitor, FoldFailure, FoldScores, Scorer, fitted, metrics_for
from gcr_cli.verbs.cv.tally import Observed, Scored, Tally

EXPLAINED_ROWS = 10_000  # of each shard's rows with an unseen level, from which the failure is worded


@dataclass(frozen=True)
class _Attempt:
    """One model's scores for one shard's part of a fold."""

    tested: Array  # positions in the frame
    rows: Array  # those of them that were scored
    values: Array


def score_on_shards(
    specs: list[Spec], names: list[str], file: ShardedFile, folding: Folding, keep_predictions: bool
) -> Scored:
    file.carry(filter(None, [folding.stratify, folding.fold_column]), specs[0].read)
    models, frames = _prepare_together(specs, file)
    for model, own in zip(models, frames, strict=True):  # a mistake in a spec is one error, not one in every fold
        clusters = clusters_on_shards(model, own)
        condition(model, clusters)
    totals, first, metrics = clusters.totals, models[0], metrics_for(models)
    observed = frames[0].map(lambda frame: Observed.of(first.encoder.design(frame)))
    folds, fold_names = _assign(first, frames[0], file, folding)
    tallies = observed.map(lambda own: Tally.empty(folding.repeats, len(names), len(metrics), len(own.labels)))
    tasks = list(itertools.product(range(folding.repeats), range(len(fold_names))))
    failures: list[list[FoldFailure]] = []
    tables: list[pd.DataFrame] = []
    for repeat, number in tasks:
        notices.progress("Cross-validating", len(failures), len(tasks))
        is_test = folds.map(partial(_in_fold, repeat, number), observed)
        outcomes = [_attempt(*own, metrics, is_test, observed) for own in zip(names, models, frames, strict=True)]
        failures.append([failure for _, found in outcomes for failure in found])
        attempts = [own for own, _ in outcomes if own is not None]
        if len(attempts) < len(models):
            continue
        scores = attempts[0].map(_common, *attempts[1:])
        tallies = tallies.map(partial(_added, repeat), scores, observed).hear()
        if keep_predictions:
            listed = partial(
                Observed.predictions, names=names, labels={"repeat": repeat + 1, "fold": fold_names[number]}
            )
            tables += itertools.chain(*observed.collect(listed, scores))
    return Scored(totals.rows, totals.clusters, fold_names, metrics, failures, tallies, tables)


def _prepare_together(specs: list[Spec], file: ShardedFile) -> tuple[list[Model], list[Parts[Frame]]]:
    """The models, and each one's frames of the rows that all can use."""
    refuse_other_readings(specs)
    plans, outlines = zip(*(plan_for(spec, file) for spec in specs), strict=True)
    outlines[0].load_at({position for own in outlines for position in own.loaded}, set())
    tables, usable = file.tables(outlines[0], plans[0].cluster), []
    for plan in plans:
        usable.append(select_on_shards(plan, tables, learn_where(plan.spec, tables)))
        account(usable[-1], file.title)
        warn_of_stacking(plan.spec, usable[-1], file)

    def overlap(*frames: Frame) -> tuple[Array, int]:
        rows = [frame.rows for frame in frames]
        return reduce(np.intersect1d, rows), len(reduce(np.union1d, rows))

    common = usable[0].map(overlap, *usable[1:])
    sizes, in_any = zip(*common.collect(lambda own: (len(own[0]), own[1])), strict=True)
    report_common_rows(sum(sizes), sum(in_any))
    kept = np.flatnonzero(sizes).tolist()
    frames: list[Parts[Frame]] = [
        own.take(kept).map(lambda frame, rows: replace(frame, rows=rows[0]), common.take(kept)) for own in usable
    ]
    models = [make_model(plan, learn_on_shards(plan, own)) for plan, own in zip(plans, frames, strict=True)]

    def compare(*own: Frame) -> None:
        first, _, *rivals = map(ModelData, models, own)  # the second is the first under independence
        for rival in rivals:
            refuse_incomparable(first, rival)

    frames[0].collect(compare, *frames[1:])
    return models, frames


def _assign(model: Model, frames: Parts[Frame], file: ShardedFile, folding: Folding) -> tuple[Parts[Array], list[Any]]:
    """Each shard's clusters' folds (repeats, k), and the folds' names.

    One worker deals all the clusters, in the order that they have without shards. It reads their labels from the
    file, since a shard knows the declared order of only its own.
    """
    dataset, title, spec = file.dataset, file.title, model.spec

    def describe(frame: Frame) -> tuple[Array, Array]:
        data = ModelData(model, frame)
        return row_ids(frame.table, data.design.rows[folding.telling_rows(data)]), data.design.sizes

    def deal(parts: list[tuple[Array, Array]]) -> tuple[list[Array], list[Any]]:
        rows, sizes = map(np.concatenate, zip(*parts, strict=True))
        table = arrow_table(dataset.schema, lambda name: dataset.take(name, rows)[name], title, spec.read)
        table.records = rows
        uses = [(name, as_label) for _, name, as_label in model.plan.uses() if name in model.plan.cluster]
        clusters = Frame(table, np.arange(len(rows)), {}).including(uses, spec)
        order = np.lexsort((clusters.groups(model.plan.cluster).codes, sizes))
        assigned, names = folding.assign(clusters.take(order), sizes[order], spec)
        ends = np.cumsum([len(own) for own, _ in parts])
        return np.split(np.array(assigned, np.int32)[:, np.argsort(order)], ends[:-1], axis=1), names

    dealt = frames.map(describe).joined(deal).hear()
    return dealt.map(lambda own: own[0]).apart(len(frames)), dealt.collect(lambda own: own[1])[0]


def _in_fold(repeat: int, number: int, folds: Array, observed: Observed) -> Array:
    return folds[repeat, observed.cluster] == number


def _attempt(
    name: str, model: Model, frames: Parts[Frame], metrics: list[str], is_test: Parts[Array], observed: Parts[Observed]
) -> tuple[Parts[_Attempt] | None, list[FoldFailure]]:
    """Fits one model without the fold, and scores the fold; None if that fails."""
    try:
        with notices.collecting(), notices.listening(None):
            predictor = _train(model, frames.map(lambda frame, test: frame.take(~test), is_test).where(len))
        attempts = frames.map(partial(_score, name, model, predictor, metrics), is_test, observed).hear()
    except InputError as error:
        return None, [FoldFailure(name, sum(is_test.collect(lambda own: int(own.sum()))), str(error))]
    lost = sum(attempts.collect(lambda own: len(own.tested) - len(own.rows)))
    if not lost:
        return attempts, []
    columns = [column for _, column, _ in model.plan.uses()]

    def some_lost(frame: Frame, attempt: _Attempt, rows: Observed) -> Frame:
        at = np.setdiff1d(attempt.tested, attempt.rows)
        whole_clusters = at[np.isin(rows.cluster[at], rows.cluster[at[:EXPLAINED_ROWS]])]
        return excerpt(frame, columns, whole_clusters)

    def explain(parts: list[Frame]) -> list[FoldFailure]:
        """Those rows fail again together, as they would without shards."""
        joined = in_file_order(join(parts))
        frame = select_rows(model.plan.without("where"), excerpt(joined, columns).table, model.encoding.reading)
        competitor, fold = Competitor(name, model.plan, model.encoding, frame), FoldScores(np.arange(len(frame)))
        scorer = Scorer([competitor], frame.groups(model.plan.cluster).codes, metrics)
        scorer.score_known_levels(competitor, predictor, fold.scored, fold)
        first, *others = fold.failures
        return [replace(first, n_rows=lost - sum(own.n_rows for own in others)), *others]

    return attempts, frames.combine(some_lost, explain, attempts, observed)


def _train(whole: Model, training: Parts[Frame]) -> Predictor:
    own = learn_on_shards(whole.plan, training, recodings(whole.plan, whole.encoding))
    model = make_model(whole.plan, for_fold(own, whole.encoding))
    return fitted(model, clusters_on_shards(model, training))


def _score(
    name: str, model: Model, predictor: Predictor, metrics: list[str], frame: Frame, is_test: Array, rows: Observed
) -> _Attempt:
    competitor, tested = Competitor(name, model.plan, model.encoding, frame), np.flatnonzero(is_test)
    scorer = Scorer([competitor], rows.cluster, metrics)
    return _Attempt(tested, *scorer.score_known_levels(competitor, predictor, tested, FoldScores(tested)))


def _common(*attempts: _Attempt) -> FoldScores:
    fold = FoldScores(attempts[0].tested)
    fold.keep_common([(own.rows, own.values) for own in attempts])
    return fold


def _added(repeat: int, tally: Tally, fold: FoldScores, observed: Observed) -> Tally:
    """To a copy, since Dask may run a task twice."""
    own = Tally(tally.losses.copy(), tally.rows.copy())
    own.add(repeat, fold, observed)
    return own
