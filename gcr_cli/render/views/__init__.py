"""Each result as paragraphs and tables, in a file for each verb."""

from importlib import import_module

from gcr_cli.render.elements import Element, Grid
from gcr_cli.results.base import Document
from gcr_cli.verb_table import verb_name


def view(result: Document) -> list[Element]:
    elements = import_module(f"{__name__}.{verb_name(result['format'])}").view(result)
    return [element for element in elements if not isinstance(element, Grid) or element.rows]
