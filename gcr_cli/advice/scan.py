"""Searches the likely subgroups of pairs for residual dependence, and tests for unequal variances."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gcr_cli import notices
from gcr_cli.advice.correlation import (
    Line,
    correlation_line,
    term_is_significant,
    with_freer_lags,
    with_term,
    without_cluster_size,
)
from gcr_cli.advice.dispersion import advise, missing_from_mean
from gcr_cli.advice.trials import Trial, Trials
from gcr_cli.diagnostics.columns import SCAN_GROUPS, Grouping, follows_response, groupings, is_covariate
from gcr_cli.diagnostics.residuals import Residuals
from gcr_cli.diagnostics.splits import EVERY_PAIR, by_cluster_size
from gcr_cli.diagnostics.subgroups import PairGroups
from gcr_cli.diagnostics.variances import ResidualVariances, can_differ, correlation_columns
from gcr_cli.errors import InputError, counted, listing
from gcr_cli.execution.workers import Workers
from gcr_cli.inference.wald import holm
from gcr_cli.results.base import header, plain
from gcr_cli.results.diagnose import DiagnoseResult, SubgroupRow, VarianceRow
from gcr_cli.spec.expression import column_uses, quoted

LEVEL = 0.05
BINS = 4
MOST_KINDS = 6  # values of a column that describes whole clusters
SIZE_RATIO = 1.5  # of the larger clusters' mean size to the smaller ones', from which the size is tested
# An advised term needs this many pairs on either side of it, in this many clusters or in half of them.
LEAST_PAIRS, LEAST_GROUPS = 30, 10


@dataclass(frozen=True)
class Finding:
    row: SubgroupRow
    changes: Sequence[Line]  # that would model it, the best first
    contrast: int | None = None  # for a pair term, the number of pairs outside the subgroup
    columns: Sequence[str] = ()  # that define it, and might be outcomes
    wider: Grouping | None = None  # the column that would become the cluster


def subgroup_result(rows: list[SubgroupRow], within: str | None = None) -> DiagnoseResult:
    """The rows with Holm's adjustment over all of them."""
    for row, adjusted in zip(rows, holm(np.array([row["p_value"] for row in rows], float)), strict=True):
        row["p_adjusted"] = adjusted
    return {
        **header("diagnose"),
        "within": within,
        "subgroups": plain(rows),
        "suggestion": None,
        "variances": [],
        "dispersion_suggestion": None,
    }


def scan(residuals: Residuals, workers: Workers) -> DiagnoseResult:
    """Test every likely subgroup, the most significant first, and suggest a line of the spec for the first that can be
    modelled.
    """
    columns = list(groupings(residuals))
    of_clusters = [column for column in columns if not column.divides_clusters]
    # Of two columns that make the same groups the first is kept, and text is the likelier to name units.
    wider = sorted((column for column in of_clusters if column.may_be_unit), key=lambda column: column.is_numeric)
    inside = [column.name for column in columns if column.divides_clusters]
    distinct: dict[tuple[int, float], Finding] = {}
    groups = PairGroups(residuals)
    within = (*_inside_clusters(groups, inside), *_by_kind_of_cluster(groups, of_clusters), *_by_size(groups))
    for finding in (*within, *_across_clusters(residuals, wider)):
        row = finding.row
        if row["n_groups"] > 1 or (row["n_pairs"] and not distinct):
            distinct.setdefault((row["n_pairs"], round(row["residual"], 12)), finding)
    # Ties go by the statistic, which still differs where the p-values underflow.
    ranked = sorted(
        distinct.values(),
        key=lambda finding: (np.nan_to_num(finding.row["p_value"], nan=2), -abs(finding.row["statistic"])),
    )
    result = subgroup_result([finding.row for finding in ranked])
    significant = [finding for finding in ranked if finding.row["p_adjusted"] < LEVEL]
    trials = Trials(residuals.data, residuals.estimate, workers, asked=True)
    result["suggestion"] = _first_line_that_fits(significant, wider, residuals, trials)
    result["variances"], result["dispersion_suggestion"] = _scan_variances(residuals, trials)
    return result


