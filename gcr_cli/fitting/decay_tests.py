"""Whether the data need a decay at all.

The Wald test of its share does not hold its size: without a share the range has no meaning, and the search has picked
the one that suits these data best. So the likelihood ratio, or else the robust score statistic, is referred to χ² with
one more degree of freedom for the range.
"""

from dataclasses import replace

import numpy as np

from gcr_cli.covariance.decay import DecayStructure
from gcr_cli.fitting.estimation import Estimate
from gcr_cli.inference.wald import chi_squared_test, joint_test
from gcr_cli.results.tests import JointTest
from gcr_cli.spec.keys import MODEL_BASED

NEAR = 1e-3  # the decrement at which the fit without the decay ends


def decay_tests(result: Estimate) -> dict[str, JointTest]:
    """By label, for each decay that has a share and a range."""
    structure = result.model.structure
    if not isinstance(structure, DecayStructure) or structure.is_alone or not result.converged:
        return {}
    first = result.model.parameters.slices["correlation"].start
    tests = {
        label: _test(result, [first + column for column in structure.columns_with(decay)])
        for decay, label in enumerate(structure.decays)
        if first + structure.ranges[decay] not in result.verdict.boundary
    }
    return {label: test for label, test in tests.items() if test}


def _test(result: Estimate, shares: list[int]) -> JointTest | None:
    model, equations, clusters, fitted = result.model, result.equations, result.clusters, result.solution.point
    assert equations.region is not None and fitted is not None
    start, units = result.solution.theta.copy(), equations.parameters.join(result.scales.units)
    coefficients = slice(model.parameters.slices["correlation"].start, model.range_places[0])
    start[coefficients] = np.maximum(start[coefficients], 0.0)  # a negative one may have needed the decay
    start[shares] = 0.0
    held = replace(equations, region=equations.region.holding([*shares, *model.range_places], start), rough=NEAR)
    solution = held.solve(clusters, start, units)[1]
    if (point := solution.point) is None or not solution.converged:
        return None
    if model.is_full_likelihood and model.spec.std_errors in MODEL_BASED:
        return chi_squared_test(max(2 * (fitted.objective - point.objective), 0.0), len(shares) + 1)
    efficient = (np.eye(len(start)) - point.curvature @ solution.inverse(point.curvature))[shares]
    statistic = joint_test(efficient @ point.score, efficient @ point.meat @ efficient.T, None)["statistic"]
    return None if statistic is None or np.isnan(statistic) else chi_squared_test(statistic, len(shares) + 1)
