"""`gcr cv`: repeated k-fold cross-validation over whole clusters."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from gcr_cli import limits, notices
from gcr_cli.analysis import folds as folding
from gcr_cli.analysis.document import Document, document
from gcr_cli.analysis.inputs import Given, Located, open_table
from gcr_cli.analysis.study import Study, prepare_together
from gcr_cli.design.coding import UnseenLevelError
from gcr_cli.design.design import Design
from gcr_cli.design.frame import Frame
from gcr_cli.design.plan import Plan
from gcr_cli.errors import InputError, counted
from gcr_cli.estimators.conditioning import condition
from gcr_cli.estimators.estimation import Estimate, estimate
from gcr_cli.estimators.model import Model
from gcr_cli.families.distribution import Discrete, Distribution
from gcr_cli.inference.wald import summarise
from gcr_cli.numerics.arrays import Array
from gcr_cli.numerics.parallel import Workers

PREDICTIONS = ("marginal", "conditional")


@dataclass(frozen=True)
class Contest:
    """What every fold needs. The frames hold the same rows, in the table's order."""

    names: list[str]
    plans: list[Plan]
    frames: list[Frame]
    cluster: Array  # of each row
    metrics: list[str]


@dataclass
class Fold:
    scored: Array  # positions in the frames
    values: Array | None = None  # (models, predictions, the mean and then each metric's loss, rows)
    failures: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def cross_validate(
    given: Given,
    located: Located,
    workers: Workers,
    *,
    folds: int | None,
    repeats: int,
    seed: int,
    stratify: str | None = None,
    fold_column: str | None = None,
    against: Sequence[tuple[str, Given]] = (),
    keep_predictions: bool = False,
) -> Document:
    independence = given.spec.changed(correlation="independence", transform=None)
    specs = [given.spec, independence, *(rival.spec for _, rival in against)]
    studies = prepare_together(specs, open_table(given.spec, located))
    for study in studies:  # a mistake in a spec is one error, not a failure in every fold
        condition(study.model, study.clusters(workers))
    design, model = studies[0].design, studies[0].model
    assignments, fold_names = _assign(studies[0], folds, repeats, seed, stratify, fold_column)
    order = np.argsort(design.rows)
    metrics = ["brier"] * model.family.discrete + ["log_loss"]
    metrics += ["mse"] * (not model.is_binary and model.family.response != "ordered")
    names = ["spec", "independence", *(name for name, _ in against)]
    plans, frames = [study.model.plan for study in studies], [study.frame for study in studies]
    contest = Contest(names, plans, frames, design.cluster_of_rows()[order], metrics)

    tasks = list(itertools.product(range(repeats), range(len(fold_names))))
    results = workers.replicates(
        "Cross-validating", lambda task: _run_fold(contest, assignments[task[0]] == task[1]), tasks
    )
    losses = np.zeros((repeats, len(names), len(PREDICTIONS), len(metrics), design.n_clusters))
    rows, failures, tables = np.zeros((repeats, design.n_clusters)), [], []
    weights = design.weights[contest.cluster]
    for (repeat, number), fold in zip(tasks, results, strict=True):
        failures += [{"repeat": repeat + 1, "fold": fold_names[number], **own} for own in fold.failures]
        for message in fold.warnings:
            notices.warn(message)
        if fold.values is None:
            continue
        cluster, weight = contest.cluster[fold.scored], weights[fold.scored]
        np.add.at(losses[repeat].T, cluster, (fold.values[:, :, 1:] * weight).T)
        rows[repeat] += np.bincount(cluster, weight, design.n_clusters)
        for name, values in zip(names, fold.values, strict=True) if keep_predictions else ():
            at = order[fold.scored]
            columns = {"repeat": repeat + 1, "fold": fold_names[number], "model": name}
            columns.update(row=design.table.record(design.rows[at]), cluster=design.labels[cluster])
            observed = design.response[at] / design.trials[at]
            tables.append(
                pd.DataFrame({**columns, "observed": observed, **dict(zip(PREDICTIONS, values[:, 0], strict=True))})
            )
    failed = len({(own["repeat"], own["fold"], own["model"]) for own in failures})
    if failures:
        first = failures[0]
        notices.warn(
            f"{counted(failed, 'fit')} of {len(tasks) * len(names)} failed or met an unseen level; the rows "
            f"affected are left out for every model, and `failures` lists them. The first ({first['model']}, "
            f"repeat {first['repeat']}, fold {first['fold']}): {first['reason']}"
        )
    result = document(
        "cv",
        folds=len(fold_names),
        repeats=repeats,
        seed=seed,
        n_obs=design.n_rows,
        n_clusters=design.n_clusters,
        converged=bool(rows.any()),
        failed_fits=failed,
        failures=failures,
        **_summarise(contest, losses, rows),
    )
    if keep_predictions:
        found = pd.concat(tables).sort_values(["repeat", "row"], kind="stable") if tables else pd.DataFrame()
        result["predictions"] = found.reset_index(drop=True)
    return result


