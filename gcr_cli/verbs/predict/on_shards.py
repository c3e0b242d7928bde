"""Predictions on a Dask cluster, which come back in the file's order one part at a time."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd
import pyarrow as pa

from gcr_cli import limits, notices
from gcr_cli.data.data_input import DataInput
from gcr_cli.data.model_data import ModelData
from gcr_cli.data.sharded_file import ShardedFile
from gcr_cli.data.sharding import account, select_on_shards
from gcr_cli.design.build import Encoder
from gcr_cli.design.formulas.estimable import in_empty_cells, refuse_empty_cells, warn_of_empty_cells
from gcr_cli.design.rows.frame import Frame
from gcr_cli.design.rows.selection import load_columns, select_rows
from gcr_cli.estimators.model import Model
from gcr_cli.execution.parts import RemoteParts
from gcr_cli.execution.shuffle import Parcels, shuffle_parts
from gcr_cli.fitting.fit import Fit
from gcr_cli.margins.new_rows import drop_unseen_levels
from gcr_cli.notices import Notice
from gcr_cli.numerics.arrays import Array
from gcr_cli.tables.shard import from_parcels, to_parcels
from gcr_cli.tables.write_parquet import to_arrow, write_parquet
from gcr_cli.verbs.predict.means import lines_of, warn_of_empty_lines
from gcr_cli.verbs.predict.pairs import predict_pairs


def predict_on_shards(
    fit: Fit,
    source: DataInput,
    encoder: Encoder,
    file: ShardedFile,
    work: Callable[[Fit, ModelData], pd.DataFrame],
    output: Path | None,
) -> tuple[int, pd.DataFrame]:
    """How many rows were predicted, and the predictions; or with an `output` for them, only their columns."""
    frames, count = _new_rows(fit, encoder, file)
    if any(coding.levels for coding in encoder.encoding.codings.values()) and fit.is_of(source):
        frames, count = _without_unseen_levels(fit.model, encoder, frames)
    fit = Fit(fit.model, fit.theta, fit.uncertainty, None)  # without its data
    keys = ["row_1", "row_2"] if work is predict_pairs else ["row"]

    def predict(frame: Frame) -> Any:
        if len(frame):
            return to_arrow(work(fit, ModelData(fit.model, frame, encoder)))
        return to_arrow(lines_of(fit.model, frame.table, frame.rows, {}) if keys == ["row"] else pd.DataFrame())

    lines = frames.map(predict).hear()
    if keys == ["row"]:
        warn_of_empty_lines(file.n_rows - count)
    schemas, sizes = zip(*lines.collect(lambda own: (own.schema, len(own))), strict=True)
    schema = max(schemas, key=len)  # a shard without any response has no residuals
    lines = lines.map(partial(_conformed, schema))
    if encoder.plan.cluster:  # the rows have left their order
        lines = _in_order(lines, keys, file.n_rows)
    if output:
        write_parquet(output, schema, lines.stream())
        return count, schema.empty_table().to_pandas()
    if work is predict_pairs:
        limits.enforce(sum(sizes), limits.PAIRS_LISTED, "Pairs to list", "Write them with -o FILE.parquet alone.")
    return count, pa.concat_tables(lines.stream()).to_pandas()


def _new_rows(fit: Fit, encoder: Encoder, file: ShardedFile) -> tuple[RemoteParts[Frame], int]:
    """The rows that can be predicted, on every shard even if it has none; and how many they are."""
    plan, outline = encoder.plan, file.outline(encoder.plan.spec.read)
    load_columns(plan, outline, fitting=False)
    shown = {name for _, name, _ in fit.model.plan.uses()} - {name for _, name, _ in plan.uses()}
    outline.load(filter(outline.has, shown))  # such as the response and the cluster
    frames = cast(
        RemoteParts[Frame], select_on_shards(plan, file.tables(outline, plan.cluster), encoder.encoding.reading)
    )
    count = sum(account(frames, file.title)[1])
    if not any(columns.coding.empty_cells for columns in encoder.columns.values()):
        return frames, count

    def describe(frame: Frame, found: tuple[Array, str]) -> tuple[int, str, str, int]:
        first = int(found[0].argmax())
        return int(frame.table.record(frame.rows[first])), frame.place(first), found[1], int(found[0].sum())

    marks = frames.map(lambda frame: in_empty_cells(encoder, frame) if len(frame) else (np.zeros(0, bool), ""))
    cases = frames.collect(lambda frame, found: describe(frame, found) if found[0].any() else None, marks)
    if not any(cases):
        return frames, count
    (_, place, cell, _), at = min((own, at) for at, own in enumerate(cases) if own)
    lost = sum(own[3] for own in cases if own)
    if lost == count:
        frames.take([at]).collect(partial(refuse_empty_cells, encoder))
    warn_of_empty_cells(lost, place, cell)
    return frames.map(lambda frame, found: frame.take(~found[0]), marks), count - lost


def _without_unseen_levels(
    model: Model, encoder: Encoder, frames: RemoteParts[Frame]
) -> tuple[RemoteParts[Frame], int]:
    """For the fit's own data. Of the shards' warnings, those of the one with the first such row are given."""

    def drop(frame: Frame) -> tuple[Frame, int, list[Notice]]:
        def were_left_out(rows: Array) -> bool:
            return not np.isin(rows, select_rows(model.plan, frame.table, model.encoding.reading).rows).any()

        with notices.collecting() as said:
            kept = drop_unseen_levels(ModelData(model, frame, encoder), were_left_out).frame
        lost = frame.table.record(np.setdiff1d(frame.rows, kept.rows))
        return kept, int(lost.min()) if len(lost) else 0, said

    found = frames.map(drop)
    summaries = found.collect(lambda own: (own[1], own[2], len(own[0])))
    notices.give(*min((own[:2] for own in summaries if own[0]), default=(0, []))[1])
    return found.map(lambda own: own[0]), sum(size for _, _, size in summaries)


def _conformed(schema: Any, lines: Any) -> Any:
    held = lines.schema.names
    arrays = [lines[own.name] if own.name in held else pa.nulls(len(lines), own.type) for own in schema]
    return pa.table(arrays, names=schema.names).cast(schema)


def _in_order(lines: RemoteParts[Any], keys: list[str], n_rows: int) -> RemoteParts[Any]:
    count = len(lines)

    def pack(own: Any) -> Parcels:
        return to_parcels(own, (own[keys[0]].to_numpy() - 1) * count // n_rows, count)

    return shuffle_parts(
        lines, pack, count, lambda own: from_parcels(own).sort_by([(key, "ascending") for key in keys])
    )
