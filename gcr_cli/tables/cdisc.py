"""What the names of columns mean in CDISC's data sets for clinical trials, ADaM and SDTM."""

import re
from collections.abc import Iterable

from gcr_cli.tables.table import Table

_VISIT_NUMBERS = {"AVISIT": "AVISITN", "VISIT": "VISITNUM", "ATPT": "ATPTN", "APERIODC": "APERIOD", "APHASE": "APHASEN"}
_PARAMETER = re.compile(r"PARAM(CD|N)?|[A-Z]{2}TEST(CD)?")
_FLAG = re.compile(r"[A-Z][A-Z0-9]{1,5}F[LN]")
_ANALYSIS_FLAG = re.compile(r"ANL[0-9]{2}FL")
_DERIVATIONS = ("DTYPE", "PARAMTYP")
_DERIVATION_TYPES = ("LOCF", "WOCF", "BOCF", "AVERAGE", "MINIMUM", "MAXIMUM", "PHANTOM", "MI", "DERIVED")
_QUALIFIERS = ("BASETYPE", "ATPT", "APERIOD")
_HALLMARKS = {"USUBJID", "PARAMCD", "AVISIT", "AVISITN"}


def is_cdisc(table: Table) -> bool:
    """In other data the same names may mean anything: `dtype` may be a type of diabetes."""
    return any(name.upper() in _HALLMARKS for name in table.names)


def visit_number_column(table: Table, name: str) -> str | None:
    """The column whose numbers order the visits that this one names, as AVISITN does for AVISIT."""
    return _named(table, _VISIT_NUMBERS.get(name.upper()))


def names_visits(table: Table, name: str) -> bool:
    return name.upper() in _VISIT_NUMBERS and is_cdisc(table)


def parameter_columns(table: Table) -> list[str]:
    """The columns that say which outcome a row holds, with the short code first."""
    is_cdisc_table = is_cdisc(table)
    found = [name for name in table.names if is_cdisc_table and _PARAMETER.fullmatch(name.upper())]
    codes = [name for name in found if name.upper().endswith("CD")]
    if not codes and not _named(table, "AVAL"):  # PRETEST is no such column
        return []
    kin = [name for name in found if name.upper().startswith(("PARAM", *(code.upper()[:6] for code in codes)))]
    return sorted(kin, key=lambda name: (name not in codes, not name.upper().startswith("PARAM")))


def real_codes(name: str) -> tuple[str, ...]:
    """The usual words for a missing value that are values in this column: NA is the code of sodium."""
    return ("NA",) if _PARAMETER.fullmatch(name.upper()) and name.upper().endswith("CD") else ()


def derivation_column(table: Table) -> str | None:
    """The column that is blank in observed rows, and says how the others were derived."""
    return _named(table, "DTYPE")


def analysis_flags(table: Table) -> list[str]:
    """The columns that mark with Y the one row of each visit that is to be analysed."""
    return sorted(name for name in table.names if _ANALYSIS_FLAG.fullmatch(name.upper()))


def record_qualifiers(table: Table) -> list[str]:
    """The columns under which one parameter may have several records at a visit."""
    return [name for wanted in _QUALIFIERS if (name := _named(table, wanted))]


def carried_forward(derivations: Iterable[str]) -> list[str]:
    """Those of these values of DTYPE that stand for the last, worst or baseline observation carried forward."""
    return sorted(kind for kind in derivations if kind.upper().endswith("OCF"))


def is_standard_value(name: str, value: object) -> bool:
    """Whether an analysis plan may name this value of a flag or of DTYPE although no row has it."""
    return value in _DERIVATION_TYPES if name.upper() in _DERIVATIONS else value in ("Y", "N")


def blank_is_value(table: Table, name: str, compared_with: list[object]) -> bool:
    """Whether an empty cell means "no" in this column, and not "unknown"."""
    is_yes_or_no = all(value in ("Y", "N", "", 0, 1) for value in compared_with)
    is_flag = is_yes_or_no and _FLAG.fullmatch(name.upper()) is not None
    return (is_flag or name.upper() in _DERIVATIONS) and is_cdisc(table)


def _named(table: Table, wanted: str | None) -> str | None:
    found = [name for name in table.names if name.upper() == wanted]
    return found[0] if len(found) == 1 and is_cdisc(table) else None
