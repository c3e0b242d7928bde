"""How a text file separates and quotes its cells: the one grammar of a row."""

from __future__ import annotations

import functools
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from gcr_cli import limits, notices
from gcr_cli.errors import InputError
from gcr_cli.tables.options import ReadOptions
from gcr_cli.tables.readers.header import TOP_ROWS, Row
from gcr_cli.tables.spellings import is_number

SPACE = " "
SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "pipe": "|", "space": SPACE}
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[,;\t]*(?=\n)', re.IGNORECASE)
_DOUBLED = r'(?>(?:[^"]++|"")*)'  # a quoted cell's inside, as in RFC 4180
_ESCAPED = r'(?>(?:[^"\\]++|\\"?+)*)'  # and as R's write.table has it
_ESCAPED_OR_ENDING = r'(?:[^"\n]|(?<=\\)")*'  # it leaves a backslash alone, even the last character of a cell


class UnfinishedRowError(Exception):
    """A quoted cell may go on past the text at hand."""


class ShortRowError(InputError):
    """A row lacks cells or a closing quote, as the last row of a truncated file does."""

    def __init__(self, problem: str, remedy: str = "", line: int = 0) -> None:
        super().__init__(problem, remedy)
        self.line = line


@dataclass(frozen=True)
class Dialect:
    title: str
    separator: str
    quotes: str | None  # as in `ReadOptions`
    width: int | None = None  # cells in a row. Until it is known, nothing is refused

    def split_row(self, text: bytes, start: int, line: int, is_last: bool = True) -> tuple[list[str], int]:
        """The cells of the row at `start`, and where the next row starts. `is_last`: no more text follows."""
        end = text.index(b"\n", start) + 1
        if self.quotes == "none" or text.find(b'"', start, end) < 0:
            plain = text[start : end - 1].decode()
            return re.findall("[^ \t]+", plain) if self.separator == SPACE else plain.split(self.separator), end
        cells, stop, stray = self._scan(text, start, len(text), _DOUBLED)
        if stray and not is_last and len(text) - start < limits.LINE_BYTES and self._runs_out(text, stop):
            raise UnfinishedRowError
        if (stray or len(cells) != self.width) and (escaped := self._split_escaped(text, start, end)):
            return escaped
        unclosed = [cell for cell in stray if cell.count('"') % 2]
        if unclosed:
            self._accept_open_quote(unclosed[0], line, "does not end.", "Close the quote.")
        elif stop > end and self._swallows_rows(text[start:stop]):
            cells, stop, stray = self._scan(text, start, end, _DOUBLED)
            remedy = "Close the quote; if it is one cell, set `quotes: double`."
            self._accept_open_quote("".join(stray[-1:]), line, "would swallow the rows below it.", remedy)
        return cells, stop

    def split_top(self, text: bytes, skip: int) -> Iterator[Row]:
        start, line = 0, 1
        while start < len(text):
            end = text.index(b"\n", start) + 1
            if line > skip:
                cells, end = self.split_row(text, start, line)
                yield line, cells
            start, line = end, line + text.count(b"\n", start, end)

    def _split_escaped(self, text: bytes, start: int, end: int) -> tuple[list[str], int] | None:
        """The row with a backslash before each inner quote, if it is a proper row when read so."""
        for inside in (_ESCAPED, _ESCAPED_OR_ENDING):
            cells, stop, stray = self._scan(text, start, len(text), inside)
            is_row = not stray and text.find(b'\\"', start, stop) >= 0 and len(cells) == (self.width or len(cells))
            if is_row and not (stop > end and self._swallows_rows(text[start:stop])):
                return cells, stop
        return None

    def _scan(self, text: bytes, start: int, stop: int, inside: str) -> tuple[list[str], int, list[str]]:
        """A row's cells, its end, and the cells that start with a quote but are not quoted."""
        pattern, cells, stray = _cell_pattern(self.separator, inside), [], []
        while True:
            found = pattern.match(text, start, stop)
            assert found  # the text ends in a line feed
            quoted, plain, ending = found.groups()
            if quoted is not None:
                cells.append(quoted.replace(b'""' if inside == _DOUBLED else b'\\"', b'"').decode())
            else:
                cells.append(plain.decode())
                if plain.startswith(b'"'):
                    stray.append(cells[-1])
            start = found.end()
            if ending.endswith(b"\n"):
                return cells, start, stray

    def _runs_out(self, text: bytes, start: int) -> bool:
        """Whether a quoted cell that is open at `start` is still open at the end of the text."""
        return any(re.compile(inside.encode()).fullmatch(text, start) for inside in (_DOUBLED, _ESCAPED))

    def _swallows_rows(self, text: bytes) -> bool:
        """Whether the lines of one supposed row are rows themselves, with numbers where the first has them."""
        if self.quotes == "double":
            return False
        lines = (line + b"\n" for line in text.split(b"\n") if line.strip())
        first, *others = (self._scan(line, 0, len(line), _DOUBLED)[0] for line in itertools.islice(lines, TOP_ROWS))
        numeric = [at for at, cell in enumerate(first) if is_number(cell.strip())]
        if len(first) < 2 or len(first) != (self.width or len(first)) or not (numeric or self.width):
            return False

        def is_row(cells: list[str]) -> bool:
            if len(cells) != len(first):
                return False
            return not numeric or any(is_number(cells[at].strip()) for at in numeric)

        return 2 * sum(map(is_row, others)) > len(others)

    def _accept_open_quote(self, cell: str, line: int, problem: str, remedy: str) -> None:
        """Take it as plain text where that is usual: as a ditto mark, or between tabs."""
        if self.width is None:
            return
        if self.quotes == "double" or not (self.separator == "\t" or cell.strip() == '"'):
            raise ShortRowError(
                f"{self.title}, line {line}: a quoted cell {problem}",
                f"{remedy} If quotes in this file are plain text, set `read: {{quotes: none}}`.",
                line,
            )
        notices.warn(
            "guessed-quotes",
            f"{self.title} has quotes that do not enclose a cell, such as ditto marks; they were read as plain "
            "text. Set `read: {quotes: none}` or `read: {quotes: double}` to choose.",
            file=self.title,
        )


