"""Chooses the rows that a model uses, and accounts for every row that it does not."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from gcr_cli import notices
from gcr_cli.design.plan import Plan, write_out
from gcr_cli.errors import InputError, counted, suggest
from gcr_cli.numerics.arrays import Array, group_codes
from gcr_cli.spec.evaluate import Evaluator, with_levels
from gcr_cli.spec.expression import column_uses, parse_expression
from gcr_cli.spec.spec import Spec
from gcr_cli.spec.transforms import State
from gcr_cli.tables.column import Column, Kind, Labels
from gcr_cli.tables.table import Table
from gcr_cli.tables.typing import settle, warn_of_lookalikes


@dataclass(frozen=True)
class Exclusions:
    filtered: int = 0  # by `where`
    dropped: int = 0  # for a missing value or a weight of 0
    reasons: dict[str, int] = field(default_factory=dict)  # by column; a row may count under several

    def describe(self) -> str:
        return ", ".join(f"{name}: {count:,}" for name, count in self.reasons.items())


@dataclass(frozen=True)
class Frame:
    """Some rows of a table, in some order. Columns stay whole, and are indexed when asked for."""

    table: Table
    rows: Array
    columns: dict[str, Column]
    exclusions: Exclusions = field(default_factory=Exclusions)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, name: str) -> Column:
        return self.columns[name].take(self.rows)

    def take(self, positions: Array | slice) -> Frame:
        return replace(self, rows=self.rows[positions])

    def with_columns(self, columns: Mapping[str, Column]) -> Frame:
        return replace(self, columns={**self.columns, **columns})

    def evaluator(self, state: State | None = None, strict: bool = False) -> Evaluator:
        return Evaluator(self.__getitem__, len(self), {} if state is None else state, strict)

    def place(self, position: int) -> str:
        return self.table.place(int(self.rows[position]))

    def including(self, uses: Iterable[tuple[str, bool]], spec: Spec, kinds: Mapping[str, Kind] | None = None) -> Frame:
        """The frame with these (column, read as a mere label) too, typed by what its rows hold."""
        as_labels: dict[str, bool] = {}
        for name, as_label in uses:
            as_labels[name] = as_label and as_labels.get(name, True)
        declared = {self.table.position(name): levels for name, levels in spec.get("levels", {}).items()
                    if self.table.has(name)}  # fmt: skip
        added = {}
        for name, as_label in as_labels.items():
            levels, wanted = declared.get(self.table.position(name)), (kinds or {}).get(name)
            loose = as_label or levels is not None or wanted == "text"
            column = settle(self.table, name, self.rows, None if loose else wanted, loose)
            if levels is not None:
                with spec.blaming("levels", name):
                    column = with_levels(column, levels, name, self.rows)
            elif wanted == "text" and column.kind != "text":
                column = replace(column.as_text(), numbers=column.numbers)
            elif wanted and column.kind == "text" and column.numbers is not None:
                column = replace(column, kind=wanted)
            warn_of_lookalikes(name, column, as_label)
            added[name] = column
        return self.with_columns(added)

    def groups(self, names: Iterable[str]) -> Labels:
        """The groups that these columns form together, numbered in the order of their labels."""
        parts = [self[name].labels() for name in names]
        if not parts:
            return Labels(np.arange(len(self)), [])
        if len(parts) == 1:
            seen = np.bincount(parts[0].codes, minlength=len(parts[0].names)) > 0
            return parts[0] if seen.all() else Labels((np.cumsum(seen) - 1)[parts[0].codes], parts[0].present())
        first, codes = group_codes(*(part.codes for part in parts))
        return Labels(codes, list(map("/".join, zip(*(part.take(first).text() for part in parts), strict=True))))


def load_columns(plan: Plan, table: Table, fitting: bool = True) -> None:
    """Check that every column named exists, and read those in use in one pass."""
    spec, uses = plan.spec, list(plan.uses())
    if spec.get("where"):
        uses += [("where", *use) for use in column_uses(parse_expression(spec["where"]).tree)]
    named: list[tuple[tuple[str, ...], str]] = []
    if fitting:  # keys that may go unused must still be spelt right
        for name, text in spec.get("pairs", {}).items():
            with spec.blaming("pairs", name):
                tree = write_out(parse_expression(text, True), spec, table.names).tree
            named += [(("pairs", name), column) for column, _ in column_uses(tree)]
        named += [(("levels", name), name) for name in spec.get("levels", {})]
        named += [(("time",), spec["time"])] if spec.get("time") else []
    for path, name in [*named, *(((key,), name) for key, name, _ in uses)]:
        if path == ("correlation",) and not table.has(name) and spec.get("pairs"):
            hint = suggest(name, [*spec["pairs"], *table.names])
            raise spec.error(f"'{name}' is neither a name in `pairs` nor a column of {table.title}. {hint}", *path)
        with spec.blaming(*path):
            table.position(name)
    spelled = [name for _, name, as_label in uses if as_label or name in spec.get("levels", {})]
    table.load([name for _, name, _ in uses], spelled)


def select_rows(plan: Plan, table: Table, kinds: Mapping[str, Kind] | None = None) -> Frame:
    """The complete rows that pass `where`; there may be none. `kinds` are a saved fit's column types."""
    spec = plan.spec
    load_columns(plan, table, fitting=kinds is None)
    total = len(table)
    rows: Array = np.arange(total, dtype=np.int32 if total < 2**31 else np.int64)
    reasons, unknown = {}, 0

    def account(name: str, lacking: Array) -> None:
        if len(lacking) and spec.get("missing") == "error":
            raise InputError(
                f"{table.place(lacking[0])}: '{name}' is missing, as in {counted(len(lacking), 'row')} in all. "
                "Fill the values in, or set `missing: drop`."
            )
        if len(lacking):
            reasons[name] = len(lacking)

    if spec.get("where"):
        condition = parse_expression(spec["where"]).tree
        ordered = {name: levels for name, levels in spec.get("levels", {}).items() if _orders(plan, name)}
        everything = Frame(table, rows, {}).including(column_uses(condition), spec.changed(levels=ordered))
        with spec.blaming("where"):
            verdict = everything.evaluator(strict=kinds is None).truth(condition)
        account("the `where` condition", rows[np.isnan(verdict)])
        rows, unknown = rows[verdict == 1], int(np.isnan(verdict).sum())
    passed, complete = len(rows), np.ones(len(rows), bool)
    for name in dict.fromkeys(name for _, name, _ in plan.uses()):
        lacking = table.column(name).missing()
        if lacking.any():
            account(name, rows[lacking[rows]])
            complete &= ~lacking[rows]
    frame = Frame(table, rows[complete], {}).including([use[1:] for use in plan.uses()], spec, kinds)
    for name, column in frame.columns.items():
        if column.kind == "number" and np.isinf(column.data if column.numbers is None else column.numbers).any():
            for position in np.flatnonzero(np.isinf(frame[name].values()))[:1]:
                raise InputError(
                    f"{frame.place(position)}: '{name}' is infinite. Correct it, or list it under "
                    "`read: {na: [...]}` if it means missing."
                )
    if spec.get("weights") and len(frame):
        with spec.blaming("weights"):
            weightless = frame.evaluator().numbers(parse_expression(f"`{spec['weights']}`").tree) == 0
        if weightless.any():
            reasons[f"{spec['weights']} (a weight of 0)"] = int(weightless.sum())
            frame = frame.take(~weightless)
    return replace(frame, exclusions=Exclusions(total - passed - unknown, unknown + passed - len(frame), reasons))


def _orders(plan: Plan, name: str) -> bool:
    """Whether `where` needs this column's declared order; otherwise it may filter unlisted levels out."""
    return (name, False) in column_uses(parse_expression(plan.spec["where"]).tree) and not all(
        level.lstrip("-").replace(".", "", 1).isdecimal() for level in plan.spec["levels"][name]
    )


def report_exclusions(exclusions: Exclusions, remaining: int, title: str) -> None:
    if not remaining:
        causes = [f"`where` excludes {counted(exclusions.filtered, 'row')}"] * bool(exclusions.filtered)
        causes += [f"values are missing ({exclusions.describe()})"] * bool(exclusions.dropped)
        raise InputError(
            f"Every row of {title} was dropped: {', and '.join(causes) or 'it has none'}. Relax the filter, "
            "or take the empty columns out of the spec."
        )
    if exclusions.dropped:
        notices.warn(f"Dropped {counted(exclusions.dropped, 'row')} with missing values ({exclusions.describe()}).")
