"""What each column of a table holds."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gcr_cli import notices
from gcr_cli.design.rows.unused_columns import unique_names
from gcr_cli.design.rows.visit_numbers import in_numbered_order
from gcr_cli.errors import InputError, listing, shorten
from gcr_cli.numerics.arrays import Array
from gcr_cli.tables.column import Column, spell
from gcr_cli.tables.table import Table
from gcr_cli.tables.typing import settle


@dataclass(frozen=True, eq=False)
class Profile:
    name: str
    column: Column
    refusal: InputError | None = None  # why it can serve only as labels

    @property
    def title(self) -> str:
        return f"'{shorten(self.name)}'"

    @property
    def is_text(self) -> bool:
        return self.column.kind == "text"

    @property
    def is_number(self) -> bool:
        return self.column.kind == "number"

    @cached_property
    def known(self) -> Array:
        return ~self.column.missing()

    @cached_property
    def codes(self) -> Array:
        """Each row's place among the values in their order, or -1; (n,)."""
        codes = np.full(len(self.known), -1, np.int32)
        codes[self.known] = np.unique(self.column.data[self.known], return_inverse=True)[1]
        return codes

    @cached_property
    def distinct(self) -> int:
        return int(self.codes.max(initial=-1)) + 1

    @cached_property
    def values(self) -> Array:
        """Numbers, or the codes of text, with NaN where missing; (n,)."""
        return np.where(self.known, self.codes, np.nan) if self.is_text else self.column.values()

    @cached_property
    def whole(self) -> bool:
        return self.is_number and not (self.values % 1 > 0).any()

    @property
    def is_unique(self) -> bool:
        return self.distinct == len(self.known)

    @property
    def numbers_rows(self) -> bool:
        """Whether it is a serial number, or the row names that R and pandas write."""
        if not (self.is_unique and self.whole):
            return False
        is_rising = self.distinct > 20 and (np.diff(self.values) > 0).all()
        return bool(is_rising or np.ptp(self.values) == self.distinct - 1)

    @cached_property
    def is_serial(self) -> bool:
        """Whether it numbers many groups of rows in the order of the file: 1, 1, 2, 3, 3 and so on."""
        if not self.whole or self.distinct <= 20:
            return False
        steps = np.diff(self.values[self.known])
        return bool((steps >= 0).all() and np.nanmin(self.values) in (0, 1) and np.median(steps[steps > 0]) == 1)

    @property
    def levels(self) -> list[str]:
        return self.column.labels().present()

    def summary(self) -> str:
        if self.is_text:
            found = f"text, {self.distinct:,} values: {listing(self.levels, 4)}"
        else:
            low, high = spell(np.array([np.nanmin(self.values), np.nanmax(self.values)]), self.column.kind or "number")
            found = f"{self.column.kind}, {low} to {high}, {self.distinct:,} values"
        missing = int((~self.known).sum())
        return f"{shorten(self.name)}: {found}" + (f", {missing:,} missing" if missing else "")


def profile_columns(table: Table) -> list[Profile]:
    """The columns that vary and that a spec can name, in the file's order."""
    profiles = [profile_column(table, name) for name in readable_names(table)]
    return [profile for profile in profiles if profile.distinct > 1]


def readable_names(table: Table) -> list[str]:
    """Load the columns that a spec can name, and warn of the others."""
    repeated = set(filter(None, table.names)) - set(unique_names(table))
    if repeated:
        notices.warn(
            "starter-left-out",
            f"Left out the columns named {listing(sorted(repeated))}, since each name is used twice or more.",
            columns=sorted(repeated),
        )
    named = [at for at, name in enumerate(table.names) if name and name not in repeated]
    return [table.names[at] for at in table.load_readable(named)]


def profile_column(table: Table, name: str) -> Profile:
    rows, refusal = np.arange(len(table)), None
    try:
        with notices.collecting():  # the trial fit repeats the warnings of the columns that it uses
            column = settle(table, name, rows)
    except InputError as error:
        column, refusal = settle(table, name, rows, as_labels=True), InputError(error.problem, error.remedy)
    column = in_numbered_order(table, name, column, rows)
    if column.kind == "number" and np.isinf(column.values()).any():
        refusal = InputError(
            f"'{shorten(name)}' holds an infinite value.", "Correct it, or list it under `read: {na: [...]}`."
        )
    if "`" in name:
        refusal = InputError(f"A formula cannot name '{shorten(name)}', which holds a backtick.", "Rename the column.")
    return Profile(name, column, refusal)


def in_formula(name: str) -> str:
    """The name as a formula must spell it."""
    reserved = ("and", "or", "not", "in", "TRUE", "FALSE", "True", "False", "NA", "Inf", "pi")
    return name if re.fullmatch(r"[A-Za-z][A-Za-z0-9_.]*", name) and name not in reserved else f"`{name}`"
