"""The Gaussian copula, fitted by pairwise likelihood."""

import numpy as np
from scipy import special

from gcr_cli import notices
from gcr_cli.correlation.layout import PairFunction
from gcr_cli.correlation.matrices import dense_batches, dense_matrices
from gcr_cli.correlation.registry import TRANSFORMS
from gcr_cli.design.clusters import Clusters
from gcr_cli.design.design import Design
from gcr_cli.estimators.margins import Margins, margins_for
from gcr_cli.estimators.model import Model, Sampler, Survey, Verdict, definite
from gcr_cli.estimators.pairwise import PAIR_WEIGHTS, PairwiseModel, Rows
from gcr_cli.estimators.sampling import copula_sampler
from gcr_cli.families.conditional import Shifted, ShiftedDiscrete, latent_ends
from gcr_cli.families.distribution import Discrete, Distribution
from gcr_cli.families.latent import ResponseCorrelation
from gcr_cli.families.links import LINKS, Link
from gcr_cli.families.registry import FAMILIES
from gcr_cli.numerics.arrays import Array
from gcr_cli.numerics.bivariate_normal import log_rectangle_jet
from gcr_cli.numerics.jets import Jet
from gcr_cli.numerics.normal import truncated_moments
from gcr_cli.numerics.solver import Solution

STRONGEST = 1 - 1e-7