def _inside_clusters(groups: PairGroups, names: Sequence[str]) -> Iterator[Finding]:
    model = groups.residuals.model
    spec, present = model.spec, model.plan.formulas["correlation"].factors
    lag = f"lag({quoted(spec.time)})" if spec.time else None
    n_lags = _count_lags(groups)
    overall: Sequence[Line] = ()
    if spec.structure == "independence":
        overall = [correlation_line("~ 1")]
    elif spec.structure in ("ar1", "m-dependent"):
        overall = with_freer_lags(model, n_lags)
    elif _size_that_divides(groups.residuals) is not None:
        overall = without_cluster_size(spec)
    yield Finding(groups.measure(EVERY_PAIR)[0], overall)

    skipped = []
    shared = [f"same({quoted(name)})" for name in names]
    for text in [*map(quoted, spec.pairs), *([lag] if lag else []), *shared]:
        try:
            split = groups.subgroup(text, BINS)
            split = split if len(split.names) <= BINS else groups.by(text, BINS, BINS)
            rows = groups.measure(split)
        except InputError:
            skipped.append(text)
            continue
        columns = [name for name, _ in column_uses(groups.parse(text)) if name != spec.time]
        if text == lag:
            changes = with_freer_lags(model, n_lags)
        elif text.strip("`") in present or text in present:
            changes = []
        else:
            changes = with_term(spec, text, n_lags)
        for row in rows:
            yield Finding(row, changes, groups.n_pairs - row["n_pairs"], columns)
    if skipped:
        notices.warn(
            "scan-skipped",
            f"The scan could not use {listing(skipped)}. `gcr diagnose --subgroup` with one says why.",
            subgroups=skipped,
        )


def _count_lags(groups: PairGroups) -> int:
    """Where a named structure would become a formula in the lag; else 0."""
    spec = groups.spec
    return (
        groups.count_lags(f"lag({quoted(spec.time)})") if spec.time and spec.structure in ("ar1", "m-dependent") else 0
    )


def _by_kind_of_cluster(groups: PairGroups, columns: Sequence[Grouping]) -> Iterator[Finding]:
    """Whether the correlation differs by a column with few values that is constant within clusters, such as the arm."""
    modelled = correlation_columns(groups.residuals.model)
    for column in columns:
        if column.n_groups > MOST_KINDS or column.name in modelled:
            continue
        name = quoted(column.name)
        term = f"C({name})" if column.is_numeric and column.n_groups > 2 else name
        # A misfit that all pairs share shows in each kind of cluster too, so the term must prove itself.
        changes = [replace(line, term=term) for line in with_term(groups.spec, term, _count_lags(groups))]
        for row in groups.measure(groups.by(name, BINS)):
            yield Finding(row, changes, groups.n_pairs - row["n_pairs"], [column.name])


def _by_size(groups: PairGroups) -> Iterator[Finding]:
    if (size := _size_that_divides(groups.residuals)) is not None:
        for row in groups.measure(by_cluster_size(size)):
            yield Finding(row, without_cluster_size(groups.spec))


def _size_that_divides(residuals: Residuals) -> int | None:
    """Under matrix-log, the median size of the clusters that have pairs, if those above it are much larger."""
    if residuals.model.spec.transform != "matrix-log":
        return None
    sizes, counts = (values[residuals.size_counts[0] > 1] for values in residuals.size_counts)
    median = min(np.searchsorted(counts.cumsum(), counts.sum() / 2), len(sizes) - 2)
    small, large = sizes <= sizes[median], sizes > sizes[median]
    if len(sizes) < 2 or np.average(sizes[large], weights=counts[large]) < SIZE_RATIO * np.average(
        sizes[small], weights=counts[small]
    ):
        return None
    return int(sizes[median])


def _across_clusters(residuals: Residuals, columns: Sequence[Grouping]) -> Iterator[Finding]:
    for column in columns:
        groups = PairGroups(residuals, column.name)
        row = groups.measure(
            replace(groups.across_clusters(), names=[f"same({quoted(column.name)}), across clusters"])
        )[0]
        # A fitted mean makes the residuals of a group add up to about 0, which is no reason to join its clusters.
        yield Finding(row, [Line({"cluster": column.name})] if row["residual"] > 0 else [], wider=column)


