"""What a file's conventions settle before anything is guessed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from gcr_cli.tables.table import Table


@dataclass(frozen=True)
class Convention:
    """A column whose role a standard or a program fixes."""

    name: str
    why: str


@dataclass(frozen=True)
class Layout:
    table: Table  # the rows of one fit: a single imputation, and only those that `where` keeps
    imputation: str | None = None
    where: str | None = None
    roles: Mapping[str, Convention] = field(default_factory=dict)  # for the cluster, the time and the response
    set_aside: Mapping[str, str] = field(default_factory=dict)  # why a column gets no role unless the user names it
    row_id: str | None = None  # which numbers the rows alike in every imputation
    factors: Sequence[str] = ()  # numbers that stand for levels
    levels: Mapping[str, list[str]] = field(default_factory=dict)  # of terms, with the reference first
    doubt: str | None = None  # about what the response measures
    notes: Mapping[str, list[str]] = field(default_factory=dict)  # further comments above each key
