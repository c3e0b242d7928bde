"""A result document as JSON, CSV, Parquet, Markdown, HTML or a terminal table."""

import html
import io
import json
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from gcr_cli.errors import InputError
from gcr_cli.render.elements import Element, Grid
from gcr_cli.render.text import visible
from gcr_cli.render.views import view
from gcr_cli.results.base import Document, plain
from gcr_cli.tables.escaping import spreadsheet_safe
from gcr_cli.tables.write import write_file
from gcr_cli.tables.write_parquet import write_frame
from gcr_cli.verb_table import VERBS, verb_name

ENDINGS = {".json": "json", ".csv": "csv", ".md": "markdown", ".txt": "table", ".parquet": "parquet"}


def render(result: Document, form: str, width: int = 80, colour: bool = False) -> str:
    if form == "json":
        return to_json(result)
    if form == "csv":
        return to_csv(main_table(result))
    return to_markdown(view(result)) if form == "markdown" else to_terminal(view(result), width, colour)


def save(result: Document, target: Path, form: str) -> None:
    if form == "parquet":
        write_frame(target, main_table(result))
    else:
        write_file(target, render(result, form))


def format_of(target: Path, otherwise: str | None = None) -> str:
    form = ENDINGS.get(target.suffix.lower(), otherwise)
    if form is None:
        raise InputError(f"Cannot tell the format of {target}.", f"End it in {', '.join(ENDINGS)}, or give --format.")
    return form


def main_table(result: Document) -> pd.DataFrame:
    lists = [name for name in VERBS[verb_name(result["format"])].main if name in result]
    return table_of(result, result["what"] if result.get("what") in lists else lists[0])


def is_table(result: Document, field: str) -> bool:
    verb = VERBS[verb_name(result["format"])]
    return field in (*verb.main, *verb.tables)


def table_of(result: Document, field: str) -> pd.DataFrame:
    rows = result[field]
    return _with_at_columns(rows) if isinstance(rows, list) and rows and "at" in rows[0] else pd.DataFrame(rows)


def _with_at_columns(rows: list[dict[str, Any]]) -> pd.DataFrame:
    """Rows whose `at` becomes a column for each of its entries. One with the name of a field becomes at.NAME."""

    def flatten(row: dict[str, Any]) -> Iterator[tuple[str, Any]]:
        for field, value in row.items():
            if field == "at":
                yield from ((f"at.{name}" if name in row else name, level) for name, level in value.items())
            else:
                yield field, value

    return pd.DataFrame([dict(flatten(row)) for row in rows])


def plain_document(result: Document) -> dict[str, Any]:
    return {
        key: plain(value.to_dict("records") if isinstance(value, pd.DataFrame) else value)
        for key, value in result.items()
    }


def to_json(result: Document) -> str:
    return json.dumps(plain_document(result), indent=2, allow_nan=False) + "\n"


def to_csv(table: pd.DataFrame) -> str:
    def safe(column: pd.Series) -> pd.Series:
        if pd.api.types.is_numeric_dtype(column):
            return column
        return column.map(_cell, na_action="ignore")

    protected = table.apply(safe) if len(table) else table
    return protected.to_csv(
        index=False, header=[spreadsheet_safe(str(name)) for name in table.columns], lineterminator="\n"
    )


def _cell(value: object) -> object:
    if isinstance(value, list):
        value = "; ".join(value)
    return spreadsheet_safe(value) if isinstance(value, str) else value


def to_markdown(blocks: Iterable[Element]) -> str:
    def escape(text: str) -> str:
        return re.sub(r"[\\`*\[\]<>|~$&#]|(?<!\w)_|_(?!\w)", r"\\\g<0>", visible(text))

    def table(block: Grid) -> str:
        rule = [":--" if at < block.text_columns else "--:" for at in range(len(block.headers))]
        lines = [map(escape, block.headers), rule, *(map(escape, row) for row in block.rows)]
        return f"**{escape(block.title)}**\n\n" + "\n".join(f"| {' | '.join(line)} |" for line in lines)

    return "\n\n".join(table(block) if isinstance(block, Grid) else escape(block) for block in blocks) + "\n"


def to_html(blocks: Iterable[Element]) -> str:
    def escape(text: str) -> str:
        return html.escape(visible(text))

    def table(block: Grid) -> str:
        def line(cells: list[str], tag: str) -> str:
            sides = ("left" if at < block.text_columns else "right" for at in range(len(cells)))
            pairs = zip(sides, cells, strict=True)
            return (
                "<tr>"
                + "".join(f'<{tag} style="text-align:{side}">{escape(cell)}</{tag}>' for side, cell in pairs)
                + "</tr>"
            )

        body = "\n".join(line(row, "td") for row in block.rows)
        head = f"<caption>{escape(block.title)}</caption><thead>{line(block.headers, 'th')}</thead>"
        return f"<table>{head}<tbody>{body}</tbody></table>"

    return "\n".join(table(block) if isinstance(block, Grid) else f"<p>{escape(block)}</p>" for block in blocks)


def to_terminal(blocks: Iterable[Element], width: int, colour: bool) -> str:
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    buffer = io.StringIO()
    console = Console(file=buffer, width=width, color_system="standard" if colour else None, force_jupyter=False)
    for block in blocks:
        if isinstance(block, str):
            console.print(Text(visible(block)), end="\n\n")
            continue
        console.print(Text(visible(block.title), "bold"))
        table = Table(box=None, padding=(0, 1), pad_edge=False, header_style="underline")
        for at, header in enumerate(block.headers):
            is_text = at < block.text_columns
            # Numbers keep their whole width, so that only text and headers wrap.
            least = max(map(len, [*header.split(), *(row[at] for row in block.rows if not is_text)]), default=1)
            fixed = None if is_text else max(least, len(header) if len(header) < 12 or len(block.headers) < 6 else 0)
            table.add_column(
                Text(visible(header)), justify="left" if is_text else "right", overflow="fold", width=fixed
            )
        for row in block.rows:
            table.add_row(*(Text(visible(cell)) for cell in row))
        # A table too wide to wrap overflows the terminal rather than losing digits.
        console.width = max(width, sum((column.width or 8) + 2 for column in table.columns))
        console.print(table)
        console.print()
        console.width = width
    return "\n".join(line.rstrip() for line in buffer.getvalue().rstrip().splitlines()) + "\n"