def _first_line_that_fits(
    findings: Sequence[Finding], wider: Sequence[Grouping], residuals: Residuals, trials: Trials
) -> str | None:
    """The first line of the spec that models a finding and gives an estimate.

    Warnings say why stronger findings were passed over.
    """
    tried: list[Line] = []
    reasons: set[str | None] = set()
    for finding in findings:
        changes = [change for change in finding.changes if change not in tried]
        if not changes:
            continue
        if objection := _objection(finding, wider, residuals):
            notices.warn("scan-not-advised", f"The scan does not advise {objection}", subgroup=finding.row["subgroup"])
            continue
        tried += changes
        failed = []
        for trial in trials.each(changes):
            if not trial.objection:
                assert isinstance(trial.change, Line) and trial.estimate is not None
                if term_is_significant(trial.change, trial.estimate):
                    if trial.change.reason:
                        notices.warn("cluster-size", trial.change.reason, subgroup=finding.row["subgroup"])
                    return trial.change.text
                break
            failed.append(trial)
        else:
            if failed and failed[0].objection not in reasons:
                reasons.add(failed[0].objection)
                _warn_of_failed_line(finding.row["subgroup"], failed[0])
    return None


def _warn_of_failed_line(subgroup: str, trial: Trial) -> None:
    if trial.is_too_large:
        text = f"'{subgroup}' shows dependence, but the scan passed over '{trial.change.lines()[0]}'. {trial.objection}"
        notices.warn("scan-skipped", f"{text} Try that line with `gcr fit`.", subgroups=[subgroup])
        return
    more = " `gcr fit` with that line looks for a remedy." if trial.estimate and not trial.estimate.converged else ""
    text = f"'{subgroup}' shows dependence, but '{trial.change.lines()[0]}' fails. {trial.objection}{more}"
    notices.warn("scan-line-fails", text, subgroup=subgroup)


def _objection(finding: Finding, wider: Sequence[Grouping], residuals: Residuals) -> str | None:
    """Why a finding is no reason to change the spec, as the end of "The scan does not advise ..."."""
    row = finding.row
    for name in finding.columns:
        if follows_response(residuals, name):
            return (
                f"a term in '{name}', which follows the response closely. Ignore its subgroup if it is an outcome; "
                "if it is a covariate, add it to `mean`."
            )
    if finding.wider and is_covariate(residuals, finding.wider, wider):
        return (
            f"'{finding.wider.name}' as the cluster, since its values look like a covariate's. If they are, `mean` "
            "may need a term, or a freer term, in it; if they name larger units, set `cluster` to it."
        )
    if finding.wider and finding.wider.n_groups < SCAN_GROUPS:
        name = finding.wider.name
        return (
            f"'{name}' as the cluster, since {finding.wider.n_groups} clusters are too few. Its groups do differ: add "
            f"C({quoted(name)}) to `mean`, or else make it the cluster and set `std_errors: jackknife`."
        )
    if finding.contrast is not None:
        pairs = min(row["n_pairs"], finding.contrast)
        if pairs < LEAST_PAIRS:
            return f"a term for '{row['subgroup']}', which would rest on {counted(pairs, 'pair')}."
        if row["n_groups"] < min(LEAST_GROUPS, residuals.totals.clusters / 2):
            return f"a term for '{row['subgroup']}', which would rest on {counted(row['n_groups'], 'cluster')}."
    elif finding.wider and (row["n_pairs"] < LEAST_PAIRS or row["n_groups"] < LEAST_GROUPS / 2):
        return f"'{finding.wider.name}' as the cluster, since it joins only a handful of clusters."
    return None


def _scan_variances(residuals: Residuals, trials: Trials) -> tuple[list[VarianceRow], str | None]:
    """The tests of equal variances, the most significant first, and any dispersion line for the spec that fitted on
    trial.
    """
    data, estimate = residuals.data, residuals.estimate
    if not can_differ(data.model):
        return [], None
    predictor = data.model.predictor(estimate.solution.theta[: len(data.model.parameters)])
    by_group = ResidualVariances(predictor, estimate.clusters, residuals.study, residuals.occasions)
    comparisons = by_group.compare(by_group.variances())
    rows, advice = plain([comparison.row for comparison in comparisons]), advise(by_group, comparisons, LEVEL)
    if advice is None:
        return rows, None
    if trial := missing_from_mean(advice.findings[0], trials, residuals.study):
        finding = f"the residual variance is {advice.findings[0]}"
        text = f"The scan does not advise a `dispersion`, although {finding}. Set {trial}."
        notices.warn("scan-not-advised", text, column=advice.findings[0].groups.variable.name)
        return rows, None
    if trial := trials.first(advice.options):
        return rows, "\n".join(trial.change.lines())
    notices.warn(
        "scan-line-fails",
        f"The residual variance is {advice.findings[0]}, but '{advice.options[0].lines()[-1]}' gives no estimate. "
        "`gcr fit` with that line says why, and looks for a remedy.",
    )
    return rows, None
