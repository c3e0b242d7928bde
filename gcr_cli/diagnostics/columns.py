"""Finds the columns of the data that group rows, and tells them from outcomes and covariates that only seem to."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np
import pandas as pd
from scipy import special

from gcr_cli import limits, notices
from gcr_cli.design.clusters import Clusters
from gcr_cli.design.formulas.pairs import varies_within
from gcr_cli.design.rows.excerpts import excerpt, join
from gcr_cli.design.rows.frame import Frame
from gcr_cli.diagnostics.residuals import ResidualRows, Residuals
from gcr_cli.errors import InputError
from gcr_cli.numerics.arrays import Array, group_codes, run_sums, starts_of
from gcr_cli.spec.expression import column_uses
from gcr_cli.spec.spec import Spec
from gcr_cli.tables.column import Column
from gcr_cli.tables.table import Table

SCAN_GROUPS = 10  # a column with fewer groups than this is no candidate for `cluster`
FEWEST_GROUPS = 5  # and with fewer than this it is not tested
OUTCOME_SHARE = 0.3  # a column and the response that explain this much of one another go together
MOST_BINS, ROWS_IN_BIN = 50, 25
TREND_DEGREE = 3
JUDGED_ROWS = 1_000_000  # of more, about this many show whether a column follows the response
Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class Grouping:
    """A column of labels or whole numbers that either divides clusters, or sorts them into groups."""

    name: str
    divides_clusters: bool  # or else it joins them
    n_groups: int = 0  # if it joins them
    is_numeric: bool = False
    may_be_unit: bool = True  # it has enough groups to be tested for dependence across clusters


@dataclass(frozen=True)
class _ColumnSummary:
    """A summary of one column in one part of the data."""

    is_text: bool
    is_fractional: bool
    varies: bool  # within some cluster
    is_complete: bool


def groupings(residuals: Residuals) -> Iterator[Grouping]:
    """The columns, other than the response, trials and weights, whose groups the scan should test."""
    plan = residuals.model.plan
    table = Table("", residuals.columns, None)
    response = [name for name, _ in column_uses(plan.response.tree)] if plan.response else []
    used = [*response, *filter(None, (plan.spec.trials, plan.spec.weights))]
    excluded = {table.position(name) for name in used}
    names = [name for at, name in enumerate(table.names) if name and at not in excluded and "`" not in name]
    covariates = {table.names[table.position(name)] for key, name, _ in plan.uses() if key != "cluster"}
    by_column = zip(*residuals.rows.collect(partial(_summarise_columns, names, plan.spec)), strict=True)
    for name, parts in zip(names, by_column, strict=True):
        summaries = [summary for summary in parts if summary]
        if len(summaries) < len(parts) or (
            any(summary.is_fractional for summary in summaries) and not any(summary.is_text for summary in summaries)
        ):
            continue
        if any(summary.varies for summary in summaries):
            yield Grouping(name, True)
        elif all(summary.is_complete for summary in summaries):
            count, squares, is_numeric = _by_cluster(residuals, [name], partial(_count_groups, name))
            least = SCAN_GROUPS if name in covariates else FEWEST_GROUPS
            if 1 < count < residuals.totals.clusters:
                yield Grouping(name, False, count, is_numeric, count >= least and squares < limits.PAIRS_LISTED)


def _summarise_columns(names: list[str], spec: Spec, rows: ResidualRows) -> list[_ColumnSummary | None]:
    """A summary of each named column in this part, or None for a column that cannot be read."""
    with contextlib.suppress(InputError):  # one pass if all can be read; else each is tried below
        rows.frame.table.load(names)

    def summarise(column: Column) -> _ColumnSummary:
        is_text, varies = column.kind == "text", bool(varies_within(column.data, rows.starts).any())
        is_fractional = not is_text and bool((column.values() % 1 > 0).any())
        return _ColumnSummary(is_text, is_fractional, varies, not column.missing().any())

    columns = (read_column(rows.frame, name, spec) for name in names)
    return [None if column is None else summarise(column) for column in columns]


def read_column(frame: Frame, name: str, spec: Spec) -> Column | None:
    """The frame's rows of the column, typed by what they hold; None if it cannot be read."""
    for as_label in (False, True):
        with contextlib.suppress(InputError), notices.collecting():
            return frame.including([(name, as_label)], spec)[name]
    return None


