"""`gcr means`: marginal means and their contrasts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from gcr_cli.analysis.level import at_level
from gcr_cli.analysis.reuse import obtain_fit
from gcr_cli.data.data_input import DataInput
from gcr_cli.data.spec_input import SpecInput
from gcr_cli.errors import InputError
from gcr_cli.execution.workers import Workers
from gcr_cli.margins.means.cells import choose_cells
from gcr_cli.margins.means.estimates import estimate_means
from gcr_cli.margins.means.method import Method, averaged_over, check_choices
from gcr_cli.margins.means.rows import contrast_rows, mean_rows, summarise
from gcr_cli.margins.pooled import on_fitted_rows
from gcr_cli.margins.reference_grid import ReferenceGrid
from gcr_cli.results.base import header, imputations_field
from gcr_cli.results.means import MeansResult


def means(
    given: SpecInput,
    source: DataInput,
    workers: Workers,
    *,
    by: Sequence[str],
    at: Mapping[str, Sequence[str]],
    weights: str,
    scale: str,
    contrast: str,
    versus: str,
    what: str,
    level: float,
) -> MeansResult:
    check_choices(weights=weights, scale=scale, contrast=contrast, versus=versus, what=what)
    if not by and (contrast, versus, what) != ("difference", "reference", "means"):
        raise InputError("Contrasts compare the levels of the first --by column.", "Name one.")
    fit = at_level(obtain_fit(given, source, workers).completed(), level)
    model, method = fit.model, Method(weights, scale, contrast)
    method.check(model)
    grid = ReferenceGrid(fit, fit.data.design.mean_predictors)
    cells = choose_cells(grid, by, at, pairwise=versus == "pairwise")
    if what == "contrasts" and len(cells.levels[by[0]]) < 2:
        raise InputError(
            f"--what contrasts needs two values of '{by[0]}', the first --by column.", "Give --at another."
        )
    found = on_fitted_rows(fit, lambda member: estimate_means(member, grid, cells, method))
    return {
        **header("means"),
        "what": what,
        "weights": weights,
        "scale": scale,
        "averaged_over": averaged_over(grid, cells, method),
        "n_obs": grid.n_rows,
        "std_errors": model.spec.std_errors,
        "level": level,
        "means": mean_rows(model, cells, method, summarise(fit.pool, [estimates.means for estimates in found])),
        "contrasts": contrast_rows(
            model, cells, method, summarise(fit.pool, [estimates.contrasts for estimates in found])
        ),
        **imputations_field(len(fit.imputations)),
    }


def read_at(given: Mapping[str, object] | Sequence[str]) -> dict[str, list[str]]:
    """The values of each column as text, from COL=V1,V2 texts or from a mapping to a value or several."""
    if isinstance(given, Mapping):
        return {str(name): [str(value) for value in np.ravel(np.array(entry, object))] for name, entry in given.items()}
    found: dict[str, list[str]] = {}
    for text in given:
        name, equals, values = str(text).partition("=")
        if not equals:
            raise InputError(f"--at '{text}' must have the form COL=V1,V2, as in --at age=30,50.")
        found.setdefault(name.strip(), []).append(values)
    return found
