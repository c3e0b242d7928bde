"""One fit across a Dask cluster.

Workers read the Parquet pieces, exchange rows so that each shard holds whole clusters, and keep
their shards. The client sees only levels and sums. Every step is a task, so Dask rebuilds the
shards of a worker that dies.
"""

from __future__ import annotations

import functools
import operator
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from gcr_cli import notices
from gcr_cli.analysis.inputs import Located, check_hash
from gcr_cli.design.clusters import Clusters, Outcome, Sums, add_up
from gcr_cli.design.design import Design
from gcr_cli.design.encoding import Findings, conclude, examine
from gcr_cli.design.frame import Exclusions, Frame, load_columns, report_exclusions, select_rows
from gcr_cli.design.plan import Plan, make_plan
from gcr_cli.estimators.model import Model
from gcr_cli.estimators.registry import make_model
from gcr_cli.numerics.parallel import isolated
from gcr_cli.spec.expression import is_stateful
from gcr_cli.spec.spec import Spec
from gcr_cli.spec.transforms import State
from gcr_cli.tables.binary import folder_sha256, parquet_dataset
from gcr_cli.tables.convert import arrow_column
from gcr_cli.tables.options import ReadOptions
from gcr_cli.tables.read import check_options
from gcr_cli.tables.source import Source
from gcr_cli.tables.table import Table, tidy

SHARD_ROWS = 1_000_000
ROW = "\0row"


@dataclass
class Held:
    """Something that stays on a worker; its size tells Dask not to move it lightly."""

    content: Any
    rows: int

    def __sizeof__(self) -> int:
        return 200 * self.rows


@dataclass
class Shard:
    rows: Any  # as an Arrow table
    frame: Frame
    warnings: list[str]


class ShardedClusters(Clusters):
    def __init__(self, client: Any, shards: list[Any]) -> None:
        self.client, self.shards = client, shards

    def _submit(self, function: Callable[[Held], Any]) -> list[Any]:
        return [self.client.submit(isolated, function, shard, pure=False) for shard in self.shards]

    def map(self, function: Callable[[Design], Outcome]) -> list[Outcome]:
        parts = self.client.gather(self._submit(lambda held: [function(batch) for batch in held.content]))
        return [outcome for part in parts for outcome in part]

    def sum(self, function: Callable[[Design], Sums | None]) -> Sums | None:
        return add_up(self.client.gather(self._submit(lambda held: add_up(list(map(function, held.content))))))

    def transformed(self, function: Callable[[Design], Design]) -> ShardedClusters:
        return ShardedClusters(
            self.client, self._submit(lambda held: Held(list(map(function, held.content)), held.rows))
        )


def applies(spec: Spec, located: Located) -> bool:
    path = located.data
    if spec.stack or not isinstance(path, Path):
        return False
    return path.is_dir() or (path.is_file() and Source(str(path), path).read(4) == b"PAR1")


