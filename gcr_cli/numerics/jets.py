"""Values that carry exact first and second derivatives through the chain rule."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from gcr_cli.numerics.arrays import Array


@dataclass
class Jet:
    """n values as functions of d coordinates each."""

    value: Array  # (n,)
    gradient: Array  # (d, n)
    hessian: Array  # (d, d, n)

    @staticmethod
    def constant(value: Array, dimension: int) -> Jet:
        n = len(value)
        return Jet(np.array(value, float), np.zeros((dimension, n)), np.zeros((dimension, dimension, n)))

    @staticmethod
    def of(value: Array, gradient: list[Array | float], upper: list[Array | float]) -> Jet:
        """From the gradient and the Hessian's upper triangle, row by row."""
        d, n = len(gradient), len(value)
        jet = Jet(np.array(value, float), np.empty((d, n)), np.empty((d, d, n)))
        for row, entry in zip(jet.gradient, gradient, strict=True):
            row[:] = entry
        for (a, b), entry in zip(combinations_with_replacement(range(d), 2), upper, strict=True):
            jet.hessian[a, b] = jet.hessian[b, a] = entry
        return jet

    def __add__(self, other: Jet) -> Jet:
        return Jet(self.value + other.value, self.gradient + other.gradient, self.hessian + other.hessian)

    def __getitem__(self, rows: Array | slice) -> Jet:
        return Jet(self.value[rows], self.gradient[:, rows], self.hessian[:, :, rows])

    def __setitem__(self, rows: Array | slice, other: Jet) -> None:
        self.value[rows] = other.value
        self.gradient[:, rows] = other.gradient
        self.hessian[:, :, rows] = other.hessian

    def outer(self) -> Array:
        return self.gradient[:, None] * self.gradient

    def apply(self, value: Array, first: Array, second: Array) -> Jet:
        """f(self), given f and its two derivatives at `self.value`."""
        hessian = (second * self.gradient)[:, None] * self.gradient
        hessian += first * self.hessian
        return Jet(value, first * self.gradient, hessian)

    def substitute(self, coordinate: int, first: Array, second: Array) -> Jet:
        """The jet after a change of variable in one coordinate, given the old one's two derivatives in the new."""
        gradient, hessian = self.gradient.copy(), self.hessian.copy()
        hessian[coordinate] *= first
        hessian[:, coordinate] *= first
        hessian[coordinate, coordinate] += second * gradient[coordinate]
        gradient[coordinate] *= first
        return Jet(self.value, gradient, hessian)

    def embed(self, dimension: int, at: int = 0) -> Jet:
        """The jet in `dimension` coordinates, of which the present ones begin at `at`; it is constant in the rest."""
        wider, present = Jet.constant(self.value, dimension), slice(at, at + len(self.gradient))
        wider.gradient[present] = self.gradient
        wider.hessian[present, present] = self.hessian
        return wider

    def log_add(self, other: Jet) -> Jet:
        """log(exp(self) + exp(other))."""
        value = np.logaddexp(self.value, other.value)
        mine, theirs = np.exp(self.value - value), np.exp(other.value - value)
        gap = self.gradient - other.gradient
        return Jet(
            value,
            mine * self.gradient + theirs * other.gradient,
            mine * self.hessian + theirs * other.hessian + mine * theirs * gap[:, None] * gap,
        )

    def log_sums(self, starts: Array, owner: Array) -> Jet:
        """log Σ exp over runs that begin at `starts`; `owner` is each value's run."""
        peak = np.maximum.reduceat(self.value, starts)
        terms = np.exp(self.value - peak[owner])
        total = np.add.reduceat(terms, starts)
        gradient = np.add.reduceat(terms * self.gradient, starts, axis=-1) / total
        centred = self.gradient - gradient[:, owner]
        hessian = np.add.reduceat(terms * (self.hessian + centred[:, None] * centred), starts, axis=-1)
        return Jet(peak + np.log(total), gradient, hessian / total)
