"""Learns from a table's column names what `.`, `pi` and the like mean in a spec."""

import ast
from collections.abc import Collection

from gcr_cli import notices
from gcr_cli.spec.expression import TOKEN, column_uses, quoted
from gcr_cli.spec.formula import has_dot, parse_formula, written_factors
from gcr_cli.spec.keys import ONE_CLUSTER
from gcr_cli.spec.scope import CONSTANTS, Scope
from gcr_cli.spec.spec import Spec
from gcr_cli.tables.table import Table

_OF_IMPUTING = (".id", "_mi_id", "_mi_miss")  # the columns that mice and Stata add beside the imputation's number


def learn_scope(spec: Spec, columns: Collection[str]) -> Scope:
    outline = Table("the data", list(columns), None)  # which finds a name however the spec spells it
    texts = {"mean": spec.mean, "zero": spec.zero, "dispersion": spec.dispersion_formula}
    texts["dropout"] = spec.dropout
    formulas = {key: text for key, text in texts.items() if text}
    everything = [*formulas.values(), spec.correlation, spec.where, *spec.pairs.values()]
    words = {token[0] for text in everything for token in TOKEN.finditer(text)}
    constants = tuple(name for name in CONSTANTS if name in words and name not in columns)
    with notices.listening(None):
        _warn_of_lookalikes(constants, outline)
        dotted = {key: text for key, text in formulas.items() if has_dot(text)}
        return Scope(_dot(spec, dotted, outline) if dotted else (), constants)


def _warn_of_lookalikes(constants: tuple[str, ...], outline: Table) -> None:
    """Warn where a constant such as `pi` hides a column such as PI, which that name would otherwise match."""
    for name in constants:
        if outline.has(name):
            column = outline.names[outline.position(name)]
            notices.warn(
                "ambiguous-name",
                f"In an expression with other columns, {name} is R's constant and not the column '{column}'. For the "
                f"column, write {quoted(column)}.",
                column=column,
            )


def _dot(spec: Spec, formulas: dict[str, str], outline: Table) -> tuple[str, ...]:
    """Every column that is not in the response, spelt as the formulas spell it, so that `- name` removes it."""
    response = parse_formula(spec.mean, two_sided=True).response
    assert response is not None
    taken = {outline.position(name) for name, _ in column_uses(response.tree) if outline.has(name)}
    if spec.cluster == (ONE_CLUSTER,) and outline.has(ONE_CLUSTER):
        taken.add(outline.position(ONE_CLUSTER))
    if spec.imputation:
        bookkeeping = [name for name in outline.names if name in _OF_IMPUTING]
        taken |= {outline.position(name) for name in (spec.imputation, *bookkeeping) if outline.has(name)}
    spellings: dict[int, str] = {}
    for key, text in formulas.items():
        for factor in written_factors(text):
            if isinstance(factor.tree, ast.Name):
                with spec.blaming(key):
                    position = outline.position(factor.label)
                if spellings.setdefault(position, factor.label) != factor.label:
                    raise spec.error(
                        f"'{spellings[position]}' and '{factor.label}' are one column.", key, remedy="Use one name."
                    )
    if not all(outline.names):
        notices.warn("dot-in-formula", "`.` leaves out a column that has no name.")
    names = tuple(spellings.get(at, name) for at, name in enumerate(outline.names) if name and at not in taken)
    if not names:
        raise spec.error("`.` stands for no column, since the data hold only the response.", next(iter(formulas)))
    for key, text in formulas.items():
        _warn_of_design_columns(spec, key, text, names, outline)
    return names


def _warn_of_design_columns(spec: Spec, part: str, text: str, dot: tuple[str, ...], outline: Table) -> None:
    """As in R, `.` takes in the id and the weights, which is seldom meant."""
    with spec.blaming(part):
        factors = parse_formula(text, part == "mean", scope=Scope(dot)).factors
    written = {factor.label for factor in written_factors(text)}
    brought = {outline.position(name): name for name in dot if name in factors and name not in written}
    roles = [("cluster", name) for name in spec.cluster] + [("weights", spec.weights), ("trials", spec.trials)]
    for key, name in roles:
        if name and outline.has(name) and outline.position(name) in brought:
            notices.warn(
                "dot-in-formula",
                f"`.` in `{part}` makes a covariate of '{name}', the `{key}` column. To leave it out, write "
                f"`. - {quoted(name)}`.",
                part=part,
                column=name,
            )
