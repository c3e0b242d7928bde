"""The colours and the small parts that the report's figures share."""

from typing import Any

import numpy as np

from gcr_cli.errors import shorten
from gcr_cli.render.text import visible

# From Okabe and Ito's palette for colour-blind readers; shapes and dashes repeat what colour says.
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#777777"


def short_label(text: object, most: int = 40) -> str:
    return shorten(visible(str(text)), most)


def column_of(rows: list[dict[str, Any]], field: str) -> Any:
    return np.array([row[field] for row in rows], float)


def list_axis(axes: Any, labels: list[str], null: int | None = 0) -> None:
    axes.set_yticks(range(len(labels)), labels)
    axes.set_ylim(len(labels) - 0.5, -0.5)
    if null is not None:
        axes.axvline(null, color=GREY, linewidth=0.8)
    axes.grid(axis="y", color="#eeeeee")
    axes.set_axisbelow(True)
