"""The spec's `read` key."""

from dataclasses import dataclass

# `None` and `null` are not among them: they are common as real levels.
MISSING_WORDS = ("", ".", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NAN", "-nan", "NULL", "\\N")
# What a spreadsheet shows for a failed formula. They are missing too, with a warning.
ERROR_WORDS = (
    *("#NULL!", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#GETTING_DATA", "#SPILL!", "#CALC!", "#FIELD!"),
    *("#BLOCKED!", "#BUSY!", "#CONNECT!", "#UNKNOWN!", "#PYTHON!", "#ERROR!"),
)
QUOTES = ("double", "none")
# The keys that say how one file is laid out, and not what its values mean.
LAYOUT_KEYS = ("encoding", "separator", "decimal", "quotes", "skip", "skip_below", "row_names", "sheet")


@dataclass(frozen=True)
class ReadOptions:
    """Each None leaves the reader to work it out from the file."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    na: tuple[str, ...] | None = None  # further words, numbers and dates for a missing value
    not_na: tuple[str, ...] | None = None  # usual words for a missing value that are real values here
    skip: int | None = None  # lines above the header
    sheet: str | None = None
    dates: str | None = None
    quotes: str | None = None
    skip_below: int | None = None  # rows between the header and the data
    row_names: bool | None = None  # each row starts with a name, for which the header has no cell

    @property
    def missing_words(self) -> set[str]:
        return {*MISSING_WORDS, *(self.na or ())} - set(self.not_na or ())

    @property
    def layout_keys(self) -> list[str]:
        """The keys of layout that are set."""
        return [key for key in LAYOUT_KEYS if getattr(self, key)]

    @property
    def error_words(self) -> set[str]:
        """Those of which the spec says nothing."""
        return set(ERROR_WORDS) - {*(self.na or ()), *(self.not_na or ())}
