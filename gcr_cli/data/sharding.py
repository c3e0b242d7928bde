"""A model together with rows that stay on the workers of a Dask cluster.

Each shard holds whole clusters. The client sees only levels and sums.
"""

from __future__ import annotations

import copy
import functools
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from gcr_cli import notices
from gcr_cli.data.data_input import DataInput
from gcr_cli.data.model_data import ModelData, prepare
from gcr_cli.data.row_groups import factor_columns
from gcr_cli.data.sharded_file import ShardedFile
from gcr_cli.design.clusters import Clusters, LocalClusters, ShardedClusters
from gcr_cli.design.encoding import Encoding, Findings, conclude, examine
from gcr_cli.design.formulas.plan import Plan, make_plan
from gcr_cli.design.rows.excerpts import excerpt, in_file_order, join, one_of_each
from gcr_cli.design.rows.frame import Exclusions, Frame
from gcr_cli.design.rows.imputations import numbers_imputations, warn_if_stacked
from gcr_cli.design.rows.reading import Reading
from gcr_cli.design.rows.selection import (
    MissingValueError,
    evaluate_where,
    load_columns,
    report_exclusions,
    select_rows,
    where_condition,
    where_uses,
)
from gcr_cli.estimators.model import Model
from gcr_cli.estimators.registry import make_model
from gcr_cli.execution.parts import Parts
from gcr_cli.execution.workers import Workers
from gcr_cli.spec.expression import is_stateful
from gcr_cli.spec.spec import Spec
from gcr_cli.spec.transforms import State
from gcr_cli.tables.readers.columnar import is_parquet
from gcr_cli.tables.shard import ShardTable
from gcr_cli.tables.source import Source
from gcr_cli.tables.table import Table


def open_shards(spec: Spec, source: DataInput, workers: Workers) -> ShardedFile | None:
    """The data on the workers, if there are workers and they can read them."""
    path, connection = source.origin, workers.connection
    if connection is None or spec.stack or spec.dropout or spec.imputation or not isinstance(path, Path):
        return None
    if not path.is_dir() and not (path.is_file() and is_parquet(Source(source.title, path))):
        return None
    if source.shards is None or source.shards.connection is not connection:
        if blind := connection.workers_without(str(path.resolve())):
            notices.note(f"The Dask worker {blind[0]} has no {path.resolve()}, so the data are read here.")
            return None
        source.shards = ShardedFile(path, source.title, connection)
    if source.recorded_hash:
        source.check_hash(source.shards.sha256)
    return source.shards


@dataclass(frozen=True)
class ShardedData:
    """What `ModelData` is for rows in this process."""

    model: Model
    table: ShardedFile
    frames: Parts[Frame]  # none is empty
    exclusions: Exclusions
    n_rows: int

    @staticmethod
    def prepare(spec: Spec, file: ShardedFile) -> ShardedData:
        plan, outline = plan_for(spec, file)
        tables = file.tables(outline, plan.cluster)
        frames, exclusions, n_rows = usable_shards(plan, tables, learn_where(plan.spec, tables), file.title)
        warn_of_stacking(spec, frames, file)
        return ShardedData(make_model(plan, learn_on_shards(plan, frames)), file, frames, exclusions, n_rows)

    @staticmethod
    def of_fit(model: Model, file: ShardedFile) -> ShardedData:
        """The rows that a fit to this file used."""
        tables = file.tables(_outline_for(model.plan, file), model.plan.cluster)
        return ShardedData(model, file, *usable_shards(model.plan, tables, model.encoding.reading, file.title))

    def clusters(self, workers: Workers | None = None) -> Clusters:
        return clusters_on_shards(self.model, self.frames)


def prepare_anywhere(spec: Spec, table: Table | ShardedFile) -> ModelData | ShardedData:
    return prepare(spec, table) if isinstance(table, Table) else ShardedData.prepare(spec, table)


def plan_for(spec: Spec, file: ShardedFile) -> tuple[Plan, Table]:
    """The plan, and the file's outline with the columns that it needs."""
    plan = make_plan(spec, file.names)
    return plan, _outline_for(plan, file)


def _outline_for(plan: Plan, file: ShardedFile) -> Table:
    outline = file.outline(plan.spec.read)
    load_columns(plan, outline)
    if plan.spec.time:  # the review reads it even where the model does not
        outline.load_readable([outline.position(plan.spec.time)])
    outline.load_readable([at for at, name in enumerate(outline.names) if numbers_imputations(name)])
    return outline


