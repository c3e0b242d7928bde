"""The result of `gcr means` as paragraphs and tables."""

from collections.abc import Iterator

from gcr_cli.render.elements import Cell, Element, Row, grid, interval_columns
from gcr_cli.render.phrases import pooling_sentence
from gcr_cli.render.text import number
from gcr_cli.results.base import Document


def view(result: Document) -> Iterator[Element]:
    def level_of(name: str) -> Cell:
        return lambda row: row["at"][name]

    def estimate(row: Row) -> str:
        return "not estimable" if row["estimate"] is None else number(row["estimate"])

    yield " ".join([result["averaged_over"], f"Standard errors: {result['std_errors']}.", *pooling_sentence(result)])
    means, contrasts = result["means"], result["contrasts"]
    # A space keeps a column's name apart from any header that is spelt like it.
    levels = {f"{name} ": level_of(name) for name in means[0]["at"]}
    numbers: dict[str, Cell] = {"estimate": estimate, "s.e.": "std_error", **interval_columns(result)}
    if any(row["df"] for row in means):
        numbers["df"] = lambda row: "-" if row["df"] is None else f"{round(row['df'], 1):g}"
    scale = " on the link scale" if result["scale"] == "link" else ""
    yield grid(f"Means{scale}", means, {**levels, **numbers}, len(levels))
    if contrasts:
        compared, kind = next(iter(means[0]["at"])), contrasts[0]["contrast"]
        sign = "-" if kind == "difference" else "/"
        levels[f"{compared} "] = lambda row: f"{row['at'][compared]} {sign} {row['reference']}"
        tests: dict[str, Cell] = {"p": "p_value", **({"Holm p": "p_adjusted"} if len(contrasts) > 1 else {})}
        title = f"{kind.replace('-', ' ').capitalize()}s{scale}"
        yield grid(title, contrasts, {**levels, **numbers, **tests}, len(levels))
