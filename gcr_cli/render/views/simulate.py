"""The result of `gcr simulate` as paragraphs and tables."""

from collections.abc import Iterator

from gcr_cli.errors import counted
from gcr_cli.render.elements import Cell, Element, grid, long_table, short
from gcr_cli.render.text import percent
from gcr_cli.results.base import Document


def view(result: Document) -> Iterator[Element]:
    if "data" in result:
        yield from long_table("Simulated data", result["data"])
        return
    yield (
        f"{counted(result['replicates'], 'replicate')} of {counted(result['n_clusters'], 'cluster')}, seed "
        f"{result['seed']}, {result['std_errors']} errors: {result['converged']:.1%} gave an estimate."
        + ("" if result["level"] == 0.95 else f" Coverage and power are those of {percent(result['level'])} intervals.")
    )
    columns: dict[str, Cell] = {
        "term": "term",
        "truth": "truth",
        "bias": "bias",
        "sd": "sd",
        "mean error": "mean_std_error",
    }
    columns.update(coverage=short("coverage"), power=short("power"))
    for part in dict.fromkeys(row["part"] for row in result["parameters"]):
        yield grid(part.capitalize(), [row for row in result["parameters"] if row["part"] == part], columns)
