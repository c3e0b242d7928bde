"""The result of `gcr means`."""

from typing import TypedDict

from gcr_cli.results.base import BaseResult, Poolable


class MeanRow(TypedDict):
    """Every number is None where there is no estimate."""

    at: dict[str, str]  # each --by and --at column's level; for an ordinal response's probabilities, also its level
    estimate: float | None
    std_error: float | None
    df: float | None
    conf_low: float | None
    conf_high: float | None


class ContrastRow(MeanRow):
    contrast: str  # "difference", "ratio" or "odds-ratio"
    reference: str  # the level of the first --by column with which `at` is compared
    statistic: float | None
    p_value: float | None
    p_adjusted: float | None


class MeansResult(BaseResult, Poolable):
    what: str  # the main list
    weights: str
    scale: str
    averaged_over: str
    n_obs: int
    std_errors: str
    level: float
    means: list[MeanRow]
    contrasts: list[ContrastRow]
