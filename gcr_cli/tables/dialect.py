"""Works out a text file's encoding and separator."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator

from gcr_cli import notices
from gcr_cli.errors import InputError

SPACE = " "
SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "pipe": "|", "space": SPACE}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', re.IGNORECASE)


def decode(raw: bytes, title: str, encoding: str | None, remedy: str) -> tuple[str, str]:
    """The text and its encoding. Only a code page is a guess, and that comes with a warning."""
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if marked is None and raw[:400].count(0) > len(raw[:400]) / 4:
        marked = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
    chosen = encoding or marked
    try:
        return raw.decode(chosen or "utf-8").removeprefix("\ufeff"), chosen or "utf-8"
    except UnicodeError as error:
        line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
        if chosen is None and not re.search(rb"[\x00\x81\x8d\x8f\x90\x9d]|\xc3[\xa0-\xbf]", raw):
            notices.warn(
                f"{title} is not UTF-8 (see line {line}), so it was read as Windows-1252. If names or "
                f"levels look wrong, {remedy}."
            )
            return raw.decode("cp1252"), "cp1252"
        raise InputError(f"{title}, line {line} is not {chosen or 'UTF-8'} text: {remedy}.") from None


def declared_separator(text: str) -> tuple[str | None, str]:
    """The separator that Excel's `sep=` line names, and the text with that line blanked."""
    found = _SEPARATOR_LINE.match(text)
    return (found[1], text[found.end() :]) if found else (None, text)


def split(text: str, separator: str, strict: bool = True) -> Iterator[tuple[int, list[str]]]:
    """Each record's first line and its cells. A csv.Error carries the line as its last argument."""
    lines: Iterator[str] = io.StringIO(text, newline=None)
    if separator == SPACE:
        lines = (line.replace("\t", SPACE).strip() for line in lines)
    elif '" ' in text:  # padding after a closing quote, which the csv module takes for an error
        padding = re.compile(rf'(?<=[^"{re.escape(separator)}]") +(?={re.escape(separator)}|$)')
        lines = (padding.sub("", line) for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    line = 1
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise csv.Error(*error.args, line) from None


def find_separator(text: str, skip: int) -> str:
    """The separator that cuts the most lines, header included, into the same number of cells."""
    best, best_score = ",", 0.0
    # Ties go to the rarer separators: commas and spaces also turn up inside numbers and text.
    for separator, handicap in (("\t", 1.0), (";", 1.0), ("|", 1.0), (",", 1.0), (SPACE, 0.6)):
        try:
            records = split(text[:100_000], separator, strict=False)
            widths = [len(cells) for line, cells in records if line > skip and cells][:200]
        except csv.Error:
            continue
        if widths:
            width, lines = Counter(widths).most_common(1)[0]
            score = handicap * (lines / len(widths) + 0.001 * min(width, 3)) * (width > 1)
            if score > best_score:
                best, best_score = separator, score
    return best
