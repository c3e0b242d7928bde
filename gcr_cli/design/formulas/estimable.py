"""New rows in a cell of an interaction that was empty in the fitted data. Their rows of a matrix are NaN."""

import numpy as np

from gcr_cli import notices
from gcr_cli.design.build import Encoder
from gcr_cli.design.design import Design
from gcr_cli.design.formulas.coding import UnseenLevelError, describe_cell
from gcr_cli.design.rows.frame import Frame
from gcr_cli.errors import counted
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


def without_empty_cells(encoder: Encoder, frame: Frame) -> Frame:
    """The other rows, with a warning; and an error if there are none."""
    found, cell = in_empty_cells(encoder, frame)
    if not found.any():
        return frame
    if found.all():
        refuse_empty_cells(encoder, frame)
    warn_of_empty_cells(int(found.sum()), frame.place(int(found.argmax())), cell)
    return frame.take(~found)


def warn_of_empty_cells(count: int, place: str, cell: str) -> None:
    notices.warn(
        "not-estimable",
        f"Left out {counted(count, 'row')} for which nothing can be estimated. The first is {place}: no fitted row "
        f"has {cell}.",
        n_rows=count,
    )


def in_empty_cells(encoder: Encoder, frame: Frame) -> tuple[Array, str]:
    """Those rows (n,), and the cell of the first."""
    found = np.zeros(len(frame), bool)
    parts = [columns for columns in encoder.columns.values() if columns.coding.empty_cells]
    if parts:
        design = encoder.design(frame)
        found = np.isin(frame.rows, design.rows[not_estimable(design)])
    if not found.any():
        return found, ""
    first = frame.take(np.flatnonzero(found)[:1])
    cells = (
        cell
        for columns in parts
        for cell in columns.coding.empty_cells
        if columns.in_cell(cell, columns.values(first.evaluator(columns.coding.state)))[0]
    )
    return found, describe_cell(next(cells))
