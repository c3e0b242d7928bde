"""A fit as the verbs use it, whether it was just made or was saved."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from gcr_cli import notices
from gcr_cli.data.data_input import DataInput
from gcr_cli.data.imputed import data_of_all
from gcr_cli.data.model_data import ModelData
from gcr_cli.data.sharding import ShardedData, open_shards
from gcr_cli.data.spec_input import damaged_fit
from gcr_cli.design.encoding import Encoding, learn_encoding
from gcr_cli.design.formulas.plan import make_plan
from gcr_cli.design.rows.selection import usable_rows
from gcr_cli.errors import NoEstimateError
from gcr_cli.estimators.model import Model
from gcr_cli.estimators.predictor import Predictor
from gcr_cli.estimators.registry import make_model
from gcr_cli.execution.workers import Workers
from gcr_cli.fitting.estimation import Estimate, estimate, trustworthy
from gcr_cli.fitting.standard_errors import saved_uncertainty
from gcr_cli.inference.rubin import PooledUncertainty
from gcr_cli.inference.uncertainty import Uncertainty
from gcr_cli.numerics.arrays import Array
from gcr_cli.results.fit import FitResult
from gcr_cli.spec.spec import Spec
from gcr_cli.tables.table import Table


@dataclass
class Fit:
    """A model with trustworthy estimates."""

    model: Model
    theta: Array
    uncertainty: Uncertainty
    record: FitResult | None  # None if only the estimates were wanted
    source: DataInput | None = None  # the data that it was fitted to, once they are known
    known_data: ModelData | None = None
    known_estimate: Estimate | None = None  # in this process, so never from shards
    known_shards: ShardedData | None = None
    # Under `imputation`, the fit to each by its number. Whatever has an error must then come from these and `pool`.
    imputations: dict[int, Fit] = field(default_factory=dict)

    @property
    def members(self) -> list[Fit]:
        """The fits that are pooled; an ordinary fit is its own single one."""
        return list(self.imputations.values()) or [self]

    @property
    def pool(self) -> PooledUncertainty:
        return PooledUncertainty([own.uncertainty for own in self.members])

    def with_uncertainty(self, change: Callable[[Uncertainty], Uncertainty]) -> Fit:
        imputations = {number: own.with_uncertainty(change) for number, own in self.imputations.items()}
        return replace(self, uncertainty=change(self.uncertainty), imputations=imputations)

    @property
    def predictor(self) -> Predictor:
        return self.model.predictor(self.theta)

    def is_of(self, source: DataInput) -> bool:
        """Whether these are the data that were fitted."""
        if source is self.source:
            return True
        if self.record is None or not hash_matches(self.record, source, self.model.spec):
            return False
        self.source = self.source or source
        return True

    @property
    def data(self) -> ModelData:
        """The fit's rows: those of its own data that it used, in all imputations together."""
        if self.known_data is None:
            assert self.source is not None
            table = self.source.table(self.model.spec)
            if self.imputations:
                self.known_data = data_of_all(self.model, table, self.imputations)
            else:
                self.known_data = _own_rows(self.model, table)
        return self.known_data

    def completed(self) -> Fit:
        """The fit whose `data` are the rows that an average should cover. They may have no responses."""
        return replace(self, known_data=self.data.completed()) if self.model.spec.dropout else self

    def rows(self, workers: Workers) -> ModelData | ShardedData:
        """`data`; or the same rows on the workers, if they can read them."""
        if self.known_data is None and self.known_shards is None and self.model.encoding.reading.where is not None:
            assert self.source is not None
            if file := open_shards(self.model.spec, self.source, workers):
                self.known_shards = ShardedData.of_fit(self.model, file)
        return self.known_shards or self.data

    def solved(self, workers: Workers) -> Estimate:
        """The estimate with its equations, which a saved fit finds again from where it ended."""
        if self.known_estimate is None:
            self.known_estimate = self.solved_on(self.data, workers)
        return self.known_estimate

    def solved_on(self, rows: ModelData | ShardedData, workers: Workers) -> Estimate:
        return trustworthy(estimate(rows.model, rows.clusters(workers), self.theta))


def hash_matches(record: FitResult, source: DataInput, spec: Spec) -> bool:
    recorded = record["provenance"].get("data_sha256")
    return recorded is not None and recorded == source.sha256(spec)


def _own_rows(model: Model, table: Table) -> ModelData:
    """The fit's own data show again whatever a saved fit does not record."""
    encoding, plan = model.encoding, model.plan
    if encoding.reading.where is not None:
        return ModelData(model, model.encoder.rows(table))
    frame = usable_rows(plan, table)
    with notices.collecting():
        learnt = learn_encoding(plan, frame)
    return ModelData(make_model(plan, replace(learnt, codings=encoding.codings)), frame)


def restore(spec: Spec, record: FitResult) -> Fit:
    if not record.get("converged"):
        raise NoEstimateError(f"The fit of {spec.title} has no trustworthy estimate. {record.get('failure')}")
    try:
        encoding = Encoding.from_json(record["encoding"])
        model = make_model(make_plan(spec, encoding.reading.kinds, encoding.scope), encoding)
        values = {(row["part"], row["term"]): row["estimate"] for row in record["estimates"]}
        values.update({(row["part"], row["term"]): row["value"] for row in record["boundary"]})
        theta = np.array(list(values.values()), float)
        whole = list(values) == [(own.part, own.name) for own in model.parameters] and np.isfinite(theta).all()
        imputations = _imputations(model, record) if spec.imputation else {}
        uncertainty = saved_uncertainty(model, theta, {**record, "df_method": None} if imputations else record)
    except (LookupError, TypeError, ValueError, AttributeError):
        whole = False
    if not whole:
        raise damaged_fit(spec.title)
    return Fit(model, theta, uncertainty, record, imputations=imputations)


def _imputations(model: Model, record: FitResult) -> dict[int, Fit]:
    fits = {}
    for saved in record["imputations"]:
        theta = np.array(saved["theta"], float).reshape(len(model.parameters))
        fits[int(saved["imputation"])] = Fit(model, theta, saved_uncertainty(model, theta, saved), None)
    if not 1 < len(fits) == record["n_imputations"] or not all(np.isfinite(own.theta).all() for own in fits.values()):
        raise ValueError("some imputations are lost")
    return fits
