"""The order in time that the names of visits show."""

import pytest

from gcr_cli.design.rows.visit_names import natural_order


@pytest.mark.parametrize(
    "labels",
    [
        "Day -14|Day -7|Day 1",
        "visit-2|visit-10",
        "T-2|T-1|T0|T1",
        "0.5 hours|1 hour|12 hours",
        "Screening|Baseline|V2|V10|Follow-up",
        "Day -7|Baseline|Day 3|Week 2|Week 12|Month 6|1 year|End of study",
        "BL|W4|W12|M6",
        "baseline|1|2|10",
        "Pre|Mid|Post|3-month follow-up|12-month follow-up",
        "pre1|pre2|post1|post2",
        "2 weeks before|1 week before|1 day after|1 week after",
        "C1D8|C1D15|C2D1|C10D1",
        "2019 Q4|2020 Q1",
        "1st visit|2nd visit|10th visit",
        "Week 4|Week 12|Follow-up week 24",
    ],
)
def test_names_that_show_their_order(labels):
    wanted = labels.split("|")
    assert natural_order(sorted(wanted)) == natural_order(wanted[::-1]) == wanted


@pytest.mark.parametrize(
    "labels",
    [
        "left|right",
        "T-3|T-2|T-1",
        "visit-3|visit2",
        "Week 4|Unscheduled",
        "Pre|Post|Month 3",
        "Week 1|Day 7",
        "Visit 2|Week 4",
        "30 m|2 h",
        "Q4 2019|Q1 2020",
        "01/02/2020|02/01/2020",
        "Day 8 Cycle 1|Day 1 Cycle 2",
        "Baseline|Pre",
        "3 days before surgery|1 day before surgery",
        "Week 12|Follow-up week 4",
    ],
)
def test_names_that_leave_it_open(labels):
    assert natural_order(labels.split("|")) is None
