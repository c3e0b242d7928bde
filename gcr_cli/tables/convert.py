"""Arrow arrays, DataFrames and Python values to columns. What a file has typed keeps its type."""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import date, datetime, timedelta
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gcr_cli.errors import InputError
from gcr_cli.numerics.arrays import Array
from gcr_cli.tables.cdisc import real_codes
from gcr_cli.tables.column import Column, level_order, spell, tidy
from gcr_cli.tables.factors import Factor, as_factor, unmarked_order
from gcr_cli.tables.missing import ValueLabels, mark_missing, with_value_labels
from gcr_cli.tables.options import ReadOptions
from gcr_cli.tables.precision import doubles, exceeds_single
from gcr_cli.tables.spellings import MICROSECONDS_A_DAY
from gcr_cli.tables.table import ColumnError, Loader, Table

_PER_DAY = {"s": 86400, "ms": 86400e3, "us": MICROSECONDS_A_DAY}


def stored_table(
    title: str,
    names: Sequence[str],
    read_columns: Loader,
    options: ReadOptions,
    separator: str | None = None,
    value_labels: Mapping[int, ValueLabels] | None = None,
) -> Table:
    """Where every format ends: `read_columns` gives columns as stored, and `read` is applied to them here."""
    names = [tidy(name) for name in names]

    def loader(positions: list[int], as_labels: Collection[int]) -> list[Column]:
        columns = read_columns(positions, as_labels)
        for index, at in enumerate(positions):
            labels = (value_labels or {}).get(at)
            column = mark_missing(columns[index], names[at], options, separator, labels or real_codes(names[at]))
            columns[index] = with_value_labels(column, labels, names[at], options) if labels else column
        return columns

    return Table(title, names, loader, options, separator=separator)


def arrow_table(schema: Any, read_array: Callable[[str], Any], title: str, options: ReadOptions) -> Table:
    """A table of Parquet or Feather data, whose columns `read_array` gives by name. `schema` notes the factors."""

    def read_column(at: int) -> Column:
        field = schema.field(at)
        array = read_array(field.name)
        column = _field_column(array, field)
        del array
        pa.default_memory_pool().release_unused()
        return column

    return stored_table(title, schema.names, lambda positions, _: list(map(read_column, positions)), options)


def frame_table(frame: pd.DataFrame, title: str, options: ReadOptions) -> Table:
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    if frame.empty:
        raise InputError(f"{title} has no rows.")

    def read_columns(positions: list[int], _: Collection[int]) -> list[Column]:
        return [series_column(frame.iloc[:, at]) for at in positions]

    return stored_table(title, list(map(str, frame.columns)), read_columns, options)


def series_column(series: pd.Series) -> Column:
    name = str(series.name)
    if isinstance(series.dtype, pd.CategoricalDtype):
        levels = series.cat.categories
        values = series_column(pd.Series(levels.astype(str) if levels.dtype == "interval" else levels, name=name))
        factor = Factor(bool(series.cat.ordered), [_texts(values)])
        return _factor(series.cat.codes.to_numpy(), values, factor, name)
    if series.dtype == np.float64:  # a copy, since the frame's owner may change it
        return Column(series.to_numpy(copy=True), kind="number")
    if series.dtype == object:
        return cells_column(series.to_numpy(), name)
    try:
        array = pa.array(series, from_pandas=True)
    except pa.ArrowException:  # sparse and complex values
        return cells_column(series.to_numpy(object), name)
    return arrow_column(array, name)


def cells_column(cells: Sequence[Any] | Array, name: str) -> Column:
    """From Python values, as a sheet or JSON holds them. Numbers among text stay the numbers that they are."""
    if _are_of_one_type(cells):
        with suppress(pa.ArrowException, OverflowError, UnicodeError, TypeError):
            return arrow_column(pa.array(cells, from_pandas=True), name)
    values = [_plain_value(cell, name) for cell in cells]
    kinds = set(map(type, values)) - {type(None)}
    if kinds == {float} or kinds == {datetime}:
        return arrow_column(pa.array(values), name)
    codes, distinct = pd.factorize(np.array(values, object))
    numbers = np.array([value if isinstance(value, float) else np.nan for value in distinct], float)
    texts = [
        text if isinstance(value, float) else str(value) for value, text in zip(distinct, spell(numbers), strict=True)
    ]
    column = text_column(codes, texts)
    if float not in kinds:
        return column
    typed = {text: number for text, number in zip(texts, numbers, strict=True) if not np.isnan(number)}
    return replace(column, numbers=np.array([typed.get(text, np.nan) for text in column.names or ()]))


