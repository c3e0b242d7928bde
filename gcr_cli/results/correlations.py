"""The result of `gcr correlations`."""

from typing import TypedDict

from gcr_cli.results.base import BaseResult, Poolable
from gcr_cli.results.means import ContrastRow


class CorrelationRow(TypedDict):
    at: dict[str, str]  # each --by and --at expression's value; without any, the kind of pair under "pairs"
    n_pairs: int | None  # None under --at, where a row is no group of the data's pairs
    estimate: float | None
    std_error: float | None
    df: float | None
    conf_low: float | None
    conf_high: float | None


class CorrelationsResult(BaseResult, Poolable):
    what: str  # the main list
    n_obs: int
    std_errors: str
    level: float
    correlations: list[CorrelationRow]
    contrasts: list[ContrastRow]
    notes: list[str]
