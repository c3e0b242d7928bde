"""The bivariate Poisson pairwise likelihood of Kalema and Molenberghs, and its marginal form."""

import numpy as np

from gcr_cli import notices
from gcr_cli.correlation.layout import PairFunction
from gcr_cli.design.clusters import Clusters
from gcr_cli.design.design import Design
from gcr_cli.errors import InputError
from gcr_cli.estimators.model import Associations, Sampler, Survey, Verdict
from gcr_cli.estimators.moments import linear_prediction
from gcr_cli.estimators.pairwise import PAIR_WEIGHTS, PairwiseModel, Rows
from gcr_cli.estimators.terms import Terms, weighted_gram
from gcr_cli.families.counts import Poisson
from gcr_cli.families.distribution import Distribution
from gcr_cli.numerics import poisson_pairs
from gcr_cli.numerics.arrays import Array, scaled_inverse
from gcr_cli.numerics.jets import Jet
from gcr_cli.numerics.solver import Solution
from gcr_cli.spec.formula import parse_formula
from gcr_cli.spec.spec import Spec

NEAR_LIMIT = 1e-4  # a row's own part, or its mean, relative to the other
_SUBTRACT = np.array([[1.0, 0, -1], [0, 1, -1], [0, 0, 1]])  # (μ_j, μ_k, c) to (λ_j, λ_k, c)


