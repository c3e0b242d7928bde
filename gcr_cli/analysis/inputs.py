"""Finds and opens the spec, or saved fit, and the data."""

import json
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from gcr_cli import limits, notices
from gcr_cli.analysis.document import FORMAT_VERSION, Document
from gcr_cli.errors import InputError
from gcr_cli.estimators.registry import complete_spec
from gcr_cli.spec.document import Lines, parse_yaml
from gcr_cli.spec.spec import Spec, build_spec
from gcr_cli.tables.dialect import decode
from gcr_cli.tables.read import Data, read_table
from gcr_cli.tables.source import Source
from gcr_cli.tables.stack import stack_table
from gcr_cli.tables.table import Table

_DATA_ENDINGS = {".csv", ".tsv", ".gz", ".parquet", ".xlsx", ".dta", ".sav", ".sas7bdat"}


@dataclass(frozen=True)
class Given:
    """A spec as a user gave it."""

    spec: Spec  # completed
    path: Path | None = None
    saved: Document | None = None  # the fit that it came in
    overridden: bool = False
    frame: pd.DataFrame | None = None  # the data of a fit made in this Python process
    warnings: tuple[str, ...] = ()

    @property
    def estimates(self) -> Document | None:
        """The saved fit, if it still describes the spec."""
        return None if self.overridden else self.saved


@dataclass(frozen=True)
class Located:
    data: Data
    recorded_hash: str | None = None  # which the file must still have


def read_structured(source: Path | bytes, what: str) -> tuple[Any, str, Lines]:
    """The content of a YAML or JSON file, its title, and the lines of its keys."""
    title = "standard input" if isinstance(source, bytes) else str(source)
    if isinstance(source, Path) and not source.exists():
        raise InputError(f"The {what} {title} does not exist. Check the name and the folder.")
    if isinstance(source, Path) and (source.suffix.lower() in _DATA_ENDINGS or source.is_dir()):
        raise InputError(
            f"{title} looks like data, not a {what}. The order is SPEC, then DATA; `gcr init DATA` writes a spec."
        )
    if isinstance(source, Path) and not source.is_file():
        source = source.read_bytes()
    raw = Source(title, source).read(limits.FIT_BYTES + 1)
    limits.enforce(len(raw), limits.FIT_BYTES, f"Bytes in {title}", "The order is SPEC, then DATA.")
    text = decode(raw, title, None, "save it as UTF-8")[0]
    if text.lstrip().startswith("{") and '"gcr-' in text:
        try:
            return json.loads(text), title, {}
        except (ValueError, RecursionError):
            raise InputError(f"{title} is a truncated or damaged result. Run `gcr fit` again.") from None
    limits.enforce(len(raw), limits.SPEC_BYTES, f"Bytes in the {what} {title}", "The order is SPEC, then DATA.")
    content, lines = parse_yaml(text, title)
    return content, title, lines


def load_spec(source: Path | bytes | dict[str, Any], overrides: Sequence[str] = ()) -> Given:
    with notices.collecting() as warnings:
        raw, title, lines = (source, "the spec", {}) if isinstance(source, dict) else read_structured(source, "spec")
        saved = raw if isinstance(raw, dict) and "format" in raw and "format_version" in raw else None
        if saved:
            raw = _saved_spec(saved, title)
        spec = complete_spec(build_spec(raw, title, lines, overrides))
    return Given(spec, source if isinstance(source, Path) else None, saved, bool(overrides), None, tuple(warnings))


def _saved_spec(saved: Document, title: str) -> Any:
    if saved["format"] != "gcr-fit":
        raise InputError(f"{title} is a {saved['format']} result. Give a spec, or the JSON that `gcr fit` writes.")
    if saved["format_version"] != FORMAT_VERSION:
        raise InputError(
            f"{title} has format version {saved['format_version']}, and this gcr reads up to {FORMAT_VERSION}. "
            "Upgrade gcr."
        )
    if not all(isinstance(saved.get(key), dict) for key in ("spec", "provenance")):
        raise damaged_fit(title)
    return saved["spec"]


def damaged_fit(title: str) -> InputError:
    return InputError(f"{title} is not a whole saved fit: it was edited or damaged. Run `gcr fit` again.")


def locate_data(given: Given, data: Any) -> Located:
    """The data as given; else a saved fit's file, the spec's `data`, or ./data.csv."""
    if isinstance(data, str | os.PathLike):
        return Located(Path(data))
    if data is not None:
        if not isinstance(data, bytes | pd.DataFrame | Located):
            raise InputError(f"The data must be a path or a pandas DataFrame, not {type(data).__name__}.")
        return data if isinstance(data, Located) else Located(data)
    spec, folder = given.spec, given.path.parent if given.path and given.path.is_file() else Path()
    if spec.get("data") and spec.lines.get(("data",)) == 0:
        return Located(Path(spec["data"]).expanduser())
    if given.frame is not None:
        return Located(given.frame)
    if given.saved:
        file, digest = (given.saved["provenance"].get(key) for key in ("data_file", "data_sha256"))
        if not isinstance(file, str):
            raise InputError(f"{spec.title} was fitted to data that were no file. Name the data too.")
        moved = (place for place in (Path(file), folder / Path(file).name, Path(Path(file).name)) if place.exists())
        return Located(next(moved, Path(file)), str(digest))
    if spec.get("data"):
        return Located(folder / os.path.expanduser(spec["data"]))
    if not Path("data.csv").exists():
        raise InputError(
            f"No data: name a file after the spec, add `data: FILE` to {spec.title}, or supply ./data.csv."
        )
    return Located(Path("data.csv"))


def check_hash(located: Located, digest: str | None) -> None:
    if located.recorded_hash not in (None, digest):
        raise InputError(
            f"{located.data!s} has changed since the fit was saved: its SHA-256 hash differs. Name the data file "
            "explicitly to use it as it is now."
        )


def open_table(spec: Spec, located: Located) -> Table:
    table = read_table(located.data, spec.read_options)
    check_hash(located, table.sha256)
    if spec.stack:
        with spec.blaming("stack"):
            return stack_table(table, spec.stack)
    return table
