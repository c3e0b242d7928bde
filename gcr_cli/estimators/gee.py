"""Generalised estimating equations, with α from moments of the residuals."""

import numpy as np

from gcr_cli import limits, notices
from gcr_cli.correlation.ar1 import AutoregressiveMatrices, steps
from gcr_cli.correlation.layout import DENSE_CELLS
from gcr_cli.correlation.matrices import BlockMatrices, Matrices
from gcr_cli.design.clusters import Clusters
from gcr_cli.design.design import Design
from gcr_cli.design.pairs import gaps
from gcr_cli.errors import counted
from gcr_cli.estimators.glm import pearson
from gcr_cli.estimators.model import Survey, Verdict
from gcr_cli.estimators.moments import AlphaEquations, MomentModel
from gcr_cli.numerics.arrays import Array
from gcr_cli.numerics.solver import Solution
from gcr_cli.spec.keys import STRUCTURES


class Gee(MomentModel):
    """The last entry of θ is s², which scales products of residuals even where φ is fixed."""

    name = "gee"
    structures = STRUCTURES
    options = {"moments": ("liang-zeger", "geepack")}
    references = (
        "Liang and Zeger (1986). Longitudinal data analysis using generalized linear models. Biometrika 73, 13-22.",
    )

    # Constants of one fit
    from_neighbours: bool  # ar1's α comes from the pairs one unit apart, and not from least squares
    pair_shares: Array  # (pairs − k)/pairs for each α

    def describe(self) -> str:
        return f"generalised estimating equations, with {self.spec['moments']} moment estimates"

    def keeps_time_unit(self, survey: Survey) -> bool:
        return self.spec["moments"] == "liang-zeger" and survey.whole_steps and survey.unit_gaps > 0

    def start(self, clusters: Clusters, survey: Survey, beta: Array) -> Array:
        start, rows = super().start(clusters, survey, beta), clusters.totals.rows
        lost = len(beta) if self.spec["moments"] == "liang-zeger" else 0
        self.scales = dict.fromkeys([*self.scales, len(start)], 1 - lost / rows)
        self.from_neighbours = self.structure.timed and self.keeps_time_unit(survey)
        pairs = np.array([survey.unit_gaps]) if self.from_neighbours else np.round(np.diag(survey.pair_gram))
        by_least_squares = not self.spec.structure or (self.structure.timed and not self.from_neighbours)
        self.pair_shares = np.ones(len(pairs)) if by_least_squares else 1 - lost / pairs
        for at in np.flatnonzero(self.pair_shares <= 0)[:1]:
            raise self.spec.error(
                f"{self.columns['correlation'].names[at]} rests on {counted(int(pairs[at]), 'pair')}, and "
                f"liang-zeger moments need more pairs than the {lost} mean terms. Use a simpler structure, group "
                "the times, or set `moments: geepack`.",
                "correlation",
            )
        if self.from_neighbours and survey.unit_gaps < survey.gaps / 5:
            notices.warn(
                f"alpha rests on the {counted(survey.unit_gaps, 'pair')} one unit of time apart, though most "
                "neighbours are further apart. `moments: geepack` uses every pair."
            )
        elif self.structure.timed and lost and not self.from_neighbours:
            notices.warn("The times are not whole steps of one unit, so alpha comes from least squares over all pairs.")
        fitted_tau = self.indices("dispersion", "log_tau") and start[len(beta)] > -20
        return np.append(start, 1.0 if fitted_tau else pearson(clusters, self.family, self.link, beta) / (rows - lost))

    def product_scale(self, theta: Array) -> int:
        return len(theta) - 1

    def alpha_equations(
        self, batch: Design, theta: Array, matrices: Matrices, residual: Array, solved: Array
    ) -> AlphaEquations:
        """Σ_{j<k} ∂R_jk (z_jk − share × R_jk) = 0, which covers every structure's rule."""
        scale = theta[-1]
        if self.from_neighbours:
            near = steps(batch) == 1
            partners = (near * np.roll(residual, 1) + np.roll(near * residual, -1))[:, None]
            counts = batch.cluster_sums(near * 1.0)[:, None]
            fitted, curvature = counts * theta[self.slices["correlation"]], (batch.weights @ counts)[None]
        else:
            partners = matrices.slopes(residual)
            fitted, curvature = matrices.least_squares(residual / np.sqrt(scale), batch.weights)
        products = batch.cluster_sums(partners, residual / (2 * scale))
        return AlphaEquations(
            products - self.pair_shares * fitted,
            self.pair_shares[:, None] * curvature,
            partners / scale,
            -(batch.weights @ products) / scale,
        )

    def alpha_moments(self, batch: Design, matrices: Matrices) -> tuple[Array, ...]:
        if isinstance(matrices, AutoregressiveMatrices):
            if batch.sizes[-1] > limits.DENSE_CLUSTER:
                return np.full((1, 1), np.nan), np.zeros(1), np.ones((1, 1)), np.zeros(1)
            parts = [self.alpha_moments(part, self._dense(part, matrices.alpha)) for part in batch.batches(DENSE_CELLS)]
            return tuple(np.sum(own, axis=0) for own in zip(*parts, strict=True))
        fitted, gram = matrices.least_squares(batch.time, batch.weights)
        moments = (
            matrices.product_moments(batch.weights) if isinstance(matrices, BlockMatrices) else (gram, gram.sum(0))
        )
        return *moments, self.pair_shares[:, None] * gram, fitted.sum(0)

    def _dense(self, batch: Design, alpha: float) -> BlockMatrices:
        """The ar1 matrices in full, with the weights of α's equation for their direction."""
        own = AutoregressiveMatrices(batch, alpha)

        def weights(first: Array, second: Array) -> Array:
            if self.from_neighbours:
                return gaps(batch.time[first], batch.time[second]) == 1
            return own.entries(first, second)[1][:, 0]

        return own.dense(weights)

    def judge(self, clusters: Clusters, solution: Solution, extreme: Array) -> Verdict:
        verdict = super().judge(clusters, solution, extreme)
        target = solution.theta + solution.step

        def is_valid(batch: Design) -> bool:
            matrices = self.structure.at(batch, target[self.slices["correlation"]])
            return matrices is not None and matrices.definite

        if not solution.converged and not all(clusters.map(is_valid)):
            verdict.failure = (
                "The moment estimates give a working correlation matrix that is not positive definite, so GEE has "
                "no valid solution. Use `estimator: pseudo-likelihood`, whose matrices always are, or a simpler "
                "`correlation`."
            )
        return verdict
