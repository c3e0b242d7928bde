"""A fit as the verbs use it, whether it was just made or was saved."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from gcr_cli import notices
from gcr_cli.data.data_input import DataInput, open_shards
from gcr_cli.data.imputed import data_of_all
from gcr_cli.data.model_data import ModelData, PreparedData
from gcr_cli.data.preparing import rows_of_fit
from gcr_cli.design.learning import learn_encoding
from gcr_cli.design.rows.usable import usable_frame
from gcr_cli.estimators.model import Model
from gcr_cli.estimators.predictor import Predictor
from gcr_cli.estimators.registry import make_model
from gcr_cli.execution.workers import Workers
from gcr_cli.fitting.estimation import Estimate, estimate, trustworthy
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
    known_shards: PreparedData | None = None
    # Under `imputation`, the fit to each by its number. Every standard error must then come from these and `pool`.
    imputations: dict[int, Fit] = field(default_factory=dict)

    @property
    def members(self) -> list[Fit]:
        """The fits that are pooled; an ordinary fit is its own single one."""
        return list(self.imputations.values()) or [self]

    @property
    def pool(self) -> PooledUncertainty:
        return PooledUncertainty([member.uncertainty for member in self.members])

    def knowing(self, data: PreparedData | None, estimate: Estimate | None) -> Fit:
        """The fit with the rows and the estimate that it was just made from."""
        if isinstance(data, ModelData):
            return replace(self, known_data=data, known_estimate=estimate)
        return replace(self, known_shards=data)

    def with_uncertainty(self, change: Callable[[Uncertainty], Uncertainty]) -> Fit:
        imputations = {number: fit.with_uncertainty(change) for number, fit in self.imputations.items()}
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
                self.known_data = _fitted_rows(self.model, table)
        return self.known_data

    @property
    def averaged(self) -> PreparedData:
        """`data`; or the same rows on the workers, if `rows` has put them there and each row has a mean by itself."""
        return self.known_shards if self.known_shards and self.model.marginal_means else self.data

    def completed(self) -> Fit:
        """The fit whose `data` are the rows that an average should cover. They may have no responses."""
        return replace(self, known_data=self.data.completed()) if self.model.spec.dropout else self

    def rows(self, workers: Workers) -> PreparedData:
        """`data`; or the same rows on the workers, if they can read them."""
        if self.known_data is None and self.known_shards is None and self.model.encoding.reading.where is not None:
            assert self.source is not None
            if file := open_shards(self.model.spec, self.source, workers):
                self.known_shards = rows_of_fit(self.model, file)
        return self.known_shards or self.data

    def solved(self, workers: Workers) -> Estimate:
        """The estimate with its equations, which a saved fit finds again from where it ended."""
        if self.known_estimate is None:
            self.known_estimate = self.solved_on(self.data, workers)
        return self.known_estimate

    def solved_on(self, rows: PreparedData, workers: Workers) -> Estimate:
        return trustworthy(estimate(rows.model, rows.clusters(workers), self.theta))


def hash_matches(record: FitResult, source: DataInput, spec: Spec) -> bool:
    return source.has_hash(record["provenance"].get("data_sha256"), spec)


def _fitted_rows(model: Model, table: Table) -> ModelData:
    """The rows of `table` that were fitted. What an older saved fit does not record is learnt from them again."""
    encoding, plan = model.encoding, model.plan
    if encoding.reading.where is not None:
        return ModelData(model, model.encoder.rows(table))
    frame = usable_frame(plan, table)
    with notices.collecting():
        learnt = learn_encoding(plan, frame)
    return ModelData(make_model(plan, replace(learnt, codings=encoding.codings)), frame)
