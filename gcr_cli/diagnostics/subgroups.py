"""Observed, fitted and residual correlation within subgroups of pairs."""

from __future__ import annotations

import ast
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import TypeVar

import numpy as np

from gcr_cli import notices
from gcr_cli.design.formulas.lags import group_lags
from gcr_cli.design.formulas.pairs import PairEvaluator
from gcr_cli.design.formulas.plan import write_out
from gcr_cli.diagnostics import splits
from gcr_cli.diagnostics.model_draws import ModelDraws
from gcr_cli.diagnostics.null_distributions import SYMMETRIC, drawn_cumulants, flipped_p_value, moderated_p_value
from gcr_cli.diagnostics.pair_sums import CellSums, GroupedRows
from gcr_cli.diagnostics.quadratic_forms import QuadraticForms, free_directions
from gcr_cli.diagnostics.regrouping import regroup
from gcr_cli.diagnostics.residuals import ResidualRows, Residuals, Sensitivity, correlations_of
from gcr_cli.diagnostics.sign_flips import flip_signs
from gcr_cli.diagnostics.splits import MOST_VALUES, Binding, Split
from gcr_cli.execution.parts import Parts
from gcr_cli.inference.wald import two_sided
from gcr_cli.numerics.arrays import Array
from gcr_cli.results.diagnose import SubgroupRow
from gcr_cli.spec.expression import function_name, parse_expression, quoted

Outcome = TypeVar("Outcome")

# The model already fits a subgroup if estimation leaves less than this share of its variance, and its residual is
# within this many naive standard errors of 0.
IN_MODEL_SHARE, IN_MODEL_STD_ERRORS = 0.05, 2.0
MOST_IN_MODEL_SHARE = 0.2  # to which that share rises where a few groups hold most of the pairs


