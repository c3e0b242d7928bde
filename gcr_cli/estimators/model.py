"""The protocol between an estimator and everything else.

A Model holds no data and no estimates. It says which specs it takes; given a batch and θ, what that
batch adds to the estimating equations; and given a design and θ, what it predicts.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from gcr_cli.correlation.layout import PairFunction
from gcr_cli.correlation.matrices import Matrices, dense_batches, dense_matrices
from gcr_cli.correlation.registry import structure_for
from gcr_cli.design.build import build_design
from gcr_cli.design.clusters import Clusters
from gcr_cli.design.design import Design
from gcr_cli.design.encoding import Encoding, make_columns
from gcr_cli.design.frame import Frame
from gcr_cli.design.plan import Plan
from gcr_cli.errors import InputError
from gcr_cli.estimators.terms import Terms, add_terms
from gcr_cli.families.distribution import Distribution
from gcr_cli.families.links import LINKS, Link
from gcr_cli.families.registry import FAMILIES
from gcr_cli.numerics.arrays import Array
from gcr_cli.numerics.solver import Solution, solve
from gcr_cli.spec.spec import Spec

PARTS = ("mean", "zero", "threshold", "dispersion", "correlation")
LEAST_LOG_TAU = -25.0
Sampler = Callable[[np.random.Generator], Array]
Associations = Callable[[Array, Array], tuple[Array, Array]]


@dataclass(frozen=True)
class Parameter:
    part: str
    name: str
    term: str  # the formula's term, which may have several parameters


@dataclass
class Survey:
    """What the data show before fitting."""

    units: Array  # for the solver
    pair_gram: Array
    whole_steps: bool = True  # every time gap is a whole number
    unit_gaps: int = 0  # neighbouring rows that are one unit of time apart
    gaps: int = 0


@dataclass
class Verdict:
    """What a solution means. Warnings go through `notices`."""

    failure: str | None = None  # why there is no trustworthy estimate
    boundary: dict[int, str] = field(default_factory=dict)  # by parameter, the explanation
    meaningless: list[int] = field(default_factory=list)  # parameters whose value there says nothing


@dataclass(frozen=True)
class Evidence:
    """What information criteria are made of."""

    theta: Array
    covariance: Array  # robust
    objective: float
    penalty: float  # tr(−A V)
    dispersions: tuple[float, float]


class Model(ABC):
    name: ClassVar[str]
    families: ClassVar[tuple[str, ...]]
    structures: ClassVar[tuple[str, ...]] = ("independence", "exchangeable", "unstructured")
    options: ClassVar[dict[str, tuple[str, ...]]] = {}  # its own spec keys and their values, the default first
    keys: ClassVar[tuple[str, ...]] = ()  # further spec keys that it reads
    association: ClassVar[str] = "correlation"  # what w'α sets for a pair
    objective_name: ClassVar[str | None] = None
    free_correlations: ClassVar[bool] = False  # nothing keeps them within what the margins allow
    marginal_means: ClassVar[bool] = True  # a row's mean needs nothing of the rest of its cluster
    separable_parts: ClassVar[tuple[str, ...]] = ("mean", "threshold")  # where drift means separation
    references: ClassVar[tuple[str, ...]]

    def __init__(self, plan: Plan, encoding: Encoding) -> None:
        self.plan, self.spec, self.encoding = plan, plan.spec, encoding
        self.family, self.link = FAMILIES[self.spec["family"]], LINKS[self.spec["link"]]
        self.columns = make_columns(plan, encoding)
        self.structure = structure_for(self.spec)
        found = {part: list(zip(own.names, own.terms, strict=True)) for part, own in self.columns.items()}
        found.update({part: [(name, name) for name in names] for part, names in self.further_parameters().items()})
        self.parameters = [Parameter(part, *named) for part in PARTS for named in found.get(part, ())]
        ends = np.cumsum([0, *(len(found.get(part, ())) for part in PARTS)]).tolist()
        self.slices = {part: slice(*ends[at : at + 2]) for at, part in enumerate(PARTS)}
        if not (self.slices["mean"].stop or found.get("threshold")):
            raise self.spec.error("has no terms. Keep at least the intercept.", "mean")

    @property
    def response_name(self) -> str:
        response = self.plan.formulas["mean"].response
        return response.label if response else ""

    @property
    def is_binary(self) -> bool:
        return self.family.response == "successes" and not self.spec.get("trials")

    @property
    def is_likelihood(self) -> bool:
        """Whether the objective is a full or composite log likelihood, whose ratios can be tested."""
        return True

    # The spec

    @classmethod
    def complete(cls, spec: Spec) -> Spec:
        """Refuse what only this estimator refuses, and fill in the defaults that only it knows."""
        return spec

    @classmethod
    def refusal(cls, key: str) -> str:
        """Why a key or its value is refused, where there is more to say than that it is."""
        return ""

    def further_parameters(self) -> dict[str, list[str]]:
        """By part, those that come from no formula."""
        return {}

    @abstractmethod
    def describe(self) -> str:
        """The method, as the end of the sentence "The model was fitted by ..."."""

    def notes(self) -> list[str]:
        """How to read the estimates."""
        return []

    def ratio_name(self, part: str) -> str | None:
        """What exp(estimate) is in this part, if it is anything."""
        if part == "mean":
            logged = {"successes": "risk ratio", "count": "rate ratio"}.get(self.family.response, "ratio of means")
            return {"logit": "odds ratio", "log": logged, "cloglog": "hazard ratio"}.get(self.link.name)
        return "odds ratio" if part == "zero" else None

    # Fitting

    def design(self, frame: Frame) -> Design:
        return build_design(self.plan, self.encoding, self.columns, frame)

    def batches(self, design: Design) -> list[Design]:
        return self.structure.batches(design)

    @property
    def starts_from_glm(self) -> bool:
        """Whether the independence GLM applies, so that its separation is this model's too."""
        return self.family.response != "ordered"

    def keeps_time_unit(self, survey: Survey) -> bool:
        """Whether the estimating equations themselves depend on the unit of time."""
        return False

    @abstractmethod
    def start(self, clusters: Clusters, survey: Survey, beta: Array) -> Array:
        """Starting values, given the independence fit. It is called on a copy, which may keep constants."""

    @abstractmethod
    def terms(self, batch: Design, theta: Array, anchor: Array | None = None) -> Terms | None:
        """The batch's share of the equations; None outside the parameter space."""

    def blocks(self) -> Sequence[slice]:
        return (slice(None),)

    def solve(self, clusters: Clusters, start: Array, units: Array) -> Solution:
        lower = np.full(len(start), -np.inf)
        lower[self.indices("dispersion", "log_tau")] = LEAST_LOG_TAU
        return solve(
            lambda theta, anchor: add_terms(clusters, lambda batch: self.terms(batch, theta, anchor)),
            start,
            np.pad(units, (0, len(start) - len(units))),
            lower,
            self.blocks(),
            clusters.totals.clusters,
        )

    def judge(self, clusters: Clusters, solution: Solution, extreme: Array) -> Verdict:
        """Name the boundaries among the `extreme` parameters, and any failure peculiar to this estimator."""
        simpler = "zip" if self.family.zero_inflated else "poisson"
        message = f"τ runs to its boundary at 0: the counts are not overdispersed. Use `family: {simpler}`."
        return Verdict(None, {at: message for at in self.indices("dispersion", "log_tau") if extreme[at]})

    def separation_remedy(self) -> str:
        return "Merge the rare levels, or remove the term."

    def review(self, clusters: Clusters, theta: Array) -> None:
        """Warn of anything in a converged fit that its reader should know."""
        return

    def model_covariance(self, clusters: Clusters, solution: Solution, bread: Array) -> Array:
        """For `std_errors: model`."""
        return bread

    def cluster_information(self, batch: Design, theta: Array) -> Array:
        """(k, p, p) for the leading p parameters, on which the leverage corrections work."""
        raise NotImplementedError

    def dispersions(self, theta: Array) -> tuple[float, float]:
        """The φ and τ that scale a quasi-likelihood."""
        return 1.0, 0.0

    def criteria(self, clusters: Clusters, evidence: Evidence) -> dict[str, float]:
        """Information criteria; fits are ranked by the first."""
        return {"CLIC": -2 * evidence.objective + 2 * evidence.penalty}

    @abstractmethod
    def criteria_basis(self) -> str:
        """Criteria of two fits to the same responses can be ranked only if this is equal."""

    # Prediction. Each method takes a whole design unless it says batch.

    @property
    def interval_link(self) -> Link:
        """The scale on which intervals for a mean are symmetric."""
        return self.link

    def mean(self, design: Design, theta: Array) -> tuple[Array, Array]:
        """Each row's marginal mean (per trial), and its gradient (n, P)."""
        mean, slope, _ = self.link.inverse(design.mean(theta[self.slices["mean"]]))
        gradient = np.zeros((design.n_rows, len(theta)))
        gradient[:, self.slices["mean"]] = design.mean.matrix * slope[:, None]
        return mean, gradient

    @abstractmethod
    def marginal(self, design: Design, theta: Array) -> Distribution:
        """Each response given its covariates. It must not read any response."""

    @abstractmethod
    def conditional(self, design: Design, theta: Array) -> Distribution:
        """Each response given the other responses of its cluster as well."""

    @abstractmethod
    def sampler(self, design: Design, theta: Array) -> Sampler:
        """A function that draws one response for every row."""

    def matrices(self, batch: Design, theta: Array) -> Matrices:
        matrices = self.structure.at(batch, theta[self.slices["correlation"]])
        if matrices is None:
            raise InputError(NOT_DEFINITE)
        return matrices

    @property
    def zero_is_independence(self) -> bool:
        """Whether α = 0 makes the rows independent."""
        return True

    def associations(self, batch: Design, theta: Array) -> Associations:
        """For pairs of rows of a batch, the `association` and its gradient in α."""
        return self.matrices(batch, theta).entries

    def association_values(self, batch: Design, theta: Array) -> PairFunction:
        """`associations` without the gradient."""
        associations = self.associations(batch, theta)
        return lambda first, second: associations(first, second)[0]

    def summaries(self, batch: Design, theta: Array) -> dict[str, PairFunction]:
        """The functions of pairs by which a fit's output shows what α implies."""
        return {self.association: self.association_values(batch, theta)}

    def correlations(self, batch: Design, theta: Array) -> PairFunction:
        """For pairs of rows of a batch, the correlation of the responses."""
        return self.association_values(batch, theta)

    def response_matrices(self, design: Design, theta: Array) -> list[tuple[Design, Matrices]]:
        """Batches, each with its responses' correlation matrices."""
        if self.spec.structure == "independence":
            return [(design, self.matrices(design, theta))]
        batches = dense_batches(design)
        return [(batch, definite(dense_matrices(batch, self.correlations(batch, theta)))) for batch in batches]

    def residuals(self, design: Design, theta: Array) -> Array:
        """Pearson residuals, with the dispersion divided out."""
        mean, variance = self.marginal(design, theta).moments()
        return (design.response - mean) / np.sqrt(variance)

    def residual_factors(self, design: Design, theta: Array) -> tuple[Array, Array]:
        """a and b such that ½(a_j b_k + a_k b_j) has mean 0 for every pair under the model."""
        parts = self.response_matrices(design, theta)
        whitened = np.concatenate([matrices.whiten(self.residuals(batch, theta)) for batch, matrices in parts])
        return whitened, whitened

    def indices(self, part: str, name: str | None = None) -> list[int]:
        return [at for at, own in enumerate(self.parameters) if own.part == part and name in (None, own.name)]


NOT_DEFINITE = (
    "The parameters give a correlation matrix that is not positive definite for some cluster of these data. "
    "A `correlation` formula under `transform: matrix-log` is valid for every cluster."
)


def definite(matrices: Matrices) -> Matrices:
    if not matrices.definite:
        raise InputError(NOT_DEFINITE)
    return matrices
