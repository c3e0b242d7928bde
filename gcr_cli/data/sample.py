"""Some rows that show the structure of many: their levels, their ranges, and which columns follow from which.

No average is taken over them. They are chosen by their places in the file, so that the sharding changes nothing.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from gcr_cli import notices
from gcr_cli.data.model_data import ModelData, PreparedData
from gcr_cli.design.design import Design
from gcr_cli.design.formulas.covariates import grouping_of
from gcr_cli.design.rows.excerpts import excerpt, in_file_order, join
from gcr_cli.design.rows.frame import Frame
from gcr_cli.design.rows.selection import select_rows
from gcr_cli.numerics.arrays import Array
from gcr_cli.numerics.keyed_random import subkeys, uniforms
from gcr_cli.tables.column import Column

SAMPLED_ROWS = 100_000  # about; data with no more are their own sample
SAMPLED_CLUSTERS, ROWS_A_CLUSTER = 1000, 200  # at least so many clusters, and about so many rows of each at most
MOST_NUMBERS, MOST_LABELS = 500, 10_000  # distinct values of a column, of which each has rows in the sample
ROWS_A_VALUE = 40
_OF_CLUSTERS, _OF_ROWS = np.array([1], np.uint64), np.array([2], np.uint64)  # keys of random numbers

Witnesses = dict[tuple[str, str], pd.DataFrame]  # by column and kind: candidate rows, with a `value` and a `record`


def _is_own_sample(data: PreparedData) -> bool:
    """Planned, new, simulated and imputed rows are always in this process, and are taken whole."""
    if not isinstance(data, ModelData):
        return False
    is_as_fitted = data.encoder is data.model.encoder and not data.is_regrouped and not data.model.spec.imputation
    return data.n_rows <= SAMPLED_ROWS or not is_as_fitted


def sample_of(data: PreparedData, also: Sequence[int] | Array = ()) -> ModelData:
    """Random clusters; rows with each rare value, and with the extremes; and `also` the rows with these records."""
    if _is_own_sample(data):
        assert isinstance(data, ModelData)
        return data
    if len(also):
        return _drawn(data, also)
    data.known_sample = data.known_sample or _drawn(data, ())
    return data.known_sample


def _drawn(data: PreparedData, also: Sequence[int] | Array) -> ModelData:
    model, choose = data.model, _every_row
    if data.n_rows > SAMPLED_ROWS:
        found = data.shards.reduce(_witnesses, _merged)
        records = np.concatenate([also, *(rows["record"] for rows in found.values())])
        share = max(SAMPLED_ROWS / data.n_rows, SAMPLED_CLUSTERS / data.n_clusters)
        choose = partial(_chosen_rows, share, records)
    if isinstance(data, ModelData):
        return ModelData(model, choose(data))
    names = [*(name for _, name, _ in model.plan.uses()), *filter(None, [model.spec.time])]
    table = data.shards.combine(
        lambda shard: excerpt(choose(shard), names), lambda parts: excerpt(in_file_order(join(parts)), names).table
    )
    with notices.collecting(), notices.listening(None):
        return ModelData(model, select_rows(model.plan.without("where"), table, model.encoding.reading))


def _every_row(data: ModelData) -> Frame:
    return data.frame


def _chosen_rows(share: float, witnesses: Array, data: ModelData) -> Frame:
    design = data.design
    records = data.table.record(design.rows)
    is_drawn = uniforms(subkeys(_OF_CLUSTERS, np.minimum.reduceat(records, design.starts[:-1]))) < share
    drawn = np.flatnonzero(design.per_row(is_drawn))
    drawn = drawn[uniforms(subkeys(_OF_ROWS, records[drawn])) * design.per_row(design.sizes)[drawn] < ROWS_A_CLUSTER]
    is_chosen = pd.Series(records, copy=False).isin(witnesses).to_numpy(copy=True)
    is_chosen[drawn] = True
    return in_file_order(data.ordered_frame.take(is_chosen))


def _witnesses(data: ModelData) -> Witnesses:
    model, frame = data.model, in_file_order(data.frame)
    records, found = data.table.record(frame.rows), {}
    names = [name for key, name, _ in model.plan.uses() if key not in ("cluster", "correlation", "weights")]
    columns = {name: frame[name] for name in names}
    in_design = np.argsort(data.design.rows)  # the place there of each of the frame's rows
    times = data.study().whole_column(clock) if (clock := data.study().clock) else None
    if clock and times:
        columns.setdefault(clock, times.take(in_design))
    earlier, later = _neighbours(data.design, times, np.argsort(in_design))
    for name, column in columns.items():
        is_text, missing = column.kind == "text", column.missing()
        found[name, "missing"] = pd.DataFrame({"value": 0, "record": records[missing][:1]})
        values = column.data if is_text else column.values()
        found[name, "varies"] = _first_pair(records, earlier, later, values[later] != values[earlier])
        found[name, "falls"] = _first_pair(records, earlier, later, (values[later] <= values[earlier]) & (not is_text))
        column, known = column.take(~missing), records[~missing]
        found[name, "labels" if is_text else "numbers"] = _first_rows(column, known)
        if is_text or not len(known):
            continue
        grouping = None if missing.any() else grouping_of(model.plan, model.encoding.codings, name)
        groups = grouping.groups(frame).text() if grouping else np.zeros(len(known), np.int8)
        by_group = pd.Series(column.values(), copy=False).groupby(groups)
        for kind, places, sign in (("least", by_group.idxmin(), 1), ("greatest", by_group.idxmax(), -1)):
            order = sign * column.values()[places]
            found[name, kind] = pd.DataFrame({"value": places.index, "record": known[places], "order": order})
    return found


def _neighbours(design: Design, times: Column | None, in_frame: Array) -> tuple[Array, Array]:
    """The places in the frame of each cluster's successive rows. `times` and `in_frame` are in the design's order."""
    cluster = design.cluster_of_rows()
    keys = [] if times is None else [times.data if times.kind == "text" else times.values()]
    order = in_frame[np.lexsort((*keys, cluster))]
    is_pair = cluster[1:] == cluster[:-1]
    return order[:-1][is_pair], order[1:][is_pair]


def _first_pair(records: Array, earlier: Array, later: Array, marks: Array) -> pd.DataFrame:
    """The two rows of the marked pair that begins first in the file."""
    marked = np.flatnonzero(marks)
    first = marked[[earlier[marked].argmin()]] if len(marked) else marked
    ends = records[np.concatenate([earlier[first], later[first]])]
    return pd.DataFrame({"value": np.arange(len(ends)), "record": ends, "order": ends[:1].repeat(2)})


def _first_rows(column: Column, records: Array) -> pd.DataFrame:
    is_text = column.kind == "text"
    values, most = (column.data, MOST_LABELS) if is_text else (column.values(), MOST_NUMBERS)
    head = slice(10 * most)
    wanted = head if len(pd.unique(values[head])) > most else slice(None)
    rows = _earliest(pd.DataFrame({"value": values[wanted], "record": records[wanted]}), most)
    return rows.assign(value=np.array(column.names, object)[rows["value"]]) if is_text else rows


def _earliest(rows: pd.DataFrame, most: int) -> pd.DataFrame:
    """The first rows with each value; or, if there are more than `most` values, just enough rows to show that."""
    distinct = rows.drop_duplicates("value")
    return distinct.head(most + 1) if len(distinct) > most else rows.groupby("value").head(ROWS_A_VALUE)


def _merged(parts: list[Witnesses]) -> Witnesses:
    merged = {}
    for key in {key for part in parts for key in part}:
        rows = pd.concat([part[key] for part in parts if key in part]).sort_values("record", kind="stable")
        if key[1] in ("labels", "numbers"):
            merged[key] = _earliest(rows, MOST_LABELS if key[1] == "labels" else MOST_NUMBERS)
        else:
            merged[key] = (rows.sort_values("order", kind="stable") if "order" in rows else rows).drop_duplicates(
                "value"
            )
    return merged
