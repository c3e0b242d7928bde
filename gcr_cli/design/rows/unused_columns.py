"""Reads columns that no model uses, for the checks that look for a cause in them."""

from collections import Counter
from collections.abc import Iterable
from contextlib import suppress

from gcr_cli import notices
from gcr_cli.errors import InputError
from gcr_cli.numerics.arrays import Array
from gcr_cli.tables.column import Column
from gcr_cli.tables.table import Table

MOST_COLUMNS = 200  # that are searched


def unique_names(table: Table) -> list[str]:
    """The names that just one column has."""
    counts = Counter(table.names)
    return [name for name in table.names if name and counts[name] == 1]


def names_in_file(table: Table, names: Iterable[str]) -> set[str]:
    """The file's own spellings of those of these names that it has."""
    with notices.listening(None):
        return {table.names[table.position(name)] for name in names if table.has(name)}


def readable_columns(table: Table, names: list[str], rows: Array | slice) -> dict[str, Column]:
    """These rows of each column that can be read. A fault in a column that the model does not use is no matter."""
    found: dict[str, Column] = {}
    if table.loader is None:
        return found
    with notices.collecting(), suppress(InputError):
        table.load(names, names)
    for name in names:
        with notices.collecting(), suppress(InputError):
            found[name] = table.column(name).take(rows)
    return found
