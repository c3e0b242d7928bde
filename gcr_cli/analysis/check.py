"""`gcr check`: how the data were read and what the model's terms are, without fitting."""

from typing import Any

import numpy as np

from gcr_cli.analysis.document import Document, document
from gcr_cli.analysis.study import Study
from gcr_cli.estimators.conditioning import condition
from gcr_cli.tables.column import spell

SHOWN_LEVELS = 12


def check(study: Study) -> Document:
    model, frame, design = study.model, study.frame, study.design
    condition(model, study.clusters())
    table, exclusions = frame.table, frame.exclusions
    return document(
        "check",
        file=table.title,
        read={**table.details, **{key: value for key, value in vars(table.options).items() if value is not None}},
        n_rows=len(table),
        n_obs=design.n_rows,
        n_dropped=exclusions.dropped,
        n_filtered=exclusions.filtered,
        dropped=exclusions.reasons,
        n_clusters=design.n_clusters,
        n_pairs=len(design.pairs),
        cluster_sizes=study.cluster_sizes,
        response_levels=model.encoding.response,
        columns=[_describe(study, name) for name in frame.columns],
        terms=[{"part": own.part, "term": own.name} for own in model.parameters],
        spec=model.spec.to_json(),
    )


def _describe(study: Study, name: str) -> dict[str, Any]:
    column, table = study.frame[name], study.frame.table
    kind = study.model.encoding.kinds.get(name, "label")
    levels = column.labels().present() if kind in ("text", "label") else None
    ends = (
        [None, None]
        if levels
        else spell(np.array([column.values().min(), column.values().max()]), column.kind or "number")
    )
    return {
        "column": name,
        "type": kind,
        "n_missing": table.column(name).missing().sum(),
        "n_levels": levels and len(levels),
        "levels": levels and levels[:SHOWN_LEVELS],
        "min": ends[0],
        "max": ends[1],
    }
