"""The joint distribution of two 0/1 responses, from their probabilities a and b and their log odds ratio γ."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gcr_cli.numerics.arrays import Array

LARGEST_LOG_RATIO = 60.0  # beyond it a table no longer changes, and its smallest cell would underflow when squared
SIGNS = np.array([1.0, -1.0, -1.0, 1.0])[:, None]  # how each cell moves with P(1, 1) when the margins are held


@dataclass(frozen=True)
class TwoByTwo:
    """n tables. The cell of the responses (y, z) is number 2y + z."""

    a: Array  # (n,)
    b: Array  # (n,)
    cells: Array  # (4, n)

    @staticmethod
    def of(a: Array, b: Array, log_ratio: Array) -> TwoByTwo:
        """No cell is found as a difference, so each keeps its digits however small it is."""
        # Where γ < 0 the second response is reversed, which makes the ratio at least 1 and every sum below positive.
        reverse = log_ratio < 0
        yes, no = np.where(reverse, 1 - b, b), np.where(reverse, b, 1 - b)
        excess = np.expm1(np.minimum(np.abs(log_ratio), LARGEST_LOG_RATIO))
        only_first, only_second, gap = a * no, (1 - a) * yes, np.abs(a - yes)
        root = np.sqrt(1 + excess * (2 * (only_first + only_second) + excess * gap * gap))
        both = 2 * (1 + excess) * a * yes / (1 + excess * (a + yes) + root)
        neither = 2 * (1 + excess) * (1 - a) * no / (1 + excess * (1 - a + no) + root)
        rarer = 2 * np.minimum(only_first, only_second) / (1 + excess * gap + root)
        cells = np.array([neither, rarer + gap * (yes > a), rarer + gap * (a > yes), both])
        return TwoByTwo(a, b, np.where(reverse, cells[[1, 0, 3, 2]], cells))

    @cached_property
    def _scale(self) -> Array:
        return np.sqrt(self.a * (1 - self.a) * self.b * (1 - self.b))

    @cached_property
    def correlation(self) -> Array:
        return (self.cells[0] * self.cells[3] - self.cells[1] * self.cells[2]) / self._scale

    @cached_property
    def _reciprocals(self) -> Array:
        return 1 / self.cells

    @cached_property
    def information(self) -> Array:
        """A pair's expected information on γ, which is also ∂P(1, 1)/∂γ."""
        return 1 / self._reciprocals.sum(0)

    @cached_property
    def _shares(self) -> Array:
        """(4, n), adding up to 1. ∂P(1, 1)/∂a is the sum of those of (0, 0) and (1, 0), and likewise for b."""
        return self._reciprocals * self.information

    def observed(self, cell: Array) -> Array:
        """The probability of the given cell (n,) of each table."""
        return self.cells[cell, np.arange(len(cell))]

    @cached_property
    def correlation_derivatives(self) -> tuple[Array, Array, Array]:
        """The derivatives of the correlation in a, b and γ, each (n,)."""
        a, b, shares = self.a, self.b, self._shares
        in_a = (shares[0] + shares[2] - b) / self._scale - self.correlation * (0.5 - a) / (a * (1 - a))
        in_b = (shares[0] + shares[1] - a) / self._scale - self.correlation * (0.5 - b) / (b * (1 - b))
        return in_a, in_b, self.information / self._scale

    def score(self, cell: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        """∂ log P(cell)/∂γ, and its derivatives in a, b and γ."""
        shares, index = self._shares, np.arange(len(cell))
        score = SIGNS[cell, 0] * shares[cell, index]
        # The score is ± one share, so its logarithm moves by Σ log_gradient × (the change of a cell).
        log_gradient = shares * self._reciprocals
        log_gradient[cell, index] -= self._reciprocals[cell, index]
        in_a = (shares[0] + shares[2]) * (log_gradient[3] - log_gradient[1]) + (shares[1] + shares[3]) * (
            log_gradient[2] - log_gradient[0]
        )
        in_b = (shares[0] + shares[1]) * (log_gradient[3] - log_gradient[2]) + (shares[2] + shares[3]) * (
            log_gradient[1] - log_gradient[0]
        )
        return score, (score * in_a, score * in_b, score * self.information * (SIGNS * log_gradient).sum(0))
