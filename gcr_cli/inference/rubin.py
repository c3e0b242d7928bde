"""Rubin's rules: estimates, standard errors and tests, pooled over m imputed data sets."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gcr_cli.inference import wald
from gcr_cli.inference.quantities import Quantities
from gcr_cli.inference.sandwich import blank
from gcr_cli.inference.uncertainty import PowerScale, Uncertainty, on_scales
from gcr_cli.numerics.arrays import Array, scaled_inverse
from gcr_cli.results.tests import JointTest

NORMAL_DF = 1e10  # more than these come of imputations that differ by rounding alone


@dataclass(frozen=True)
class Assessed:
    """n estimates with their standard errors and degrees of freedom, which are infinite for a normal reference."""

    values: Array
    std_errors: Array
    df: Array

    @staticmethod
    def of(found: Quantities, uncertainty: Uncertainty) -> Assessed:
        df = uncertainty.degrees_of_freedom(found.gradients)
        each = np.broadcast_to(np.inf if df is None else df, len(found.values))
        return Assessed(found.values, uncertainty.std_errors(found.gradients), each)


def average(values: Sequence[Array] | Array) -> Array:
    """The mean over the first axis. Unlike `np.mean`, it is exact where all the values are equal."""
    return values[0] + sum(value - values[0] for value in values) / len(values)


def rubin(each: Sequence[Assessed]) -> tuple[Assessed, Array]:
    """The pooled quantities on Barnard and Rubin's degrees of freedom, and their fractions of missing information."""
    m, values = len(each), average([imputation.values for imputation in each])
    added = (1 + 1 / m) * sum((imputation.values - values) ** 2 for imputation in each) / (m - 1)
    total = sum(imputation.std_errors**2 for imputation in each) / m + added
    share = np.where(total == 0, 0.0, added / total)
    complete = sum(imputation.df for imputation in each) / m
    df = 1 / (share**2 / (m - 1) + 1 / (_shrunk(complete) * (1 - share)))
    df = np.where(df > NORMAL_DF, np.inf, df)
    return Assessed(values, np.sqrt(total), df), share + 2 * (1 - share) / (df + 3)


def _shrunk(df: Array | float) -> Array:
    """ν(ν + 1)/(ν + 3), written so that ν may be infinite."""
    return np.asarray(df * (1 - 2 / (df + 3)))


def denominator_df(k: int, m: int, increase: float, complete: float) -> float:
    """Of the F test of k quantities, whose variance the imputations raise by the share `increase`.

    `complete` are one fit's degrees of freedom.
    """
    t, r, nu = k * (m - 1), np.float64(increase), float(_shrunk(complete))
    if t <= 4:  # this form knows nothing of few clusters, so it must not claim more than they give
        return min(t * (1 + 1 / k) * (1 + 1 / r) ** 2 / 2, nu)
    large = 4 + (t - 4) * (1 + (1 - 2 / t) / r) ** 2
    if np.isinf(nu):
        return large
    a = r * t / (t - 2)
    c, d = nu - 2 * (1 + a), nu - 4 * (1 + a)
    if d <= 0:  # Reiter's form has no value, so the two sources combine as they do for one quantity
        return 1 / (1 / large + (1 + r) / nu)
    s = c / (1 + a) ** 2 + 8 * c / ((1 + a) * d) + 4 / (1 + a) + 4 / c + 16 * c / d**2 + 8 / d
    return 4 + d / (1 + a**2 * s / (t - 4))