class BivariatePoisson(PairwiseModel):
    name = "bivariate-poisson"
    families = ("poisson",)
    options = {
        "parameterization": ("component", "marginal"),
        "transform": ("identity", "log"),
        "pair_weights": PAIR_WEIGHTS,
    }
    association = "covariance"
    references = (
        "Kalema and Molenberghs. Pseudo-likelihood methodology for hierarchical count data. Communications in "
        "Statistics - Theory and Methods 43(22), 4790-4805.",
    )
    barrier = 0.0  # the weight of a log barrier that keeps every λ and mean positive

    @classmethod
    def complete(cls, spec: Spec) -> Spec:
        if spec["link"] != "log":
            raise spec.error("bivariate-poisson has only the log link. Remove this key.", "link")
        varies = spec.structure == "unstructured" or (
            not spec.structure and parse_formula(spec["correlation"], pairwise=True).factors
        )
        if varies and spec["parameterization"] == "component":
            raise spec.error(
                "in the component form a row's mean is λ + c, so c must be constant. Use `~ 1`, or set "
                "`parameterization: marginal`.",
                "correlation",
            )
        return super().complete(spec)

    @property
    def component(self) -> bool:
        return self.spec["parameterization"] == "component" and self.spec.structure != "independence"

    @property
    def zero_is_independence(self) -> bool:
        return self.spec.get("transform") != "log"

    def describe(self) -> str:
        return f"the bivariate Poisson pairwise likelihood, in its {self.spec['parameterization']} form"

    def notes(self) -> list[str]:
        scale = "log covariance" if self.spec.get("transform") == "log" else "covariance"
        component = (
            "In the component form the mean is exp(mean terms) + covariance, so these terms are not comparable "
            "with a GEE's. `parameterization: marginal` gives terms that are."
        )
        return [f"Correlation terms are on the scale of the {scale} of two counts.", *[component] * self.component]

    def _covariance(self, gamma: Array) -> tuple[Array, Array, Array]:
        """c and its two derivatives in γ."""
        if self.spec.get("transform") == "log":
            return (np.exp(gamma),) * 3
        return gamma, np.ones_like(gamma), np.zeros_like(gamma)

    # Fitting

    def start(self, clusters: Clusters, survey: Survey, beta: Array) -> Array:
        alpha = np.zeros(len(survey.pair_gram))
        means = np.array(clusters.map(lambda batch: np.exp([f(batch.mean(beta)) for f in (np.min, np.max)])))
        if self.spec.get("transform") == "log":  # a small covariance, as nearly constant as the formula allows
            zero = np.append(beta, alpha)
            sums = clusters.map(lambda batch: self.matrices(batch, zero).slopes(np.ones(batch.n_rows)).sum(0))
            alpha = scaled_inverse(survey.pair_gram) @ sum(sums) / 2 * np.log(0.1 * means.min())
        else:
            survey.units[self.slices["correlation"]] *= 8 / means.max()  # the first step is at most half a mean
        return np.append(beta, alpha)

    def solve(self, clusters: Clusters, start: Array, units: Array) -> Solution:
        """If plain steps end at the limit of c, follow a shrinking barrier to the best point on that limit."""
        self.barrier = 0.0
        solution = super().solve(clusters, start, units)
        if solution.converged or solution.point is None:
            return solution
        iterations, theta = solution.iterations, start
        for power in range(2, 9):
            self.barrier = 10.0**-power
            solution = super().solve(clusters, theta, units)
            iterations, theta = iterations + solution.iterations, solution.theta
        solution.iterations = iterations
        return solution

    def rows(self, batch: Design, theta: Array, alone: bool) -> Rows:
        rate = np.exp(batch.mean(theta[self.slices["mean"]]))
        own = None if self.component else Poisson(rate).jet(batch.response)
        return Rows(batch.mean.matrix[None], [Jet.of(rate, [rate], [rate])], own)

    def pair_jet(self, batch: Design, ends: Array, first: Array, second: Array, entries: Array) -> Jet:
        covariance, slope, bend = self._covariance(entries)
        rates = ends[0, [first, second]] - (0 if self.component else covariance)
        if not min(rates.min(), (rates + covariance).min()) > 0:
            return Jet.constant(entries * np.nan, 0)
        counts = batch.response.astype(np.int64)
        jet = poisson_pairs.log_probability(counts[first], counts[second], rates, covariance)
        for direction in np.array([[1, 0, 0], [0, 1, 0], [1, 0, 1], [0, 1, 1]]) if self.barrier else ():
            positive = direction @ [*rates, covariance]
            linear = Jet.of(positive, list(direction), [0.0] * 6)
            jet += linear.apply(*(self.barrier * np.array([np.log(positive), 1 / positive, -1 / positive**2])))
        if not self.component:
            hessian = np.einsum("ai,abn,bj->ijn", _SUBTRACT, jet.hessian, _SUBTRACT, optimize=True)
            jet = Jet(jet.value, _SUBTRACT.T @ jet.gradient, hessian)
        return jet.substitute(2, slope, bend)

    def terms(self, batch: Design, theta: Array, anchor: Array | None = None) -> Terms | None:
        terms, single = super().terms(batch, theta), int((batch.sizes == 1).sum())
        if terms is None or not (self.component and single):
            return terms
        # In the component form a lone row's mean, λ + c, involves α as well.
        lone = batch.take(slice(0, single))
        mean, gradient = self.mean(lone, theta)
        if not mean.min() > 0:
            return None
        pull, matrix = (lone.response + self.barrier) / mean - 1, lone.mean.matrix
        terms.objective += float(
            lone.weights @ (Poisson(mean).log_probability(lone.response) + self.barrier * np.log(mean))
        )
        terms.scores[:single] += gradient * pull[:, None]
        terms.curvature += weighted_gram(gradient, lone.weights * (pull + 1) / mean, gradient)
        terms.curvature[:-1, :-1] -= weighted_gram(matrix, lone.weights * pull, gradient[:, :-1])
        terms.curvature[-1, -1] -= (lone.weights @ pull) * self._covariance(theta[-1:])[2][0]
        return terms

    def _extremes(self, batch: Design, theta: Array) -> Array:
        """Over the batch's pairs, the least of λ/mean, of mean/λ, and of c."""
        mean, covariances = self.mean(batch, theta)[0], self.associations(batch, theta)
        least = np.full(3, np.inf)
        for _, first, second in batch.pairs.chunks():
            covariance = covariances(first, second)[0]
            share = 1 - covariance / np.minimum(mean[first], mean[second])
            least = np.minimum(least, [share.min(), 1 / share.max(), covariance.min()])
        return least

    def judge(self, clusters: Clusters, solution: Solution, extreme: Array) -> Verdict:
        alpha, theta = self.indices("correlation"), solution.theta
        if not alpha:
            return Verdict()
        own_share, mean_share, _ = np.min(clusters.map(lambda batch: self._extremes(batch, theta)), axis=0)
        if mean_share < NEAR_LIMIT:
            # With c < 0 some unobserved pairs get negative probability, which the observed ones can gain without end.
            message = (
                "The covariance runs to its lower boundary, where a mean is 0 and the formula is no longer a "
                "distribution, so no term has an estimate. Use `correlation: independence`, or `estimator: gee`."
            )
            everything = list(range(len(theta)))
            return Verdict(None, dict.fromkeys(everything, message), everything)
        if own_share < NEAR_LIMIT:
            message = (
                "The covariance is at its upper boundary, the smallest fitted mean: the counts are more alike than "
                "a bivariate Poisson allows. The other errors take that limit as given. Use `estimator: copula`."
            )
            return Verdict(None, dict.fromkeys([*np.flatnonzero(extreme).tolist(), *alpha], message))
        message = (
            "The covariance runs to its boundary at 0 for some pairs. Use `transform: identity`, which lets it be "
            "negative, or `correlation: independence`."
        )
        return Verdict(None, {at: message for at in alpha if extreme[at]})

    def review(self, clusters: Clusters, theta: Array) -> None:
        if self.indices("correlation") and min(clusters.map(lambda batch: self._extremes(batch, theta)[2])) < 0:
            notices.warn(
                "The fitted covariance is negative for some pairs. Every observed pair keeps a positive "
                "probability, but no bivariate Poisson distribution has such a covariance."
            )
        df = clusters.totals.rows - len(self.indices("mean"))
        ratio = sum(clusters.map(lambda batch: (self.residuals(batch, theta) ** 2).sum())) / df
        if ratio > max(1.5, 1 + 5 * np.sqrt(2 / df)):
            notices.warn(
                f"The counts are overdispersed: their variance is {ratio:.1f} times what this model allows. Use "
                "`estimator: copula` with `family: negative-binomial`."
            )

    # Prediction

    def mean(self, design: Design, theta: Array) -> tuple[Array, Array]:
        mean, gradient = super().mean(design, theta)
        if self.component:
            covariance, gradient[:, -1], _ = self._covariance(theta[-1:])
            mean = mean + covariance
        return mean, gradient

    def marginal(self, design: Design, theta: Array) -> Distribution:
        mean = self.mean(design, theta)[0]
        if not mean.min() > 0:
            raise InputError("The negative covariance makes some means negative. Use `parameterization: marginal`.")
        return Poisson(mean)

    def associations(self, batch: Design, theta: Array) -> Associations:
        entries = super().associations(batch, theta)

        def covariances(first: Array, second: Array) -> tuple[Array, Array]:
            gamma, gradient = entries(first, second)
            covariance, slope, _ = self._covariance(gamma)
            return covariance, gradient * slope[:, None]

        return covariances

    def correlations(self, batch: Design, theta: Array) -> PairFunction:
        covariances, sd = self.associations(batch, theta), np.sqrt(self.mean(batch, theta)[0])
        return lambda first, second: covariances(first, second)[0] / (sd[first] * sd[second])

    def conditional(self, design: Design, theta: Array) -> Distribution:
        mean = self.marginal(design, theta).moments()[0]
        return Poisson(linear_prediction(self, design, theta, mean, mean)[0])

    def sampler(self, design: Design, theta: Array) -> Sampler:
        """Sums of Poisson shocks: one a cluster, one for each pair's further covariance, and one a row."""
        own, common, shocks, done = self.mean(design, theta)[0], [], [], 0
        for batch in self.batches(design):
            cluster, first, second = batch.pairs.at(np.arange(len(batch.pairs) * bool(self.indices("correlation"))))
            covariance, least = (self.associations(batch, theta)(first, second)[0], np.full(batch.n_clusters, np.inf))
            np.minimum.at(least, cluster, covariance)
            further = covariance - least[cluster]
            shocks.append(np.array([first + done, second + done, further])[:, further > 1e-12])
            common.append(np.where(np.isinf(least), 0.0, least))
            done += batch.n_rows
        shared, (*ends, further) = np.concatenate(common), np.concatenate(shocks, axis=1)
        members, sizes, n = np.concatenate(ends).astype(int), design.sizes, design.n_rows
        own = own - design.per_row(shared) - np.bincount(members, np.tile(further, 2), n)
        if shared.min() < 0 or own.min() < -1e-9:
            cause = (
                "a covariance is negative" if shared.min() < 0 else "a row's covariances add up to more than its mean"
            )
            raise InputError(
                f"This bivariate Poisson model has no joint law to draw from: {cause}, and shared Poisson parts "
                "cannot give that. Simulate from `estimator: copula`, or give other values with --truth."
            )

        def draw(generator: np.random.Generator) -> Array:
            pairwise = np.bincount(members, np.tile(generator.poisson(further), 2), n)
            return generator.poisson(np.maximum(own, 0)) + np.repeat(generator.poisson(shared), sizes) + 1.0 * pairwise

        return draw