def _are_of_one_type(cells: Sequence[Any] | Array) -> bool:
    """Whether pyarrow converts them faithfully. It would cut times from dates, and move zoned times to one zone."""
    kind = pd.api.types.infer_dtype(cells)
    if kind == "date":
        return not any(issubclass(cell_type, datetime) for cell_type in set(map(type, cells)))
    if kind == "datetime":
        return not any(getattr(cell, "tzinfo", None) for cell in cells)
    return kind in ("string", "bytes", "boolean", "integer", "floating", "mixed-integer-float", "decimal", "empty")


def _plain_value(cell: Any, name: str) -> float | datetime | str | None:
    if isinstance(cell, str):
        return cell
    if isinstance(cell, list | tuple | dict | set | np.ndarray):
        raise _nested(name, type(cell).__name__)
    if pd.isna(cell):
        return None
    if isinstance(cell, bool | np.bool_):
        return "TRUE" if cell else "FALSE"
    if isinstance(cell, timedelta | np.timedelta64):
        return pd.Timedelta(cell) / timedelta(days=1)
    if isinstance(cell, int | np.integer | Decimal) and not -(2**53) < cell < 2**53:  # an id that no float can hold
        return str(cell)
    if isinstance(cell, int | float | np.integer | np.floating | Decimal):
        return float(str(cell))  # for single precision, the decimal that was typed
    if isinstance(cell, datetime):
        return datetime.combine(cell.date(), cell.time())  # the time on the clock, whatever its zone
    if isinstance(cell, date):
        return datetime(cell.year, cell.month, cell.day)
    return str(cell)


def text_column(codes: Array, texts: Sequence[str]) -> Column:
    """A column from codes into cells' texts, which are trimmed."""
    places: dict[str, int] = {}
    recode = [places.setdefault(text, len(places)) for text in map(tidy, texts)]
    return Column(np.array([*recode, -1], np.int32)[codes], list(places))


def arrow_column(array: Any, name: str) -> Column:
    """A dictionary is a factor here only if its type is ordered; otherwise it is just a way to store values."""
    array = pa.chunked_array([array]) if isinstance(array, pa.Array) else array
    kind = array.type
    if isinstance(kind, pa.BaseExtensionType):
        return arrow_column(pa.chunked_array([chunk.storage for chunk in array.chunks], kind.storage_type), name)
    if pa.types.is_dictionary(kind):
        codes, values = _dictionary_parts(array, name)
        return (
            _factor(codes, values, Factor(True, stored_orders(array, name)), name)
            if kind.ordered
            else _decoded(codes, values)
        )
    if pa.types.is_nested(kind):
        raise _nested(name, str(kind))
    if pa.types.is_boolean(kind):
        codes = pc.fill_null(array.cast(pa.int8()), -1).to_numpy()
        return Column(codes.astype(np.int32), ["FALSE", "TRUE"], np.array([0.0, 1.0]), "number")
    if pa.types.is_date(kind) or pa.types.is_timestamp(kind):
        return Column(_days(_on_the_clock(array, name)), kind="date")
    if pa.types.is_duration(kind):
        return Column(_days(array), kind="number")
    if pa.types.is_integer(kind) or pa.types.is_decimal(kind) or pa.types.is_floating(kind) or pa.types.is_null(kind):
        return _number_column(array)
    return _label_column(array, name)


def _number_column(array: Any) -> Column:
    numbers = doubles(array)
    is_whole = pa.types.is_integer(array.type) or (pa.types.is_decimal(array.type) and array.type.scale == 0)
    if not is_whole or not (np.abs(numbers) >= 2**53).any():
        return Column(numbers, kind="number", is_rounded=pa.types.is_float32(array.type) and exceeds_single(numbers))
    ids = pc.unique(array).drop_null().sort()  # a float would merge some of them
    codes = pc.fill_null(pc.index_in(array, ids), -1).to_numpy()
    return Column(codes, ids.cast(pa.string()).to_pylist(), doubles(ids), "number")


