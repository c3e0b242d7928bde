"""The uncertainty of an estimate, from which every standard error, confidence interval and test is made."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gcr_cli.inference import wald
from gcr_cli.inference.reference import Reference
from gcr_cli.numerics.arrays import Array
from gcr_cli.results.tests import JointTest


@dataclass(frozen=True)
class PowerScale:
    """A correlation per unit of time, tested and given confidence limits as the correlation over `power` units."""

    at: int  # its place in θ
    value: float
    power: float
    lowest: float  # 0, or −1 where it may be negative

    @property
    def derivative(self) -> float:
        """Of value^power in the value."""
        return self.power * self.value ** (self.power - 1)

    def rows(self, gradients: Array) -> Array:
        """Marks the quantities that depend on this parameter alone; they must be linear in it."""
        return (gradients[:, self.at] != 0) & (np.count_nonzero(gradients, axis=1) == 1)

    def distances(self, estimates: Array, gradients: Array) -> Array:
        """The estimates (n,), changed so that dividing by their standard errors gives the statistics on this scale."""
        rows, result = self.rows(gradients), estimates.copy()
        factor = gradients[rows, self.at]
        null = self.value - estimates[rows] / factor
        result[rows] = factor * (self.value**self.power - np.sign(null) * np.abs(null) ** self.power) / self.derivative
        return result

    def confidence_limits(self, margins: Array) -> Array:
        """The parameter's confidence limits, given signed margins of error (n,) on the scale of one unit of time."""
        powered = np.clip(self.value**self.power + margins * self.derivative, self.lowest, 1.0)
        return np.sign(powered) * np.abs(powered) ** (1 / self.power)


@dataclass(frozen=True)
class Uncertainty:
    """Quantities are given by their gradients (n, P) in θ, so that each may have its own degrees of freedom."""

    covariance: Array  # (P, P), NaN for a parameter that has no standard error
    df: int | None = None  # of the t reference; None for a normal one
    power_scale: PowerScale | None = None
    reference: Reference | None = None  # takes the place of `df` for quantities of the mean terms alone
    level: float = wald.LEVEL

    @staticmethod
    def unknown(count: int) -> Uncertainty:
        return Uncertainty(np.full((count, count), np.nan))

    def taking_unknown_as_fixed(self) -> Uncertainty:
        return replace(self, covariance=np.nan_to_num(self.covariance))

    def of_block(self, block: slice) -> Uncertainty:
        """For quantities whose gradients cover only this part of θ."""
        return Uncertainty(self.covariance[block, block], self.df, level=self.level)

    def parameter_std_errors(self) -> Array:
        return np.sqrt(np.diag(self.covariance))

    def std_errors(self, gradients: Array) -> Array:
        """(n,), NaN for a quantity that depends on a parameter without a standard error."""
        std_errors = wald.standard_errors(gradients, np.nan_to_num(self.covariance))
        return np.where(gradients[:, np.isnan(np.diag(self.covariance))].any(1), np.nan, std_errors)

    def degrees_of_freedom(self, gradients: Array) -> wald.DegreesOfFreedom:
        if self.reference is None:
            return self.df
        size, df = self.reference.size, np.full(len(gradients), np.inf if self.df is None else float(self.df))
        of_mean = gradients[:, :size].any(1) & ~gradients[:, size:].any(1)
        df[of_mean] = self.reference.df(gradients[of_mean, :size])
        return df

    def critical_values(self, gradients: Array) -> Array | float:
        """The multiple of each standard error that is the half-width of its interval."""
        return wald.critical_value(self.degrees_of_freedom(gradients), self.level)

    def summarise(self, estimates: Array, gradients: Array) -> dict[str, Array]:
        return self.tabulate(estimates, self.std_errors(gradients), self.degrees_of_freedom(gradients), gradients)

    def tabulate(
        self, estimates: Array, std_errors: Array, df: wald.DegreesOfFreedom, gradients: Array
    ) -> dict[str, Array]:
        """`summarise`, for standard errors and degrees of freedom that are known already."""
        columns = wald.summarise(estimates, std_errors, df, self.level)
        if scale := self.power_scale:
            columns["statistic"] = scale.distances(estimates, gradients) / std_errors
            columns["p_value"] = wald.two_sided(columns["statistic"], df)
            rows = scale.rows(gradients)
            factor = gradients[rows, scale.at]
            for end in ("conf_low", "conf_high"):
                conf_limits = scale.confidence_limits((columns[end] - estimates)[rows] / factor)
                columns[end][rows] = estimates[rows] + factor * (conf_limits - scale.value)
        # A whole number stays one, and None stands for a normal reference.
        each = np.broadcast_to(np.inf if df is None else df, len(estimates)).tolist()
        return {**columns, "df": np.array([None if value == np.inf else value for value in each], object)}

    def joint_test(self, estimates: Array, gradients: Array) -> JointTest:
        """Whether all of these quantities are 0."""
        used = np.flatnonzero(gradients.any(0))
        covariance = gradients[:, used] @ self.covariance[np.ix_(used, used)] @ gradients[:, used].T
        if self.power_scale:
            estimates = self.power_scale.distances(estimates, gradients)
        if self.reference is None or gradients[:, self.reference.size :].any():
            return wald.joint_test(estimates, covariance, self.df)
        test = wald.joint_test(estimates, covariance, None)
        if test["statistic"] is None or np.isnan(test["statistic"]):
            return test
        statistic, denominator_df = self.reference.f_test(test["statistic"], gradients[:, : self.reference.size])
        return test if np.isinf(denominator_df) else wald.f_test(statistic, len(estimates), denominator_df)
