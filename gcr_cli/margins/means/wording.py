"""The line that says what was averaged over."""

from __future__ import annotations

from collections.abc import Iterable

from gcr_cli.errors import counted
from gcr_cli.margins.changed_rows import columns_read
from gcr_cli.margins.means.cells import Cells
from gcr_cli.margins.means.method import Method, is_transformed
from gcr_cli.margins.reference_grid import ReferenceGrid, spell_means


def averaged_over(grid: ReferenceGrid, cells: Cells, method: Method) -> str:
    model = grid.data.model
    rows = f"the {counted(grid.n_rows, 'planned visit' if model.spec.dropout else 'fitted row')}"
    others = [name for name in grid.is_factor if name not in cells.levels]
    if method.weights == "standardised":
        clauses = [f"{_joined(cells.levels)} set in every row"] if cells.levels else []
        if others:
            clauses.append(f"{_joined(others)} as observed")
        text = f"Standardised: responses are averaged over {rows}"
        text += f", with {', and '.join(clauses)}." if clauses else "."
        if method.scale == "link" and model.link.name != "identity":
            text += f" The {model.link.name} is taken of that average."
    else:
        factors = _joined(name for name in others if grid.is_factor[name] and name in grid.in_terms)
        how = "alike" if method.weights == "equal" else f"as often as they occur in {rows}"
        scale = "" if model.link.name == "identity" else f" on the {model.link.name} scale"
        text = f"{method.weights.capitalize()} weights: "
        text += (
            f"averaged{scale} over the levels of {factors} {how}" if factors else "no factor is left to average over"
        )
        centres = spell_means(grid.at_means(others))
        text += f", at the mean {_joined(centres)}." if centres else "."
        if any(columns_read(offset) - set(cells.levels) for offset in model.plan.formulas["mean"].offsets):
            text += " The offset is at its mean."
    weights = [model.spec.weights] if model.spec.weights else []
    if model.plan.trials:
        weights.append(model.spec.trials or "its trials")
    if weights:
        text += f" A row counts by {' times '.join(weights)}."
    if model.plan.trials:
        text += " Means are per trial."
    elif is_transformed(model):
        text += f" Means are of {model.response_name}, and are not transformed back."
    return text


def _joined(names: Iterable[str]) -> str:
    *first, last = list(names) or [""]
    return f"{', '.join(first)} and {last}" if first else last
