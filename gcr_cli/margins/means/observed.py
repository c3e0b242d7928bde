"""The number, mean and standard deviation of the fitted responses in each cell."""

from __future__ import annotations

import numpy as np

from gcr_cli.data.model_data import ModelData
from gcr_cli.design.formulas.covariates import distinct_numbers
from gcr_cli.margins.averages import row_shares
from gcr_cli.margins.levels import rows_at, same_group
from gcr_cli.margins.means.cells import MOST_VALUES
from gcr_cli.margins.means.question import Question
from gcr_cli.numerics.arrays import Array


def observed(question: Question, data: ModelData) -> Array:
    """(3, cells): n, the mean and the standard deviation of the rows seen, which count as in any other average.

    An ordinal response has a column for each level within a cell, with its share and no standard deviation. After a
    log that is transformed back, the mean and the standard deviation are still those of the logs.
    """
    cell, is_group = _cells_of_rows(question, data)
    design, count, inside = data.design, len(is_group), cell >= 0
    cell, weights, y = cell[inside], row_shares(design)[inside], (design.response / design.trials)[inside]
    n, total = np.bincount(cell, minlength=count), np.bincount(cell, weights, count)
    if data.model.family.response == "ordered":
        if question.method.scale == "link":
            return np.where(is_group, [n, total * np.nan, total * np.nan], np.nan)
        levels = len(data.model.encoding.response.levels or ())
        shares = np.bincount(cell * levels + y.astype(int) - 1, weights, count * levels) / np.repeat(total, levels)
        return np.where(np.repeat(is_group, levels), [np.repeat(n, levels), shares, shares * np.nan], np.nan)
    mean = np.bincount(cell, weights * y, count) / total
    divisor = np.where(n > 1, total - np.bincount(cell, weights**2, count) / total, np.nan)  # n − 1, if weights are 1
    return np.where(
        is_group, [n, mean, np.sqrt(np.bincount(cell, weights * (y - mean[cell]) ** 2, count) / divisor)], np.nan
    )


def _cells_of_rows(question: Question, data: ModelData) -> tuple[Array, Array]:
    """Each row's cell (n,) or −1; and marks on the cells that are groups of rows, as a point on a scale is not."""
    grid, frame = question.grid, data.ordered_frame
    cell, is_group = np.zeros(len(frame), np.int32), np.ones(1, bool)
    for name, levels in reversed(question.cells.levels.items()):
        column, place, are_groups = frame[name], np.full(len(frame), -1, np.int32), []
        is_factor = grid.is_factor[name] and name not in grid.intervals
        groups = levels if is_factor else distinct_numbers(grid.frame, name, MOST_VALUES) or ()
        for at, level in enumerate(levels):
            value, is_interval = grid.value(name, level), level in grid.intervals.get(name, ())
            place[same_group(data.model, frame, name, value) if is_interval else rows_at(column, value)] = at
            are_groups.append(is_interval or level in groups)
        cell = np.where((cell < 0) | (place < 0), -1, cell * len(levels) + place)
        is_group = np.outer(is_group, np.array(are_groups)).ravel()
    return cell, is_group
