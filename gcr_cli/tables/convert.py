"""Arrow arrays, DataFrames and grids of text cells to columns and tables."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gcr_cli import notices
from gcr_cli.errors import InputError, counted
from gcr_cli.tables.column import Column, as_number, spell
from gcr_cli.tables.options import ReadOptions
from gcr_cli.tables.spellings import parse_number
from gcr_cli.tables.table import Table, tidy

_PER_DAY = {"s": 86400, "ms": 86400e3, "us": 86400e6, "ns": 86400e9}


def text_column(codes: Any, texts: Sequence[str], options: ReadOptions, ordered: bool = False) -> Column:
    """A column from codes into raw cell texts: trimmed, with the missing-value words removed."""
    missing, places = options.missing_words, dict[str, int]()
    recode = [-1 if text in missing else places.setdefault(text, len(places)) for text in map(tidy, texts)]
    data = np.array([*recode, -1], np.int32)[codes]
    return Column(data, list(places), kind="text" if ordered else None, ordered=ordered)


def arrow_column(array: Any, name: str, options: ReadOptions) -> Column:
    kind = array.type
    if pa.types.is_dictionary(kind):
        merged = pa.chunked_array([array]) if isinstance(array, pa.Array) else array
        merged = merged.unify_dictionaries().combine_chunks()
        values = arrow_column(merged.dictionary, name, options)
        labels = values.labels().text()
        column = text_column(_codes(merged), [label or "" for label in labels], options, ordered=True)
        numbers = [as_number(level) for level in column.names or ()]
        if None in numbers:
            return column
        return Column(column.data, column.names, np.array(numbers, float), "text", ordered=True)
    if pa.types.is_boolean(kind):
        codes = pc.fill_null(array.cast(pa.int8()), -1).to_numpy()
        return Column(codes.astype(np.int32), ["FALSE", "TRUE"], np.array([0.0, 1.0]), "number")
    if pa.types.is_date(kind):
        return arrow_column(array.cast(pa.timestamp("s")), name, options)
    if pa.types.is_timestamp(kind) or pa.types.is_duration(kind):
        if getattr(kind, "tz", None):
            array = pc.local_timestamp(array)  # so that a change of clocks leaves days whole
        days = _floats(array.cast(pa.int64())) / _PER_DAY[kind.unit]
        return Column(days, kind="date" if pa.types.is_timestamp(kind) else "number")
    exact_as_float = pa.types.is_integer(kind) and all(
        abs(end or 0) < 2**53 for end in pc.min_max(array).as_py().values()
    )
    if pa.types.is_floating(kind) or pa.types.is_null(kind) or exact_as_float:
        numbers_ = _floats(array)
        coded = [code for word in options.na or () if (code := as_number(word)) is not None]
        return Column(np.where(np.isin(numbers_, coded), np.nan, numbers_) if coded else numbers_, kind="number")
    try:
        encoded = pc.dictionary_encode(array.cast(pa.large_string()))
    except pa.ArrowException:
        raise InputError(f"Column '{name}' holds {kind} values. gcr reads numbers, text and dates.") from None
    encoded = encoded.combine_chunks() if isinstance(encoded, pa.ChunkedArray) else encoded
    return text_column(_codes(encoded), encoded.dictionary.to_pylist(), options)


def _codes(encoded: Any) -> Any:
    return pc.fill_null(encoded.indices.cast(pa.int32()), -1).to_numpy()


def _floats(array: Any) -> Any:
    return array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def cell_text(value: Any) -> str:
    """A spreadsheet cell or Python object as a text file would hold it."""
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, float):
        return spell(np.array([value]))[0]
    return str(value)


def series_column(series: pd.Series, options: ReadOptions) -> Column:
    try:
        array = pa.array(series, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        array = pa.array([cell_text(value) for value in series], pa.string())
    return arrow_column(array, str(series.name), options)


def frame_table(frame: pd.DataFrame, title: str, options: ReadOptions) -> Table:
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    if frame.empty:
        raise InputError(f"{title} has no rows.")

    def loader(positions: list[int], _: Collection[int]) -> list[Column]:
        return [series_column(frame.iloc[:, position], options) for position in positions]

    return Table(title, [tidy(str(name)) for name in frame.columns], loader, options)


def filled(cells: Sequence[str]) -> int:
    return sum(1 for cell in cells if cell and not cell.isspace())


def header_index(rows: Sequence[Sequence[str]]) -> int:
    """Where the header is: below any titles, which fill far fewer cells than the rows of data do."""
    widths = [filled(row) for row in rows[:200]]
    typical = np.median([width for width in widths[-100:] if width] or [0])
    needed = max(min(2, typical), 0.7 * typical - 1)
    for index, width in enumerate(widths[:50]):
        if width >= needed and not rows[index][0].startswith("# "):
            below = next((row for row in rows[index + 1 : index + 4] if filled(row)), ())
            wordy = not any(parse_number(cell.strip(), ".") is not None for cell in below)
            if not (wordy and filled(below) > width + 1):
                return index
    return 0


def grid_table(rows: list[list[str]], lines: list[int], title: str, options: ReadOptions) -> Table:
    """A table from the cells of a text file or sheet; `lines` numbers `rows`."""
    kept = [i for i, row in enumerate(rows) if lines[i] > (options.skip or 0) and "".join(row).strip()]
    top = 0 if options.skip is not None or not kept else header_index([rows[i] for i in kept[:200]])
    if len(kept) - top < 2:
        raise InputError(f"{title} has no rows of data below a header. Check the file, and any `read: {{skip}}`.")
    if top:
        notices.warn(
            f"{title}: took line {lines[kept[top]]} as the header, and skipped {counted(top, 'line')} of text "
            "above it. Set `read: {skip: N}` to choose."
        )
    header_line, names = lines[kept[top]], [tidy(cell) for cell in rows[kept[top]]]
    body, lines = [rows[i] for i in kept[top + 1 :]], [lines[i] for i in kept[top + 1 :]]
    one_more = all(len(row) == len(names) + 1 for row in body) and all(row[-1].strip() for row in body[:50])
    if one_more and len({row[0] for row in body}) == len(body):  # R's write.table gives its row names no header
        notices.warn(f"{title}: every row has one cell more than the header, so its first is taken as a row name.")
        names = ["", *names]
    while names and not names[-1] and not any(filled(row[len(names) - 1 :]) for row in body):
        names.pop()
    for number, row in enumerate(body):
        if len(row) < len(names) or (len(row) > len(names) and filled(row[len(names) :])):
            cut = number == len(body) - 1 and len(row) < len(names)
            remedy = (
                "The file looks truncated, or ends in a note: export it again, or remove that line."
                if cut
                else "Mend the ragged row, quote cells that hold the separator, or set `read: {separator}`."
            )
            raise InputError(
                f"{title}, row {number + 1} (line {lines[number]}) has {counted(len(row), 'cell')}, but the "
                f"header on line {header_line} has {len(names)}. {remedy}"
            )
        if row[: len(names)] == names:
            raise InputError(f"{title}, line {lines[number]} repeats the header. Remove that line.")

    def loader(positions: list[int], _: Collection[int]) -> list[Column]:
        cells = (np.array([row[position] for row in body], dtype=object) for position in positions)
        return [text_column(codes, texts, options) for codes, texts in map(pd.factorize, cells)]

    return Table(title, names, loader, options, {"header_line": header_line}, lines=np.array(lines))
