"""The result of `gcr means` as paragraphs and tables."""

from collections.abc import Iterator

from gcr_cli.render.elements import Cell, Element, Row, grid, interval_columns
from gcr_cli.render.phrases import pooling_sentence
from gcr_cli.render.text import number
from gcr_cli.results.base import Document


def view(result: Document) -> Iterator[Element]:
    yield " ".join([result["averaged_over"], f"Standard errors: {result['std_errors']}.", *pooling_sentence(result)])
    scale = " on the link scale" if result["scale"] == "link" else ""
    yield from cells_and_contrasts(result, result["means"], "Means", scale)


def cells_and_contrasts(result: Document, cells: list[Row], title: str, scale: str = "") -> Iterator[Element]:
    """A table of estimates at some levels, and one of the contrasts between them."""

    def level_of(name: str) -> Cell:
        return lambda row: row["at"][name]

    def estimate(row: Row) -> str:
        return "not estimable" if row["estimate"] is None else number(row["estimate"])

    # A space keeps a column's name apart from any header that is spelt like it.
    levels, contrasts = {f"{name} ": level_of(name) for name in cells[0]["at"]}, result["contrasts"]
    numbers: dict[str, Cell] = {"estimate": estimate, "s.e.": "std_error", **interval_columns(result)}
    if any(row["df"] for row in (*cells, *contrasts)):
        numbers["df"] = lambda row: "-" if row["df"] is None else f"{round(row['df'], 1):g}"
    counts: dict[str, Cell] = {"n pairs": "n_pairs"} if "n_pairs" in cells[0] else {}
    yield grid(f"{title}{scale}", cells, {**levels, **counts, **numbers}, len(levels))
    if contrasts:
        compared, kind = next(iter(cells[0]["at"])), contrasts[0]["contrast"]
        sign = "-" if kind == "difference" else "/"
        levels[f"{compared} "] = lambda row: f"{row['at'][compared]} {sign} {row['reference']}"
        tests: dict[str, Cell] = {"p": "p_value", **({"Holm p": "p_adjusted"} if len(contrasts) > 1 else {})}
        title = f"{kind.replace('-', ' ').capitalize()}s{scale}"
        yield grid(title, contrasts, {**levels, **numbers, **tests}, len(levels))
