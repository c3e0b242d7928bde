"""The result of `gcr correlations` as paragraphs and tables."""

from collections.abc import Iterator

from gcr_cli.render.elements import Element
from gcr_cli.render.phrases import pooling_sentence
from gcr_cli.render.views.means import cells_and_contrasts
from gcr_cli.results.base import Document


def view(result: Document) -> Iterator[Element]:
    opening = "The fitted correlation of two responses, averaged over the pairs of each kind."
    if result["correlations"][0]["n_pairs"] is None:
        opening = "The fitted correlation of two responses, at the chosen values."
    yield " ".join([opening, f"Standard errors: {result['std_errors']}.", *pooling_sentence(result)])
    yield from cells_and_contrasts(result, result["correlations"], "Correlations")
    yield from result["notes"]
