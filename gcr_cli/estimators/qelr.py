"""Quadratic exponential logistic regression."""

import numpy as np
from scipy import special

from gcr_cli import limits, notices
from gcr_cli.correlation.layout import PairFunction
from gcr_cli.design.clusters import Clusters
from gcr_cli.design.design import Design, Linear
from gcr_cli.estimators import qelr_joint
from gcr_cli.estimators.glm import glm_terms
from gcr_cli.estimators.model import Evidence, Model, Sampler, Survey
from gcr_cli.estimators.terms import Terms, add_terms, weighted_gram
from gcr_cli.families.counts import Binomial
from gcr_cli.families.distribution import Distribution
from gcr_cli.inference.sandwich import LEVERAGE_POWERS
from gcr_cli.numerics.arrays import Array, diagonal, scaled_inverse, starts_of
from gcr_cli.numerics.solver import Point, Solution, solve
from gcr_cli.spec.spec import Spec


class Qelr(Model):
    name = "qelr"
    families = ("binomial",)
    options = {"method": ("conditional", "exact", "firth")}
    association = "conditional log odds ratio"
    objective_name = "log likelihood"
    marginal_means = False
    separable_parts = ("mean", "correlation")
    references = ("Independence Working Correlation Only: GEE for Quadratic Exponential Logistic Regressions.",)

    inverse_information: Array | None = None  # Firth's, at the θ being evaluated

    @classmethod
    def refusal(cls, key: str) -> str:
        if key in ("correlation", "moments"):
            return (
                "qelr takes no working correlation, because only independence gives consistent estimates from its "
                "conditional equations; here `correlation` is the model of the interactions. "
            )
        return ""

    @classmethod
    def complete(cls, spec: Spec) -> Spec:
        if spec["link"] != "logit":
            raise spec.error("qelr has only the logit link. Remove this key.", "link")
        if spec.get("trials"):
            raise spec.error("qelr needs one 0/1 response a row. Remove this key.", "trials")
        if spec["std_errors"] == "model" and spec["method"] != "exact":
            raise spec.error(
                "the conditional fit uses each response several times, so its model-based errors are too small "
                "(by about 30%). Use robust errors, or `method: exact`.",
                "std_errors",
            )
        if spec["std_errors"] in LEVERAGE_POWERS and spec["method"] != "conditional":
            raise spec.error("this correction is defined for `method: conditional` only. Use jackknife.", "std_errors")
        return spec

    @property
    def is_likelihood(self) -> bool:
        return self.spec["method"] != "firth"

    def describe(self) -> str:
        by = {
            "conditional": "its conditional logistic regressions",
            "exact": "the exact likelihood",
            "firth": "its conditional logistic regressions with Firth's bias reduction",
        }
        return f"quadratic exponential logistic regression, through {by[self.spec['method']]}"

    def notes(self) -> list[str]:
        return [
            "Effects are conditional log odds, given the other responses of the cluster; they are not marginal "
            "effects. Correlation terms are the interactions."
        ]

    def ratio_name(self, part: str) -> str:
        return "conditional odds ratio"

    # Fitting

    def batches(self, design: Design) -> list[Design]:
        if self.spec["method"] == "exact":
            what = f"Rows of cluster '{design.labels[-1]}', for `method: exact`"
            limits.enforce(design.sizes[-1], limits.EXACT_CLUSTER, what, "Use `method: conditional`.")
        return super().batches(design)

    @property
    def starts_from_glm(self) -> bool:
        return self.spec["method"] != "firth"

    def separation_remedy(self) -> str:
        return "`method: firth` gives finite estimates; or merge the rare levels, or remove the term."

    def start(self, clusters: Clusters, survey: Survey, beta: Array) -> Array:
        return np.append(beta, np.zeros(len(survey.pair_gram)))

    def _conditionals(self, batch: Design) -> Linear:
        """The design of logit P(y_j = 1 | rest): the mean's columns, then Σ_k w_jk y_k."""
        if "conditionals" not in batch.cache:
            sums = self.matrices(batch, np.zeros(len(self.parameters))).slopes(batch.response)
            batch.cache["conditionals"] = Linear(np.hstack([batch.mean.matrix, sums]), batch.mean.offset)
        return batch.cache["conditionals"]

    def terms(self, batch: Design, theta: Array, anchor: Array | None = None) -> Terms | None:
        if self.spec["method"] == "exact":
            return qelr_joint.exact_terms(batch, theta)
        linear = self._conditionals(batch)
        terms = glm_terms(batch, linear, self.family, self.link, theta)
        if terms and self.inverse_information is not None:
            chance, variance, _ = self.link.inverse(linear(theta))
            leverage = variance * np.einsum("np,np->n", linear.matrix @ self.inverse_information, linear.matrix)
            terms.scores += batch.cluster_sums(linear.matrix, leverage * (0.5 - chance))
            terms.curvature += weighted_gram(
                linear.matrix, batch.per_row(batch.weights) * leverage * variance, linear.matrix
            )
        return terms

    def solve(self, clusters: Clusters, start: Array, units: Array) -> Solution:
        if self.spec["method"] != "firth":
            return super().solve(clusters, start, units)

        def penalised(theta: Array, _: Array | None) -> Point | None:
            """The likelihood plus ½ log|information|; leverages need that information first."""
            self.inverse_information, scale = None, clusters.totals.mean_weight
            plain = add_terms(clusters, lambda batch: self.terms(batch, theta))
            if plain is None:
                return None
            self.inverse_information = scaled_inverse(plain.curvature / scale)
            point = add_terms(clusters, lambda batch: self.terms(batch, theta))
            assert point is not None
            point.objective += scale * np.linalg.slogdet(plain.curvature / scale)[1] / 2
            point.jacobian, point.curvature = point.curvature, plain.curvature
            return point

        return solve(penalised, start, units)

    def review(self, clusters: Clusters, theta: Array) -> None:
        if self.spec["method"] == "firth":
            notices.warn(
                "Firth's estimates are finite under separation, but a separated term's sandwich error is too small, "
                "since its residuals are all near 0. Read that term for its direction only."
            )

    def cluster_information(self, batch: Design, theta: Array) -> Array:
        linear = self._conditionals(batch)
        variance = self.link.inverse(linear(theta))[1]
        return np.stack([batch.cluster_sums(linear.matrix, variance * column) for column in linear.matrix.T], axis=1)

    def criteria(self, clusters: Clusters, evidence: Evidence) -> dict[str, float]:
        return super().criteria(clusters, evidence) if self.is_likelihood else {}

    def criteria_basis(self) -> str:
        return f"the {self.spec['method']} likelihood of qelr"

    # Prediction

    def _moments(self, design: Design, theta: Array, with_gradient: bool = False) -> tuple[Array, Array, Array]:
        """Each row's mean and gradient, and every pair's E[y_j y_k] in the design's order."""
        means, gradients, products = [], [], []
        for stack in qelr_joint.stacks(design, theta):
            second, gradient = qelr_joint.moments(stack, with_gradient)
            means.append(diagonal(second).ravel())
            gradients.append(gradient.reshape(-1, len(theta)))
            products.append(second[:, *np.tril_indices(stack.size, -1)].ravel())
        return (np.clip(np.concatenate(means), 1e-15, 1 - 1e-15), np.concatenate(gradients), np.concatenate(products))

    def mean(self, design: Design, theta: Array) -> tuple[Array, Array]:
        if not self.indices("correlation"):
            return super().mean(design, theta)
        return self._moments(design, theta, with_gradient=True)[:2]

    def marginal(self, design: Design, theta: Array) -> Distribution:
        means = self._moments if self.indices("correlation") else self.mean
        return Binomial(means(design, theta)[0], design.trials)

    def _chances(self, design: Design, theta: Array) -> Array:
        predictors = [self._conditionals(batch)(theta) for batch in self.structure.batches(design)]
        return np.clip(special.expit(np.concatenate(predictors)), 1e-15, 1 - 1e-15)

    def conditional(self, design: Design, theta: Array) -> Distribution:
        return Binomial(self._chances(design, theta), design.trials)

    def correlations(self, batch: Design, theta: Array) -> PairFunction:
        mean, _, products = self._moments(batch, theta)
        sd, position = np.sqrt(mean * (1 - mean)), np.arange(batch.n_rows) - batch.per_row(batch.starts[:-1])
        before = starts_of(position)  # the pairs whose later row comes before this one

        def correlation(first: Array, second: Array) -> Array:
            return (products[before[second] + position[first]] - mean[first] * mean[second]) / (sd[first] * sd[second])

        return correlation

    def residual_factors(self, design: Design, theta: Array) -> tuple[Array, Array]:
        return design.response - self._chances(design, theta), design.response

    def sampler(self, design: Design, theta: Array) -> Sampler:
        stacks = list(qelr_joint.stacks(design, theta))
        return lambda generator: np.concatenate([qelr_joint.draw(stack, generator) for stack in stacks])
