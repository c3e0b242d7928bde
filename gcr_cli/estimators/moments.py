"""What pseudo-likelihood and GEE share: the equations for β and the dispersion, and prediction."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gcr_cli import notices
from gcr_cli.correlation.layout import PairFunction
from gcr_cli.correlation.matrices import Matrices
from gcr_cli.design.clusters import Clusters, Sums
from gcr_cli.design.design import Design
from gcr_cli.errors import InputError, counted
from gcr_cli.estimators.glm import match_tau, pearson
from gcr_cli.estimators.model import LEAST_LOG_TAU, Evidence, Model, Sampler, Survey, definite
from gcr_cli.estimators.sampling import copula_sampler
from gcr_cli.estimators.terms import Terms, weighted_gram
from gcr_cli.families.distribution import Distribution
from gcr_cli.families.latent import ResponseCorrelation
from gcr_cli.families.registry import Family
from gcr_cli.inference.sandwich import blank, bread, sandwich
from gcr_cli.numerics.arrays import Array
from gcr_cli.numerics.solver import Solution
from gcr_cli.spec.spec import Spec

MARGIN = 0.01  # a conditional mean keeps at least this share of the marginal mean's distance from a bound
MANY_CLUSTERS = 5000  # from here on, expected derivatives serve Newton's method as well as observed ones


@dataclass
class Standardised:
    """Rows divided by their standard deviation √v, before the dispersion; all (n,)."""

    mean: Array
    variance: Array  # of a row's mean response: v(μ)/trials
    residual: Array  # e
    gain: Array  # μ'(η)/√v, so that Z = diag(gain) X
    residual_slope: Array  # ∂e/∂η
    gain_slope: Array  # ∂gain/∂η
    tau_slope: Array | None  # ∂ log e/∂ log τ, which is also that of the gain


@dataclass
class AlphaEquations:
    scores: Array  # (k, q)
    curvature: Array  # (q, q)
    by_residual: Array  # (n, q): ∂ψ/∂e
    by_scale: Array  # (q,): ∂Σψ/∂s, for the scale s that divides products of residuals


class MomentModel(Model):
    families = ("gaussian", "binomial", "poisson", "gamma", "negative-binomial")
    keys = ("dispersion",)
    free_correlations = True

    # Constants of one fit: for each scale parameter, its place in θ and (N − p)/N or 1.
    scales: dict[int, float]
    tau_share: float
    whole_jacobian: bool

    @classmethod
    def complete(cls, spec: Spec) -> Spec:
        if spec["family"] == "negative-binomial":
            if spec.get("dispersion", 1) != 1:
                raise spec.error("the negative binomial has φ = 1 and estimates τ. Remove this key.", "dispersion")
            return spec
        is_binary = spec["family"] == "binomial" and not spec.get("trials")
        return spec.changed(dispersion=spec.get("dispersion", 1.0 if is_binary else "estimate"))

    @property
    def is_likelihood(self) -> bool:
        return False

    def further_parameters(self) -> dict[str, list[str]]:
        if self.family.dispersion == "log_tau":
            return {"dispersion": ["log_tau"]}
        return {"dispersion": ["phi"] if self.spec["dispersion"] == "estimate" else []}

    def dispersions(self, theta: Array) -> tuple[float, float]:
        own = theta[self.slices["dispersion"]]
        if self.family.dispersion == "log_tau":
            return 1.0, float(np.exp(own[0]))
        return float(own[0] if len(own) else self.spec["dispersion"]), 0.0

    def standardise(self, batch: Design, theta: Array) -> Standardised | None:
        phi, tau = self.dispersions(theta)
        mean, slope, bend = self.link.inverse(batch.mean(theta[self.slices["mean"]]))
        if not self.family.allows(mean) or not phi > 0:
            return None
        variance, variance_slope = self.family.variance(mean, tau)
        scale, stretch = np.sqrt(batch.trials / variance), variance_slope * slope / (2 * variance)
        residual, gain = (batch.response / batch.trials - mean) * scale, slope * scale
        tau_slope = -0.5 * tau * mean * mean / variance if tau else None
        slopes = -gain - residual * stretch, bend * scale - gain * stretch
        return Standardised(mean, variance / batch.trials, residual, gain, *slopes, tau_slope)

    # Fitting

    def start(self, clusters: Clusters, survey: Survey, beta: Array) -> Array:
        self.tau_share = 1 - len(beta) / clusters.totals.rows
        self.scales = dict.fromkeys(self.indices("dispersion", "phi"), self.tau_share)
        self.whole_jacobian = clusters.totals.clusters < MANY_CLUSTERS
        dispersion = []
        if self.family.dispersion == "log_tau":
            dispersion = [max(np.log(match_tau(clusters, self.link, beta)), LEAST_LOG_TAU)]
        elif self.scales:
            dispersion = [pearson(clusters, self.family, self.link, beta) / (clusters.totals.rows - len(beta))]
        return np.concatenate([beta, dispersion, np.full(len(survey.pair_gram), self.structure.start)])

    def blocks(self) -> Sequence[slice]:
        return [*self.slices.values(), slice(len(self.parameters), None)]

    @abstractmethod
    def product_scale(self, theta: Array) -> int | None:
        """The place in θ of the scale that divides products of residuals, if it is estimated."""

    @abstractmethod
    def alpha_equations(
        self, batch: Design, theta: Array, matrices: Matrices, residual: Array, solved: Array
    ) -> AlphaEquations:
        """Given e, and `solved` = R⁻¹e."""

    def objective(self, batch: Design, theta: Array, matrices: Matrices, solved: Array | None = None) -> float:
        """What safeguards steps in α, with the residuals of `theta`; `solved` is e ∘ R⁻¹e if known."""
        return 0.0

    def terms(self, batch: Design, theta: Array, anchor: Array | None = None) -> Terms | None:
        mean, alpha, matrix = self.slices["mean"], self.slices["correlation"], batch.mean.matrix
        rows = self.standardise(batch, theta)
        matrices = self.structure.at(batch, theta[alpha]) if rows else None
        if rows is None or matrices is None or not matrices.definite or (theta[list(self.scales)] <= 0).any():
            return None
        phi, weights, residual = self.dispersions(theta)[0], batch.per_row(batch.weights), rows.residual
        solved = matrices.solve(residual[:, None])[:, 0]
        solved_design = matrices.solve(matrix * (rows.gain * weights / phi)[:, None])
        scores, curvature = np.zeros((batch.n_clusters, len(theta))), np.zeros((len(theta), len(theta)))
        scores[:, mean] = batch.cluster_sums(matrix, rows.gain * solved / phi)
        curvature[mean, mean] = weighted_gram(solved_design, rows.gain, matrix)

        # The other equations see β and τ only through e; `by_residual` holds their derivatives in e.
        by_residual = np.zeros((len(theta) - mean.stop, batch.n_rows))
        squares = batch.cluster_sums(residual * residual)
        for at, share in self.scales.items():
            scores[:, at] = (squares - theta[at] * share * batch.sizes) / (2 * theta[at] ** 2)
            curvature[at, at] = share * (batch.weights @ batch.sizes) / (2 * theta[at] ** 2)
            by_residual[at - mean.stop] = residual / theta[at] ** 2
        if rows.tau_slope is not None:
            scores[:, mean.stop], by_residual[0] = (squares - self.tau_share * batch.sizes) / 2, residual
        equations = self.alpha_equations(batch, theta, matrices, residual, solved)
        scores[:, alpha], curvature[alpha, alpha] = equations.scores, equations.curvature
        by_residual[alpha.start - mean.stop : alpha.stop - mean.stop] = equations.by_residual.T
        if (scale := self.product_scale(theta)) is not None:
            curvature[alpha, scale] = -equations.by_scale
        curvature[mean.stop :, mean] = -np.dot(by_residual * (weights * rows.residual_slope), matrix)
        if rows.tau_slope is not None:
            curvature[mean.stop :, mean.stop] = -by_residual @ (weights * residual * rows.tau_slope)

        jacobian = curvature.copy()
        if self.whole_jacobian:  # A keeps only the expected part of the β rows
            pull = weights * solved / phi
            bent = solved_design * rows.residual_slope[:, None] + matrix * (rows.gain_slope * pull)[:, None]
            jacobian[mean, mean] = -np.dot(bent.T, matrix)
            jacobian[mean, alpha] = np.dot(solved_design.T, matrices.slopes(solved))
            if rows.tau_slope is not None:
                moved = (rows.tau_slope * residual) @ solved_design + (rows.tau_slope * rows.gain * pull) @ matrix
                jacobian[mean, mean.stop] = -moved
        objective = self.objective(batch, theta, matrices, residual * solved)
        merit = objective if anchor is None else self.objective(batch, anchor, matrices)
        return Terms(objective, scores, curvature, jacobian, merit)

    def cluster_information(self, batch: Design, theta: Array) -> Array:
        rows = self.standardise(batch, theta)
        assert rows is not None
        scaled = batch.mean.matrix * rows.gain[:, None]
        solved = self.matrices(batch, theta).solve(scaled) / self.dispersions(theta)[0]
        return np.stack([batch.cluster_sums(solved, column) for column in scaled.T], axis=1)

    @abstractmethod
    def alpha_moments(self, batch: Design, matrices: Matrices) -> tuple[Array, ...]:
        """For normal residuals r: the α equations' variance, their covariance with r'r, and minus
        their expected derivatives in α and in the log of the scale."""

    def model_covariance(self, clusters: Clusters, solution: Solution, _: Array) -> Array:
        """The sandwich with the model's own variance of the scores. Past the second moment, which is all
        that the model states, it takes the residuals to be normal."""
        assert solution.point is not None
        theta, mean, alpha = solution.theta, self.slices["mean"], self.slices["correlation"]

        def sums(batch: Design) -> Sums:
            matrices = self.matrices(batch, theta)
            names = ("variance", "covariance", "in_alpha", "in_scale")
            moments = dict(zip(names, self.alpha_moments(batch, matrices), strict=True))
            return {**moments, "squares": matrices.squares().sum()}

        total, observed = clusters.total(sums), solution.point.curvature
        # Each scale's score is r'r times this; r = e/√s for that scale s.
        factors = np.zeros(len(theta))
        factors[list(self.scales)] = 0.5 / theta[list(self.scales)]
        factors[self.indices("dispersion", "log_tau")] = 0.5
        curvature, meat = np.diag(np.diag(observed)), 2 * total["squares"] * np.outer(factors, factors)
        curvature[mean, mean] = meat[mean, mean] = observed[mean, mean]
        curvature[alpha, alpha], meat[alpha, alpha] = total["in_alpha"], total["variance"]
        meat[alpha, :] += np.outer(total["covariance"], factors)
        meat[:, alpha] += np.outer(factors, total["covariance"])
        if (scale := self.product_scale(theta)) is not None:
            curvature[alpha, scale] = total["in_scale"] / theta[scale]
        for tau in self.indices("dispersion", "log_tau"):
            curvature[mean.stop :, tau] = observed[mean.stop :, tau]
        if self.family.name != "gaussian" and len(self.parameters) > mean.stop:
            notices.warn(
                "Model-based errors of the correlation and dispersion terms assume normal residuals, which "
                f"{self.family.name} data do not have. For those terms, prefer `std_errors: robust`."
            )
        unknown = np.isnan(np.diag(meat))
        covariance = sandwich(bread(curvature, ~solution.held), np.nan_to_num(meat))
        return blank(covariance, unknown)

    def criteria(self, clusters: Clusters, evidence: Evidence) -> dict[str, float]:
        mean, theta, (phi, tau) = self.slices["mean"], evidence.theta, evidence.dispersions

        def sums(batch: Design) -> Sums:
            fitted, slope, _ = self.link.inverse(batch.mean(theta[mean]))
            weights = batch.per_row(batch.weights) * batch.trials / phi
            quasi = weights @ self.family.quasi_likelihood(batch.response / batch.trials, fitted, tau)
            gains = weights * slope * slope / self.family.variance(fitted, tau)[0]
            return {"quasi": quasi, "information": weighted_gram(batch.mean.matrix, gains, batch.mean.matrix)}

        total = clusters.total(sums)
        cic = float(np.sum(total["information"] * evidence.covariance[mean, mean]))
        terms = mean.stop * clusters.totals.mean_weight  # so that the unit of the weights changes no ranking
        return {"QIC": 2 * (cic - total["quasi"]), "QICu": 2 * (terms - total["quasi"]), "CIC": cic}

    def criteria_basis(self) -> str:
        return f"the {self.family.name} quasi-likelihood"

    # Prediction

    def _rows(self, design: Design, theta: Array) -> Standardised:
        rows = self.standardise(design, theta)
        if rows is None:
            raise InputError(self.family.out_of_range)
        return rows

    def marginal(self, design: Design, theta: Array) -> Distribution:
        rows = self._rows(design, theta)
        return self.family.matched(rows.mean, self.dispersions(theta)[0] * rows.variance, design.trials)

    def residuals(self, design: Design, theta: Array) -> Array:
        return self._rows(design, theta).residual / np.sqrt(self.dispersions(theta)[0])

    def response_matrices(self, design: Design, theta: Array) -> list[tuple[Design, Matrices]]:
        return [(batch, definite(self.matrices(batch, theta))) for batch in self.batches(design)]

    def conditional(self, design: Design, theta: Array) -> Distribution:
        rows, (phi, tau) = self._rows(design, theta), self.dispersions(theta)
        mean, left = linear_prediction(self, design, theta, rows.mean, phi * rows.variance)
        variance = phi * self.family.variance(mean, tau)[0] / design.trials * left
        return self.family.matched(mean, variance, design.trials)

    def sampler(self, design: Design, theta: Array) -> Sampler:
        margins, misses = self.marginal(design, theta), [np.zeros(1)]
        if self.family.discrete and self.dispersions(theta)[0] < 0.99:
            notices.warn(f"No {self.family.name} draw can be underdispersed, so draws have φ = 1.")

        def latent(batch: Design) -> PairFunction:
            target = self.correlations(batch, theta)
            response = ResponseCorrelation(self.marginal(batch, theta), 0.96)

            def matched(first: Array, second: Array) -> Array:
                rho, miss = response.invert(first, second, target(first, second))
                misses.append(miss[miss > 0.005])
                return rho

            return matched

        draw = copula_sampler(design, margins, None if self.spec.structure == "independence" else latent)
        if len(missed := np.concatenate(misses)) > 1:
            notices.warn(
                f"The model's correlation cannot be reached for {counted(len(missed) - 1, 'pair')} of "
                f"{len(design.pairs):,}, because their means are too far apart. Draws come as near as they can, "
                f"and fall short by up to {missed.max():.3f}."
            )
        return draw


def linear_prediction(model: Model, design: Design, theta: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
    """Each row's mean given the rest of its cluster, kept in range, and the share of variance left."""
    parts = model.response_matrices(design, theta)
    found = [matrices.predict_from_others(model.residuals(batch, theta)) for batch, matrices in parts]
    shift, left = np.concatenate(found, axis=1)
    return _within_range(model.family, mean + np.sqrt(variance) * shift, mean), left


def _within_range(family: Family, conditional: Array, marginal: Array) -> Array:
    low, high = (bound if np.isinf(bound) else bound + MARGIN * (marginal - bound) for bound in family.bounds)
    return np.clip(conditional, low, high)
