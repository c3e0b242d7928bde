"""The `read` keys of a fit describe the file that was fitted. A file of new rows need not be laid out as that was."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from gcr_cli import notices
from gcr_cli.data.data_input import DataInput
from gcr_cli.design.rows.imputations import part_of
from gcr_cli.errors import InputError, listing
from gcr_cli.fitting.fit import Fit
from gcr_cli.margins.new_rows import new_rows
from gcr_cli.tables.read import read_table
from gcr_cli.tables.source import Source
from gcr_cli.tables.stack import stack_table
from gcr_cli.tables.table import Table

TRIED_ROWS = 50


def settle_layout(fit: Fit, rows: DataInput) -> None:
    """Have a plain file of new rows read without the fit's keys of layout, which would skip or misread its rows."""
    spec, origin = fit.model.spec, rows.origin
    keys = [key for key in spec.read.layout_keys if key != "quotes"]
    if not keys or not isinstance(origin, Path | bytes) or fit.record is None or fit.source is rows:
        return
    is_file = isinstance(origin, bytes) or origin.is_file()
    if not is_file or Source(rows.title, origin).sha256() == fit.record["provenance"].get("data_sha256"):
        return
    try:
        with notices.collecting() as doubts, notices.listening(None):
            table = read_table(origin, replace(spec.read, **dict.fromkeys(keys)))
        with notices.collecting(), notices.listening(None):
            is_plain = not doubts and _is_plain(fit, table)
    except InputError:
        return
    if is_plain:
        notices.note(f"{rows.title} is a plain table, so it is read without the fit's {listing(keys)} under `read`.")
        rows.use(spec, table)


def _is_plain(fit: Fit, table: Table) -> bool:
    """Whether it shows no sign of the fitted file's layout, and the fit can predict its first rows."""
    spec = fit.model.spec
    is_long = spec.stack is None or not any(map(table.has, spec.stack.columns))
    long = table if is_long or spec.stack is None else stack_table(table, spec.stack)
    names = [name for _, name, _ in fit.model.plan.uses() if long.has(name)]
    long.load(names, names)
    if spec.read.sheet and table.details["format"] == "xlsx":
        return False
    if spec.read.decimal:
        has_commas = any("," in text for name in names for text in long.column(name).names or () if text[-1].isdigit())
        if has_commas or table.separator not in (None, ","):
            return False
    first = new_rows(fit.model, part_of(long, np.arange(min(len(long), TRIED_ROWS))), clusters=False)
    return bool(first.design.n_rows and first.frame.rows[0] == 0)
