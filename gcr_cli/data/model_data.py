"""A model together with the rows that it uses."""

from __future__ import annotations

import operator
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial, reduce

import numpy as np

from gcr_cli import notices
from gcr_cli.data.data_file import DataFile, LocalFile
from gcr_cli.design.build import Encoder
from gcr_cli.design.clusters import Clusters, LocalClusters, Outcome, joined_clusters
from gcr_cli.design.design import Design
from gcr_cli.design.formulas.plan import Plan
from gcr_cli.design.learning import learn_encoding
from gcr_cli.design.rows.frame import Exclusions, Frame
from gcr_cli.design.rows.schedule import Schedule
from gcr_cli.design.rows.tied_times import TiedTimesError, refuse_tied_times, rows_that_show_ties
from gcr_cli.design.rows.times import arrange
from gcr_cli.design.rows.usable import UsableRows
from gcr_cli.design.study import Study
from gcr_cli.estimators.model import Model
from gcr_cli.estimators.registry import make_model
from gcr_cli.execution.parts import LocalParts, Parts
from gcr_cli.execution.workers import Workers
from gcr_cli.numerics.arrays import Array
from gcr_cli.results.base import ClusterSizes
from gcr_cli.tables.shard import ShardTable
from gcr_cli.tables.table import Table

SEARCHED_ROWS = 200_000  # of all shards, for a column that tells apart the rows with one time


