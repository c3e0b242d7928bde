"""A correlation term that compares rows whose variances differ. With one dispersion, it takes up that difference."""

from gcr_cli.advice.checked_fit import LEAST_RATIO, CheckedFit, Subject
from gcr_cli.advice.checks import constant_visit
from gcr_cli.advice.dispersion import missing_from_mean, terms_for, with_dispersion
from gcr_cli.diagnostics.variances import TREND, can_differ, correlation_columns
from gcr_cli.errors import listing
from gcr_cli.notices import Notice

CODE, SUBJECT, RANK = "unequal-variances", Subject.ESTIMATE, 24
LEVEL = 0.02
LEAST_SHIFT = 0.5  # in standard errors, by which modelling the variances must move a term


def check(fit: CheckedFit) -> Notice | None:
    model = fit.model
    places = [at for at in model.parameters.indices("correlation") if model.parameters[at].term != "Intercept"]
    if model.parameters.size("correlation") < 2 or not can_differ(model, beyond_formula=True):
        return None
    columns = correlation_columns(model).keys() - {name for key, name, _ in model.plan.uses() if key == "dispersion"}
    if not columns:
        return None
    residuals, found = fit.variances
    found = [variances for variances in found if variances.groups.variable.name in columns]
    if not any(variances.ratio >= LEAST_RATIO for variances in found):
        return None
    differing = [
        test for test in residuals.compare(found) if test.row["p_adjusted"] < LEVEL and test.row["ratio"] >= LEAST_RATIO
    ]
    if not differing or constant_visit.find(fit):
        return None
    variances = differing[0].variances
    has_trend = any(test.variances is variances and test.row["test"] == TREND for test in differing)
    trial = missing_from_mean(variances, fit.trials, fit.study, LEAST_RATIO)
    trial = trial or fit.trials.first(with_dispersion(model, term.text) for term in terms_for(variances, has_trend))
    if trial and trial.estimate and fit.estimate:
        other = trial.estimate.theta[trial.estimate.model.parameters.slices["correlation"]]
        start, std_errors = model.parameters.slices["correlation"].start, fit.robust_std_errors
        places = [at for at in places if abs(other[at - start] - fit.estimate.theta[at]) > LEAST_SHIFT * std_errors[at]]
    if not places:
        return None
    terms = [model.parameters[at].path for at in places]
    remedy = f"Set {trial}." if trial else "No `dispersion` in that column gives an estimate."
    text = (
        f"The residual variance is {variances}. The model does not allow for that, so {listing(terms)} can reflect a "
        f"difference in variance and not in correlation. {remedy}"
    )
    return Notice(CODE, text, {"terms": terms, "column": variances.groups.variable.name, "ratio": variances.ratio})
