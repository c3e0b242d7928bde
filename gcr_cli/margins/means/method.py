"""How means are averaged and compared, which ways have no meaning for a model, and the sentence that describes each."""

from __future__ import annotations

import ast
from collections.abc import Iterable
from dataclasses import dataclass

from gcr_cli.errors import InputError, counted, suggest
from gcr_cli.estimators.model import Model
from gcr_cli.families.links import LINKS, Link
from gcr_cli.margins.changed_rows import columns_read
from gcr_cli.margins.means.cells import Cells
from gcr_cli.margins.reference_grid import ReferenceGrid, spell_means
from gcr_cli.spec.expression import bare_column, function_name

CHOICES = {
    "weights": ("standardised", "equal", "proportional"),
    "scale": ("response", "link"),
    "contrast": ("difference", "ratio", "odds-ratio"),
    "versus": ("reference", "pairwise"),
    "what": ("means", "contrasts"),
}
IDENTITY, LOG, LOGIT = (LINKS[name] for name in ("identity", "log", "logit"))


def check_choices(**flags: str) -> None:
    for flag, value in flags.items():
        if value not in CHOICES[flag]:
            raise InputError(f"--{flag} cannot be '{value}'.", suggest(str(value), CHOICES[flag]))


def is_transformed(model: Model) -> bool:
    response = model.plan.formulas["mean"].response
    return response is not None and bare_column(response.tree) is None and not model.family.discrete


def _takes_a_log(model: Model) -> bool:
    response = model.plan.formulas["mean"].response
    tree = response.tree if response else None
    while isinstance(tree, ast.Call) and function_name(tree) == "I":
        tree = tree.args[0]
    return tree is not None and function_name(tree) in ("log", "log2", "log10", "log1p")


@dataclass(frozen=True)
class Method:
    weights: str = "standardised"
    scale: str = "response"
    contrast: str = "difference"

    def check(self, model: Model) -> None:
        is_ordinal = model.family.response == "ordered"
        if self.weights != "standardised" and model.beyond_the_mean_terms:
            raise InputError(
                f"--weights {self.weights} averages the mean terms on the link scale, but here the mean also depends "
                f"on {model.beyond_the_mean_terms}.",
                "Use --weights standardised, which averages the responses.",
            )
        if self.weights == "standardised" and self.scale == "link" and is_ordinal:
            raise InputError(
                "--weights standardised averages the probabilities of an ordinal response's levels, which have no one "
                "value on the link scale.",
                "Use --weights equal or proportional, or --scale response.",
            )
        if self.contrast != "difference" and self.scale == "link" and model.link is not IDENTITY:
            raise InputError(f"--contrast {self.contrast} compares responses.", "Leave out --scale link.")
        if self.contrast == "ratio" and _takes_a_log(model):
            raise InputError(
                f"A ratio of means of {model.response_name} would depend on the unit of measurement.",
                "Use --contrast difference, which is the log of the ratio of geometric means; or model the response "
                "itself with `link: log`.",
            )
        are_probabilities = model.family.response in ("successes", "share") or model.family.is_risk
        are_probabilities = are_probabilities or model.link.name in ("logit", "probit", "cloglog")
        if self.contrast == "odds-ratio" and not are_probabilities:
            raise InputError(
                f"--contrast odds-ratio needs probabilities, and the means of a {model.family.name} response are none.",
                "Use --contrast ratio or difference.",
            )

    def scale_of_means(self, model: Model) -> Link:
        """The scale on which the means' confidence limits are symmetric."""
        if self.weights == "standardised" or self.scale == "link":
            return IDENTITY
        return LOGIT if model.family.response == "ordered" else model.link

    @property
    def scale_of_contrasts(self) -> Link:
        return IDENTITY if self.contrast == "difference" else LOG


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
