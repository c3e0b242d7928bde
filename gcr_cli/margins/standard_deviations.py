"""The standard deviations that a dispersion formula implies, averaged over the kinds of row in the data."""

from __future__ import annotations

import ast

import numpy as np

from gcr_cli.data.row_groups import MOST_LISTED, RowGroups, Variable, factor_columns, find_groups
from gcr_cli.design.clusters import Clusters
from gcr_cli.design.design import Design
from gcr_cli.estimators.dispersion import response_variances
from gcr_cli.estimators.model import Model
from gcr_cli.inference.uncertainty import Uncertainty
from gcr_cli.numerics.arrays import Array, group_codes, summing_matrix
from gcr_cli.results.base import records
from gcr_cli.results.fit import DeviationRow
from gcr_cli.spec.expression import CATEGORICAL, column_uses, function_name

MOST_KINDS = 40


def implied_standard_deviations(
    model: Model, clusters: Clusters, theta: Array, uncertainty: Uncertainty
) -> list[DeviationRow]:
    """For each kind of row, the response's mean standard deviation, with an interval made on the log scale."""
    if not model.spec.dispersion_formula:
        return []
    groupings, slices = _groupings(model, clusters), model.parameters.slices

    def sums(batch: Design) -> tuple[Array, Array]:
        """The g kinds of row (g, 1 + variables), and their sums (g, 3 + P): the number of rows, the dispersion, the
        standard deviation and its gradient.
        """
        keys = np.array([np.zeros(batch.n_rows, int), *(groups.codes(batch) for groups in groupings)])
        heads, codes = group_codes(*keys)
        dispersion, variance, derivatives = response_variances(model, batch, theta)
        deviation, add = np.sqrt(variance), summing_matrix(codes, len(heads))
        gradient = np.zeros((len(heads), len(theta)))
        for part, derivative in derivatives.items():
            if derivative.any():
                gradient[:, slices[part]] = add @ (
                    batch.predictors[part].matrix * (derivative / (2 * deviation))[:, None]
                )
        return keys[:, heads].T, np.column_stack([np.bincount(codes), add @ dispersion, add @ deviation, gradient])

    def merge(found: list[tuple[Array, Array]]) -> tuple[Array, Array]:
        kinds, parts = map(np.concatenate, zip(*found, strict=True))
        heads, codes = group_codes(*kinds.T)
        return kinds[heads], summing_matrix(codes, len(heads)) @ parts

    kinds, totals = clusters.reduce(sums, merge)
    shown = np.sort(np.argsort(-totals[:, 0], kind="stable")[:MOST_KINDS])
    rows, means = totals[shown, 0], totals[shown, 1:] / totals[shown, :1]
    deviation, log_gradient = means[:, 1], means[:, 2:] / means[:, 1:2]
    half_width = uncertainty.critical_values(log_gradient) * uncertainty.std_errors(log_gradient)
    names = [", ".join(map(RowGroups.label, groupings, kind[1:])) or "any row" for kind in kinds[shown]]
    return records(
        {
            "rows": names,
            "share": rows / clusters.totals.rows,
            "dispersion": means[:, 0],
            "standard_deviation": deviation,
            "conf_low": deviation * np.exp(-half_width),
            "conf_high": deviation * np.exp(half_width),
            "df": uncertainty.summarise(deviation, log_gradient)["df"],
        }
    )


def _groupings(model: Model, clusters: Clusters) -> list[RowGroups]:
    """The groupings that define the kinds of row, by untransformed variables: t rather than its logarithm or its
    spline.
    """
    coding, variables = model.encoding.codings["dispersion"], dict[str, Variable]()
    factors = factor_columns(model, "dispersion")
    for factor in model.plan.formulas["dispersion"].expressions():
        tree = factor.tree
        inner = tree.args[0] if isinstance(tree, ast.Call) and function_name(tree) in ("I", *CATEGORICAL) else tree
        if isinstance(inner, ast.Compare | ast.BoolOp) or (
            factor.label in coding.levels and not isinstance(inner, ast.Name)
        ):
            variables[factor.label] = Variable(factor.label, tree, coding.state, coding.levels.get(factor.label, ()))
        else:
            variables.update({name: Variable.of_column(name) for name, _ in column_uses(tree)})
    most, bins = (15, 5) if len(variables) == 1 else (5, 3)
    found = find_groups(model, clusters, list(variables.values()))
    return [groups.at_most(MOST_LISTED if groups.variable.name in factors else most, bins) for groups in found]