@dataclass(frozen=True)
class PooledUncertainty:
    """The uncertainty of each imputation's fit. Methods take the quantities that each fit gives, in the same order.

    A pool of one is an ordinary fit, and gives just what its `Uncertainty` does.
    """

    members: Sequence[Uncertainty]

    def taking_unknown_as_fixed(self) -> PooledUncertainty:
        return PooledUncertainty([member.taking_unknown_as_fixed() for member in self.members])

    def lacks_std_errors(self, found: Sequence[Quantities]) -> bool:
        pairs = zip(self.members, found, strict=True)
        return any(np.isnan(member.std_errors(quantities.gradients)).any() for member, quantities in pairs)

    def summarise(self, found: Sequence[Quantities], fmi: bool = False) -> dict[str, Array]:
        first = self.members[0]
        if len(self.members) == 1:
            return first.summarise(found[0].values, found[0].gradients)
        linearised = self._linearised(found)
        pooled, missing = rubin([Assessed.of(*pair) for pair in zip(linearised, self.members, strict=True)])
        thetas = [member.ranges.theta for member in self.members if member.ranges]
        ranges = replace(first.ranges, theta=average(thetas)) if first.ranges else None
        columns = replace(first, power_scales=self.power_scales, ranges=ranges).tabulate(
            pooled.values, pooled.std_errors, pooled.df, found[0].gradients
        )
        return {**columns, "fmi": missing} if fmi else columns

    def covariance(self, found: Sequence[Quantities]) -> Array:
        """(n, n), within and between the imputations together."""
        linearised = self._linearised(found)
        pairs = zip(self.members, linearised, strict=True)
        within = average([_covariance(member, quantities.gradients) for member, quantities in pairs])
        return within + _added_covariance(linearised) if len(found) > 1 else within

    def joint_test(self, found: Sequence[Quantities]) -> JointTest:
        """Whether all of these quantities are 0: Li, Raghunathan and Rubin's D1, or for one the square of its t."""
        m, k = len(self.members), len(found[0].values)
        if m == 1:
            return self.members[0].joint_test(found[0].values, found[0].gradients)
        if k == 1:
            single = self.summarise(found)
            return _test(single["statistic"][0] ** 2, 1, single["df"][0] or np.inf)
        linearised = self._linearised(found)
        parts = [
            _for_joint_test(member, quantities.gradients)
            for member, quantities in zip(self.members, linearised, strict=True)
        ]
        within, complete = average([covariance for covariance, _ in parts]), float(np.mean([df for _, df in parts]))
        values = average([quantities.values for quantities in linearised])
        values = on_scales(self.power_scales, values, found[0].gradients)
        statistic = wald.joint_test(values, within, None)["statistic"]
        if statistic is None or np.isnan(statistic):
            return wald.chi_squared_test(np.nan, k)
        increase = max(float(np.sum(_added_covariance(linearised) * scaled_inverse(within))) / k, 0.0)
        return _test(statistic / (k * (1 + increase)), k, denominator_df(k, m, increase, complete))

    @property
    def power_scales(self) -> list[PowerScale]:
        """An ar1 correlation is pooled as that over the data's own time step, and a range as its logarithm."""

        def pooled(scales: Sequence[PowerScale]) -> PowerScale:
            widest = max(scales, key=lambda scale: scale.highest)
            return replace(widest, value=float(widest.inverse(np.mean([own.forward(own.value) for own in scales]))))

        return list(map(pooled, zip(*(member.power_scales for member in self.members), strict=True)))

    def _linearised(self, found: Sequence[Quantities]) -> Sequence[Quantities]:
        """The quantities, with each fit's parameter mapped to the tangent of its power scale at the pooled value.

        A plain average of the results is then the average on that scale.
        """
        result = list(found)
        for number, pooled in enumerate(self.power_scales):
            if pooled.power != 1 and pooled.value != 0:
                scales = (member.power_scales[number] for member in self.members)
                result = [_on_tangent(*pair, pooled) for pair in zip(result, scales, strict=True)]
        return result


def _on_tangent(quantities: Quantities, scale: PowerScale, pooled: PowerScale) -> Quantities:
    tangent = pooled.value + (scale.forward(scale.value) - scale.forward(pooled.value)) / pooled.derivative
    # A range can differ many times over between fits, so a quantity that has other terms too is pooled as it is.
    rows = scale.rows(quantities.gradients) | (scale.power != 0)
    gradients = quantities.gradients.copy()
    if scale.value > 0:  # at 0 it is on its boundary, and has no standard error to rescale
        gradients[rows, scale.at] *= scale.derivative / pooled.derivative
    return Quantities(quantities.values + rows * quantities.gradients[:, scale.at] * (tangent - scale.value), gradients)


def _covariance(member: Uncertainty, gradients: Array) -> Array:
    """The covariance (n, n) of the quantities, NaN for one that has no standard error."""
    unknown = np.isnan(member.std_errors(gradients))
    covariance = gradients @ np.nan_to_num(member.covariance) @ gradients.T
    return blank(covariance, unknown)


def _added_covariance(found: Sequence[Quantities]) -> Array:
    """(1 + 1/m)B (n, n), where B is the covariance between the imputations."""
    m, values = len(found), np.array([quantities.values for quantities in found])
    deviations = values - average(values)
    return (1 + 1 / m) * deviations.T @ deviations / (m - 1)


def _for_joint_test(member: Uncertainty, gradients: Array) -> tuple[Array, float]:
    """One fit's covariance of the quantities, and the denominator degrees of freedom of its own test."""
    covariance, reference = _covariance(member, gradients), member.reference
    if reference is None or gradients[:, reference.size :].any() or np.isnan(covariance).any():
        df = np.inf if member.df is None else member.df
        if df < len(gradients) or np.isnan(covariance).any():
            return covariance * np.nan, df
        return covariance, min(df, member.correlation_df(gradients))
    # Kenward and Roger's F and cr2's shrink the Wald statistic, and pooling must not undo that.
    factor, df = reference.f_test(len(gradients), gradients[:, : reference.size])
    return covariance / factor, df


def _test(statistic: float, k: int, denominator: float) -> JointTest:
    return (
        wald.chi_squared_test(statistic * k, k) if denominator > NORMAL_DF else wald.f_test(statistic, k, denominator)
    )
