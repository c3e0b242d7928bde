"""Stata, SPSS and SAS files."""

import codecs
import errno
import re
import tempfile
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from gcr_cli import notices
from gcr_cli.errors import InputError
from gcr_cli.numerics.arrays import Array
from gcr_cli.tables.column import Column
from gcr_cli.tables.convert import arrow_column, series_column, stored_table
from gcr_cli.tables.encoding import ENCODING_REMEDY
from gcr_cli.tables.options import ReadOptions
from gcr_cli.tables.precision import exceeds_single, from_single
from gcr_cli.tables.source import Source, unreadable
from gcr_cli.tables.spellings import MICROSECONDS_A_DAY
from gcr_cli.tables.table import Table

_PROGRAMS = {"dta": "Stata", "sav": "SPSS", "por": "SPSS", "sas7bdat": "SAS", "xpt": "SAS"}
_EPOCHS = {"Stata": "1960-01-01", "SPSS": "1582-10-14", "SAS": "1960-01-01"}
# These programs store a date as a number, and only its display format says so. Each comes with its units in a day.
# Stata's weeks, months, quarters and years stay the evenly spaced numbers that they are.
_DATE_FORMATS = {
    "Stata": {r"%-?t?d.*": 1, r"%-?t[cC].*": 86_400_000},
    "SPSS": {r"([AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR)[\d.]*": 86_400},
    "SAS": {
        r"(DATETIME|DATEAMPM|MDYAMPM|DTDATE|NLDATM\w*|(E|B|IS)8601D[NTXZ])[\d.]*": 86_400,
        r"(DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQ)[BCDNPS]?|(WEEK|WORD)DAT[EX]|MONYY|YYMON|JULIAN|NLDATE\w*"
        r"|(E|B|IS)8601DA)[\d.]*": 1,
    },
}
_CLOCK_FORMAT = re.compile(r"(TIME|TIMEAMPM|HHMM|TOD|(E|B|IS)8601TM)[\d.]*")
_ICONV_NAMES = {"utf-8-sig": "utf-8", "mac-roman": "macintosh", "ascii": "us-ascii"}


def read_statistical(source: Source, options: ReadOptions, ending: str) -> Table:
    with _as_file(source) as origin:
        if ending == "xpt":
            _check_transport(origin.read_bytes(), source.title)
        frame, meta = _read(origin, source.title, ending, options.encoding)
        if ending == "xpt":
            _check_last_row(origin.read_bytes(), len(frame) * sum(meta.variable_storage_width.values()), source.title)
    if frame.empty:
        raise InputError(f"{source.title} has no rows.")
    names = list(frame.columns)

    def read_column(name: str) -> Column:
        column = series_column(frame[name])
        if column.names is not None:
            return column
        numbers, is_single = column.data, meta.readstat_variable_types.get(name) == "float"
        if is_single:
            numbers = from_single(numbers.astype(np.float32))
        elif ending == "por":  # its digits are in base 30, and decoding them leaves noise in the last bits
            numbers = np.array([float(f"{number:.15g}") for number in numbers.tolist()])
        column = _as_displayed(numbers, name, meta.original_variable_types.get(name) or "", _PROGRAMS[ending])
        return replace(column, is_rounded=is_single and exceeds_single(numbers))

    def read_columns(positions: list[int], _: Collection[int]) -> list[Column]:
        return [read_column(names[at]) for at in positions]

    labels = {names.index(name): by_code for name, by_code in meta.variable_value_labels.items() if name in names}
    return stored_table(source.title, names, read_columns, options, value_labels=labels)


@contextmanager
def _as_file(source: Source) -> Iterator[Path]:
    """pyreadstat needs a path, so compressed or piped data go to a temporary copy."""
    origin = source.unpacked()
    if isinstance(origin, Path):
        yield origin
        return
    with ExitStack() as stack:
        folder = None
        try:
            folder = tempfile.gettempdir()
            copy = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=folder)), "data")
            copy.write_bytes(origin)
        except OSError as error:
            is_full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
            remedy = "Set TMPDIR to a folder with room, or name the unpacked file."
            if error.errno == errno.EFBIG:  # mostly a limit on the process, which holds in any folder
                remedy = f"Raise any limit on a file's size (ulimit -f). {remedy}"
            raise InputError(
                f"{'There is no room for' if is_full else 'Cannot make'} a temporary copy of {source.title} "
                f"({len(origin):,} bytes){f' in {folder}' if folder else ''}: {error.strerror}.",
                remedy,
            ) from None
        yield copy


def _read(path: Path, title: str, ending: str, encoding: str | None) -> tuple[Any, Any]:
    import pyreadstat

    reader = getattr(pyreadstat, "read_xport" if ending == "xpt" else f"read_{ending}")
    settings = {"encoding": _iconv_name(encoding)} if encoding and ending != "por" else {}
    try:
        return reader(str(path), disable_datetime_conversion=True, **settings)
    except MemoryError:
        raise
    except Exception as error:  # older versions of pyreadstat do not export all their errors
        if not isinstance(error, UnicodeError) and not re.search("encoding|character set", str(error)):
            raise unreadable(title, f"{_PROGRAMS[ending]} data", error) from None
    if encoding or ending == "por":
        raise InputError(f"{title} cannot be read as {encoding or 'UTF-8'} text.", ENCODING_REMEDY)
    notices.warn(
        "guessed-encoding",
        f"{title} was read as Windows-1252. If names or levels look wrong, "
        f"{ENCODING_REMEDY[0].lower()}{ENCODING_REMEDY[1:]}",
        file=title,
    )
    return _read(path, title, ending, "cp1252")


def _iconv_name(encoding: str) -> str:
    """pyreadstat knows an encoding by fewer names than Python does."""
    name = codecs.lookup(encoding).name
    return _ICONV_NAMES.get(name, name).replace("iso8859", "iso-8859").replace("euc_", "euc-").upper()


def _check_transport(content: bytes, title: str) -> None:
    """Refuse a SAS transport file that is truncated or holds several data sets. pyreadstat notices neither."""
    if len(content) % 80:
        raise InputError(f"{title} is truncated: a SAS transport file has whole records of 80 bytes.", "Copy it again.")
    if content.count(b"HEADER RECORD*******MEMB") > 1:
        raise InputError(f"{title} holds several SAS data sets.", "Export the one to fit to a file of its own.")


def _check_last_row(content: bytes, row_bytes: int, title: str) -> None:
    """Refuse a transport file in which more than blanks follow the last whole row."""
    first_row = content.find(b"HEADER RECORD*******OBS") + 80
    if content[first_row + row_bytes :].strip(b" \0"):
        raise InputError(f"{title} is truncated: it stops in the middle of a row.", "Copy it again.")


def _as_displayed(numbers: Array, name: str, display: str, program: str) -> Column:
    for pattern, per_day in _DATE_FORMATS[program].items():
        if re.fullmatch(pattern, display, re.IGNORECASE):
            epoch = np.datetime64(_EPOCHS[program]).astype(int)
            microseconds = np.round((numbers + epoch * per_day) * (MICROSECONDS_A_DAY / per_day))
            return Column(microseconds / MICROSECONDS_A_DAY, kind="date")
    if _CLOCK_FORMAT.fullmatch(display.upper()) and not ((numbers < 0) | (numbers >= 86_400)).any():
        microseconds = pa.array(np.round(numbers * 1e6), from_pandas=True).cast(pa.int64())
        return arrow_column(microseconds.cast(pa.time64("us")), name)
    return Column(numbers, kind="number")
