"""gcr's verbs for Python. The command line is a thin layer over these.

A `spec` is a path, a dict, or the Result of `fit`; `data` is a path or a DataFrame, by default the
one that the spec names. `jobs` and `scheduler` choose where work runs. Bad input raises InputError.
"""

# Each verb is imported when it is called, since imports are most of a small fit's time.
from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pandas as pd

from gcr_cli import notices
from gcr_cli.analysis.level import check_level
from gcr_cli.analysis.not_pooled import refuse_pooled
from gcr_cli.analysis.reuse import needs_data
from gcr_cli.data.data_input import DataInput, locate_data, own_data
from gcr_cli.data.spec_input import SpecInput, load_spec
from gcr_cli.errors import GcrWarning, InputError, missing_extra
from gcr_cli.execution.workers import Workers, open_workers
from gcr_cli.inference.wald import LEVEL
from gcr_cli.render import formats
from gcr_cli.render.views import view
from gcr_cli.results.base import Document
from gcr_cli.tables.write import check_target, make_folder, write_file
from gcr_cli.verbs.fit import fit as run_fit

File = str | os.PathLike[str]
_TABLES = {
    *("estimates", "implied_correlations", "boundary", "scores", "differences", "per_repeat", "failures"),
    *("subgroups", "influence", "tests", "models", "parameters", "columns", "terms", "examples"),
    *("implied_standard_deviations", "variances"),
}


class Result:
    """What a verb returns. Its JSON fields are attributes, on which lists of rows are DataFrames;
    `result["field"]` is the field as JSON has it."""

    def __init__(self, document: Document, _inputs: Sequence[Any] = ()) -> None:
        self._document, self._inputs = dict(document), _inputs

    def __getattr__(self, field: str) -> Any:
        if field.startswith("_") or field not in self._document:
            raise AttributeError(f"This result has no field {field!r}.")
        value = self._document[field]
        if field == "covariance":
            names = pd.MultiIndex.from_frame(self.estimates[["part", "term"]])
            return pd.DataFrame(value, names, names, dtype=float)
        if field in ("means", "contrasts"):
            return formats.spread_table(value)
        return pd.DataFrame(value) if field in _TABLES else value

    def __getitem__(self, field: str) -> Any:
        return formats.plain_document({field: self._document[field]})[field]

    def __dir__(self) -> list[str]:
        return [*self._document, "save", "to_dict", "to_frame"]

    def __repr__(self) -> str:
        return formats.render(self._document, "table").rstrip()

    def _repr_html_(self) -> str:
        return formats.to_html([*view(self._document), *(f"Warning: {own}" for own in self.warnings)])

    def to_dict(self) -> dict[str, Any]:
        """The result as its JSON holds it."""
        return formats.plain_document(self._document)

    def to_frame(self) -> pd.DataFrame:
        """The main list, as its CSV holds it."""
        return formats.main_table(self._document)

    def save(self, path: File) -> None:
        """Write atomically, in the format of the ending: .json, .csv, .parquet, .md or .txt."""
        target = Path(path)
        check_target(target, _paths(self._inputs))
        formats.save(self._document, target, formats.format_of(target))


def _paths(inputs: Sequence[Any]) -> list[Path]:
    return [own for own in inputs if isinstance(own, Path)]


def _given(spec: Any) -> SpecInput:
    if isinstance(spec, Result):
        frame = next((own for own in spec._inputs if isinstance(own, pd.DataFrame)), None)
        return replace(load_spec(spec.to_dict()), frame=frame)
    if isinstance(spec, str | os.PathLike):
        return load_spec(Path(spec))
    if not isinstance(spec, SpecInput | dict):
        raise InputError(f"A spec must be a path, a dict or a fit, not {type(spec).__name__}. The spec comes first.")
    return spec if isinstance(spec, SpecInput) else load_spec(spec)


def _named(specs: Sequence[Any], taken: Sequence[str] = ()) -> list[tuple[str, SpecInput]]:
    """Each spec under its file's name; under its whole path or its number, where that is not enough."""
    givens = [_given(spec) for spec in _listed(specs)]
    names = [given.path.name if given.path else f"model {number}" for number, given in enumerate(givens, 1)]
    if len({*names, *taken}) < len(names) + len(taken):
        names = [str(given.path or name) for given, name in zip(givens, names, strict=True)]
    if len({*names, *taken}) < len(names) + len(taken):
        names = [f"{name} ({number})" for number, name in enumerate(names, 1)]
    # Messages must tell apart specs that have no file.
    givens = [
        own if own.path else replace(own, spec=replace(own.spec, title=name))
        for name, own in zip(names, givens, strict=True)
    ]
    return list(zip(names, givens, strict=True))


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _run(
    given: SpecInput,
    source: DataInput | None,
    work: Callable[[Workers], Document],
    jobs: int | None,
    scheduler: str | None = None,
    seed: int | None = None,
) -> Result:
    """Do a verb's work, and gather its warnings into the result."""
    if seed is not None and seed < 0:
        raise InputError(f"--seed must be 0 or more, not {seed}.")
    with notices.collecting() as found, open_workers(jobs, scheduler) as workers:
        found.extend(given.warnings)
        try:
            document = work(workers)
        finally:
            for notice in found:
                warnings.warn(GcrWarning(notice.text, notice.code), stacklevel=3)
    return Result(
        {**document, "warnings": [one.text for one in found], "warning_codes": [one.code for one in found]},
        [given.path, source.origin if source else None],
    )


