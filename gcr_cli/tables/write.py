"""Writes files whole or not at all."""

import os
import stat
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from gcr_cli.errors import InputError


def write_file(target: Path, content: str | bytes) -> None:
    with writing(target) as stream:
        stream.write(content.encode("utf-8", "replace") if isinstance(content, str) else content)


@contextmanager
def writing(target: Path) -> Iterator[BinaryIO]:
    """Write beside the target and then rename, so that a failure leaves any old file as it was."""
    try:
        if target.exists() and not target.is_file():  # a device or pipe cannot be replaced
            with target.open("wb") as stream:
                yield stream
            return
        real = target.resolve()
        handle, temporary = tempfile.mkstemp(dir=real.parent, prefix=".gcr-", suffix=".tmp")
        try:
            with os.fdopen(handle, "wb") as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            os.chmod(temporary, stat.S_IMODE(real.stat().st_mode) if real.exists() else _default_mode())
            os.replace(temporary, real)
        finally:
            Path(temporary).unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror}. Any earlier file is unchanged.") from None


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot create the folder {folder}: {error.strerror}.", "Name another.") from None


def _default_mode() -> int:
    mask = os.umask(0o077)
    os.umask(mask)
    return 0o666 & ~mask