def _label_column(array: Any, name: str) -> Column:
    try:
        codes, values = _codes_and_values(pc.dictionary_encode(without_views(array)))
    except pa.ArrowException:
        raise ColumnError(f"Column '{name}' holds {array.type} values.", "gcr reads numbers, text and dates.") from None
    texts = values.to_pylist()
    if array.type == pa.binary(16):
        from uuid import UUID

        texts = [str(UUID(bytes=value)) for value in texts]
    elif not (pa.types.is_string(values.type) or pa.types.is_large_string(values.type)):
        texts = [value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value) for value in texts]
    return text_column(codes, texts)


def without_views(array: Any) -> Any:
    """polars stores text as views, which few of pyarrow's functions take."""
    plain = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}.get(array.type)
    return array if plain is None else array.cast(plain)


def _on_the_clock(array: Any, name: str) -> Any:
    """Times as the clock of their zone shows them, so that a change of clocks leaves days whole."""
    if pa.types.is_date(array.type):
        return array.cast(pa.timestamp("ms"))
    try:
        return pc.local_timestamp(array) if array.type.tz else array
    except pa.ArrowInvalid:
        raise ColumnError(f"Column '{name}' has the unknown time zone '{array.type.tz}'.", "Remove the zone.") from None


def _days(array: Any) -> Array:
    ticks, unit = array.cast(pa.int64()), array.type.unit
    if unit == "ns":  # too many for a float to hold exactly
        ticks, unit = pc.divide(ticks, 1000), "us"
    return doubles(ticks) / _PER_DAY[unit]


def _nested(name: str, kind: str) -> InputError:
    return ColumnError(f"Column '{name}' holds {kind} values.", "gcr needs one number, text or date in each cell.")


def _codes_and_values(encoded: Any) -> tuple[Array, Any]:
    """Of a chunked array whose chunks share one dictionary."""
    indices = pa.chunked_array([chunk.indices for chunk in encoded.chunks], encoded.type.index_type)
    values = encoded.chunk(0).dictionary if encoded.num_chunks else pa.array([], encoded.type.value_type)
    return pc.fill_null(indices.cast(pa.int32()), -1).to_numpy(), values


def _dictionary_parts(array: Any, name: str) -> tuple[Array, Column]:
    """The codes, and the values that they index."""
    chunks = [
        pa.DictionaryArray.from_arrays(chunk.indices.cast(pa.int32()), without_views(chunk.dictionary))
        for chunk in array.chunks
    ]
    codes, values = _codes_and_values(pa.chunked_array(chunks).unify_dictionaries() if chunks else array)
    return codes, arrow_column(values, name)


def _decoded(codes: Array, values: Column) -> Column:
    return replace(values, data=np.append(values.data, np.nan if values.names is None else -1)[codes])


def stored_orders(array: Any, name: str) -> list[list[str]]:
    """The levels in each dictionary of a chunked array, without those that repeat the one before."""
    dictionaries = [chunk.dictionary for chunk in array.chunks]
    distinct = [own for at, own in enumerate(dictionaries) if not at or not own.equals(dictionaries[at - 1])]
    return [_texts(arrow_column(dictionary, name)) for dictionary in distinct]


def _texts(values: Column) -> list[str]:
    return [label or "" for label in values.labels().text()]


def _factor(codes: Array, values: Column, factor: Factor, name: str) -> Column:
    return as_factor(text_column(codes, _texts(values)), factor, name)


def _field_column(array: Any, field: Any) -> Column:
    factor, name = Factor.of_field(field), field.name
    if not pa.types.is_dictionary(array.type):
        column = arrow_column(array, name)
        return as_factor(column, factor, name) if factor else column
    codes, values = _dictionary_parts(array, name)
    if factor:
        return _factor(codes, values, factor if factor.orders else replace(factor, orders=[_texts(values)]), name)
    column, stored = _decoded(codes, values), values.names or []
    # polars, whose codes are unsigned, means an order only by an Enum.
    if not pa.types.is_dictionary(field.type) or pa.types.is_unsigned_integer(field.type.index_type):
        return column
    is_sorted = level_order(stored) == list(range(len(stored)))
    return column if is_sorted else replace(column, doubt=unmarked_order(name, stored, "sorted"))