def warn_of_stacking(spec: Spec, frames: Parts[Frame], file: ShardedFile) -> None:
    def warn(parts: list[Frame]) -> None:
        frame = join(parts)
        warn_if_stacked(spec, frame.table, frame.rows)

    if names := list(filter(numbers_imputations, file.names)):
        frames.combine(lambda own: excerpt(own, names, one_of_each(own, [(name, True) for name in names])), warn)


def learn_where(spec: Spec, tables: Parts[ShardTable]) -> Reading:
    """Also refuses a level that no shard holds."""
    if not spec.where:
        return Reading(where={})
    uses = where_uses(spec)

    def evidence(table: ShardTable) -> ShardTable:
        """Every row for a centre or scale, else one row with each value of text."""
        if is_stateful(where_condition(spec)):
            return table.only(name for name, _ in uses)
        return table.only((name for name, _ in uses), one_of_each(Frame(table, np.arange(len(table)), {}), uses))

    def learn(parts: list[ShardTable]) -> Reading:
        return Reading(where=evaluate_where(spec, ShardTable.joined(parts), None)[1].where)

    return tables.combine(evidence, learn)


def usable_shards(
    plan: Plan, tables: Parts[ShardTable], reading: Reading, title: str
) -> tuple[Parts[Frame], Exclusions, int]:
    """The shards that have rows left, the rows that all of them left out, and how many are left."""
    frames = select_on_shards(plan, tables, reading)
    exclusions, sizes = account(frames, title)
    return frames.take(np.flatnonzero(sizes).tolist()), exclusions, sum(sizes)


def select_on_shards(plan: Plan, tables: Parts[ShardTable], reading: Reading) -> Parts[Frame]:
    try:
        return tables.map(partial(select_rows, plan, reading=reading)).hear()
    except MissingValueError as error:  # which has counted one shard's rows
        place, name, lenient = error.place, error.name, plan.without("missing")
        counts = tables.collect(lambda table: select_rows(lenient, table, reading).exclusions.reasons.get(name, 0))
        raise MissingValueError(place, name, sum(counts)) from None


def account(frames: Parts[Frame], title: str) -> tuple[Exclusions, list[int]]:
    """Warns of the rows dropped in all, and refuses to go on with none. It also gives each shard's rows."""
    sizes, parts = zip(*frames.collect(lambda frame: (len(frame), frame.exclusions)), strict=True)
    reasons: Counter[str] = Counter()
    for own in sorted(parts, key=lambda own: -len(own.reasons)):  # the longest list has the columns in their order
        reasons.update(own.reasons)
    exclusions = Exclusions(sum(own.filtered for own in parts), sum(own.dropped for own in parts), dict(reasons))
    report_exclusions(exclusions, sum(sizes), title)
    return exclusions, list(sizes)


def learn_on_shards(plan: Plan, frames: Parts[Frame], known: Mapping[str, State] | None = None) -> Encoding:
    """`known` holds what some calls have learnt already, by formula."""
    states, learner = dict(known or {}), _stateful_part(plan)
    if uses := [use[1:] for use in learner.uses()]:

        def learn(parts: list[Frame]) -> dict[str, State]:
            frame = in_file_order(join(parts)).including(uses, plan.spec)
            return {part: coding.state for part, coding in examine(learner, frame, known or {}).codings.items()}

        states = frames.combine(partial(excerpt, names=[name for name, _ in uses]), learn)
    return conclude(plan, frames.reduce(lambda frame: examine(plan, frame, states), _merged))


def _merged(parts: Sequence[Findings]) -> Findings:
    """Merging changes the first, which Dask may need again."""
    return functools.reduce(Findings.merge, parts[1:], copy.deepcopy(parts[0]))


def clusters_on_shards(model: Model, frames: Parts[Frame]) -> Clusters:
    # Every pass may load a shard from disk, so its table keeps only the columns that the review reads.
    names = [*factor_columns(model, "mean"), *filter(None, [model.spec.time])]

    def batches(frame: Frame) -> Clusters:
        assert isinstance(frame.table, ShardTable)
        design = model.encoder.design(replace(frame, table=frame.table.only(names)))
        return LocalClusters(model.batches(design))

    return ShardedClusters(frames.map(batches).hear())


def _stateful_part(plan: Plan) -> Plan:
    """The plan cut down to the expressions that learn knots or centres, for which all rows are needed."""
    formulas = {}
    for part, formula in plan.formulas.items():
        expressions = [*formula.expressions(), *([formula.response] if formula.response else [])]
        learners = {own.label: own for own in expressions if is_stateful(own.tree)}
        formulas[part] = replace(formula, terms=(), factors=learners, offsets=())
    cluster = plan.cluster if formulas["correlation"].factors else ()
    return Plan(plan.spec, formulas, None, cluster, None).without("trials", "weights")
