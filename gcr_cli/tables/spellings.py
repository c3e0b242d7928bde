"""The ways in which people write numbers and dates."""

import re
from collections.abc import Iterable
from datetime import date

_GROUP = "[ '\u2019\u00a0\u202f\u2009]"
_PATTERNS = {
    mark: re.compile(
        rf"[+-]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:(?:{re.escape(other)}|{_GROUP})[0-9]{{3}})+)"
        rf"(?:{re.escape(mark)}[0-9]*)?|{re.escape(mark)}[0-9]+)(?:[eE][+-]?[0-9]+)?"
    )
    for mark, other in (".,", ",.")
}
_INFINITE = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)


def parse_number(text: str, decimal: str) -> float | None:
    """The number that `text` spells with this decimal mark and any thousands separators."""
    text = text.replace("\u2212", "-")
    if _PATTERNS[decimal].fullmatch(text):
        return float(re.sub(rf"[^0-9eE+\-{decimal}]", "", text).replace(",", "."))
    return float(text) if _INFINITE.fullmatch(text) else None


def decimal_evidence(texts: Iterable[str]) -> set[str]:
    """The decimal marks that some of `texts` can only be read with."""
    marks: set[str] = set()
    for text in texts:
        if "." in text or "," in text:
            readable = [mark for mark in ".," if parse_number(text, mark) is not None]
            marks.update(readable if len(readable) == 1 else ())
    return marks


_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_CLOCK = re.compile(
    r"(?:[T ,:]+)(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)? ?(?:z|utc|([+-])(\d\d):?(\d\d)?)?$", re.IGNORECASE
)
_YEAR_FIRST = re.compile(r"(\d{4})([-/.])(\d\d?)\2(\d\d?)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)")
_DAY_NAME = re.compile(r"(\d\d?)(?:st|nd|rd|th)?[-/. ]*([a-z]{3,9})[-/., ]*(\d{4}|\d\d)")
_NAME_DAY = re.compile(r"([a-z]{3,9})[-. ]+(\d\d?)(?:st|nd|rd|th)?[-, ]+(\d{4})")
DATE_ORDERS = ("day-first", "month-first")


def parse_date(text: str, order: str) -> float | None:
    """Days since 1970; `order` settles spellings such as 01/02/2024."""
    text, fraction = text.lower(), 0.0
    if len(text) > 50:
        return None
    if clock := _CLOCK.search(text):
        hour, minute, second, half, sign, zone_hours, zone_minutes = clock.groups()
        hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
        zone = (int(zone_hours) + int(zone_minutes or 0) / 60) * (1 if sign == "+" else -1) if sign else 0
        fraction = (hours - zone + int(minute) / 60 + float(second or 0) / 3600) / 24
        text = text[: clock.start()]
    if found := _YEAR_FIRST.fullmatch(text):
        year, _, month, day = found.groups()
    elif found := _YEAR_LAST.fullmatch(text):
        day, _, month, year = found.groups()
        if order == "month-first":
            day, month = month, day
    elif found := _DAY_NAME.fullmatch(text):
        day, month, year = found.groups()
    elif found := _NAME_DAY.fullmatch(text):
        month, day, year = found.groups()
    else:
        return None
    full_year = int(year) + (0 if len(year) == 4 else 2000 if int(year) < 69 else 1900)
    try:
        month_number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
        return (date(full_year, month_number, int(day)) - date(1970, 1, 1)).days + fraction
    except ValueError:
        return None
