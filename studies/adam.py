"""Makes up a small ADaM data set of questionnaire scores. `python -m studies.adam` rewrites data/adqs.csv."""

from pathlib import Path

import numpy as np
import pandas as pd

VISITS = {"Baseline": 0, "Week 2": 2, "Week 4": 4, "Week 8": 8, "End of Treatment": 12}
PARAMETERS = {"HAMD17": (24.0, 4.5), "SDS": (60.0, 9.0)}  # the mean and the standard deviation at baseline


def records_of(rng, number, parameter, attended):
    """One subject's records of one parameter: those seen, a few repeated ones, and the last carried forward."""
    centre, spread = PARAMETERS[parameter]
    weeks, is_treated = np.array(list(VISITS.values())), number % 2 == 0
    noise = rng.multivariate_normal(np.zeros(len(weeks)), 0.4 + 0.6 * 0.8 ** np.abs(weeks[:, None] - weeks))
    scores = np.round(centre + spread * (noise - weeks / 12 * (1 + 0.7 * is_treated))).astype(int)
    subject = {"USUBJID": f"XYZ-{number:03}", "TRTP": "Drug" if is_treated else "Placebo", "PARAMCD": parameter}
    for at, (visit, week) in enumerate(VISITS.items()):
        found = [(scores[min(at, attended - 1)], "" if at < attended else "LOCF", "Y")]
        if 0 < at < attended and rng.random() < 0.05:  # a second assessment in the visit's window
            found.append((scores[at] + rng.integers(-3, 4), "", ""))
        for value, derivation, flag in found:
            change = value - scores[0] if at else None
            visit_columns = {"AVISIT": visit, "AVISITN": week, "AVAL": value, "BASE": scores[0], "CHG": change}
            yield {**subject, **visit_columns, "ABLFL": "" if at else "Y", "DTYPE": derivation, "ANL01FL": flag}


def questionnaire_scores(subjects=60, seed=3):
    rng = np.random.default_rng(seed)
    attended = rng.choice([2, 3, 4, 5], subjects, p=[0.08, 0.08, 0.09, 0.75])
    records = [
        record
        for number in range(1, subjects + 1)
        for parameter in PARAMETERS
        for record in records_of(rng, number, parameter, attended[number - 1])
    ]
    return pd.DataFrame(records).astype({"CHG": "Int64"})


if __name__ == "__main__":
    questionnaire_scores().to_csv(Path(__file__).resolve().parent.parent / "data" / "adqs.csv", index=False)
