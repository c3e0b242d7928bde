"""The spec's `read` key."""

from dataclasses import dataclass

MISSING_WORDS = ("", "NA", "N/A", "#N/A", "NaN", "nan", "n/a", ".")


@dataclass(frozen=True)
class ReadOptions:
    """Each None leaves the reader to work it out from the file."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    na: tuple[str, ...] | None = None  # further words for a missing value
    not_na: tuple[str, ...] | None = None  # usual words for a missing value that are real values here
    skip: int | None = None
    sheet: str | None = None
    dates: str | None = None

    @property
    def missing_words(self) -> set[str]:
        return {*MISSING_WORDS, *(self.na or ())} - set(self.not_na or ())
