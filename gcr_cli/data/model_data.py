"""A model together with rows of data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, reduce

import numpy as np

from gcr_cli import notices
from gcr_cli.design.build import Encoder
from gcr_cli.design.clusters import LocalClusters
from gcr_cli.design.design import Design
from gcr_cli.design.encoding import learn_encoding
from gcr_cli.design.formulas.plan import Plan, make_plan
from gcr_cli.design.rows.frame import Frame
from gcr_cli.design.rows.schedule import Schedule
from gcr_cli.design.rows.selection import usable_rows
from gcr_cli.design.visits import clusters_never_seen
from gcr_cli.errors import InputError, counted
from gcr_cli.estimators.model import Model
from gcr_cli.estimators.registry import make_model
from gcr_cli.execution.parts import LocalParts, Parts
from gcr_cli.execution.workers import Workers
from gcr_cli.numerics.arrays import Array
from gcr_cli.results.base import ClusterSizes
from gcr_cli.spec.spec import Spec
from gcr_cli.tables.table import Table


class ModelData:
    def __init__(self, model: Model, frame: Frame, encoder: Encoder | None = None) -> None:
        """An `encoder` other than the model's reads rows that lack a part of it, such as the response."""
        self.model, self.frame, self.encoder = model, frame, encoder or model.encoder

    @staticmethod
    def learn(plan: Plan, frame: Frame) -> ModelData:
        return ModelData(make_model(plan, learn_encoding(plan, frame)), frame)

    @cached_property
    def design(self) -> Design:
        return self.encoder.design(self.frame)

    @property
    def frames(self) -> Parts[Frame]:
        return LocalParts([self.frame])

    @property
    def n_rows(self) -> int:
        return len(self.frame)

    @property
    def table(self) -> Table:
        return self.frame.table

    @property
    def ordered_frame(self) -> Frame:
        """The frame in the design's order of rows."""
        return replace(self.frame, rows=self.design.rows)

    @property
    def cluster_sizes(self) -> ClusterSizes:
        sizes = self.design.sizes
        return {"min": sizes[0], "median": float(np.median(sizes)), "max": sizes[-1]}

    def completed(self) -> ModelData:
        """The rows that an average should cover. Under `dropout` the rows seen lean towards those who stayed."""
        if "dropout" not in self.encoder.plan.formulas:
            return self
        return ModelData(self.model, Schedule(self.encoder.plan, self.frame).planned(), self.encoder.planned())

    def clusters(self, workers: Workers | None = None) -> LocalClusters:
        return LocalClusters(self.model.batches(self.design), workers)


def prepare(spec: Spec, table: Table) -> ModelData:
    plan = make_plan(spec, table.names)
    frame = usable_rows(plan, table)
    warn_of_clusters_never_seen(spec, frame)
    return ModelData.learn(plan, frame)


def warn_of_clusters_never_seen(spec: Spec, frame: Frame) -> None:
    if spec.dropout and (count := clusters_never_seen(spec, frame)):
        notices.warn(
            "clusters-never-seen",
            f"The fit leaves out {counted(count, 'cluster')} with no complete row. `dropout` cannot stand in for "
            "them, so the estimates describe those who were seen at the first visit.",
            n_clusters=count,
        )


def prepare_together(specs: Sequence[Spec], table: Table) -> list[ModelData]:
    """Several models of the same responses in the same clusters, on the rows that all can use."""
    plans = [make_plan(spec, table.names) for spec in specs]
    refuse_other_readings(specs)
    frames = [usable_rows(plan, table) for plan in plans]
    common = reduce(np.intersect1d, (frame.rows for frame in frames))
    report_common_rows(len(common), len(reduce(np.union1d, (frame.rows for frame in frames))))
    models = [
        ModelData.learn(plan, frame.take(np.isin(frame.rows, common)))
        for plan, frame in zip(plans, frames, strict=True)
    ]
    for other in models[1:]:
        refuse_incomparable(models[0], other)
    return models


def refuse_other_readings(specs: Sequence[Spec]) -> None:
    for spec in specs:
        for key in ("read", "stack", "weights"):
            if spec.values.get(key) != specs[0].values.get(key):
                raise spec.error(f"must be as in {specs[0].title}, so that the models see the same data.", key)


def report_common_rows(common: int, in_any: int) -> None:
    if not common:
        raise InputError("The specs have no rows in common.", "Check their `where` keys.")
    if lost := in_any - common:
        notices.warn(
            "common-rows",
            f"All models use the {common:,} rows common to them, which leaves out {counted(lost, 'row')}.",
            n_rows=common,
            n_left_out=lost,
        )


def refuse_incomparable(first: ModelData, other: ModelData) -> None:
    clusters, responses = _in_row_order(first.design)
    other_clusters, other_responses = _in_row_order(other.design)
    families = first.model.family, other.model.family
    # A probability and a density cannot be compared; without either, only means are.
    kinds_differ = families[0].discrete != families[1].discrete and all(own.has_density for own in families)
    if not np.array_equal(other_clusters, clusters):
        what = "clusters"
    elif not np.array_equal(other_responses, responses) or kinds_differ:
        what = "response, or kind of response,"
    else:
        return
    raise other.model.spec.error(
        f"does not have the same {what} as {first.model.spec.title}, so the two are not comparable."
    )


def _in_row_order(design: Design) -> tuple[Array, Array]:
    """For each row, the first row of its cluster (n,); and its response and trials (2, n)."""
    order = np.argsort(design.rows)
    first_row = design.per_row(np.minimum.reduceat(design.rows, design.starts[:-1]))
    return first_row[order], np.array([design.response, design.trials])[:, order]
