"""Marginal means and their contrasts for one fit, as values and gradients in θ."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from gcr_cli import notices
from gcr_cli.design.design import LinearPredictor
from gcr_cli.errors import InputError, listing
from gcr_cli.fitting.fit import Fit
from gcr_cli.inference.quantities import Quantities
from gcr_cli.margins import averages
from gcr_cli.margins.changed_rows import Setting
from gcr_cli.margins.estimable import WholeFormula, without_noise
from gcr_cli.margins.means.cells import Cells
from gcr_cli.margins.means.method import IDENTITY, LOG, LOGIT, Method
from gcr_cli.margins.reference_grid import ReferenceGrid
from gcr_cli.numerics.arrays import Array


@dataclass(frozen=True)
class Estimates:
    """Means and contrasts, each on the scale on which its confidence limits are symmetric (see `Method`), and NaN if it
    is not estimable.

    There is one for each cell or pair of cells. For an ordinal response's probabilities there is one for each response
    level within those.
    """

    means: Quantities
    contrasts: Quantities


def estimate_means(fit: Fit, grid: ReferenceGrid, cells: Cells, method: Method) -> Estimates:
    """The mean of each cell, and the contrasts between cells.

    The working gradients are (n, P + d): after θ come the d directions that the data leave free (see `WholeFormula`). A
    quantity is estimable if those entries are 0, as a contrast's may be although its means' are not.
    """
    model = fit.model
    settings = [{name: grid.value(name, level) for name, level in at.items()} for at in cells.labels()]
    is_linear = model.link is IDENTITY and not model.beyond_the_mean_terms
    wholes = {part: WholeFormula(fit.data, part) for part in fit.data.design.mean_predictors}
    try:
        if method.weights == "standardised" and not is_linear:
            shown = _standardised(fit, wholes.values(), settings)
            shown = means = shown.linked(model.link) if method.scale == "link" else shown
        else:
            means, shown = _on_the_link_scale(fit, grid, wholes["mean"], settings, method)
    except InputError as error:  # whose own remedy is for rows of data
        raise InputError(f"Cannot compute these means: {error.problem}", "Choose other values with --at.") from None
    each = len(shown.values) // len(settings)
    others, references = ((each * numbers[:, None] + np.arange(each)).ravel() for numbers in cells.pairs())
    contrasts = _contrasts(shown[others], shown[references], method.contrast, len(fit.theta))
    found = Estimates(_estimable(means, len(fit.theta)), _estimable(contrasts, len(fit.theta)))
    if len(unknown := np.flatnonzero(np.isnan(found.means.values))):
        first = ", ".join(f"{name} = {level}" for name, level in cells.labels()[unknown[0] // each].items())
        if any(whole.directions.size for whole in wholes.values()):
            cause = "They need a cell of an interaction that holds no fitted row. "
            if method.weights == "equal":
                cause += "--weights proportional averages over only the combinations that occur. "
            cause += "To get them all, leave the interaction out, or of nested factors the inner one."
        else:
            cause = "They lie at the end of the link's range."
        where = f", the first at {first}" if first else ""
        notices.warn(
            "not-estimable",
            f"{len(unknown):,} of {len(found.means.values):,} means cannot be estimated{where}. {cause}",
            n_means=len(unknown),
        )
    return found


def _standardised(fit: Fit, wholes: Iterable[WholeFormula], settings: Sequence[Setting]) -> Quantities:
    data, model = fit.data, fit.model
    total = averages.total_probabilities if model.family.response == "ordered" else averages.total_mean
    found = averages.average_responses(fit.predictor, data, settings, everywhere=True, total=total)
    if model.beyond_the_mean_terms and not model.marginal_means:
        within = [
            name for name in settings[0] if averages.varies_within_clusters(data.ordered_frame, data.design, name)
        ]
        if within:
            notices.warn(
                "conditional-means",
                f"A row's mean depends on the rest of its cluster, and {listing(within)} is set in all of its rows "
                "at once, which no fitted cluster need be like. Pair covariates keep the observed values of it.",
                columns=within,
            )
    # Through a curved link, one row without an estimate leaves the average without one.
    unknown = np.zeros(len(settings), bool)
    for whole in wholes:
        if whole.directions.size:
            for at, rows, _ in averages.changed_chunks(whole.columns, data, settings):
                unknown[at] |= whole.drift(rows.matrix).any()
    unknown = np.repeat(unknown, len(found.values) // len(settings))
    return Quantities(np.where(unknown, np.nan, found.values), found.gradients)


def _on_the_link_scale(
    fit: Fit, grid: ReferenceGrid, whole: WholeFormula, settings: Sequence[Setting], method: Method
) -> tuple[Quantities, Quantities]:
    """Means that are averaged on the link scale.

    They are returned twice: on the scale of their confidence limits, and on the scale that is shown.
    """
    model, predictor = fit.model, fit.predictor
    # The offset itself is averaged, so that offset(log(t)) gives what a column of log t gives.
    offsets = averages.average_offsets(whole.columns, fit.data, settings)
    if method.weights != "standardised":
        centres = grid.at_means([name for name in grid.is_factor if name not in settings[0]])
        settings = [{**centres, **setting} for setting in settings]
    if method.weights == "equal":
        average = np.array(
            [grid.products(whole.columns, whole.columns.formula.factors, setting) for setting in settings]
        )
    else:
        average = averages.average_matrix(whole.columns, fit.data, settings)
    rows, drift = LinearPredictor(average[:, whole.kept], offsets), whole.drift(average)
    gradients = np.zeros((len(settings), len(fit.theta)))
    gradients[:, model.parameters.slices["mean"]] = rows.matrix
    if model.family.response != "ordered":
        linear = Quantities(rows(predictor.block("mean")), np.hstack([gradients, drift]))
        return linear, linear if method.scale == "link" else linear.unlinked(model.link)
    if method.scale == "link":  # measured from the mean threshold, so that no coding moves it
        gradients[:, model.parameters.slices["threshold"]] = -1 / model.parameters.size("threshold")
        latent = Quantities(gradients @ fit.theta + rows.offset, np.hstack([gradients, drift]))
        return latent, latent
    found = Quantities.stack(
        [averages.level_probabilities(predictor, rows[at : at + 1], np.ones(1)) for at in range(len(settings))]
    )
    unknown = np.repeat(drift.any(1), len(found.values) // len(settings))
    probabilities = Quantities(np.where(unknown, np.nan, found.values), found.gradients)
    return probabilities.linked(LOGIT), probabilities


def _contrasts(others: Quantities, references: Quantities, kind: str, count: int) -> Quantities:
    """Differences, or the logs of ratios. θ has `count` entries."""
    if kind != "difference":
        ends = np.array([others.values, references.values])
        undefined = ((ends <= 0) | ((ends >= 1) & (kind == "odds-ratio"))).any(0)
        if undefined.any():
            wanted = "positive" if kind == "ratio" else "between 0 and 1"
            notices.warn(
                "no-ratio",
                f"Some means are not {wanted}, so they have no {kind.replace('-', ' ')}. Use differences.",
                contrast=kind,
            )
        link = LOG if kind == "ratio" else LOGIT
        others = Quantities(np.where(undefined, np.nan, others.values), others.gradients).linked(link)
        references = references.linked(link)
    found = others - references
    sizes = np.abs(others.gradients[:, count:]) + np.abs(references.gradients[:, count:])
    found.gradients[:, count:] = without_noise(found.gradients[:, count:], sizes)
    return found


def _estimable(found: Quantities, count: int) -> Quantities:
    """The quantities with their gradients cut to the `count` entries of θ, and NaN for any that is not estimable."""
    known: Array = np.isfinite(found.values) & ~found.gradients[:, count:].any(1)
    return Quantities(np.where(known, found.values, np.nan), np.where(known[:, None], found.gradients[:, :count], 0.0))
