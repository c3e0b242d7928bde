"""R's write.table gives its row names no cell in the header."""

from dataclasses import replace

from gcr_cli import notices
from gcr_cli.errors import InputError, shorten
from gcr_cli.tables.readers.dialect import SPACE, Dialect, ends_in_empty_cell
from gcr_cli.tables.readers.header import Header, Row
from gcr_cli.tables.spellings import is_number


def with_row_names(header: Header, rows: list[Row], top: bytes, dialect: Dialect, declared: bool | None) -> Header:
    """The header with a cell for any row names. `rows` are the first of the file, and `top` holds their text."""
    if declared is None and _has_row_names(header, rows, top, dialect):
        notices.warn(
            "row-names",
            f"{dialect.title}: every row has one cell more than the header, so its first is taken as a row name. "
            "Set `read: {row_names: true}` or `false` to choose.",
            file=dialect.title,
        )
    elif not declared:
        return header
    return replace(header, names=["", *header.names])


def _has_row_names(header: Header, rows: list[Row], top: bytes, dialect: Dialect) -> bool:
    body = [(line, cells) for line, cells in rows if line >= header.data_line]
    names = [cells[0].strip() for _, cells in body]
    if len(set(names)) < len(names):
        return False
    texts = top.split(b"\n", body[-1][0])
    heading, lines = texts[header.line - 1], [texts[line - 1] for line, _ in body]
    grid = [cells for _, cells in body]
    if dialect.separator == SPACE and not heading.endswith(b" "):  # an empty last cell leaves only its separator
        grid = [[*cells, ""] if ends_in_empty_cell(text) else cells for cells, text in zip(grid, lines, strict=True)]
    if any(len(cells) != len(header.names) + 1 for cells in grid):
        return False
    is_quoted = heading.startswith(b'"')
    if any(cells[-1].strip() for cells in grid):
        return is_quoted or all(len(cells) > len(header.names) for _, cells in body)
    # Either the last column is empty, or each row just ends in a separator.
    if all(text.endswith(f'{dialect.separator}""'.encode()) for text in lines):
        return True
    # R quotes its row names exactly if it quotes the header. They are never empty, and hardly ever fractions.
    if any(text.startswith(b'"') != is_quoted for text in lines) or not all(names):
        return False
    has_bare_cells = lines[0].count(b'"') < 2 * len(header.names)
    if is_quoted and has_bare_cells and names == [str(number) for number in range(1, len(names) + 1)]:
        return True  # numbers that are quoted although others are not
    if all(map(is_number, names)) and not all(name.isdigit() for name in names) and not _are_repeated_rows(names):
        return False
    raise _ambiguity(header, names[0], dialect)


def _are_repeated_rows(names: list[str]) -> bool:
    """Whether they are as R names the copies of a row: 7, 7.1, 7.2."""
    return all(name.partition(".")[0].isdigit() and name.partition(".")[0] in names for name in names)


def _ambiguity(header: Header, first: str, dialect: Dialect) -> InputError:
    return InputError(
        f"{dialect.title}, row 1 (line {header.data_line}) can be read in two ways. Its first cell, "
        f"'{shorten(first)}', may be a row name as R writes one, with an empty last column; or it may be "
        f"'{shorten(header.names[0])}', with a spare separator at the end of each row.",
        "Set `read: {row_names: true}` for the first, or `read: {row_names: false}` for the second.",
    )
