"""How gcr keeps text in a CSV file from taking effect in a spreadsheet or a terminal, and how it reads that back."""

import re
from collections.abc import Sequence

_SIGNS = ("=", "+", "-", "@")
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
_ESCAPE = re.compile(r"\\(?:[\\tnr]|x[0-9a-f]{2}|u20[26][0-9a-e])")
_PLAIN_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?")


def visible(text: str) -> str:
    """Text with control characters spelt out, so that no escape code takes effect."""
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)


def spreadsheet_safe(text: str) -> str:
    """Text with an apostrophe in front if a spreadsheet would run it as a formula, or if it has control characters.

    Behind the apostrophe those are spelt out, and a backslash is doubled. Text that only looks so gets one too.
    """
    if _is_formula(text) or _CONTROL.search(text) or as_meant(text) != text:
        return "'" + visible(text.replace("\\", "\\\\"))
    return text


def as_meant(cell: str) -> str:
    """The text that `spreadsheet_safe` would write as this cell. Any other apostrophe stays, as in 't Hooft."""
    if not cell.startswith("'"):
        return cell
    text = _ESCAPE.sub(lambda found: found[0].encode().decode("unicode_escape"), cell[1:])
    has_sign = text.lstrip("'").lstrip().startswith(_SIGNS)  # other programs mark negative numbers too
    looks_escaped = text.startswith("'") and _ESCAPE.search(text)
    return text if has_sign or looks_escaped or _CONTROL.search(text) else cell


def all_as_meant(cells: Sequence[str]) -> Sequence[str]:
    """The names in a header or the levels of a column, unless their apostrophes are quotes."""
    if "'" not in "".join(cells) or all(cell.startswith("'") and cell.endswith("'") for cell in cells if cell):
        return cells
    return list(map(as_meant, cells))


def _is_formula(text: str) -> bool:
    return text.lstrip().startswith(_SIGNS) and not _PLAIN_NUMBER.fullmatch(text)
