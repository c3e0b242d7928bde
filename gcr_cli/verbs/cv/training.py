"""Fits a model without each fold in turn, starting from its fit to all the rows."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from gcr_cli import notices
from gcr_cli.data.model_data import ModelData, PreparedData, clusters_of
from gcr_cli.design.clusters import Clusters
from gcr_cli.design.design import Design
from gcr_cli.design.encoding import for_fold, recodings
from gcr_cli.design.learning import learn_encoding
from gcr_cli.design.rows.frame import Frame
from gcr_cli.errors import InputError
from gcr_cli.estimators.model import Model
from gcr_cli.estimators.predictor import Predictor
from gcr_cli.estimators.registry import make_model
from gcr_cli.execution.parts import Parts
from gcr_cli.fitting.estimation import estimate
from gcr_cli.fitting.reweighting import quick_refits
from gcr_cli.numerics.arrays import Array

Task = tuple[int, int]  # a repeat, and a fold
PROGRESS = "Cross-validating"


@dataclass(frozen=True)
class Competitor:
    name: str
    model: Model  # as learnt from the whole data set
    frames: Parts[Frame]  # every competitor's hold the same rows, in the table's order
    theta: Array | None = None  # of the whole data set, if it has an ordinary estimate
    # For the folds that share the design of the whole data set: that design, and their estimates.
    design: Design | None = None
    solved: dict[Task, Array] = field(default_factory=dict)

    @staticmethod
    def of(
        name: str,
        data: PreparedData,
        clusters: Clusters,
        tasks: Sequence[Task],
        cluster: Parts[Array],
        folds: Parts[Array],
    ) -> Competitor:
        """`cluster` holds each row's cluster in the table's order, and `folds` (repeats, k) each cluster's fold."""
        whole = None
        with notices.collecting(), notices.listening(None), suppress(InputError):
            whole = estimate(data.model, clusters) if len(tasks) > 2 else None
        if whole is None or not whole.converged or not whole.solution.is_interior:
            return Competitor(name, data.model, data.frames)
        if not isinstance(data, ModelData) or _learns_from_rows(data.model):
            return Competitor(name, data.model, data.frames, whole.theta)
        design = data.design
        first_rows = np.searchsorted(data.frame.rows, design.rows[design.starts[:-1]])
        in_design = folds.items[0][:, cluster.items[0][first_rows]]
        kept = ((in_design[repeat] != fold) * 1.0 for repeat, fold in tasks)
        found = zip(tasks, quick_refits(whole, PROGRESS, kept, len(tasks)), strict=True)
        solved = {task: theta for task, theta in found if theta is not None}
        return Competitor(name, data.model, data.frames, whole.theta, design if solved else None, solved)

    def train(self, is_test: Parts[Array]) -> Predictor:
        """Fit the other rows, which learn their own levels and knots."""
        plan, whole = self.model.plan, self.model.encoding
        training = self.frames.map(lambda frame, marks: frame.take(~marks), is_test).where(len)
        model = make_model(plan, for_fold(learn_encoding(plan, training, recodings(plan, whole)), whole))
        is_alike = [own.path for own in model.parameters] == [own.path for own in self.model.parameters]
        result = estimate(model, clusters_of(model, training), self.theta if is_alike else None)
        if result.failure:
            raise InputError(result.failure)
        return model.predictor(result.theta)


def _learns_from_rows(model: Model) -> bool:
    """Whether a fold has knots or centres of its own.

    It may have levels of its own too. But then it lacks a term of the whole, and gets no quick estimate.
    """
    fixed = recodings(model.plan, model.encoding)
    return any(coding.state.keys() - fixed.get(part, {}).keys() for part, coding in model.encoding.codings.items())