class PairGroups:
    """All pairs inside the clusters, or inside the groups of the column `within`."""

    def __init__(self, residuals: Residuals, within: str | None = None) -> None:
        self.within = within
        self.residuals, self.spec, self.rows = residuals, residuals.model.spec, residuals.rows
        self.grouped = grouped = partial(GroupedRows, spec=self.spec, within=within)
        self.n_pairs, self.splits_clusters, self.by_cluster = residuals.totals.pairs, False, True
        self._sensitivity: Parts[Sensitivity] | None = None
        self._n_measured = 0
        if within:
            self.splits_clusters = self.rows.reduce(lambda part: grouped(part).splits_clusters(), any)
            rows, sensitivity = regroup(self.rows, residuals.sensitivity, within)

            def survey(group_rows: GroupedRows) -> tuple[int, bool]:
                return len(group_rows.pairs), group_rows.joins_clusters()

            pairs, joins = zip(*rows.collect(lambda part: survey(grouped(part))), strict=True)
            # The test needs independent units. Groups that lie inside clusters are not, so their clusters stand in.
            self.n_pairs, self.by_cluster = sum(pairs), not any(joins)
            if not self.by_cluster:
                self.rows, self._sensitivity = rows, sensitivity

    def parse(self, text: str) -> ast.expr:
        return write_out(parse_expression(text, True, self.spec.scope), self.spec, self.residuals.columns).tree

    def _look(self, text: str, see: Callable[[Binding, PairEvaluator], Outcome], of_values: bool = True) -> Outcome:
        """Check a pair expression, and `see` it on all pairs or on a sample of them."""
        tree, spec, grouped, share = self.parse(text), self.spec, self.grouped, splits.look_share(self.n_pairs)
        if not of_values:  # a few pairs show any mistake in it
            share = min(share, splits.CHECKED_PAIRS / max(self.n_pairs, 1))

        def sample(group_rows: GroupedRows) -> splits.Sample:
            pairs = splits.draw_pairs(group_rows.pairs, group_rows.names, share)
            return splits.sample(tree, spec, group_rows.frame, group_rows.pairs.starts, *pairs)

        return self.rows.combine(lambda part: sample(grouped(part)), lambda found: see(*splits.look(tree, spec, found)))

    def count_lags(self, text: str) -> int:
        """The number of distinct values of a lag."""
        return self._look(text, lambda binding, pairs: len(group_lags(np.unique(pairs.numbers(binding.tree)))))

    def subgroup(self, text: str, bins: int) -> Split:
        """The pairs for which `text` is true; if it is no condition, the pairs by its values."""
        split = self._split(text, partial(splits.by_condition, bins=bins), function_name(self.parse(text)) != "same")
        return replace(split, equal_in=splits.equal_inputs(split.bindings[0].tree))

    def by(self, text: str, bins: int, most_values: int = MOST_VALUES) -> Split:
        return self._split(text, partial(splits.by_values, bins=bins, most_values=most_values))

    def by_distance(self, text: str) -> Split:
        """Bins that are narrow among the closest pairs, and grow with the distance."""
        shares = splits.distance_shares(self.residuals.totals.rows, self.n_pairs)
        return self._split(text, partial(splits.by_values, bins=shares, most_values=splits.DISTANCE_BINS))

    def _split(self, text: str, cut: Callable[..., splits.Cells], of_values: bool = True) -> Split:
        return self._look(
            text,
            lambda binding, pairs: Split(*cut(text, binding.tree, pairs.column(binding.tree)), (binding,)),
            of_values,
        )

    def measure(self, split: Split, of_observed: bool = False) -> list[SubgroupRow]:
        """One row of correlations and tests for each cell.

        With `of_observed`, `residual` and its standard error describe the unwhitened products, with θ taken as known.
        """
        self._n_measured += 1
        notices.progress("Testing subgroups", self._n_measured)
        grouped, by_cluster = self.grouped, self.by_cluster
        sensitivity = [] if of_observed else [self._sensitivity or self.residuals.sensitivity]
        units = self.rows.map(
            lambda part, sensitivity=None: grouped(part).sums(split, by_cluster, sensitivity), *sensitivity
        )
        total = units.reduce(lambda sums: sums.cells, CellSums.total)
        squares = units.reduce(lambda sums: sums.sums_of_squares(total), partial(np.sum, axis=0))
        has_model = total.n_pairs.any() and self.residuals.model.is_correlated
        fitted = self._fitted(split) if has_model else np.zeros(len(split.names))
        rows = [_statistics(name, total, at, fitted[at], *squares[:, at]) for at, name in enumerate(split.names)]
        testable = [at for at, row in enumerate(rows) if row["n_groups"] > 1 and not row["in_model"]]
        if self.residuals.is_one_cluster and not of_observed:
            self._refer_to_model(split, rows)
        elif testable and not of_observed and by_cluster:
            self._refer_to_draws(split, total, rows, testable)
        elif not of_observed and not by_cluster:
            self._refer_to_flips(split, rows)
        return rows

    def _refer_to_model(self, split: Split, rows: list[SubgroupRow]) -> None:
        (tests,) = self._forms.collect(lambda forms: forms.tests(split))
        for row, test in zip(rows, tests, strict=True):
            if test is None:
                continue
            # With θ known, the products of whitened residuals are uncorrelated, and each has a variance of 1.
            count = row["n_pairs"]
            row["in_model"] = bool(test.variance < IN_MODEL_SHARE * count)
            row["residual"], row["uncorrected_std_error"] = test.excess / count, count**-0.5
            row["std_error"] = count**-0.5 if row["in_model"] else np.sqrt(test.variance) / count
            row["statistic"] = row["residual"] / row["std_error"]
            row["p_value"] = float(two_sided(row["statistic"], None)) if row["in_model"] else test.p_value
            row["reference"] = "normal-model"

    def _refer_to_draws(self, split: Split, total: CellSums, rows: list[SubgroupRow], testable: list[int]) -> None:
        if self.within:  # its groups lie inside clusters, so its pairs are those that share its value
            split = replace(self._same_group.within(split), names=split.names)
        # Part of the observed derivative is proportional to the sum itself, which is 0 under the null hypothesis.
        gradient = total.gradient - np.outer(total.weighted, self.residuals.rescaling)
        drawn, data_sets = self._draws.cumulants(split, gradient)
        for at in testable:
            row, sizes = rows[at], (total.n_pairs[at], total.weight[at], total.squared_weight[at])
            null = drawn_cumulants(drawn[:, at], data_sets, *sizes, self._moments)
            is_plain = abs(null.skewness) < SYMMETRIC and null.of_variance < (3 * SYMMETRIC * null.variance) ** 2
            if null.variance > 0 and np.isfinite(null.of_variance) and not is_plain:
                variance = (row["std_error"] * total.weight[at]) ** 2
                row["p_value"] = moderated_p_value(total.weighted[at], variance, row["n_groups"], null)
                row["reference"] = "model-draws"

    def _refer_to_flips(self, split: Split, rows: list[SubgroupRow]) -> None:
        if not any(row["n_groups"] > 1 for row in rows):
            return
        assert self._sensitivity is not None
        sums = flip_signs(self.residuals, self.rows, self._sensitivity, self.grouped, split)
        for at, row in enumerate(rows):
            if row["n_groups"] > 1 and sums.conditional[at] > 0:
                row["p_value"], is_absorbed = flipped_p_value(
                    sums.observed[at], sums.flipped[at], sums.conditional[at], sums.pooled[at]
                )
                row["reference"], row["in_model"] = "sign-flips", row["in_model"] or is_absorbed

    def across_clusters(self) -> Split:
        """The pairs of rows that are in different clusters."""
        text = " or ".join(f"not same({quoted(name)})" for name in self.residuals.model.plan.cluster)
        return replace(self.subgroup(text, 2), is_every_pair_across=True)

    @cached_property
    def _same_group(self) -> Split:
        return self.subgroup(f"same({quoted(str(self.within))})", 2)

    @cached_property
    def _draws(self) -> ModelDraws:
        return ModelDraws(self.residuals)

    @cached_property
    def _forms(self) -> Parts[QuadraticForms]:
        residuals = self.residuals
        free = free_directions(residuals.estimate.solution, residuals.model.parameters.slices["dispersion"].start)
        return residuals.rows.map(partial(QuadraticForms, residuals.predictor, free), residuals.clusters)

    @cached_property
    def _moments(self) -> Array:
        """The second, third and fourth moments of the residual factors."""

        def sums(rows: ResidualRows) -> Array:
            squares = rows.factors[0] ** 2
            return np.array([squares.sum(), squares @ rows.factors[0], squares @ squares])

        return self.residuals.rows.reduce(sums, partial(np.sum, axis=0)) / self.residuals.totals.rows

    def _fitted(self, split: Split) -> Array:
        residuals, grouped, predictor = self.residuals, self.grouped, self.residuals.predictor
        add = partial(np.sum, axis=0)
        if residuals.correlations:
            return residuals.rows.reduce(
                lambda part, kept: grouped(part).fitted(split, kept), add, residuals.correlations
            )
        return residuals.rows.reduce(
            lambda part, clusters: grouped(part).fitted(split, correlations_of(predictor, clusters)),
            add,
            residuals.clusters,
        )


