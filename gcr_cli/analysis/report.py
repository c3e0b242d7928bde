"""The numbers behind `gcr report`."""

import functools
from typing import Any

import numpy as np
import pandas as pd

from gcr_cli import notices
from gcr_cli.analysis.diagnose import scan
from gcr_cli.analysis.document import Document, document
from gcr_cli.analysis.fit import Fitted
from gcr_cli.analysis.influence import influential_clusters
from gcr_cli.analysis.study import Study
from gcr_cli.analysis.subgroups import EVERY_PAIR, PairGroups, Residuals, Split
from gcr_cli.design.pairs import row_inputs
from gcr_cli.errors import InputError
from gcr_cli.families.distribution import Discrete
from gcr_cli.inference.wald import critical_value
from gcr_cli.numerics.arrays import Array
from gcr_cli.numerics.parallel import Workers
from gcr_cli.spec.expression import quoted, unparse

SHOWN_ROWS, SHOWN_POINTS, SHOWN_COUNTS = 30, 3000, 16


def report(fitted: Fitted, study: Study, workers: Workers, cv: Document | None) -> Document:
    model = fitted.model
    residuals = functools.cache(lambda: Residuals(fitted, study))  # lazily, since a limit may refuse them
    sections = {
        "correlogram": lambda: _correlogram(residuals()),
        "scan": lambda: scan(residuals()),
        "typical_cluster": lambda: _typical_cluster(fitted, study),
        "responses": lambda: _responses(fitted, study),
        "influence": lambda: influential_clusters(fitted, study, workers),
    }
    found: dict[str, Any] = dict.fromkeys(sections)
    for name, compute in sections.items():
        try:
            found[name] = compute()
        except InputError as error:
            notices.warn(f"The report leaves out its {name.replace('_', ' ')} section. {error}")
    return document(
        "report",
        fit=fitted.document,
        response=model.response_name,
        method=model.describe(),
        references=model.references,
        association=model.association,
        has_network=not model.marginal_means,
        cluster_sizes=study.cluster_sizes,
        cv=cv,
        **found,
    )


def _correlogram(residuals: Residuals) -> list[dict[str, Any]]:
    """Observed and fitted correlation by lag, and by the model's other pair covariates."""
    model, groups = residuals.study.model, PairGroups(residuals)
    texts: dict[str, None] = {}
    for label, factor in model.plan.formulas["correlation"].factors.items():
        lags = [f"lag({unparse(argument)})" for function, argument in row_inputs(factor.tree) if function == "lag"]
        is_basis = label in model.encoding.codings["correlation"].fields
        texts.update(dict.fromkeys(lags or [label if label.isidentifier() else unparse(factor.tree)] * (not is_basis)))
    time = model.spec.get("time")
    if time and not any(text.startswith(("lag(", "pair(")) for text in texts):
        try:
            groups.bind(f"lag(`{time}`)")
            texts[f"lag({quoted(time)})"] = None
        except InputError:
            notices.note(f"'{time}' is not numeric, so the report shows no correlation by lag.")
    rows = groups.measure(EVERY_PAIR, of_observed=True)
    for text in list(texts)[:3]:
        split = groups.subgroup(text, 6)
        if len(split.names) == 1:
            split = Split([text, f"not {text}"], lambda pairs, inside=split.cells: -inside(pairs))  # type: ignore[misc]
        elif len(split.names) > 12:
            split = groups.by(text, 8, 12)
        rows += groups.measure(split, of_observed=True)[:21]
    return [{**row, "margin": critical_value(row["df"]) * row["std_error"]} for row in rows if row["n_groups"] > 1]


