"""Sums of residual products over pairs of rows, and their derivatives, from sums by class of rows."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from gcr_cli.diagnostics.row_classes import RowClasses
from gcr_cli.numerics.arrays import Array


class ClassProducts:
    """Six sums over pairs of rows, from sums by class.

    With the rows' relative weights, they are of 1, of the residual products and of the Pearson products. Without, they
    are of 1, of the residual products and of their squares. Each is made of sums of ½(u_j v_k + u_k v_j).
    """

    def __init__(self, classes: RowClasses, factors: list[Array], pearson: Array, relative: Array | None) -> None:
        self.classes, self.relative = classes, relative
        a, b, ones = factors[0], factors[-1], np.ones(len(pearson))
        self.weighted = factors if relative is None else [factor * relative for factor in factors]
        weight, pearson = (ones, pearson) if relative is None else (relative, pearson * relative)
        both = a * b
        self._terms = [
            (weight, weight),
            (self.weighted[0], self.weighted[-1]),
            (pearson, pearson),
            (ones, ones),
            (a, b),
        ]
        self._terms += [(both, both), (both, both) if a is b else (a * a, b * b)]
        # Most of these vectors are usually one and the same, and are then added up and looked up once.
        vectors = {id(vector): vector for term in self._terms for vector in term}
        self._sums = {key: np.bincount(classes.codes, vector) for key, vector in vectors.items()}

    def by_class(self, vector: Array) -> Array:
        return self._sums[id(vector)]

    def inside(self, at: Array) -> list[Array]:
        """For the pairs inside each of these classes."""
        codes = self.classes.codes
        return self._each(lambda u, v: (self.by_class(u) * self.by_class(v) - np.bincount(codes, u * v))[at] / 2)

    def between(self, first: Array, second: Array) -> list[Array]:
        """For the pairs with a row in each of two classes."""

        def symmetric(u: Array, v: Array) -> Array:
            one, other = self.by_class(u), self.by_class(v)
            product = one[first] * other[second]
            return product if u is v else (product + other[first] * one[second]) / 2

        return self._each(symmetric)

    def _each(self, sum_of: Callable[[Array, Array], Array]) -> list[Array]:
        distinct = {(id(u), id(v)): (u, v) for u, v in self._terms}
        sums = {key: sum_of(*term) for key, term in distinct.items()}
        *found, one, other = (sums[id(u), id(v)] for u, v in self._terms)
        return [*found, (one + other) / 2]


class ClassDerivatives:
    """The derivatives (cells, P) of the cells' weighted sums of products.

    Each row's partners are added up first, so that the cost in P grows with the rows and not with the pairs.
    """

    def __init__(self, products: ClassProducts, order: Array, derivatives: tuple[Array, ...]) -> None:
        """`derivatives` (n, P) are those of each factor, and `order` sorts their rows as the products' are."""
        self.products, self.order, self.derivatives = products, order, derivatives
        self.partners = products.weighted[::-1]  # what each factor is multiplied by

    def _added(self, derivatives: Array, groups: Array, weights: Array, count: int) -> Array:
        """(count, P): the rows' derivatives times their weights (n,), added up by their groups (n,)."""
        if self.products.relative is not None:
            weights = weights * self.products.relative
        in_order = np.empty(len(groups), int), np.empty(len(groups))
        in_order[0][self.order], in_order[1][self.order] = groups, weights
        return np.column_stack([np.bincount(in_order[0], in_order[1] * column, count) for column in derivatives.T])

    def inside(self, at: Array, cells: Array, weights: Array, count: int) -> Array:
        classes = self.products.classes
        cell, weight = np.zeros(len(classes.rows), int), np.zeros(len(classes.rows))
        cell[at], weight[at] = cells, weights
        others = (self.products.by_class(factor)[classes.codes] - factor for factor in self.partners)
        found = [
            self._added(derivatives, cell[classes.codes], weight[classes.codes] * partners, count)
            for derivatives, partners in zip(self.derivatives, others, strict=True)
        ]
        return np.mean(found, axis=0)

    @cached_property
    def _by_class(self) -> list[Array]:
        classes = self.products.classes
        ones = np.ones(len(classes.codes))
        return [self._added(derivatives, classes.codes, ones, len(classes.rows)) for derivatives in self.derivatives]

    def between(self, first: Array, second: Array, cells: Array, weights: Array) -> Array:
        low, high, count = first.min(), second.max() + 1, cells.max() + 1
        offsets, size = cells * (high - low) - low, count * (high - low)

        def through(derivatives: Array, factor: Array) -> Array:
            other = self.products.by_class(factor)
            partners = np.bincount(offsets + first, weights * other[second], size)
            partners += np.bincount(offsets + second, weights * other[first], size)
            return partners.reshape(count, -1) @ derivatives[low:high]

        return np.mean(list(map(through, self._by_class, self.partners)), axis=0)
