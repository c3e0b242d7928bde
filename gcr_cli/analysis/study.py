"""A model together with its rows, before any fitting."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from gcr_cli import notices
from gcr_cli.design.clusters import LocalClusters
from gcr_cli.design.design import Design
from gcr_cli.design.encoding import learn_encoding
from gcr_cli.design.frame import Frame, report_exclusions, select_rows
from gcr_cli.design.plan import Plan, make_plan
from gcr_cli.errors import InputError, counted
from gcr_cli.estimators.model import Model
from gcr_cli.estimators.registry import make_model
from gcr_cli.numerics.parallel import Workers
from gcr_cli.spec.spec import Spec
from gcr_cli.tables.table import Table


@dataclass
class Study:
    model: Model
    frame: Frame

    @staticmethod
    def of(plan: Plan, frame: Frame) -> Study:
        return Study(make_model(plan, learn_encoding(plan, frame)), frame)

    @cached_property
    def design(self) -> Design:
        return self.model.design(self.frame)

    @property
    def ordered_frame(self) -> Frame:
        """The frame in the design's order of rows."""
        return Frame(self.frame.table, self.design.rows, self.frame.columns, self.frame.exclusions)

    @property
    def cluster_sizes(self) -> dict[str, float]:
        sizes = self.design.sizes
        return {"min": sizes[0], "median": float(np.median(sizes)), "max": sizes[-1]}

    def clusters(self, workers: Workers | None = None) -> LocalClusters:
        return LocalClusters(self.model.batches(self.design), workers)


def usable_rows(plan: Plan, table: Table, model: Model | None = None) -> Frame:
    """The plan's rows, read as a fitted `model` read its own."""
    frame = select_rows(plan, table, model.encoding.kinds if model else None)
    report_exclusions(frame.exclusions, len(frame), table.title)
    return frame


def prepare(spec: Spec, table: Table) -> Study:
    plan = make_plan(spec, table.names)
    return Study.of(plan, usable_rows(plan, table))


def prepare_together(specs: Sequence[Spec], table: Table) -> list[Study]:
    """Several models of the same responses in the same clusters, on the rows that all can use."""
    plans = [make_plan(spec, table.names) for spec in specs]
    for spec in specs:
        for key in ("read", "stack", "weights"):
            if spec.get(key) != specs[0].get(key):
                raise spec.error(f"must be as in {specs[0].title}, so that the models see the same data.", key)
    frames = [usable_rows(plan, table) for plan in plans]
    common = reduce(np.intersect1d, (frame.rows for frame in frames))
    if not len(common):
        raise InputError("The specs have no rows in common. Check their `where` keys.")
    if lost := len(reduce(np.union1d, (frame.rows for frame in frames))) - len(common):
        notices.warn(
            f"All models use the {len(common):,} rows common to them, which leaves out {counted(lost, 'row')}."
        )
    studies = [
        Study.of(plan, frame.take(np.isin(frame.rows, common))) for plan, frame in zip(plans, frames, strict=True)
    ]

    def in_row_order(design: Design) -> list[np.ndarray]:
        order = np.argsort(design.rows)
        first_row = design.per_row(np.minimum.reduceat(design.rows, design.starts[:-1]))
        return [first_row[order], np.array([design.response, design.trials])[:, order]]

    clusters, responses = in_row_order(studies[0].design)
    discrete = studies[0].model.family.discrete
    for study in studies[1:]:
        own_clusters, own_responses = in_row_order(study.design)
        if not np.array_equal(own_clusters, clusters):
            what = "clusters"
        elif not np.array_equal(own_responses, responses) or study.model.family.discrete != discrete:
            what = "response, or kind of response,"
        else:
            continue
        raise study.model.spec.error(
            f"does not have the same {what} as {specs[0].title}, so the two are not comparable."
        )
    return studies