def _typical_cluster(fitted: Fitted, study: Study) -> dict[str, Any] | None:
    """The cluster that the median row belongs to, with like rows side by side."""
    model, design = fitted.model, study.design
    at = int(np.searchsorted(design.starts, design.n_rows // 2, side="right")) - 1
    at = at if design.sizes[at] > 1 else design.n_clusters - 1
    cluster, frame = (design.take(slice(at, at + 1)), study.ordered_frame.take(slice(*design.starts[at : at + 2])))
    if cluster.n_rows < 2 or not model.indices("correlation"):
        return None
    keys = [column.data for column in cluster.pair_inputs.values()]
    shown = np.lexsort([*keys[::-1], cluster.time])[:SHOWN_ROWS]
    second, first = np.tril_indices(len(shown), -1)
    ends = np.sort([shown[first], shown[second]], axis=0)
    matrices = {}
    for name, values in (
        ("correlation", model.correlations(cluster, fitted.theta)(*ends)),
        ("association", model.associations(cluster, fitted.theta)(*ends)[0]),
    ):
        matrices[name] = np.eye(len(shown)) * (name == "correlation")
        matrices[name][first, second] = matrices[name][second, first] = values
    varying = [name for _, name, _ in model.plan.uses() if len(np.unique(frame[name].data)) > 1]
    pairwise = [name for key, name, _ in model.plan.uses() if key in ("time", "correlation") and name in varying]
    naming = [
        name for name in varying if len(np.unique(frame[name].data)) == len(frame) and name != model.response_name
    ]
    by = next(iter([name for name in naming if name in pairwise or frame[name].kind == "text"] + pairwise), None)
    labels = frame[by].labels().text()[shown] if by else frame.table.record(frame.rows[shown])
    if by and frame[by].kind == "number":
        labels = [f"{float(label):.4g}" if "." in label else label for label in labels]
    return {"cluster": cluster.labels[0], "n_rows": cluster.n_rows, "by": by or "row", "labels": labels, **matrices}


def _responses(fitted: Fitted, study: Study) -> dict[str, Any]:
    model, design = fitted.model, study.design
    distribution, y = model.marginal(design, fitted.theta), design.response
    mean, variance = distribution.moments()
    shown = np.argsort(design.rows)[:: -(-design.n_rows // SHOWN_POINTS)]
    pearson = (y - mean) / np.sqrt(variance)
    found = {
        "points": {"mean": (mean / design.trials)[shown], "residual": pearson[shown]},
        "trend": _binned(mean / design.trials, pearson, design.cluster_of_rows()),
    }
    if model.family.response == "successes":
        found["calibration"] = _binned(mean / design.trials, y / design.trials, design.cluster_of_rows())
    elif isinstance(distribution, Discrete):
        least = int(bool(model.indices("threshold")))
        edges = np.arange(least, y.max() + 1)
        if len(edges) > SHOWN_COUNTS and not least:  # zero keeps a bar of its own
            edges = np.unique(np.append(0, np.geomspace(1, y.max(), SHOWN_COUNTS).round()))
        expected = np.zeros(len(edges))
        for _, values, probabilities in distribution.grids():
            expected += np.bincount(
                np.searchsorted(edges[1:], values.ravel(), "right"), probabilities.ravel(), len(edges)
            )
        labels = [f"{a:.0f}" if b == a + 1 else f"{a:.0f}-{b - 1:.0f}" for a, b in zip(edges, edges[1:], strict=False)]
        found["counts"] = {
            "labels": model.encoding.response or [*labels, f"{edges[-1]:.0f}+"],
            "observed": np.bincount(np.searchsorted(edges[1:], y, "right"), minlength=len(edges)),
            "expected": expected,
        }
    return found


def _binned(mean: Array, values: Array, cluster: Array) -> dict[str, Array]:
    """Averages by tenth of the fitted mean, with cluster-robust margins of error."""
    bins = np.searchsorted(np.unique(np.quantile(mean, np.linspace(0.1, 0.9, 9))), mean)
    rows = pd.DataFrame({"bin": bins, "cluster": cluster, "mean": mean, "value": values})
    rows["deviation"] = values - rows.groupby("bin")["value"].transform("mean")
    squares = (rows.groupby(["bin", "cluster"])["deviation"].sum() ** 2).groupby("bin").sum()
    grouped = rows.groupby("bin")
    margin = critical_value(None) * np.sqrt(squares) / grouped.size()
    return {**{name: grouped[name].mean().to_numpy() for name in ("mean", "value")}, "margin": margin.to_numpy()}