def _by_cluster(residuals: Residuals, names: list[str], finish: Callable[..., Outcome]) -> Outcome:
    """Gather one row for each of the k clusters, and return what `finish` makes of them.

    `finish` is given the named columns, the cluster sizes (k,) and the clusters' mean Pearson residuals (k,).
    """
    spec = residuals.model.spec

    def clusters(rows: ResidualRows) -> tuple[Frame, Array, Array]:
        return excerpt(rows.frame, names, rows.starts[:-1]), rows.sizes, run_sums(rows.starts, rows.pearson)

    def together(parts: list[tuple[Frame, Array, Array]]) -> Outcome:
        frames, sizes, sums = zip(*parts, strict=True)
        frame, rows = join(frames), np.concatenate(sizes)
        return finish({name: read_column(frame, name, spec) for name in names}, rows, np.concatenate(sums) / rows)

    return residuals.rows.combine(clusters, together)


def _count_groups(name: str, columns: dict[str, Column], sizes: Array, _: Array) -> tuple[int, float, bool]:
    """The number of groups, the sum of their squared sizes, and whether the column is numeric."""
    rows = np.bincount(np.unique(columns[name].data, return_inverse=True)[1], sizes)
    return len(rows), float(rows @ rows), columns[name].kind == "number"


def follows_response(residuals: Residuals, name: str) -> bool:
    """Whether the column's labels go with the response more closely than the mean model can account for.

    Only rows of different clusters are compared. There a real grouping, such as the mother, says nothing of the
    response however alike its members are, while a recoding means the same as anywhere. In one cluster, only a trend in
    a column of numbers shows.
    """
    spec, predictor, share = residuals.model.spec, residuals.predictor, JUDGED_ROWS / residuals.totals.rows
    is_one_cluster = residuals.is_one_cluster

    def some_clusters(rows: ResidualRows, clusters: Clusters) -> tuple[Frame, Array, Array, Array]:
        found = clusters.map(lambda batch: (batch.labels, batch.response / batch.trials, predictor.mean(batch)[0]))
        labels, response, means = map(np.concatenate, zip(*found, strict=True))
        chosen = pd.util.hash_array(labels, categorize=False) / 2.0**64 <= share  # by label, whatever the shards
        kept = np.flatnonzero(rows.per_row(chosen))
        return excerpt(rows.frame, [name], kept), rows.sizes[chosen], response[kept], means[kept]

    def judge(parts: list[tuple[Frame, Array, Array, Array]]) -> bool:
        frames, *numbers = zip(*parts, strict=True)
        column = read_column(join(frames), name, spec)
        if column is None or column.missing().all():
            return False
        sizes, response, means = map(np.concatenate, numbers)
        if is_one_cluster:
            return column.kind == "number" and _rises_with(column.values(), response, means)
        return _follows(column.labels().codes, sizes, response, means)

    return residuals.rows.combine(some_clusters, judge, residuals.clusters)


def _rises_with(values: Array, response: Array, means: Array) -> bool:
    """Whether the values (n,) have a closer rank correlation with the response (n,) than with its fitted means (n,)."""
    ranks = pd.DataFrame(np.column_stack([values, response, means]).astype(np.float32))
    observed, fitted = np.nan_to_num(ranks.corr("spearman").to_numpy()[0, 1:] ** 2)
    return bool(observed > max(OUTCOME_SHARE, fitted))


def count_values(residuals: Residuals, name: str) -> int:
    """The number of distinct values of a column, where all rows form one cluster."""
    spec = residuals.model.spec
    (column,) = residuals.rows.collect(lambda rows: read_column(rows.frame, name, spec))
    return 0 if column is None else len(np.unique(column.data[~column.missing()]))


def _follows(codes: Array, sizes: Array, response: Array, means: Array) -> bool:
    """Whether the labels `codes` (n,) are more closely associated with the response (n,) than with its fitted means
    (n,), either as they stand or centred within clusters. `sizes` (k,) are the cluster sizes.
    """
    cluster, known = np.repeat(np.arange(len(sizes)), sizes), codes >= 0

    def association(values: Array) -> float:
        labelled = (values[known], codes[known], cluster[known])
        return max(_share_of_variance(*labelled), _label_agreement(*labelled))

    def centred(values: Array) -> Array:
        return values - (run_sums(starts_of(sizes), values) / sizes)[cluster]

    versions = ((response, means), (centred(response), centred(means)))
    return any(association(observed) > max(OUTCOME_SHARE, association(fitted)) for observed, fitted in versions)


