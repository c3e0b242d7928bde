"""The results of `gcr test` and `gcr compare`."""

from typing import NotRequired, TypedDict

from gcr_cli.results.base import BaseResult, Poolable


class JointTest(TypedDict):
    reference: str
    statistic: float | None
    df: float
    df_denominator: float | None
    p_value: float | None


class TestRow(JointTest):
    """The estimate and its confidence limits have values where one quantity is tested."""

    part: str
    term: str
    estimate: float | None
    std_error: float | None
    conf_low: float | None
    conf_high: float | None
    holds_at: str | None  # for a term that is also in an interaction, the values of the other factors


class TestResult(BaseResult, Poolable):
    std_errors: str
    tests: list[TestRow]
    level: float
    type3: bool


class ModelRow(TypedDict):
    model: str
    estimator: str
    n_parameters: int
    objective: float | None
    QIC: NotRequired[float | None]
    QICu: NotRequired[float | None]
    CIC: NotRequired[float | None]
    CLIC: NotRequired[float | None]
    AIC: NotRequired[float | None]
    BIC: NotRequired[float | None]
    difference: NotRequired[float | None]
    rank: NotRequired[int]


class NestedTestRow(JointTest):
    smaller: str
    larger: str
    test: str


class CompareResult(BaseResult):
    n_obs: int
    n_clusters: int
    ranked_by: str | None
    models: list[ModelRow]
    tests: list[NestedTestRow]
