"""gcr's verbs for Python. The command line is a thin layer over these.

A `spec` is a path, a dict, or the Result of `fit`; `data` is a path or a DataFrame, by default the
one that the spec names. `jobs` and `scheduler` choose where work runs. Bad input raises InputError.
"""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pandas as pd

from gcr_cli import notices
from gcr_cli.analysis import examples, hypotheses
from gcr_cli.analysis.check import check as check_study
from gcr_cli.analysis.compare import compare as compare_specs
from gcr_cli.analysis.cv import cross_validate
from gcr_cli.analysis.diagnose import diagnose as diagnose_fit
from gcr_cli.analysis.document import Document
from gcr_cli.analysis.fit import fit as fit_spec
from gcr_cli.analysis.fit import fitted_study, restore
from gcr_cli.analysis.inputs import Given, Located, load_spec, locate_data, open_table
from gcr_cli.analysis.predict import predict as predict_rows
from gcr_cli.analysis.report import report as report_numbers
from gcr_cli.analysis.simulate import simulate as simulate_spec
from gcr_cli.analysis.study import prepare
from gcr_cli.errors import GcrWarning, InputError, missing_extra
from gcr_cli.numerics.parallel import Workers, open_workers
from gcr_cli.render import formats
from gcr_cli.render.views import view
from gcr_cli.tables.write import check_target, make_folder, write_file

File = str | os.PathLike[str]
_TABLES = {
    *("estimates", "implied_correlations", "boundary", "scores", "differences", "per_repeat", "failures"),
    *("subgroups", "influence", "tests", "models", "parameters", "columns", "terms", "examples"),
}


class Result:
    """What a verb returns. Its JSON fields are attributes, on which lists of rows are DataFrames;
    `result["field"]` is the field as JSON has it."""

    def __init__(self, document: Document, _inputs: Sequence[Any] = ()) -> None:
        self._document, self._inputs = document, _inputs

    def __getattr__(self, field: str) -> Any:
        if field.startswith("_") or field not in self._document:
            raise AttributeError(f"This result has no field {field!r}.")
        value = self._document[field]
        if field == "covariance":
            names = pd.MultiIndex.from_frame(self.estimates[["part", "term"]])
            return pd.DataFrame(value, names, names, dtype=float)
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
        """Write atomically, in the format of the ending: .json, .csv, .md or .txt."""
        target = Path(path)
        check_target(target, _paths(self._inputs))
        write_file(target, formats.render(self._document, formats.format_of(target)))


def _paths(inputs: Sequence[Any]) -> list[Path]:
    return [own for own in inputs if isinstance(own, Path)]


def _given(spec: Any) -> Given:
    if isinstance(spec, Result):
        frame = next((own for own in spec._inputs if isinstance(own, pd.DataFrame)), None)
        return replace(load_spec(spec.to_dict()), frame=frame)
    if isinstance(spec, str | os.PathLike):
        return load_spec(Path(spec))
    if not isinstance(spec, Given | dict):
        raise InputError(f"A spec must be a path, a dict or a fit, not {type(spec).__name__}. The spec comes first.")
    return spec if isinstance(spec, Given) else load_spec(spec)


def _named(specs: Sequence[Any], taken: Sequence[str] = ()) -> list[tuple[str, Given]]:
    """Each spec under its file's name; under its whole path or its number, where that is not enough."""
    givens = [_given(spec) for spec in _listed(specs)]
    names = [given.path.name if given.path else f"model {number}" for number, given in enumerate(givens, 1)]
    if len({*names, *taken}) < len(names) + len(taken):
        names = [str(given.path or name) for given, name in zip(givens, names, strict=True)]
    if len({*names, *taken}) < len(names) + len(taken):
        names = [f"{name} ({number})" for number, name in enumerate(names, 1)]
    return list(zip(names, givens, strict=True))


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _run(
    spec: Any,
    data: Any,
    jobs: int | None,
    scheduler: str | None,
    work: Callable[[Given, Located, Workers], Document],
    seed: int = 0,
) -> Result:
    if seed < 0:
        raise InputError(f"--seed must be 0 or more, not {seed}.")
    given = _given(spec)
    located = locate_data(given, data)
    with notices.collecting() as found, open_workers(jobs, scheduler) as workers:
        found.extend(given.warnings)
        try:
            document = work(given, located, workers)
        finally:
            for message in found:
                warnings.warn(message, GcrWarning, stacklevel=3)
    return Result({**document, "warnings": found}, [given.path, located.data])


