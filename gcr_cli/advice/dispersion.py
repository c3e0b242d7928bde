"""The line of the spec that models unequal variances."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from gcr_cli.advice.changes import text_literal
from gcr_cli.data.row_groups import RowGroups
from gcr_cli.design.clusters import Sums
from gcr_cli.design.design import Design
from gcr_cli.diagnostics.variances import TREND, Comparison, ResidualVariances, Variances
from gcr_cli.estimators.model import Model
from gcr_cli.numerics.arrays import Array
from gcr_cli.spec.change import SpecChange
from gcr_cli.spec.expression import quoted
from gcr_cli.tables.column import as_number

RATIO = 2.0  # of the highest variance to the lowest, from which a difference matters
THIN = 3  # a level in fewer clusters may be fitted exactly, and so gets no variance of its own
MOST_VARIABLES = 3


@dataclass(frozen=True)
class Term:
    """A term of a dispersion formula."""

    text: str
    columns: Callable[[Design], Array]  # (n, d): with the intercept they span what the term does


@dataclass(frozen=True)
class Advice:
    findings: list[Variances]  # each of which differs beyond what those before it explain
    options: list[SpecChange]  # the best first


def advise(spread: ResidualVariances, comparisons: Sequence[Comparison], level: float) -> Advice | None:
    """None unless some variances differ at this level, and by enough to matter."""
    findings: list[Variances] = []
    choices: list[list[Term]] = []
    passed: set[str] = set()
    while len(findings) < MOST_VARIABLES:
        plain = [own for own in comparisons if own.row["p_adjusted"] < level and own.row["ratio"] >= RATIO]
        if not plain:
            break
        # Time goes first, since a factor of the mean may only stand in for it.
        found = next((own for own in plain if own.variances.is_time), plain[0]).variances
        passed.add(found.groups.variable.name)
        terms = terms_for(found, has_trend=any(own.variances is found and own.row["test"] == TREND for own in plain))
        if not choices or _are_independent(spread, [own[0] for own in (*choices, terms)]):
            findings.append(found)
            choices.append(terms)
        if np.isinf(found.ratio) or len(passed) == len(spread.groupings):
            break
        left = [own for own in spread.variances(findings) if own.groups.variable.name not in passed]
        comparisons = spread.compare(left, findings) if any(own.ratio >= RATIO for own in left) else []
    if not findings:
        return None
    formulas = [" + ".join(own[pick].text for own in choices[:count]) for count in (None, 1) for pick in (0, -1)]
    return Advice(findings, [with_dispersion(spread.predictor.model, own) for own in dict.fromkeys(formulas)])


def with_dispersion(model: Model, terms: str) -> SpecChange:
    if model.family.dispersion == "log_tau" and not model.is_likelihood:  # which has one τ, and no formula for it
        return SpecChange({"family": "poisson", "dispersion": f"~ {terms}"})
    return SpecChange({"dispersion": f"~ {terms}"})


def terms_for(found: Variances, has_trend: bool) -> list[Term]:
    """The best first, and any simpler one after it."""
    groups, name = found.groups, quoted(found.groups.variable.name)
    simpler = []
    if found.is_time and groups.kind != "text":
        simpler = [Term(name, lambda batch: _powers(groups, batch, 1))]
        if groups.bins or found.clusters.min() < THIN:
            return simpler if has_trend else [Term(f"poly({name}, 2)", lambda batch: _powers(groups, batch, 2))]
    if found.clusters.min() >= THIN:
        text = name if groups.kind == "text" else f"C({name})"
        return [Term(text, lambda batch: groups.codes(batch)[:, None] == np.arange(1, len(groups))), *simpler]
    # Only the level that stands out most gets a term, so that the thin ones stay with the others.
    high, low = found.extremes
    is_high = found.variance[high] * found.variance[low] >= np.median(found.variance[found.compared]) ** 2
    level = high if is_high or len(found.compared) == 2 else low
    return [Term(f"I({name} == {_literal(groups, level)})", lambda batch: groups.codes(batch)[:, None] == level)]


def _powers(groups: RowGroups, batch: Design, degree: int) -> Array:
    least, greatest = float(groups.values[0]), float(groups.values[-1])
    scaled = (groups.variable.read(batch).values() - least) / (greatest - least)
    return scaled[:, None] ** np.arange(1, degree + 1)


def _literal(groups: RowGroups, group: int) -> str:
    level = groups.level(group)
    if groups.kind == "number" and as_number(level) is not None:
        return level
    return text_literal(level)


def _are_independent(spread: ResidualVariances, terms: Sequence[Term]) -> bool:
    """They are not where one factor lies within another, as sites do within regions."""

    def sums(batch: Design) -> Sums:
        matrix = np.column_stack([np.ones(batch.n_rows), *(own.columns(batch) for own in terms)])
        return {"gram": matrix.T @ matrix}

    gram = spread.clusters.total(sums)["gram"]
    lengths = np.sqrt(np.diag(gram))
    return bool(np.linalg.eigvalsh(gram / lengths / lengths[:, None])[0] > 1e-9)