def _sum_in_other_clusters(labels: Array, cluster: Array, values: Array | None = None) -> Array:
    """(n,): the sum of the values, or the count, of the other clusters' rows that have each row's label."""
    here = group_codes(labels, cluster)[1]
    return np.bincount(labels, values)[labels] - np.bincount(here, values)[here]


def _share_of_variance(values: Array, codes: Array, cluster: Array) -> float:
    """R² for predicting each value by the mean of its label in the other clusters."""
    counts = _sum_in_other_clusters(codes, cluster)
    shared = counts > 0
    if shared.sum() < SCAN_GROUPS or np.ptp(values[shared]) == 0:
        return 0.0
    residuals = values[shared] - _sum_in_other_clusters(codes, cluster, values)[shared] / counts[shared]
    return float(1 - np.mean(residuals**2) / np.var(values[shared]))


def _label_agreement(values: Array, codes: Array, cluster: Array) -> float:
    """Cohen's κ for two rows of different clusters having the same label, given that their values are in the same
    quantile bin.
    """
    count = int(np.clip(len(values) // ROWS_IN_BIN, 2, MOST_BINS))
    edges = np.unique(np.quantile(values, np.linspace(0, 1, count + 1), method="inverted_cdf"))
    bins = np.searchsorted(edges, values, "left") + np.searchsorted(edges, values, "right")  # ties get their own
    alike = _sum_in_other_clusters(bins, cluster)
    if not alike.any():
        return 0.0
    agreement = np.mean(_sum_in_other_clusters(group_codes(bins, codes)[1], cluster)[alike > 0] / alike[alike > 0])
    expected_agreement = np.mean(
        _sum_in_other_clusters(codes, cluster) / _sum_in_other_clusters(np.zeros_like(codes), cluster)
    )
    return float((agreement - expected_agreement) / (1 - expected_agreement)) if expected_agreement < 1 else 0.0


def is_covariate(residuals: Residuals, column: Grouping, others: Sequence[Grouping]) -> bool:
    """Whether a column that joins clusters holds a covariate's values, and not the names of larger units."""
    if any(name == column.name and key != "cluster" for key, name, _ in residuals.model.plan.uses()):
        return True
    if not column.is_numeric:
        return False

    def judge(columns: dict[str, Column], _: Array, averages: Array) -> bool:
        for other in others:  # a unit's size or score is the same for a few units by coincidence
            is_nested = len(group_codes(columns[other.name].data, columns[column.name].data)[0]) == other.n_groups
            if is_nested and column.n_groups < other.n_groups < 2 * column.n_groups:
                return True
        return _is_a_trend(averages, columns[column.name].values())

    return _by_cluster(residuals, [column.name, *(other.name for other in others)], judge)


def _is_a_trend(averages: Array, numbers: Array) -> bool:
    """Whether a cubic in `numbers` (k,), or in their ranks, explains how the clusters' mean residuals `averages` (k,)
    differ between the numbers. It does if it shows no significant lack of fit, or explains three quarters of the sum of
    squares between them.
    """
    distinct, rank, counts = np.unique(numbers, return_inverse=True, return_counts=True)
    if len(distinct) <= TREND_DEGREE + 1:
        return False
    within = np.sum((averages - (np.bincount(rank, averages) / counts)[rank]) ** 2)
    position = (np.cumsum(counts) - counts / 2)[rank] / len(rank)
    residual_squares = []
    for scale in (position, (numbers - distinct[0]) / np.ptp(distinct)):
        basis = np.vander(scale, TREND_DEGREE + 1)
        residual_squares.append(np.sum((averages - basis @ np.linalg.lstsq(basis, averages)[0]) ** 2))
    between, total = min(residual_squares) - within, np.sum((averages - averages.mean()) ** 2) - within
    df = (len(distinct) - TREND_DEGREE - 1, len(numbers) - len(distinct))
    lack_of_fit = special.fdtrc(*df, max(between, 0.0) / df[0] / (within / df[1]))
    return bool(lack_of_fit > 0.01 or between < total / 4)