def fit(
    spec: Any,
    data: Any = None,
    *,
    exponentiate: bool = False,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Result:
    """Fit the model. A fit with no trustworthy estimate comes back with `converged` false, and warns."""
    return _run(spec, data, jobs, scheduler, partial(fit_spec, seed=seed, exponentiate=exponentiate), seed)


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
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Result:
    """Cross-validate over whole clusters (5 folds by default), beside independence and any rival specs."""

    def work(*inputs: Any) -> Document:
        rivals = _named(against, ("spec", "independence"))
        return cross_validate(
            *inputs, folds=folds, repeats=repeats, seed=seed, stratify=stratify, fold_column=fold_column,
            against=rivals, keep_predictions=predictions,
        )  # fmt: skip

    return _run(spec, data, jobs, scheduler, work, seed)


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

    def work(given: Given, located: Located, workers: Workers) -> Document:
        fitted, study = fitted_study(given, located, workers, seed=None)
        options: dict[str, Any] = {"by": by, "within": within, "bins": bins, "influence": influence}
        return diagnose_fit(fitted, study, workers, subgroups=_listed(subgroup), **options)

    return _run(spec, data, jobs, scheduler, work)


def predict(
    fit: Any, data: Any = None, *, what: str = "mean", jobs: int | None = None, scheduler: str | None = None
) -> Result:
    """Predict `mean`, `conditional`, `pairs` or `effects`; the rows are in `.predictions`.

    A spec that names its own data is fitted to those, and `data` are then the new rows.
    """

    def work(given: Given, located: Located, workers: Workers) -> Document:
        training = located
        if not given.estimates and (given.spec.get("data") or given.saved):
            own = locate_data(given, None)
            if not isinstance(own.data, Path):
                training = own
            elif own.data.exists() and not (isinstance(located.data, Path) and located.data == own.data):
                notices.note(f"Fitting the spec to its own data, {own.data}.")
                training = own
        fitted = restore(given, given.estimates or fit_spec(given, training, workers))
        return predict_rows(fitted, open_table(given.spec, located), what)

    return _run(fit, data, jobs, scheduler, work)


def test(
    fit: Any,
    data: Any = None,
    *,
    term: str | Sequence[str] = (),
    constraint: str | Sequence[str] = (),
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Result:
    """Wald tests of terms (by default every one) and of linear constraints."""
    loaded = _given(fit)
    saved = loaded.estimates if data is None else None

    def work(given: Given, located: Located, workers: Workers) -> Document:
        return hypotheses.test(
            restore(given, saved or fit_spec(given, located, workers)), _listed(term), _listed(constraint)
        )

    return _run(loaded, Located(b"") if saved else data, jobs, scheduler, work)  # a saved fit needs no data


test.__test__ = False  # type: ignore[attr-defined]  # so that pytest does not collect it where it is imported


def compare(
    specs: Sequence[Any], data: Any = None, *, seed: int = 0, jobs: int | None = None, scheduler: str | None = None
) -> Result:
    """Information criteria and tests of nested models, on the rows common to all specs."""
    named = _named(specs)
    if len(named) < 2:
        raise InputError("Comparing needs two or more specs.")
    if data is None:
        sources = [locate_data(given, None).data for _, given in named]
        if len({own.resolve() if isinstance(own, Path) else id(own) for own in sources}) > 1:
            raise InputError("The specs name different data. Give the one data set for all with --data.")
    return _run(
        named[0][1],
        data,
        jobs,
        scheduler,
        lambda _, located, workers: compare_specs(named, located, workers, seed),
        seed,
    )


def simulate(
    spec: Any,
    data: Any = None,
    *,
    seed: int = 0,
    truth: File | dict[str, Any] | None = None,
    replicates: int | None = None,
    clusters: int | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Result:
    """Draw one data set (in `.data`), or refit many and report calibration and power (in `.parameters`)."""
    values = Path(truth) if isinstance(truth, str | os.PathLike) else truth
    options: dict[str, Any] = {"seed": seed, "truth": values, "replicates": replicates, "clusters": clusters}
    return _run(spec, data, jobs, scheduler, partial(simulate_spec, **options), seed)


def check(spec: Any, data: Any = None) -> Result:
    """How the data are read, the rows dropped, and the model's terms, without fitting."""
    return _run(
        spec, data, 1, None, lambda given, located, _: check_study(prepare(given.spec, open_table(given.spec, located)))
    )


def report(
    spec: Any,
    data: Any = None,
    *,
    output: File | None = None,
    plots: File | None = None,
    cv: bool = False,
    folds: int | None = None,
    repeats: int = 1,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> str:
    """One self-contained HTML page, also written to `output`; `plots` is a folder for its figures."""
    if not all(map(find_spec, ("matplotlib", "jinja2"))):
        raise missing_extra("The report", "report")
    if not cv and (folds is not None or repeats != 1):
        raise InputError("--folds and --repeats apply only with --cv. Add it.")
    from gcr_cli.render.figures import draw_all
    from gcr_cli.render.page import to_page

    def work(given: Given, located: Located, workers: Workers) -> Document:
        if output:
            check_target(Path(output), _paths([given.path, located.data]))
        fitted, study = fitted_study(given, located, workers, seed)
        scores = cross_validate(given, located, workers, folds=folds, repeats=repeats, seed=seed) if cv else None
        return report_numbers(fitted, study, workers, scores)

    numbers = _run(spec, data, jobs, scheduler, work, seed)._document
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
    listed = examples.list_examples()
    if name is not None:
        files = examples.write_example(name, Path(folder))
        listed.update(examples=[row for row in listed["examples"] if row["name"] == name], files=list(map(str, files)))
    return Result({**listed, "warnings": []})