def spread(spec: Spec, located: Located, client: Any) -> tuple[Model, Clusters, Exclusions, Table]:
    """The model, its clusters on the workers, and an empty table that records the file."""
    assert isinstance(located.data, Path)
    title, path = str(located.data), located.data.resolve()
    dataset = parquet_dataset(path, title)
    outline = _table(dataset.schema.empty_table(), title, spec)
    outline.details["format"] = "parquet"
    check_options(outline)
    plan = make_plan(spec, outline.names)
    load_columns(plan, outline)
    wanted = [dataset.schema.names[position] for position in outline.loaded]
    keys = [dataset.schema.names[outline.position(name)] for name in plan.cluster]

    def submit(function: Callable[..., Any], *arguments: Any) -> Any:
        return client.submit(isolated, function, *arguments, pure=False)

    digests = [submit(lambda file: Source(file, Path(file)).sha256(), file) for file in dataset.files]
    pieces = [piece for fragment in dataset.get_fragments() for piece in fragment.split_by_row_group()]
    offsets = np.cumsum([0, *(piece.row_groups[0].num_rows for piece in pieces)]).tolist()
    count, schema = max(2 * sum(client.nthreads().values()), -(-offsets[-1] // SHARD_ROWS)), dataset.schema
    split = [
        submit(functools.partial(_split, piece, schema, wanted, keys, offset, count))
        for piece, offset in zip(pieces, offsets, strict=False)
    ]
    shards = [
        submit(functools.partial(_select, plan, title), [client.submit(operator.getitem, parts, at) for parts in split])
        for at in range(count * bool(pieces))
    ]
    summaries = client.gather(
        [
            submit(lambda held: (held.rows, held.content.frame.exclusions, held.content.warnings), shard)
            for shard in shards
        ]
    )
    for message in (message for _, _, warnings in summaries for message in warnings):
        notices.warn(message)
    parts = [exclusions for _, exclusions, _ in summaries]
    reasons = dict(sum((Counter(own.reasons) for own in parts), Counter()))
    exclusions = Exclusions(sum(own.filtered for own in parts), sum(own.dropped for own in parts), reasons)
    shards = [shard for shard, (rows, _, _) in zip(shards, summaries, strict=True) if rows]
    report_exclusions(exclusions, len(shards), title)

    states: dict[str, State] = {}
    learner = _stateful_part(plan)
    if names := {schema.names[outline.position(name)] for _, name, _ in learner.uses()}:
        columns = [submit(functools.partial(_columns, sorted(names)), shard) for shard in shards]
        states = submit(functools.partial(_learn_states, learner, title), columns).result()
    findings = client.gather(
        [submit(lambda held: examine(plan, held.content.frame, states), shard) for shard in shards]
    )
    model = make_model(plan, conclude(plan, functools.reduce(Findings.merge, findings)))
    batches = [submit(lambda held: Held(model.batches(model.design(held.content.frame)), held.rows), s) for s in shards]

    hashes = dict(zip(dataset.files, client.gather(digests), strict=True))
    outline.path, outline.sha256 = (
        str(path),
        folder_sha256(path, hashes) if path.is_dir() else hashes[dataset.files[0]],
    )
    check_hash(located, outline.sha256)
    return model, ShardedClusters(client, batches), exclusions, outline


def _table(rows: Any, title: str, spec: Spec) -> Table:
    names, options = [name for name in rows.schema.names if name != ROW], spec.read_options
    table = Table(
        title,
        list(map(tidy, names)),
        lambda at, _: [arrow_column(rows[names[i]], names[i], options) for i in at],
        options,
    )
    table.records = rows[ROW].to_numpy() if ROW in rows.schema.names else None
    return table


def _split(piece: Any, schema: Any, wanted: list[str], keys: list[str], offset: int, count: int) -> list[Any]:
    """One piece's rows, by the shard that their cluster belongs to."""
    rows = piece.to_table(schema=schema, columns=wanted)
    rows, hashes = (rows.append_column(ROW, pa.array(np.arange(len(rows)) + offset)), np.zeros(len(rows), np.uint64))
    for key in keys:
        labels = arrow_column(rows[key], key, ReadOptions()).labels()
        hashes = hashes * np.uint64(31) + pd.util.hash_array(np.array([*labels.names, ""], object))[labels.codes]
    return [rows.filter(hashes % np.uint64(count) == at) for at in range(count)]


def _select(plan: Plan, title: str, parts: list[Any]) -> Held:
    rows = pa.concat_tables(parts)
    with notices.collecting() as warnings:
        frame = select_rows(plan, _table(rows, title, plan.spec), {})
    return Held(Shard(rows, frame, warnings), len(frame))


def _stateful_part(plan: Plan) -> Plan:
    """The plan cut down to the expressions that learn knots or centres, for which all rows are needed."""
    formulas = {}
    for part, formula in plan.formulas.items():
        expressions = [*formula.expressions(), *([formula.response] if formula.response else [])]
        formulas[part] = replace(formula, factors={e.label: e for e in expressions if is_stateful(e.tree)}, offsets=())
    cluster = plan.cluster if formulas["correlation"].factors else ()
    return Plan(plan.spec.changed(trials=None, weights=None), formulas, None, cluster, None)


def _columns(names: list[str], held: Held) -> Any:
    return held.content.rows.select([*names, ROW]).take(held.content.frame.rows)


def _learn_states(plan: Plan, title: str, parts: list[Any]) -> dict[str, State]:
    table = _table(pa.concat_tables(parts), title, plan.spec)
    frame = Frame(table, np.arange(len(table)), {}).including([use[1:] for use in plan.uses()], plan.spec)
    return {part: coding.state for part, coding in examine(plan, frame, {}).codings.items()}
