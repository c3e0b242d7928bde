"""New rows that need a dropped column, as those in an empty cell of an interaction do. Their matrix rows are NaN."""

from functools import partial

import numpy as np

from gcr_cli import notices
from gcr_cli.design.build import Encoder
from gcr_cli.design.design import Design
from gcr_cli.design.formulas.coding import UnseenLevelError
from gcr_cli.design.rows.frame import Frame
from gcr_cli.errors import counted
from gcr_cli.execution.parts import Parts
from gcr_cli.numerics.arrays import Array


def not_estimable(design: Design) -> Array:
    """(n,) marks the rows of which the fit can say nothing."""
    return np.any([np.isnan(linear.matrix[:, :1]).any(1) for linear in design.predictors.values()], axis=0)


def refuse_empty_cells(encoder: Encoder, frame: Frame) -> None:
    found, cell = in_empty_cells(encoder, frame)
    if found.any():
        error = UnseenLevelError(
            f"{frame.place(int(found.argmax()))}: no fitted row has {cell}; nothing can be estimated there.",
            "Remove such rows, or refit with them.",
        )
        error.rows = frame.rows[found]
        raise error


def without_empty_cells(encoder: Encoder, frames: Parts[Frame]) -> Parts[Frame]:
    """Each shard without its rows in empty cells. Warns if there are any, and refuses if no row is left."""
    if not any(columns.coding.lacks_columns for columns in encoder.columns.values()):
        return frames

    def first_marked(frame: Frame, marked: tuple[Array, str]) -> tuple[int, str, str] | None:
        if not marked[0].any():
            return None
        first = int(marked[0].argmax())
        return int(frame.table.record(frame.rows[first])), frame.place(first), marked[1]

    marks = frames.map(lambda frame: in_empty_cells(encoder, frame) if len(frame) else (np.zeros(0, bool), ""))
    firsts = [(first, shard) for shard, first in enumerate(frames.collect(first_marked, marks)) if first]
    if not firsts:
        return frames
    (_, place, cell), shard = min(firsts)
    lost, total = np.sum(marks.collect(lambda marked: (marked[0].sum(), len(marked[0]))), axis=0).tolist()
    if lost == total:
        frames.take([shard]).collect(partial(refuse_empty_cells, encoder))
    notices.warn(
        "not-estimable",
        f"Left out {counted(lost, 'row')} for which nothing can be estimated. The first is {place}: no fitted row "
        f"has {cell}.",
        n_rows=lost,
    )
    return frames.map(lambda frame, marked: frame.take(~marked[0]), marks)


def in_empty_cells(encoder: Encoder, frame: Frame) -> tuple[Array, str]:
    """Marks (n,) the rows that lie in an empty cell, and describes the cell of the first."""
    found = np.zeros(len(frame), bool)
    parts = [columns for columns in encoder.columns.values() if columns.coding.lacks_columns]
    if parts:
        design = encoder.design(frame)
        found = np.isin(frame.rows, design.rows[not_estimable(design)])
    if not found.any():
        return found, ""
    first = frame.take(np.flatnonzero(found)[:1])
    lacking = (
        what
        for columns in parts
        for what, marks in columns.not_estimable(columns.values(first.evaluator(columns.coding.state)), 1)
        if marks[0]
    )
    return found, next(lacking)
