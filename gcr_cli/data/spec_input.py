"""A spec as a user gives it: YAML, a dict, or a saved fit."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast

import pandas as pd

from gcr_cli import limits, notices
from gcr_cli.errors import InputError
from gcr_cli.estimators.registry import complete_spec, written_keys
from gcr_cli.notices import Notice
from gcr_cli.results.base import FORMAT_VERSION
from gcr_cli.results.fit import FitResult
from gcr_cli.results.shapes import has_shape
from gcr_cli.spec.document import Lines, parse_yaml
from gcr_cli.spec.keys import KEYS
from gcr_cli.spec.spec import Spec, build_spec
from gcr_cli.tables.encoding import decode
from gcr_cli.tables.formats import DATA_ENDINGS
from gcr_cli.tables.source import Source


@dataclass(frozen=True)
class SpecInput:
    spec: Spec  # completed
    path: Path | None = None
    saved: FitResult | None = None  # the fit that it came in
    changed_keys: tuple[str, ...] = ()  # those other than `data` in which --set makes it differ from the saved fit
    frame: pd.DataFrame | None = None  # the data of a fit made in this Python process
    warnings: tuple[Notice, ...] = ()
    written_data: str = ""  # the `data` of the spec's file, which --set may have replaced

    @property
    def data_is_set(self) -> bool:
        """Whether `data` comes from --set."""
        return bool(self.spec.data) and self.spec.lines.get(("data",)) == 0


def read_structured(source: Path | bytes, what: str) -> tuple[Any, str, Lines]:
    """The content of a YAML or JSON file, its title, and the lines of its keys."""
    title = "standard input" if isinstance(source, bytes) else str(source)
    if isinstance(source, Path) and not source.exists():
        raise InputError(f"The {what} {title} does not exist.", "Check the name and the folder.")
    if isinstance(source, Path) and (source.suffix.lower() in DATA_ENDINGS or source.is_dir()):
        raise InputError(
            f"{title} looks like data, not a {what}.", "The order is SPEC, then DATA; `gcr init DATA` writes a spec."
        )
    if isinstance(source, Path) and not source.is_file():
        source = source.read_bytes()
    raw = Source(title, source).read(limits.FIT_BYTES + 1)
    limits.enforce(len(raw), limits.FIT_BYTES, f"Bytes in {title}", "The order is SPEC, then DATA.")
    text = decode(raw, title, None, "Save it as UTF-8.")[0]
    if text.lstrip().startswith("{") and '"gcr-' in text:
        try:
            return json.loads(text), title, {}
        except (ValueError, RecursionError):
            raise InputError(f"{title} is a truncated or damaged result.", "Run `gcr fit` again.") from None
    limits.enforce(len(raw), limits.SPEC_BYTES, f"Bytes in the {what} {title}", "The order is SPEC, then DATA.")
    content, lines = parse_yaml(text, title)
    return content, title, lines


def load_spec(source: Path | bytes | dict[str, Any], overrides: Sequence[str] = ()) -> SpecInput:
    saved, changed = None, list[str]()
    with notices.collecting() as warnings:
        raw, title, lines = (source, "the spec", {}) if isinstance(source, dict) else read_structured(source, "spec")
        if isinstance(raw, dict) and "format" in raw and "format_version" in raw:
            saved = _current_format(raw, title)
            raw = _as_written(saved, title)
        spec = complete_spec(build_spec(raw, title, lines, overrides))
        if saved:
            spec = replace(spec, saved_orders=_saved_orders(saved))
        if saved and overrides:
            before = complete_spec(build_spec(raw, title))
            changed = [key for key in KEYS if key != "data" and spec.values.get(key) != before.values.get(key)]
    path = source if isinstance(source, Path) else None
    return SpecInput(
        spec, path, saved, tuple(changed), warnings=tuple(warnings), written_data=str(raw.get("data") or "")
    )


def _as_written(saved: FitResult, title: str) -> dict[str, Any]:
    """A saved fit's spec without its defaults. Of a fit that does not record which those are, any value that equals
    its default counts as not written."""
    recorded = saved.get("spec_written", {})
    spec = build_spec({**recorded, **saved["spec"]}, title)
    return {key: spec.written[key] for key in written_keys(spec, recorded)}


def _saved_orders(saved: FitResult) -> dict[str, list[str]]:
    """The orders that the fitted file declared, which a fit to data that declare none must keep."""
    try:
        return {str(name): list(map(str, levels)) for name, levels in (saved["encoding"].get("orders") or {}).items()}
    except (LookupError, TypeError, AttributeError):
        return {}


def _current_format(saved: dict[str, Any], title: str) -> FitResult:
    """The saved fit, checked for its format, version and shape. Any migration of an older version belongs here."""
    if saved["format"] != "gcr-fit":
        raise InputError(f"{title} is a {saved['format']} result.", "Give a spec, or the JSON that `gcr fit` writes.")
    if saved["format_version"] != FORMAT_VERSION:
        raise InputError(
            f"{title} has format version {saved['format_version']}, and this gcr reads up to {FORMAT_VERSION}.",
            "Upgrade gcr.",
        )
    codes = saved.get("warning_codes")
    is_whole = "spec" in saved and "provenance" in saved and has_shape(saved, FitResult)
    if not is_whole or (codes is not None and len(codes) != len(saved.get("warnings", ()))):
        raise damaged_fit(title)
    return cast(FitResult, saved)


def damaged_fit(title: str) -> InputError:
    return InputError(f"{title} is not a whole saved fit: it was edited or damaged.", "Run `gcr fit` again.")
