"""Applies `na` and `not_na` to a column of any format: by word, by value, and to value labels."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from gcr_cli import notices
from gcr_cli.errors import listing
from gcr_cli.numerics.arrays import Array
from gcr_cli.tables.column import Column, as_number, level_order, tidy
from gcr_cli.tables.options import ReadOptions
from gcr_cli.tables.spellings import DATE_ORDERS, decimal_marks, parse_dates, parse_numbers

ValueLabels = Mapping[float | str, str]
_IMPUTATION_NAMES = (".imp", "_mi_m", "_mj", "_imputation_", "_imputat", "imputation_")  # of mice, Stata, SAS and SPSS


def numbers_imputations(name: str) -> bool:
    """Whether an imputation program gives this name to the column that numbers its data sets."""
    return name.casefold() in _IMPUTATION_NAMES


def mark_missing(
    column: Column, name: str, options: ReadOptions, separator: str | None = None, labelled: Collection[object] = ()
) -> Column:
    """A code that is `labelled`, as NA may be for North America, is missing only if `na` lists it."""
    if column.names is None:
        codes = _date_codes(options) if column.kind == "date" else _number_codes(options)
        return replace(column, data=np.where(np.isin(column.data, codes), np.nan, column.data)) if codes else column
    real = {tidy(code) for code in labelled if isinstance(code, str)} - {"", ".", *(options.na or ())}
    words = (options.missing_words | options.error_words) - real
    missing = np.array([text in words for text in column.names], bool)
    if errors := sorted(options.error_words.intersection(column.names[at] for at in np.flatnonzero(missing))):
        notices.warn(
            "error-cells",
            f"Column '{name}' has cells with a spreadsheet's error ({listing(errors)}), which count as missing. "
            "Correct them, or list them under `read: {na: [...]}` if they do mean missing.",
            column=name,
            values=errors,
        )
    if codes := _number_codes(options):
        missing |= np.isin(_numbers(column, options, separator), codes)
    if codes := _date_codes(options):
        readings = [parse_dates(column.names, order) for order in _date_orders(options)]
        missing |= np.isin(np.fmin.reduce(readings), codes) & np.isin(np.fmax.reduce(readings), codes)
    if missing.any():
        column = column.keep_names(np.flatnonzero(~missing))
    if column.kind == "text" and column.numbers is not None and np.isnan(column.numbers).any():
        return replace(column, numbers=None)  # a factor has numbers only if every level left is one
    return column


def with_value_labels(column: Column, labels: ValueLabels, name: str, options: ReadOptions) -> Column:
    """A variable whose values, other than missing ones, all have labels is a factor in the order of its codes."""
    labels = {tidy(code) if isinstance(code, str) else code: tidy(str(label)) for code, label in labels.items()}
    words = options.missing_words - {""}  # a code with an empty label just has none
    absent = [code for code, label in labels.items() if label in words]
    if column.names is None:
        numeric = [code for code in absent if not isinstance(code, str)]
        column = replace(column, data=np.where(np.isin(column.data, numeric), np.nan, column.data))
        numbers = np.unique(column.data[~column.missing()])
        codes = numbers.tolist()
    else:
        kept = [at for at, text in enumerate(column.names) if text not in absent]
        column = column.keep_names(np.array(kept, int)[level_order([column.names[at] for at in kept])])
        codes = column.names or []
        numbers = np.array([as_number(code) for code in codes], float)
    names, are_numbers = [labels[code] for code in codes if labels.get(code)], not np.isnan(numbers).any()
    if not names or column.kind == "date":
        return column
    if len(set(names)) == len(codes):  # the alphabet picks a reference, but ranks nothing
        return Column(column.labels().codes, names, numbers if are_numbers else None, "text", True, not are_numbers)
    if not are_numbers:
        return column
    if numbers_imputations(name):  # SPSS labels only 0, as the original data
        return column
    notices.warn(
        "labelled-codes",
        f"Only some values of '{name}' have labels of their own ({listing(names)}), so it is read as numbers. "
        "If those labels mean missing, list them or their codes under `read: {na: [...]}`.",
        column=name,
    )
    return column


def _number_codes(options: ReadOptions) -> list[float]:
    if not options.na:
        return []
    # Codes of 16 digits or more are ids, which match only as written.
    words = [word for word in options.na if word in options.missing_words and len(word) < 16]
    with_point, with_comma = parse_numbers(words, "."), parse_numbers(words, ",")
    first, second = (with_comma, with_point) if options.decimal == "," else (with_point, with_comma)
    codes = np.where(np.isnan(first), second, first)
    return codes[~np.isnan(codes)].tolist()


def _date_codes(options: ReadOptions) -> list[float]:
    if not options.na:
        return []
    readings = [parse_dates(options.na, order) for order in _date_orders(options)]
    earliest, latest = np.fmin.reduce(readings), np.fmax.reduce(readings)
    return earliest[earliest == latest].tolist()


def _date_orders(options: ReadOptions) -> tuple[str, ...]:
    return (options.dates,) if options.dates else DATE_ORDERS


def _numbers(column: Column, options: ReadOptions, separator: str | None) -> Array:
    """The number that each name spells; NaN also where it can be read in two ways, which `typing.settle` refuses."""
    assert column.names is not None
    marks = [options.decimal] if options.decimal else decimal_marks(column.names, separator)
    readings = [parse_numbers(column.names, mark) for mark in marks]
    least, most = np.fmin.reduce(readings), np.fmax.reduce(readings)
    parsed = np.where(least == most, least, np.nan)
    if column.numbers is None or column.names[:1] == ["FALSE"]:
        return parsed
    return np.where(np.isnan(column.numbers), parsed, column.numbers)
