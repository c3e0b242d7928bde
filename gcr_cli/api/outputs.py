"""The one guard for outputs. It runs before any work starts."""

from __future__ import annotations

import os
import re
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from gcr_cli import limits
from gcr_cli.errors import InputError
from gcr_cli.spec.document import parse_yaml

_WRITABLE = 0o222


def check_outputs(targets: Iterable[Path], inputs: Iterable[Path], new_folder: Path | None = None) -> None:
    """Refuse any target that cannot or must not be written. `new_folder` is one that the verb will create."""
    sources, seen = [source for source in inputs if os.path.exists(source)], dict[str, Path]()
    if new_folder:
        _check_new_folder(new_folder)
        seen[os.path.realpath(new_folder)] = new_folder
    for target in targets:
        real = Path(os.path.realpath(target))
        if os.path.isdir(target):
            raise InputError(f"{target} is a folder.", "Name a file to write.")
        if os.path.exists(target) and not os.path.isfile(target):  # a device or a pipe loses nothing
            continue
        if str(real) in seen:
            also = "" if seen[str(real)] == target else f", as is {seen[str(real)]}"
            raise InputError(
                f"{target} is named for two outputs{also}, so one would be lost.", "Give each its own name."
            )
        seen[str(real)] = target
        for source in sources:
            if (os.path.exists(target) and target.samefile(source)) or source.resolve() in real.parents:
                raise InputError(f"Writing {target} would overwrite the input {source}.", "Choose another name.")
        if os.path.isdir(real.parent):
            _check_folder(real.parent, target)
        elif not new_folder or real.parent != new_folder.resolve():
            raise InputError(f"Cannot write {target}: the folder {target.parent} does not exist.", "Create it first.")
        if os.path.exists(target):
            _check_existing(target)


def _check_existing(target: Path) -> None:
    if not os.access(target, os.W_OK) or not target.stat().st_mode & _WRITABLE:
        raise InputError(f"{target} is read-only.", "Choose another name, or make it writable.")
    if _is_spec(target):
        raise InputError(f"{target} is a spec, and gcr will not overwrite it.", "Choose another name.")


def _is_spec(file: Path) -> bool:
    if file.stat().st_size > limits.SPEC_BYTES or not os.access(file, os.R_OK):
        return False
    text = file.read_bytes().replace(b"\0", b"").decode("ascii", "ignore")  # which serves for UTF-16 too
    if not re.search(r"""\bmean["']?\s*:[^~]{0,500}~""", text) or re.match(r'\s*(<|\{\s*"format": "gcr-)', text):
        return False
    with suppress(InputError):
        content = parse_yaml(text, str(file))[0]
        return isinstance(content, dict) and "mean" in content
    return file.suffix.lower() in (".yaml", ".yml")  # a spec with a mistake in it


def _check_new_folder(folder: Path) -> None:
    nearest = next(place for place in (folder.absolute(), *folder.absolute().parents) if os.path.lexists(place))
    if not nearest.is_dir():
        raise InputError(f"Cannot create the folder {folder}: {nearest} is a file.", "Name another.")
    _check_folder(nearest, folder)


def _check_folder(folder: Path, target: Path) -> None:
    """A file is written beside its target and then renamed, so the folder must be writable even if the file is."""
    # The superuser can write anywhere, but a folder marked read-only is still meant to stay as it is. Some systems
    # mark the superuser's own home folder so.
    reason = "it is read-only"
    if folder.stat().st_mode & _WRITABLE or str(folder) == os.path.expanduser("~"):
        try:
            with tempfile.TemporaryFile(dir=folder):
                return
        except OSError as error:
            reason = str(error.strerror)
    raise InputError(f"Cannot write {target} in the folder {folder}: {reason}.", "Choose another folder.")
