"""`gcr compare`: information criteria, and tests of nested models, on the same rows."""

import ast
import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gcr_cli.analysis.document import Document, document
from gcr_cli.analysis.inputs import Given, Located, open_table
from gcr_cli.analysis.study import Study, prepare_together
from gcr_cli.analysis.uncertainty import Uncertainty, assess, warn_of_thin_evidence
from gcr_cli.errors import InputError
from gcr_cli.estimators.estimation import Estimate, estimate, trustworthy
from gcr_cli.estimators.model import Model
from gcr_cli.inference.sandwich import sandwich
from gcr_cli.inference.wald import adjusted_ratio_test, joint_test
from gcr_cli.numerics.parallel import Workers

_SHARED_KEYS = ("estimator", "family", "link", "dispersion", "moments", "pair_weights", "method", "parameterization")


def compare(named: Sequence[tuple[str, Given]], located: Located, workers: Workers, seed: int) -> Document:
    names, specs = [name for name, _ in named], [given.spec for _, given in named]
    studies = prepare_together(specs, open_table(specs[0], located))
    bases = [study.model.criteria_basis() for study in studies]
    for name, basis in zip(names, bases, strict=True):
        if basis != bases[0]:
            raise InputError(
                f"These criteria are not comparable, so gcr will not rank them: {names[0]} uses {bases[0]}, and "
                f"{name} uses {basis}. Compare their predictions instead: gcr cv {names[0]} --against {name}"
            )
    clusters = [study.clusters(workers) for study in studies]
    results = [estimate(study.model, own) for study, own in zip(studies, clusters, strict=True)]
    errors = [assess(result, study.design, workers, seed) for result, study in zip(results, studies, strict=True)]
    for result, own in zip(results, clusters, strict=True):
        warn_of_thin_evidence(trustworthy(result).model, own)

    richest = max(results, key=lambda result: (len(result.model.indices("mean")), len(result.theta)))
    dispersions, rows = richest.model.dispersions(richest.theta), list[dict[str, Any]]()
    for name, result, own in zip(names, results, clusters, strict=True):
        evidence = replace(result.evidence(), dispersions=dispersions)
        criteria = result.model.criteria(own, evidence)
        objective = evidence.objective if result.model.objective_name else None
        row = {"model": name, "estimator": result.model.name, "n_parameters": len(result.theta), "objective": objective}
        rows.append({**row, **criteria})
    ranked_by = next(iter(criteria), None)
    if ranked_by:
        values = np.array([row[ranked_by] for row in rows])
        for row, value in zip(rows, values, strict=True):
            row.update(difference=value - values.min(), rank=1 + (values < value).sum())
    tests = []
    for small, large in itertools.permutations(range(len(rows)), 2):
        if extra := _extra_parameters(studies[small], studies[large]):
            found = _nested_tests(results[small], results[large], errors[large], extra)
            tests += [{"smaller": names[small], "larger": names[large], **own} for own in found]
    design = studies[0].design
    return document(
        "compare", n_obs=design.n_rows, n_clusters=design.n_clusters, ranked_by=ranked_by, models=rows, tests=tests
    )


def _extra_parameters(small: Study, large: Study) -> list[int]:
    """The parameters that, set to 0, turn the large model into the small one; none if that cannot be."""
    a, b = small.model, large.model
    if any(a.spec.get(key) != b.spec.get(key) for key in _SHARED_KEYS):
        return []
    if a.spec.structure == "independence":
        same_structure = b.zero_is_independence
    else:
        same_structure = all(
            describe(a) == describe(b)
            for describe in (lambda m: type(m.structure), lambda m: m.spec.get("transform"), lambda m: m.plan.time)
        )
    places = {identity: at for at, identity in enumerate(_identities(b))}
    own = _identities(a)
    if not same_structure or not set(own) <= set(places):
        return []
    order, other = np.argsort(small.design.rows), np.argsort(large.design.rows)
    for part, linear in small.design.predictors.items():  # equal names must mean equal columns
        wide = large.design.predictors[part]
        kept = [places[own[at]] - b.slices[part].start for at in a.indices(part)]
        pairs = ((linear.matrix[order], wide.matrix[other][:, kept]), (linear.offset[order], wide.offset[other]))
        if not all(np.allclose(*pair, rtol=1e-10, atol=0) for pair in pairs):
            return []
    return sorted(set(places.values()) - {places[identity] for identity in own})


def _identities(model: Model) -> list[tuple[str, ...]]:
    """What each parameter means; for a pair covariate, that includes its definition."""
    factors = model.plan.formulas["correlation"].factors

    def meaning(term: str) -> list[str]:
        return sorted(ast.dump(own.tree) for label, own in factors.items() if f":{label}:" in f":{term}:")

    return [(own.part, own.name, *(meaning(own.term) if own.part == "correlation" else ())) for own in model.parameters]


def _nested_tests(small: Estimate, large: Estimate, errors: Uncertainty, extra: list[int]) -> list[dict[str, Any]]:
    block = np.ix_(extra, extra)
    tests = [{"test": "wald", **joint_test(large.theta[extra], errors.covariance[block], errors.df)}]
    evidence = large.evidence()
    if large.model.is_likelihood and not large.verdict.boundary:
        ratio = 2 * (evidence.objective - small.evidence().objective)
        naive = sandwich(large.jacobian, large.bread)[block]
        tests.append(
            {"test": "adjusted likelihood ratio", **adjusted_ratio_test(ratio, evidence.covariance[block], naive)}
        )
    return tests
