"""Narrows stacked imputations to one data set, and sets aside the columns that the imputing program added."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from gcr_cli import notices
from gcr_cli.data.imputed_checks import refuse_too_few, refuse_unequal_lengths
from gcr_cli.design.rows.imputations import ORIGINAL, part_of, rows_by_imputation
from gcr_cli.design.rows.stacked import find_imputation_index, suggests_imputations
from gcr_cli.errors import InputError, listing
from gcr_cli.spec.spec import Spec
from gcr_cli.tables.missing import numbers_imputations
from gcr_cli.tables.table import Table
from gcr_cli.verbs.init.grouping import Grouping
from gcr_cli.verbs.init.layout import Convention, Layout
from gcr_cli.verbs.init.profile import profile_column, profile_columns, readable_names

BOOKKEEPING = "the imputing program added it"
_ROW_IDS = (".id", "_mi_id", "_mi")  # of mice, Stata's mi and Stata's ice
_MARKERS = (".imp", "_mi_m", "_mi_miss", "_mj")


def one_imputation(table: Table, reading: Spec, given: Collection[str]) -> Layout:
    """The first imputation, if the table stacks several; otherwise the whole table.

    The user has `given` some columns a role. One of those numbers imputations only if its name says so.
    """
    readable = readable_names(table)  # first, so that the warnings of reading are heard
    index = find_imputation_index(table)
    if index and index in given and not (numbers_imputations(index) or index in (*_MARKERS, "Imputation")):
        index = None
    names = {name.casefold(): name for name in readable}
    if index is None:
        _refuse_side_by_side(table)
        if not names.keys() & set(_MARKERS):
            return Layout(table)
    layout = Layout(table) if index is None else _first_of(table, index, reading)
    row_ids = [names[name] for name in _ROW_IDS if name in names and not _is_only_id(layout.table, names[name])]
    roles = {}
    if index == "Imputation":  # as jomo writes it
        row_ids += ["id"] if names.get("id") == "id" and profile_column(layout.table, "id").numbers_rows else []
        roles = {"cluster": Convention("clus", "jomo imputed within these clusters")} if "clus" in names else {}
    added = [*row_ids, *(names[name] for name in _MARKERS if name in names)]
    return replace(
        layout,
        roles=roles,
        set_aside={**layout.set_aside, **dict.fromkeys(added, BOOKKEEPING)},
        row_id=next(iter(row_ids), None),
    )


def _first_of(table: Table, index: str, reading: Spec) -> Layout:
    spec = reading.changed(imputation=index)
    rows = rows_by_imputation(spec, table)
    original = rows.pop(ORIGINAL, None)
    refuse_too_few(spec, list(rows), original is not None)
    refuse_unequal_lengths(spec, rows, original)
    first, second, *_ = (part_of(table, part) for part in rows.values())
    serial = [name for name in readable_names(table) if _counts_on(first, second, name)]
    note = f"'{index}' numbers {len(rows):,} imputed data sets. Each is fitted, and the fits are pooled."
    note += "" if original is None else " Rows numbered 0 are the original data, and are left out."
    notes = [f"{note} The guesses below come from the first."]
    if not suggests_imputations(index):
        doubt = f"Only the way in which the rows repeat says that '{index}' numbers imputations."
        notes.append(f"UNSURE: {doubt}")
        notices.warn(
            "stacked-imputations", f"{doubt} If it is a time, name it with --time.", column=index, n_values=len(rows)
        )
    return Layout(
        first,
        imputation=index,
        set_aside=dict.fromkeys(serial, "it numbers the rows of all the imputations"),
        notes={"imputation": notes},
    )


def _is_only_id(table: Table, name: str) -> bool:
    """Whether the program's row numbers alone tell whose a row is, as when data were imputed wide and made long."""
    numbers = profile_column(table, name)
    if numbers.is_unique or numbers.distinct < 2:
        return False
    others = [profile for profile in profile_columns(table) if profile.name != name]
    ids = (profile for profile in others if profile.distinct == numbers.distinct and (profile.whole or profile.is_text))
    return not any(Grouping(numbers).has_groups_of(Grouping(profile)) for profile in ids)


def _counts_on(first: Table, second: Table, name: str) -> bool:
    """Whether the column gives every row a number that the next imputation does not use again."""
    one = profile_column(first, name)
    return one.is_unique and one.whole and not np.isin(one.levels, profile_column(second, name).levels).any()


def _refuse_side_by_side(table: Table) -> None:
    """Stata's wide style keeps imputation 1 of y in _1_y, which would pass for a repeated measurement."""
    copies = [name for name in table.names if (found := re.fullmatch(r"_\d+_(.+)", name)) and found[1] in table.names]
    if copies and "_mi_miss" in table.names:
        raise InputError(
            f"{table.title} holds imputations side by side, in {listing(copies, 3)}.",
            "Stack them: in Stata, run `mi convert flong`, then `save`.",
        )