def ends_in_empty_cell(line: bytes) -> bool:
    """Whether a line whose cells are one space apart ends in one more, as R writes an empty last cell."""
    return line.endswith(b" ") and b"  " not in re.sub(rb'"[^"]*"', b"q", line)


@functools.cache
def _cell_pattern(separator: str, inside: str) -> re.Pattern[bytes]:
    """Matches one cell; its groups are the quoted text, the plain text, and what ends the cell."""
    if separator == SPACE:
        return re.compile(rf'[ \t]*+(?:"({inside})"|([^ \t\n]*+))([ \t]*\n|[ \t]+)'.encode())
    mark, padding = re.escape(separator), " *+" if separator == "\t" else "[ \t]*+"
    plain = rf"[^{mark}\n]*+" if separator.isascii() else ".*?"
    return re.compile(rf'{padding}(?:"({inside})"{padding}|({plain}))({mark}|\n)'.encode())


def find_dialect(top: bytes, title: str, options: ReadOptions) -> tuple[Dialect, list[Row]]:
    """The dialect of a file that starts with `top`, and its first rows."""
    declared = _SEPARATOR_LINE.match(top[:1000].decode(errors="ignore"))
    skip = max(options.skip or 0, 1 if declared else 0)
    separator = options.separator or (declared and declared[1]) or _find_separator(top, skip, options.quotes)
    dialect = Dialect(title, separator, options.quotes)
    rows = (row for row in dialect.split_top(top, skip) if "".join(row[1]).strip())
    return dialect, list(itertools.islice(rows, TOP_ROWS + (options.skip_below or 0)))


def _find_separator(top: bytes, skip: int, quotes: str | None) -> str:
    """The separator that cuts the most lines, header included, into the same number of cells."""
    best, best_score = ",", 0.0
    # Ties go to the rarer separators: commas and spaces also turn up inside numbers and text.
    for separator, handicap in (("\t", 1.0), (";", 1.0), ("|", 1.0), (",", 1.0), (SPACE, 0.6)):
        if handicap < best_score - 0.01 or (separator != SPACE and separator.encode() not in top):
            continue
        rows = (cells for _, cells in Dialect("", separator, quotes).split_top(top, skip) if "".join(cells).strip())
        if widths := [len(cells) for cells in itertools.islice(rows, TOP_ROWS)]:
            width, lines = Counter(widths).most_common(1)[0]
            score = handicap * (lines / len(widths) + 0.001 * min(width, 3)) * (width > 1)
            if score > best_score:
                best, best_score = separator, score
    return best