def _assign(
    study: Study, folds: int | None, repeats: int, seed: int, stratify: str | None, fold_column: str | None
) -> tuple[list[Array], list[Any]]:
    """For each repeat, each cluster's fold; and the folds' names."""
    design = study.design
    if fold_column:
        assigned, names = folding.folds_from_column(study, fold_column)
        if repeats != 1 or stratify or folds not in (None, len(names)):
            raise InputError(
                f"--fold-column fixes one set of {len(names)} folds. Leave out --folds, --repeats and --stratify."
            )
        return [assigned], names
    folds = 5 if folds is None else folds
    if not 2 <= folds <= design.n_clusters or repeats < 1:
        raise InputError(f"--folds must be from 2 to the {design.n_clusters:,} clusters, and --repeats 1 or more.")
    limits.enforce(folds * repeats, limits.REPLICATES, "Folds times repeats", "Use fewer.")
    strata = folding.strata_from_column(study, stratify) if stratify else np.zeros(design.n_clusters, int)
    generators = (np.random.default_rng([seed, repeat]) for repeat in range(repeats))
    return [folding.random_folds(design.sizes, strata, folds, own) for own in generators], list(range(1, folds + 1))


def _run_fold(contest: Contest, held_out: Array) -> Fold:
    """Scores the held-out rows that every model can predict."""
    is_test = held_out[contest.cluster]
    fold, found = Fold(np.flatnonzero(is_test)), []
    for name, plan, frame in zip(contest.names, contest.plans, contest.frames, strict=True):
        rows, values, failures = np.empty(0, int), np.empty(0), list[tuple[int, str]]()
        try:
            study = Study.of(plan, frame.take(~is_test))
            result = estimate(study.model, study.clusters())
            if not result.converged:
                raise InputError(result.verdict.failure)
            with notices.collecting() as warnings:
                rows, values, failures = _score_known_levels(contest, result, frame, np.flatnonzero(is_test))
            fold.warnings += warnings
        except InputError as error:
            failures = [(int(is_test.sum()), str(error))]
        fold.failures += [{"model": name, "n_rows": count, "reason": reason} for count, reason in failures]
        fold.scored = np.intersect1d(fold.scored, rows)
        found.append((rows, values))
    if len(fold.scored):
        fold.values = np.array([values[..., np.searchsorted(rows, fold.scored)] for rows, values in found])
    return fold


def _score_known_levels(
    contest: Contest, result: Estimate, frame: Frame, rows: Array
) -> tuple[Array, Array, list[tuple[int, str]]]:
    """The rows left once clusters with an unseen level are out, their scores, and each loss with its reason."""
    failures: list[tuple[int, str]] = []
    while len(rows):
        try:
            design = result.model.design(frame.take(rows))
            values = _score(result.model, design, result.theta, contest.metrics)
            return rows, values[..., np.argsort(design.rows)], failures
        except UnseenLevelError as error:
            lost = np.isin(contest.cluster[rows], contest.cluster[np.searchsorted(frame.rows, error.rows)])
            failures.append((int(lost.sum()), str(error).partition(";")[0] + "."))
            rows = rows[~lost]
    return rows, np.empty(0), failures


def _score(model: Model, design: Design, theta: Array, metrics: list[str]) -> Array:
    def losses(distribution: Distribution) -> list[Array]:
        y, mean = design.response, distribution.moments()[0]
        found = {"log_loss": -distribution.log_probability(y), "mse": ((y - mean) / design.trials) ** 2}
        if isinstance(distribution, Discrete):
            found["brier"] = found["mse"] if model.is_binary else distribution.brier(y)
        return [mean / design.trials, *(found[metric] for metric in metrics)]

    return np.array([losses(model.marginal(design, theta)), losses(model.conditional(design, theta))])


def _summarise(contest: Contest, losses: Array, rows: Array) -> dict[str, list[dict[str, Any]]]:
    """`losses` is (repeats, models, predictions, metrics, clusters), and `rows` (repeats, clusters)."""
    scores, differences, per_repeat = [], [], []
    used = np.flatnonzero(rows.any(1))
    # Each cluster's part in the mean over repeats. Clusters are independent, and repeats are not.
    totals = rows[used].sum(1) * len(used)
    shares, count = (rows[used] / totals[:, None]).sum(0), int(rows.any(0).sum())
    cells = itertools.product(*(enumerate(axis) for axis in (contest.names, PREDICTIONS, contest.metrics)))
    for (m, name), (p, prediction), (k, metric) in cells if len(used) else ():
        label = {"model": name, "prediction": prediction, "metric": metric}
        values = losses[used, m, p, k].sum(1) / rows[used].sum(1)
        scores.append({**label, "mean": values.mean(), "sd": values.std(ddof=1) if len(used) > 1 else None})
        per_repeat += [{"repeat": repeat + 1, **label, "value": own} for repeat, own in zip(used, values, strict=True)]
        if m:
            parts = ((losses[used, 0, p, k] - losses[used, m, p, k]) / totals[:, None]).sum(0)
            spread = np.sqrt(np.sum((parts - parts.sum() * shares) ** 2) * count / np.float64(count - 1))
            found = summarise(parts.sum(), spread, count - 1)
            differences.append(
                {**label, "model": "spec", "against": name, "difference": found.pop("estimate"), **found}
            )
    return {"scores": scores, "differences": differences, "per_repeat": per_repeat}
