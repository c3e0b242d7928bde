"""What a check is given."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from gcr_cli.advice.trials import Trials
from gcr_cli.data.model_data import PreparedData
from gcr_cli.design.clusters import Clusters
from gcr_cli.design.study import Study
from gcr_cli.diagnostics.dropout import order_for_innovations
from gcr_cli.diagnostics.variances import ResidualVariances, Variances
from gcr_cli.estimators.model import Model
from gcr_cli.estimators.predictor import Predictor
from gcr_cli.execution.workers import Workers
from gcr_cli.fitting.between_clusters import has_cluster_effects
from gcr_cli.fitting.decay_tests import decay_tests
from gcr_cli.fitting.estimation import Estimate
from gcr_cli.inference.uncertainty import Uncertainty
from gcr_cli.margins.correlations import KindSums, sum_by_kind
from gcr_cli.numerics.arrays import Array
from gcr_cli.results.tests import JointTest

LEAST_RATIO = 1.05  # of two variances, below which no check takes them to differ


class Subject(IntEnum):
    """What a check is about. Checks run in this order."""

    DATA = 1  # it runs even where the fit has failed, since it may have found the cause
    SUPPORT = 2  # whether the clusters can support a test at all; `gcr compare` runs these too
    ESTIMATE = 3


@dataclass(frozen=True)
class CheckedFit:
    """Functions that run on batches must not hold a `CheckedFit`, since its clusters cannot go to a worker."""

    data: PreparedData
    clusters: Clusters  # in the model's own coordinates
    estimate: Estimate | None  # None where only the data are checked
    workers: Workers
    uncertainty: Uncertainty | None = None  # by the spec's `std_errors`, where the fit is being recorded

    @property
    def model(self) -> Model:
        return self.data.model

    @property
    def converged(self) -> bool:
        return self.estimate is not None and self.estimate.converged

    @property
    def predictor(self) -> Predictor:
        assert self.estimate is not None
        return self.model.predictor(self.estimate.theta)

    @property
    def study(self) -> Study:
        return self.data.study(self.clusters)

    @cached_property
    def trials(self) -> Trials:
        return Trials(self.data, self.estimate, self.workers, asked=False, n_pairs=self.clusters.totals.pairs)

    @cached_property
    def has_cluster_effects(self) -> bool:
        return has_cluster_effects(self.model, self.clusters)

    @cached_property
    def correlations(self) -> KindSums:
        return sum_by_kind(self.predictor, self.robust_std_errors, self.clusters, self.data.whole)

    @cached_property
    def decay_tests(self) -> dict[str, JointTest]:
        return decay_tests(self.estimate) if self.estimate else {}

    @cached_property
    def robust_std_errors(self) -> Array:
        """(P,), and 0 for a parameter at a boundary."""
        assert self.estimate is not None
        std_errors = np.sqrt(np.abs(np.diag(self.estimate.covariance())))
        std_errors[list(self.estimate.verdict.boundary)] = 0.0
        return std_errors

    @cached_property
    def variances(self) -> tuple[ResidualVariances, list[Variances]]:
        """The residual variances by group. Where they differ, their tests allow for any dropout."""
        residuals = ResidualVariances(self.predictor, self.clusters, self.study)
        found = residuals.variances()
        differ = any(variances.ratio >= LEAST_RATIO for variances in found)
        if differ:
            residuals.occasions = order_for_innovations(self.predictor, self.clusters, self.study)
        return residuals, found
