"""`gcr diagnose`: what dependence does the fit leave?"""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from gcr_cli import limits, notices
from gcr_cli.analysis.document import Document, document, plain
from gcr_cli.analysis.fit import Fitted
from gcr_cli.analysis.influence import influential_clusters
from gcr_cli.analysis.study import Study
from gcr_cli.analysis.subgroups import EVERY_PAIR, PairGroups, Residuals, Split
from gcr_cli.design.pairs import varies_within
from gcr_cli.errors import InputError, listing
from gcr_cli.inference.wald import holm
from gcr_cli.numerics.parallel import Workers
from gcr_cli.spec.expression import column_uses, quoted

Row = dict[str, Any]
SCAN_GROUPS = 10  # a column with fewer groups than this is no candidate for `cluster`


def diagnose(
    fitted: Fitted,
    study: Study,
    workers: Workers,
    *,
    subgroups: Sequence[str] = (),
    by: str | None = None,
    within: str | None = None,
    bins: int = 6,
    influence: bool = False,
) -> Document:
    if not 2 <= bins <= limits.BASIS_COLUMNS:
        raise InputError(f"--bins must be from 2 to {limits.BASIS_COLUMNS}.")
    if subgroups or by or within:
        result = _result(_requested(Residuals(fitted, study), subgroups, by, within, bins), study, within)
    else:
        result = _result([], study) if influence else scan(Residuals(fitted, study))
    return {**result, "influence": plain(influential_clusters(fitted, study, workers))} if influence else result


def _result(rows: list[Row], study: Study, within: str | None = None) -> Document:
    """Rows from a scan carry a `remedy`; the first significant one is the suggestion."""
    suggestion = None
    for row, adjusted in zip(rows, holm(np.array([row["p_value"] for row in rows], float)), strict=True):
        row["p_adjusted"], remedy = adjusted, row.pop("remedy", None)
        suggestion = suggestion or (remedy if adjusted < 0.05 else None)
    if study.model.spec.get("weights") and rows:
        notices.warn("These averages and tests do not use the sampling weights.")
    return document("diagnose", within=within, subgroups=rows, suggestion=suggestion)


def _requested(
    residuals: Residuals, subgroups: Sequence[str], by: str | None, within: str | None, bins: int
) -> list[Row]:
    groups, cluster = PairGroups(residuals, within), residuals.study.model.plan.cluster
    if within and not subgroups:
        subgroups = [_across_clusters(cluster)]

    def made(flag: str, text: str) -> Split:
        try:
            return groups.by(text, bins) if flag == "--by" else groups.subgroup(text, bins)
        except InputError as error:
            raise InputError(f"{flag} {text}: {error}") from None

    splits = [made("--subgroup", text) for text in subgroups]
    if by:
        cells = made("--by", by)
        splits = [split.within(cells) for split in splits] or [cells]
    rows = [row for split in splits for row in groups.measure(split)]
    unit = f"group of '{within}'" if within else "cluster"
    for row in rows:
        name = row["subgroup"]
        if not row["n_pairs"]:
            notices.warn(
                f"The subgroup '{name}' is empty: no two rows of one {unit} meet it, so there is nothing to test."
            )
        elif row["n_groups"] == 1:
            notices.warn(f"All pairs of '{name}' lie in a single {unit}, and the robust test needs at least two.")
        elif row["n_pairs"] == len(groups.pairs) and not within:
            notices.warn(
                f"'{name}' holds for every pair of rows in a cluster, so it tests the overall correlation. To test "
                "dependence across clusters, add --within COLUMN, with a column that groups clusters."
            )
    if within and varies_within(groups.group, residuals.study.design.starts).any():
        notices.warn(f"'{within}' splits some clusters, so its groups may be dependent and the robust test too eager.")
    return rows


def _across_clusters(cluster: Sequence[str]) -> str:
    return " or ".join(f"not same({quoted(name)})" for name in cluster)


def scan(residuals: Residuals) -> Document:
    """Every likely subgroup, the most telling first, each with the line of the spec that would model it."""
    model, groups = residuals.study.model, PairGroups(residuals)
    spec, skipped = model.spec, []
    present = model.plan.formulas["correlation"].factors
    base = "~ 1" if spec.structure else spec["correlation"]
    overall = groups.measure(EVERY_PAIR)[0]
    rows = [{**overall, "remedy": "correlation: ~ 1" if spec.structure == "independence" else None}]
    seen = {(overall["n_pairs"], overall["residual"])}

    def add(found: list[Row], remedy: str | None) -> None:
        for row in found:
            if row["n_groups"] > 1 and (row["n_pairs"], row["residual"]) not in seen:
                seen.add((row["n_pairs"], row["residual"]))
                rows.append({**row, "remedy": remedy})

    candidates = [*map(quoted, spec.get("pairs", {})), *([f"lag({quoted(spec['time'])})"] if spec.get("time") else [])]
    columns = list(_grouping_columns(residuals.study))
    for text in [*candidates, *(f"same({quoted(name)})" for name, inside in columns if inside)]:
        try:
            split = groups.subgroup(text, 4)
            split = split if len(split.names) <= 4 else groups.by(text, 4, 4)
        except InputError:
            skipped.append(text)
            continue
        add(groups.measure(split), None if text.strip("`") in present else f"correlation: {base} + {text}")
    for name in (name for name, inside in columns if not inside):
        wider = PairGroups(residuals, name)
        across = Split(
            [f"same({quoted(name)}), across clusters"], wider.subgroup(_across_clusters(model.plan.cluster), 2).cells
        )
        add(wider.measure(across), f"cluster: {name}")
    if skipped:
        notices.warn(f"The scan could not use {listing(skipped)}. Give one as --subgroup to see why.")
    # Ranked by the size of the evidence, which stays finite where a p-value underflows.
    ranked = sorted((row for row in rows if row["n_pairs"]), key=lambda row: (row["p_value"], -abs(row["statistic"])))
    return _result(ranked, residuals.study)


def _grouping_columns(study: Study) -> Iterator[tuple[str, bool]]:
    """Columns of labels or whole numbers, and whether each divides clusters or else joins them."""
    table, design, plan = study.frame.table, study.design, study.model.plan
    response = [name for name, _ in column_uses(plan.response.tree)] if plan.response else []
    used = [*response, *(name for key in ("trials", "weights") if (name := plan.spec.get(key)))]
    excluded = {table.position(name) for name in used}
    names = [name for at, name in enumerate(table.names) if name and at not in excluded and "`" not in name]
    with contextlib.suppress(InputError):  # one pass if all can be read; else each is tried below
        table.load(names)
    for name in names:
        try:
            with notices.collecting():
                column = study.ordered_frame.including([(name, True)], plan.spec)[name]
        except InputError:
            continue
        if column.kind != "text" and (column.values() % 1 > 0).any():
            continue
        codes = column.labels().codes
        if varies_within(codes, design.starts).any():
            yield name, True
        elif codes.min() >= 0:
            sizes = np.bincount(codes)
            if SCAN_GROUPS <= (sizes > 0).sum() < design.n_clusters and sizes @ sizes < limits.PAIRS_LISTED:
                yield name, False
