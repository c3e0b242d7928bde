"""Fits every model without one fold, and scores that fold."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from gcr_cli import notices
from gcr_cli.data.model_data import ModelData
from gcr_cli.design.build import Encoder
from gcr_cli.design.clusters import Clusters
from gcr_cli.design.design import Design
from gcr_cli.design.encoding import Encoding, learn_for_fold
from gcr_cli.design.formulas.coding import UnseenLevelError
from gcr_cli.design.formulas.estimable import refuse_empty_cells
from gcr_cli.design.formulas.plan import Plan
from gcr_cli.design.rows.frame import Frame
from gcr_cli.errors import InputError
from gcr_cli.estimators.model import Model
from gcr_cli.estimators.predictor import Predictor
from gcr_cli.estimators.registry import make_model
from gcr_cli.families.distribution import Discrete, Distribution
from gcr_cli.fitting.estimation import estimate
from gcr_cli.notices import Notice
from gcr_cli.numerics.arrays import Array

PREDICTIONS = ("marginal", "conditional")


@dataclass(frozen=True)
class Competitor:
    name: str
    plan: Plan
    encoding: Encoding  # of the whole data set
    frame: Frame  # every competitor's holds the same rows, in the table's order


@dataclass(frozen=True)
class FoldFailure:
    model: str
    n_rows: int
    reason: str


@dataclass
class FoldScores:
    scored: Array  # positions in the frames
    values: Array | None = None  # (models, predictions, the mean and then each metric's loss, rows)
    failures: list[FoldFailure] = field(default_factory=list)
    warnings: list[Notice] = field(default_factory=list)

    def keep_common(self, found: Sequence[tuple[Array, Array]]) -> None:
        """From the rows that each model could score, and its values for them."""
        for rows, _ in found:
            self.scored = np.intersect1d(self.scored, rows)
        if len(self.scored):
            self.values = np.array([values[..., np.searchsorted(rows, self.scored)] for rows, values in found])


@dataclass(frozen=True)
class Scorer:
    """What every fold needs."""

    competitors: list[Competitor]
    cluster: Array  # of each row
    metrics: list[str]

    def score_fold(self, held_out: Array) -> FoldScores:
        """`held_out` marks clusters. It scores those of their rows that every model can predict."""
        is_test = held_out[self.cluster]
        fold, found = FoldScores(np.flatnonzero(is_test)), []
        for competitor in self.competitors:
            rows, values = np.empty(0, int), np.empty(0)
            try:
                predictor = _train(competitor, ~is_test)
                with notices.collecting() as warnings:
                    rows, values = self.score_known_levels(competitor, predictor, np.flatnonzero(is_test), fold)
                fold.warnings += warnings
            except InputError as error:
                fold.failures.append(FoldFailure(competitor.name, int(is_test.sum()), str(error)))
            found.append((rows, values))
        fold.keep_common(found)
        return fold

    def score_known_levels(
        self, competitor: Competitor, predictor: Predictor, rows: Array, fold: FoldScores
    ) -> tuple[Array, Array]:
        """The rows left once clusters with an unseen level are out, and their scores."""
        frame, encoder = competitor.frame, Encoder(competitor.plan.without_dropout(), predictor.model.encoding)
        while len(rows):
            try:
                refuse_empty_cells(encoder, frame.take(rows))
                design = encoder.design(frame.take(rows))
                distributions = (predictor.marginal(design), predictor.conditional(design))
                values = np.array([self._losses(competitor, predictor.model, design, own) for own in distributions])
                return rows, values[..., np.argsort(design.rows)]
            except UnseenLevelError as error:
                lost = np.isin(self.cluster[rows], self.cluster[np.searchsorted(frame.rows, error.rows)])
                fold.failures.append(FoldFailure(competitor.name, int(lost.sum()), error.problem))
                rows = rows[~lost]
        return rows, np.empty(0)

    def _losses(self, competitor: Competitor, model: Model, design: Design, distribution: Distribution) -> list[Array]:
        y, mean = design.response, distribution.moments()[0]
        found = {"mse": ((y - mean) / design.trials) ** 2}
        if "log_loss" in self.metrics:
            found["log_loss"] = -distribution.log_probability(y)
        if "brier" in self.metrics and isinstance(distribution, Discrete):
            found["brier"] = found["mse"] if model.is_binary or model.family.is_risk else distribution.brier(y)
        levels, all_levels = model.encoding.response.levels, competitor.encoding.response.levels
        if model.family.response == "ordered" and levels and all_levels and levels != all_levels:
            # The training rows lack a level, and the mean must score the others as `observed` does.
            chances = [np.exp(distribution.log_probability(np.full(len(y), at + 1.0))) for at in range(len(levels))]
            mean = np.array([all_levels.index(level) + 1 for level in levels]) @ np.array(chances)
        return [mean / design.trials, *(found[metric] for metric in self.metrics)]


def metrics_for(models: list[Model]) -> list[str]:
    """The scores that all the models have."""
    model, lacking = models[0], [own.family.name for own in models if not own.family.has_density]
    if lacking:
        notices.note(f"`family: {lacking[0]}` gives these responses no distribution, so mse is the only score.")
        return ["mse"]
    metrics = ["brier", "log_loss"] if model.family.discrete else ["log_loss"]
    if not model.is_binary and model.family.response != "ordered":
        metrics.append("mse")
    return metrics


def _train(competitor: Competitor, is_training: Array) -> Predictor:
    frame = competitor.frame.take(is_training)
    data = ModelData(make_model(competitor.plan, learn_for_fold(competitor.plan, frame, competitor.encoding)), frame)
    return fitted(data.model, data.clusters())


def fitted(model: Model, clusters: Clusters) -> Predictor:
    result = estimate(model, clusters)
    if result.verdict.failure:
        raise InputError(result.verdict.failure)
    return model.predictor(result.theta)
