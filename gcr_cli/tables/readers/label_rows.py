"""Tells the rows of labels that survey tools put below the header from rows of data."""

import re
from collections import Counter
from enum import Enum, auto

from gcr_cli.tables.column import tidy
from gcr_cli.tables.options import ReadOptions
from gcr_cli.tables.spellings import DATE_ORDERS, is_number, parse_date

MOST_LABEL_ROWS = 2
_KINDS_OF_ANSWER = {"Response", "Open-Ended Response"}  # as SurveyMonkey writes under a question


class _Verdict(Enum):
    DATA = auto()
    DOUBTFUL = auto()
    LABELS = auto()


def count_label_rows(grid: list[list[str]], options: ReadOptions) -> tuple[int, bool]:
    """How many rows below the header, which `grid` starts with, are labels; and whether the next may be too."""
    for count, cells in enumerate(grid[1 : MOST_LABEL_ROWS + 1], 1):
        if cells[0].startswith('{"ImportId"'):  # Qualtrics' ids follow the wording, though not in a workbook
            return count, False
    absent = options.missing_words | options.error_words
    for count, cells in enumerate(grid[1 : MOST_LABEL_ROWS + 1]):
        verdict = _judge(cells, grid[0], grid[MOST_LABEL_ROWS + 1 :], absent)
        if verdict is not _Verdict.LABELS:
            return count, verdict is _Verdict.DOUBTFUL
    return len(grid[1 : MOST_LABEL_ROWS + 1]), False


def _judge(row: list[str], header: list[str], body: list[list[str]], absent: set[str]) -> _Verdict:
    """Labels are words that no row of `body` has, above columns of numbers, dates or a few repeated answers."""
    words = {at: tidy(cell) for at, cell in enumerate(row[: len(header)]) if cell and tidy(cell) not in absent}
    if row == header or any(map(_is_typed, words.values())):
        return _Verdict.DATA
    n_odd, is_sure = 0, False
    for at, word in words.items():
        counts = Counter(tidy(cells[at]) for cells in body if at < len(cells))
        others = [text for text in counts if text not in absent]
        if word in counts:
            return _Verdict.DATA
        is_typed = bool(others) and all(map(_is_typed, others))
        if is_typed or (others and 3 * len(others) <= sum(counts[text] for text in others)):
            n_odd += 1
            is_sure |= _is_wording(word, others) and (is_typed or len(words) > 2)
            is_sure |= word in _KINDS_OF_ANSWER
        is_sure |= _letters(word) == _letters(header[at]) != ""  # as Response ID is under ResponseId
    if n_odd < 2:
        return _Verdict.DOUBTFUL if n_odd and is_sure else _Verdict.DATA
    return _Verdict.LABELS if is_sure else _Verdict.DOUBTFUL


def _is_typed(text: str) -> bool:
    return is_number(text) or any(parse_date(text, order) is not None for order in DATE_ORDERS)


def _is_wording(text: str, answers: list[str]) -> bool:
    return bool(re.search(r"\w ?\?$", text)) or (len(text.split()) > 3 and len(text) > 2 * max(map(len, answers)))


def _letters(text: str) -> str:
    return re.sub(r"[\W_]+", "", text.casefold())
