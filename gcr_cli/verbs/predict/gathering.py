"""Brings the shards' predictions into the file's order, and into one table or one Parquet file."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from gcr_cli import limits
from gcr_cli.execution.parts import Parts, RemoteParts
from gcr_cli.execution.shuffle import Parcels, shuffle_parts
from gcr_cli.tables.shard import from_parcels, to_parcels
from gcr_cli.tables.write_parquet import to_arrow, write_frame, write_parquet


def gather(
    predictions: Parts[pd.DataFrame], n_rows: int, of_pairs: bool, are_shuffled: bool, output: Path | None
) -> pd.DataFrame:
    """The predictions for a file of `n_rows`; or, with an `output` to write them to, only their columns."""
    if not isinstance(predictions, RemoteParts):
        (whole,) = predictions.items
        if output:
            write_frame(output, whole)
        return whole[:0] if output else whole
    lines = predictions.map(to_arrow)
    schemas, sizes = zip(*lines.collect(lambda shard: (shard.schema, len(shard))), strict=True)
    schema = max(schemas, key=len)  # a shard without any response has no residuals
    lines = lines.map(partial(_conformed, schema))
    if are_shuffled:
        lines = _in_order(lines, ["row_1", "row_2"] if of_pairs else ["row"], n_rows)
    if output:  # one shard at a time, so that the rows are never all in this process
        write_parquet(output, schema, lines.stream())
        return schema.empty_table().to_pandas()
    if of_pairs:
        limits.enforce(sum(sizes), limits.PAIRS_LISTED, "Pairs to list", "Write them with -o FILE.parquet alone.")
    return pa.concat_tables(lines.stream()).to_pandas()


def _conformed(schema: Any, lines: Any) -> Any:
    present = lines.schema.names
    arrays = [lines[field.name] if field.name in present else pa.nulls(len(lines), field.type) for field in schema]
    return pa.table(arrays, names=schema.names).cast(schema)


def _in_order(lines: RemoteParts[Any], keys: list[str], n_rows: int) -> RemoteParts[Any]:
    count = len(lines)

    def pack(shard: Any) -> Parcels:
        return to_parcels(shard, (shard[keys[0]].to_numpy() - 1) * count // n_rows, count)

    return shuffle_parts(
        lines, pack, count, lambda parcels: from_parcels(parcels).sort_by([(key, "ascending") for key in keys])
    )
