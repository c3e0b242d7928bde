"""What contrasts are tested against, and how their tests and intervals allow for there being several."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gcr_cli.errors import InputError
from gcr_cli.inference import wald
from gcr_cli.inference.simultaneous import MaximumT
from gcr_cli.margins.means.method import Method, check_choices
from gcr_cli.numerics.arrays import Array

NEEDS_BY = ("Contrasts compare the levels of the first --by column.", "Name one.")


@dataclass(frozen=True)
class Hypothesis:
    null: float | None = None  # by default no difference, or a ratio of 1
    alternative: str = "two-sided"
    adjust: str = "holm"

    def check(self, method: Method) -> None:
        check_choices(alternative=self.alternative, adjust=self.adjust)
        if self.null is None:
            return
        if isinstance(self.null, bool) or not isinstance(self.null, int | float) or not np.isfinite(self.null):
            raise InputError(f"--null must be a finite number, not {self.null!r}.")
        if method.contrast != "difference" and self.null <= 0:
            raise InputError(
                f"--null is a ratio under --contrast {method.contrast}, so it cannot be {self.null:g}.",
                "Give a positive number, such as 1.25; no effect is 1.",
            )

    def null_value(self, method: Method) -> float:
        """On the scale on which contrasts are shown."""
        return float(method.contrast != "difference" if self.null is None else self.null)

    def tested(
        self, method: Method, summary: dict[str, Array], covariance: Array | None, level: float
    ) -> dict[str, Array]:
        """The summary of n contrasts with its tests. Simultaneous ones need their `covariance` (n, n)."""
        estimate, std_error = summary["estimate"], summary["std_error"]
        df = np.array([np.inf if own is None else own for own in summary["df"]], float)
        null = method.scale_of_contrasts.forward(np.array(self.null_value(method)))
        # A contrast that the model fixes, as between arms that share a baseline, has nothing to test.
        statistic = (estimate - null) / np.where(std_error > 0, std_error, np.nan)
        towards = -statistic if self.alternative == "less" else statistic
        p_value = wald.two_sided(statistic, df)
        if self.alternative != "two-sided":
            p_value = np.where(towards > 0, p_value / 2, 1 - p_value / 2)
        adjusted = wald.holm(p_value) if self.adjust == "holm" else p_value.copy()
        result = {**summary, "statistic": statistic, "p_value": p_value, "p_adjusted": adjusted}
        known = np.flatnonzero(np.isfinite(p_value))
        if covariance is None or len(known) < 2:
            return result
        covariance = covariance[np.ix_(known, known)]
        maximum = MaximumT(covariance / np.sqrt(np.outer(*[np.diag(covariance)] * 2)))
        adjusted[known] = maximum.p_values(towards[known], df[known], self.alternative == "two-sided")
        margin = summary["conf_high"] - estimate
        margin[known] = maximum.critical_values(df[known], level) * std_error[known]
        return {**result, "conf_low": estimate - margin, "conf_high": estimate + margin}
