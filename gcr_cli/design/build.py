"""Builds a Design from chosen rows and a learnt encoding."""

import ast
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from gcr_cli import limits
from gcr_cli.design.coding import Columns, UnseenLevelError
from gcr_cli.design.design import Design, Linear
from gcr_cli.design.encoding import Encoding
from gcr_cli.design.frame import Frame
from gcr_cli.design.pairs import evaluate_inputs, varies_within
from gcr_cli.design.plan import Plan
from gcr_cli.design.response import read_response
from gcr_cli.errors import InputError
from gcr_cli.numerics.arrays import Array, spans, starts_of


def build_design(plan: Plan, encoding: Encoding, columns: dict[str, Columns], frame: Frame) -> Design:
    spec = plan.spec
    frame, starts, labels, time = _arrange(plan, frame)
    trials = _numbers(plan, frame, "trials")
    bad = (trials < 1) | (trials != np.round(trials)) | (trials > limits.COUNT)
    _refuse(frame, bad, f"'{spec.get('trials')}' (`trials`) must be a whole number from 1 to {limits.COUNT:,}.")
    weights = _numbers(plan, frame, "weights")
    if spec.get("weights"):
        _refuse(frame, weights < 0, f"the weight '{spec['weights']}' is negative. Correct it.")
        _refuse(
            frame,
            varies_within(weights, starts),
            f"the weight '{spec['weights']}' varies within its cluster. Weights multiply whole clusters: "
            "give all rows of a cluster the same one.",
        )
    response = np.broadcast_to(np.nan, len(frame))
    if plan.response:
        rows = frame.evaluator(encoding.codings["mean"].state)
        with _locating(frame):
            response = read_response(plan, frame, rows, encoding.response, trials)
    pairs = columns["correlation"]
    with spec.blaming("correlation"):
        trees = [factor.tree for factor in plan.formulas["correlation"].factors.values()]
        pair_inputs = evaluate_inputs(trees, frame.evaluator(pairs.coding.state), starts)
    predictors = {part: build_linear(own, frame) for part, own in columns.items() if part != "correlation"}
    design = Design(
        starts, labels, weights[starts[:-1]], frame.rows, response, trials, time, predictors, pair_inputs, pairs,
        frame.table,
    )  # fmt: skip
    if plan.time:
        tied = np.diff(time) == 0
        tied[starts[1:-1] - 1] = False
        for first in np.flatnonzero(tied)[:1]:
            raise InputError(
                f"Duplicate times: {design.name_pair(first, first + 1)} have the same '{plan.time}', and this "
                "correlation needs an order. Correct or remove one, or use a correlation that needs no order."
            )
    return design


def build_linear(columns: Columns, frame: Frame) -> Linear:
    """Works in chunks, so that only the finished matrix is ever held whole."""
    shape = len(frame), len(columns.names)
    limits.enforce(shape[0] * shape[1], limits.DESIGN_CELLS, "Rows times columns", "Use fewer, or --scheduler.")
    offsets = columns.formula.offsets
    result = Linear(np.empty(shape), np.zeros(shape[0]) if offsets else np.broadcast_to(0.0, shape[0]))
    for span in spans(shape[0], 1 << 15):
        chunk = frame.take(span)
        rows = chunk.evaluator(columns.coding.state)
        with _locating(chunk):
            result.matrix[span] = matrix = columns.matrix(rows)
        values = [rows.numbers(offset.tree) for offset in offsets]
        for name, value in zip([*columns.names, *(o.label for o in offsets)], [*matrix.T, *values], strict=True):
            if not np.isfinite(value.sum()):
                remedy = "Correct the row, change the term, or filter with `where`."
                _refuse(chunk, ~np.isfinite(value), f"the term '{name}' is not a finite number. {remedy}")
        if offsets:
            result.offset[span] = sum(values)
    return result


def _arrange(plan: Plan, frame: Frame) -> tuple[Frame, Array, Array, Array]:
    """Sort the rows by cluster size, cluster and time."""
    clusters = frame.groups(plan.cluster)
    sizes = np.bincount(clusters.codes)
    by_size = np.argsort(sizes, kind="stable")
    rank = np.argsort(by_size)[clusters.codes]
    labels = np.array(clusters.names, dtype=object)[by_size] if clusters.names else by_size
    time = np.broadcast_to(0.0, len(frame))
    if plan.time:
        column = frame[plan.time]
        if column.names is None or column.numbers is not None:
            time = column.values()
        elif column.ordered or plan.spec.structure:
            time = column.data.astype(float)
        else:
            raise plan.spec.error(f"'{plan.time}' holds text, so give its order in `levels`.", "time")
    order = np.lexsort((time, rank)) if plan.time else np.argsort(rank, kind="stable")
    return frame.take(order), starts_of(sizes[by_size]), labels, time[order] if plan.time else time


def _numbers(plan: Plan, frame: Frame, key: str) -> Array:
    """The column that `key` names, or ones."""
    if not plan.spec.get(key):
        return np.broadcast_to(1.0, len(frame))
    with plan.spec.blaming(key):
        return frame.evaluator().numbers(ast.Name(plan.spec[key], ast.Load()))


def _refuse(frame: Frame, bad: Array, problem: str) -> None:
    if bad.any():
        raise InputError(f"{frame.table.place(frame.rows[bad].min())}: {problem}")


@contextmanager
def _locating(frame: Frame) -> Iterator[None]:
    """Add the row to an unseen level's error."""
    try:
        yield
    except UnseenLevelError as error:
        error.rows = frame.rows[error.positions]
        error.args = (f"{frame.table.place(error.rows.min())}: {error}",)
        raise