class Copula(PairwiseModel):
    name = "copula"
    families = tuple(FAMILIES)
    structures = (*Model.structures, "ar1")
    options = {"transform": tuple(TRANSFORMS), "pair_weights": PAIR_WEIGHTS}
    association = "latent correlation"
    references = (
        "Varin et al. (2011), for composite and pairwise likelihood.",
        "Zhang et al. (2015), for regression on the hyperspherical coordinates of a correlation matrix.",
    )

    @property
    def margins(self) -> Margins:
        return margins_for(self)

    def further_parameters(self) -> dict[str, list[str]]:
        levels = self.encoding.response if self.family.response == "ordered" else None
        thresholds = [f"{low}|{high}" for low, high in zip(levels, levels[1:], strict=False)] if levels else []
        return {"threshold": thresholds, "dispersion": [self.family.dispersion] if self.family.dispersion else []}

    def describe(self) -> str:
        transform = f", under the {self.spec['transform']} transform" if self.spec.get("transform") else ""
        return f"the pairwise likelihood of a Gaussian copula{transform}"

    def notes(self) -> list[str]:
        if self.family.zero_inflated:
            return ["Mean terms describe the count part; zero terms, the log odds of an extra zero."]
        if self.family.response == "ordered":
            return [
                "P(response ≤ level) is the inverse link of threshold − terms: a positive term means higher levels."
            ]
        return []

    # Fitting

    def start(self, clusters: Clusters, survey: Survey, beta: Array) -> Array:
        rough = self.margins.start(clusters, beta)
        if len(rough) > len(beta) and len(survey.pair_gram):
            # Margins alone are cheap to fit. Far out, on the way to a boundary, they make a poor start.
            alone = self.solve(clusters.thinned() or clusters, rough, survey.units[: len(rough)])
            rough = alone.theta if alone.is_interior else rough
        return np.append(rough, np.full(len(survey.pair_gram), self.structure.start))

    def rows(self, batch: Design, theta: Array, alone: bool) -> Rows | None:
        return self.margins.rows(batch, theta, alone)

    def pair_jet(self, batch: Design, ends: Array, first: Array, second: Array, entries: Array) -> Jet:
        if np.abs(entries).max() > STRONGEST:
            return Jet.constant(entries * np.nan, 0)
        if self.family.discrete:
            return log_rectangle_jet(ends.take(first, axis=1), ends.take(second, axis=1), entries)
        return _log_copula_density(ends[0, first], ends[0, second], entries)

    def judge(self, clusters: Clusters, solution: Solution, extreme: Array) -> Verdict:
        verdict, zero = super().judge(clusters, solution, extreme), self.indices("zero")
        if not extreme[zero].any():
            return verdict
        theta = solution.theta[zero]
        if max(clusters.map(lambda batch: batch.predictors["zero"](theta).max())) < special.logit(1e-5):
            simpler = "negative-binomial" if self.family.dispersion else "poisson"
            message = f"The data show no zero inflation: its share runs to the boundary at 0. Use `family: {simpler}`."
            verdict.boundary.update(dict.fromkeys(zero, message))
            verdict.meaningless = zero
        else:
            message = "Zero inflation runs to a boundary (a share of 0 or 1) for some rows. Use a simpler `zero`."
            verdict.boundary.update({at: message for at in zero if extreme[at]})
        return verdict

    def review(self, clusters: Clusters, theta: Array) -> None:
        if self.spec.structure and not all(clusters.map(lambda batch: self.matrices(batch, theta).definite)):
            notices.warn(
                "The latent correlations suit each pair, but form no positive definite matrix for some cluster. "
                "A `correlation` formula always gives one."
            )

    # Prediction

    @property
    def interval_link(self) -> Link:
        return LINKS["identity"] if self.indices("threshold") else self.link

    def mean(self, design: Design, theta: Array) -> tuple[Array, Array]:
        return self.margins.mean(design, theta, *super().mean(design, theta))

    def marginal(self, design: Design, theta: Array) -> Distribution:
        return self.margins.distribution(design, theta)

    def correlations(self, batch: Design, theta: Array) -> PairFunction:
        latent, known = self.association_values(batch, theta), list[tuple[float, ResponseCorrelation]]()

        def response_scale(first: Array, second: Array) -> Array:
            rho = latent(first, second)
            if not (strongest := np.abs(rho).max(initial=0.0)):
                return rho
            if not known or strongest > known[-1][0]:  # a stronger correlation needs a longer series
                reach = min(strongest + 0.02, 1.0)
                known[:] = [(reach, ResponseCorrelation(self.marginal(batch, theta), reach))]
            return known[-1][1](first, second, rho)[0]

        return response_scale

    def conditional(self, design: Design, theta: Array) -> Distribution:
        margins = self.marginal(design, theta)
        if self.spec.structure == "independence":
            return margins
        parts = [self._latent_given_others(batch, theta) for batch in dense_batches(design)]
        centre, sd = np.concatenate(parts, axis=1)
        return ShiftedDiscrete(margins, centre, sd) if isinstance(margins, Discrete) else Shifted(margins, centre, sd)

    def _latent_given_others(self, batch: Design, theta: Array) -> tuple[Array, Array]:
        """The mean and sd of each row's latent normal, given the other responses.

        Each response stands in as the noisy normal observation that would give its latent the same
        mean and variance. That is exact for continuous margins, and in two moments for pairs.
        """
        ends = [end.value for end in latent_ends(self.marginal(batch, theta), batch.response)]
        mean, variance = truncated_moments(*ends) if len(ends) == 2 else (ends[0], np.zeros(batch.n_rows))
        signal, latent = np.sqrt(np.maximum(1 - variance, 1e-6)), self.association_values(batch, theta)
        matrices = definite(dense_matrices(batch, lambda j, k: latent(j, k) * signal[j] * signal[k]))
        predicted, left = matrices.predict_from_others(mean / signal)
        return predicted / signal, np.sqrt(np.maximum(1 - (1 - left) / signal**2, 1e-12))

    def sampler(self, design: Design, theta: Array) -> Sampler:
        latent = None if self.spec.structure == "independence" else lambda b: self.association_values(b, theta)
        return copula_sampler(design, self.marginal(design, theta), latent)


def _log_copula_density(x: Array, y: Array, rho: Array) -> Jet:
    """log φ₂(x, y; ρ) − log φ(x) − log φ(y)."""
    precision = 1 / (1 - rho * rho)
    a, b = (x - rho * y) * precision, (y - rho * x) * precision
    a_slope, b_slope = (rho * a - b) * precision, (rho * b - a) * precision
    return Jet.of(
        0.5 * (np.log(precision) - x * a - y * b + x * x + y * y),
        [x - a, y - b, rho * precision + a * b],
        [
            *(1 - precision, rho * precision, -a_slope),
            *(1 - precision, -b_slope),
            (1 + rho * rho) * precision**2 + a_slope * b + a * b_slope,
        ],
    )