def _statistics(name: str, sums: CellSums, at: int, fitted: float, uncorrected: float, corrected: float) -> SubgroupRow:
    """The result row of cell `at`.

    `uncorrected` and `corrected` are its units' sums of squares without and with the correction for the estimation of
    θ.
    """
    n, weight, groups = sums.n_pairs[at], sums.weight[at], int(sums.n_groups[at])
    residual, plain_mean = sums.weighted[at] / weight, sums.products[at] / n
    naive_std_error = np.sqrt((sums.squares[at] - n * plain_mean**2) / (n - 1) / n)
    naive = plain_mean / naive_std_error
    # What is left of such a variance is of the same order as the terms that the correction neglects. But a
    # residual correlation near 1 has little variance left too, since the fitted dispersion moves in step with it.
    is_near_zero = abs(residual) < IN_MODEL_STD_ERRORS * naive_std_error
    neglected = np.clip(2 * sums.squared_weight[at] / weight**2, IN_MODEL_SHARE, MOST_IN_MODEL_SHARE)
    in_model = bool(groups > 1 and is_near_zero and corrected < neglected * uncorrected)
    scale = np.sqrt(groups / (groups - 1)) / weight if groups > 1 else np.nan
    std_error = scale * np.sqrt(uncorrected if in_model else corrected)
    return {
        "subgroup": name,
        "n_pairs": int(n),
        "n_groups": groups,
        "observed": sums.observed[at] / weight,
        "fitted": fitted / weight,
        "residual": residual,
        "std_error": std_error,
        "statistic": residual / std_error,
        "df": groups - 1 if groups > 1 else None,
        "p_value": float(two_sided(residual / std_error, groups - 1)),
        "p_adjusted": np.nan,
        "naive_statistic": naive,
        "naive_p_value": float(two_sided(naive, n - 1)),
        "uncorrected_std_error": scale * np.sqrt(uncorrected),
        "in_model": in_model,
        "reference": "t",
    }