def _inputs(spec: Any, data: Any) -> tuple[SpecInput, DataInput]:
    given = _given(spec)
    return given, locate_data(given, data)


def fit(
    spec: Any,
    data: Any = None,
    *,
    exponentiate: bool = False,
    level: float = LEVEL,
    seed: int | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Result:
    """Fit the model. A fit with no trustworthy estimate comes back with `converged` false, and warns."""
    check_level(level)
    given, source = _inputs(spec, data)
    work = partial(run_fit, given, source, seed=seed, exponentiate=exponentiate, level=level)
    return _run(given, source, work, jobs, scheduler, seed)


def cv(
    spec: Any,
    data: Any = None,
    *,
    folds: int | None = None,
    repeats: int = 1,
    seed: int = 0,
    stratify: str | None = None,
    fold_column: str | None = None,
    against: Any = (),
    predictions: bool = False,
    level: float = LEVEL,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Result:
    """Cross-validate over whole clusters (5 folds by default), beside independence and any rival specs."""
    from gcr_cli.verbs.cv.run import cross_validate

    check_level(level)
    given, source = _inputs(spec, data)
    rivals = _named(against, ("spec", "independence"))
    refuse_pooled("cv", [given], source, [rival for _, rival in rivals])
    work = partial(
        cross_validate,
        given,
        source,
        folds=folds,
        repeats=repeats,
        seed=seed,
        level=level,
        stratify=stratify,
        fold_column=fold_column,
        against=rivals,
        keep_predictions=predictions,
    )
    return _run(given, source, work, jobs, scheduler, seed)


def diagnose(
    spec: Any,
    data: Any = None,
    *,
    subgroup: str | Sequence[str] = (),
    by: str | None = None,
    within: str | None = None,
    bins: int = 6,
    influence: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Result:
    """Test the correlation left in subgroups of pairs; with none given, scan the likely ones."""
    from gcr_cli.verbs.diagnose import diagnose as run_diagnose

    given, source = _inputs(spec, data)
    refuse_pooled("diagnose", [given], source)
    work = partial(
        run_diagnose, given, source, subgroups=_listed(subgroup), by=by, within=within, bins=bins, influence=influence
    )
    return _run(given, source, work, jobs, scheduler)


def predict(
    fit: Any,
    data: Any = None,
    *,
    what: str = "mean",
    level: float = LEVEL,
    output: File | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Result:
    """Predict `mean`, `conditional`, `pairs` or `effects`; the rows are in `.predictions`.

    A spec that names its own data is fitted to those, and `data` are then the new rows. With `output`, a
    .parquet file, the rows go there instead, and on a Dask cluster they are never all in this process.
    """
    from gcr_cli.verbs.predict.run import predict as run_predict

    check_level(level)
    given, source = _inputs(fit, data)
    target = None if output is None else Path(output)
    if target:
        if target.suffix.lower() != ".parquet":
            raise InputError(
                f"`output` must end in .parquet, and {target} does not.", "For other formats, use `.save`."
            )
        own = own_data(given)
        check_target(target, _paths([given.path, source.origin, own.origin if own else None]))
    return _run(
        given, source, partial(run_predict, given, source, what=what, level=level, output=target), jobs, scheduler
    )


def means(
    fit: Any,
    data: Any = None,
    *,
    by: str | Sequence[str] = (),
    at: Mapping[str, Any] | str | Sequence[str] = (),
    weights: str = "standardised",
    scale: str = "response",
    contrast: str = "difference",
    versus: str = "reference",
    what: str = "means",
    level: float = LEVEL,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Result:
    """Marginal `.means` for each level of the `by` columns, and `.contrasts` of the first of them.

    `at` sets columns to values, as {"age": [30, 50]} or "age=30,50".
    """
    from gcr_cli.verbs.means import means as run_means
    from gcr_cli.verbs.means import read_at

    check_level(level)
    given, source = _inputs(fit, data)
    work = partial(
        run_means,
        given,
        source,
        by=[str(name) for name in _listed(by)],
        at=read_at(at if isinstance(at, Mapping) else _listed(at)),
        weights=weights,
        scale=scale,
        contrast=contrast,
        versus=versus,
        what=what,
        level=level,
    )
    return _run(given, source, work, jobs, scheduler)


def test(
    fit: Any,
    data: Any = None,
    *,
    term: str | Sequence[str] = (),
    constraint: str | Sequence[str] = (),
    type3: bool = False,
    level: float = LEVEL,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Result:
    """Wald tests of terms (by default every one) and of linear constraints."""
    from gcr_cli.verbs.test import test as run_test

    check_level(level)
    given = _given(fit)
    source = locate_data(given, data) if data is not None or type3 or needs_data(given) else None
    work = partial(
        run_test, given, source, terms=_listed(term), constraints=_listed(constraint), type3=type3, level=level
    )
    return _run(given, source, work, jobs, scheduler)


test.__test__ = False  # type: ignore[attr-defined]  # so that pytest does not collect it where it is imported


def compare(
    specs: Sequence[Any],
    data: Any = None,
    *,
    seed: int | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Result:
    """Information criteria and tests of nested models, on the rows common to all specs."""
    from gcr_cli.verbs.compare.run import compare as run_compare

    named = _named(specs)
    if len(named) < 2:
        raise InputError("Comparing needs two or more specs.")
    given, source = _inputs(named[0][1], data)
    if data is None and not all(locate_data(other).is_same_source(source) for _, other in named[1:]):
        raise InputError("The specs name different data.", "Give the one data set for all, as --data or `data=`.")
    refuse_pooled("compare", [own for _, own in named], source)
    return _run(given, source, partial(run_compare, named, source, seed=seed), jobs, scheduler, seed)


def simulate(
    spec: Any,
    data: Any = None,
    *,
    seed: int = 0,
    truth: File | dict[str, Any] | None = None,
    replicates: int | None = None,
    clusters: int | None = None,
    level: float = LEVEL,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Result:
    """Draw one data set (in `.data`), or refit many and report calibration and power (in `.parameters`)."""
    from gcr_cli.verbs.simulate.run import simulate as run_simulate

    check_level(level)
    values = Path(truth) if isinstance(truth, str | os.PathLike) else truth
    given, source = _inputs(spec, data)
    refuse_pooled("simulate", [given], source)
    work = partial(
        run_simulate, given, source, seed=seed, truth=values, replicates=replicates, clusters=clusters, level=level
    )
    return _run(given, source, work, jobs, scheduler, seed)


def check(spec: Any, data: Any = None) -> Result:
    """How the data are read, the rows dropped, and the model's terms, without fitting."""
    from gcr_cli.verbs.check import check as run_check

    given, source = _inputs(spec, data)
    return _run(given, source, partial(run_check, given, source), jobs=1)


def report(
    spec: Any,
    data: Any = None,
    *,
    output: File | None = None,
    plots: File | None = None,
    cv: bool = False,
    folds: int | None = None,
    repeats: int = 1,
    level: float = LEVEL,
    seed: int | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> str:
    """One self-contained HTML page, also written to `output`; `plots` is a folder for its figures."""
    from gcr_cli.verbs.cv.run import cross_validate
    from gcr_cli.verbs.report.run import report as run_report

    check_level(level)
    if not all(map(find_spec, ("matplotlib", "jinja2"))):
        raise missing_extra("The report", "report")
    if not cv and (folds is not None or repeats != 1):
        raise InputError("--folds and --repeats apply only with --cv.", "Add it.")
    from gcr_cli.render.figures import draw_all
    from gcr_cli.render.page import to_page

    given, source = _inputs(spec, data)
    refuse_pooled("report", [given], source)
    if output:
        check_target(Path(output), _paths([given.path, source.origin]))

    def work(workers: Workers) -> Document:
        scores = None
        if cv:
            scores = cross_validate(given, source, workers, folds=folds, repeats=repeats, seed=seed or 0, level=level)
        return run_report(given, source, workers, seed, scores, level)

    numbers = _run(given, source, work, jobs, scheduler, seed)._document
    pictures = draw_all(numbers, ("svg", "png") if plots else ("svg",))
    page = to_page(numbers, pictures)
    if plots:
        make_folder(Path(plots))
        for name, picture in pictures.items():
            for ending, content in picture.files.items():
                write_file(Path(plots, f"{name}.{ending}"), content)
    if output:
        write_file(Path(output), page)
    return page


def example(name: str | None = None, folder: File = ".") -> Result:
    """List the bundled examples; or write one into `folder` as spec.yaml and data.csv."""
    from gcr_cli.verbs.example import example as run_example

    return Result({**run_example(name, Path(folder)), "warnings": [], "warning_codes": []})