class PreparedData(ABC):
    """The rows are in shards, each of which holds whole clusters. Code written for this class serves any data."""

    model: Model
    file: DataFile
    frames: Parts[Frame]  # none is empty
    every_shard: Parts[Frame]  # also those that have no usable row
    exclusions: Exclusions
    n_rows: int
    _study: Study | None = None
    known_sample: ModelData | None = None  # which `sample_of` keeps here

    @staticmethod
    def of(model: Model, file: DataFile, rows: UsableRows) -> PreparedData:
        if isinstance(rows.frames, LocalParts):
            return ModelData(model, rows.frames.items[0])
        return ShardedData(model, file, rows)

    @property
    def whole(self) -> Design | None:
        """All the clusters as one design, if they are in this process."""
        return None

    @abstractmethod
    def clusters(self, workers: Workers | None = None) -> Clusters: ...

    def map(self, function: Callable[[ModelData], Outcome]) -> Parts[Outcome]:
        """The function's result for each shard."""
        model = self.model
        return self.frames.map(lambda frame: function(ModelData(model, frame)))

    @property
    @abstractmethod
    def shards(self) -> Parts[ModelData]:
        """Each shard with its design, which stays where it is for further passes."""

    def total(self, function: Callable[[ModelData], Outcome]) -> Outcome:
        """The sum of the function's results over the shards."""
        return self.shards.reduce(function, partial(reduce, operator.add))

    def completed(self) -> PreparedData:
        """The rows that an average should cover. Under `dropout` these are all planned rows, seen or not."""
        return self

    @cached_property
    def size_counts(self) -> tuple[Array, Array]:
        """The sizes that clusters have, in order, and how many have each."""
        return count_sizes(self.shards.map(lambda shard: shard.design.sizes))

    @property
    def n_clusters(self) -> int:
        return int(self.size_counts[1].sum())

    @property
    def cluster_sizes(self) -> ClusterSizes:
        sizes, counts = self.size_counts
        middle = sizes[np.searchsorted(counts.cumsum(), [(counts.sum() - 1) // 2, counts.sum() // 2], side="right")]
        return {"min": sizes[0], "median": float(middle.mean()), "max": sizes[-1]}

    def study(self, clusters: Clusters | None = None) -> Study:
        """A caller that has the `clusters` already saves the workers from making them again."""
        if self._study is None:
            whole = self.whole
            clusters = LocalClusters([whole]) if whole else clusters or self.clusters()
            self._study = Study(self.model.plan, clusters, whole)
        return self._study


class ModelData(PreparedData):
    """A single shard, in this process."""

    is_regrouped = False  # its design has other clusters than its frame would give

    def __init__(self, model: Model, frame: Frame, encoder: Encoder | None = None) -> None:
        """An `encoder` other than the model's reads rows that lack a part of it, such as the response."""
        self.model, self.frame, self.encoder = model, frame, encoder or model.encoder
        self.file, self.frames = LocalFile(frame.table), LocalParts([frame])
        self.every_shard = self.frames
        self.exclusions, self.n_rows = frame.exclusions, len(frame)

    @staticmethod
    def learn(plan: Plan, frame: Frame) -> ModelData:
        return ModelData(make_model(plan, learn_encoding(plan, frame)), frame)

    @cached_property
    def design(self) -> Design:
        return self.encoder.design(self.frame)

    @property
    def whole(self) -> Design:
        return self.design

    def map(self, function: Callable[[ModelData], Outcome]) -> Parts[Outcome]:
        return LocalParts([function(self)])

    @property
    def table(self) -> Table:
        return self.frame.table

    @property
    def ordered_frame(self) -> Frame:
        """The frame in the design's order of rows."""
        return replace(self.frame, rows=self.design.rows)

    @property
    def shards(self) -> Parts[ModelData]:
        return LocalParts([self])

    def completed(self) -> ModelData:
        return self._planned if "dropout" in self.encoder.plan.formulas else self

    @cached_property
    def _planned(self) -> ModelData:
        return ModelData(self.model, Schedule(self.encoder.plan, self.frame).planned(), self.encoder.planned())

    def with_design(self, design: Design) -> ModelData:
        """The data with these clusters, which are made of its rows, in place of its own."""
        data = ModelData(self.model, replace(self.frame, rows=design.rows), self.encoder)
        data.design, data.is_regrouped = design, True
        return data

    def clusters(self, workers: Workers | None = None) -> LocalClusters:
        return LocalClusters(self.model.batches(self.design), workers)


class ShardedData(PreparedData):
    """Shards that stay on the workers of a Dask cluster. The client sees only levels and sums."""

    def __init__(self, model: Model, file: DataFile, rows: UsableRows) -> None:
        self.model, self.file, self.frames, self.every_shard = model, file, rows.filled, rows.frames
        self.exclusions, self.n_rows = rows.exclusions, sum(rows.sizes)

    def clusters(self, workers: Workers | None = None) -> Clusters:
        try:
            return clusters_of(self.model, self.frames)
        except TiedTimesError:
            self._explain_ties()
            raise

    @cached_property
    def shards(self) -> Parts[ModelData]:
        return self.map(_with_design)

    def _explain_ties(self) -> None:
        """Refuse again from some whole clusters with all their columns, which may show a remedy."""
        plan, most = self.model.plan, max(SEARCHED_ROWS // len(self.frames), 1000)
        ids = np.sort(np.concatenate(self.frames.collect(partial(rows_that_show_ties, plan, most))))
        uses = [(name, as_label) for _, name, as_label in plan.uses() if name in (*plan.cluster, plan.time)]
        rows = self.file.row_reader(plan.spec.read)(ids).including(uses, plan.spec, self.model.encoding.reading.kinds)
        refuse_tied_times(plan, *arrange(plan, rows))


def count_sizes(sizes: Parts[Array]) -> tuple[Array, Array]:
    """The distinct values among a whole number for each cluster, in order, and how many clusters have each."""

    def count(numbers: Array) -> Counter[int]:
        return Counter(dict(zip(*np.unique(numbers, return_counts=True), strict=True)))

    distinct, counts = np.array(sorted(sizes.reduce(count, partial(reduce, operator.add)).items())).T
    return distinct, counts


def _with_design(data: ModelData) -> ModelData:
    with notices.collecting():  # its warnings came with the fit
        _ = data.design
    return data


def clusters_of(model: Model, frames: Parts[Frame]) -> Clusters:
    def batches(frame: Frame) -> Clusters:
        if isinstance(frame.table, ShardTable):  # every pass may load it from disk, so it keeps only the visits
            frame = replace(frame, table=frame.table.only(filter(None, [model.spec.time])))
        return LocalClusters(model.batches(model.encoder.design(frame)))

    return joined_clusters(frames.map(batches).hear())
