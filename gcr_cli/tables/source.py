"""The bytes of a data file or of standard input, decompressed."""

import bz2
import gzip
import hashlib
import io
import lzma
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gcr_cli.errors import InputError

_COMPRESSIONS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh91AY": bz2.open,
    b"\xfd7zXZ": lzma.open,
}


@dataclass(frozen=True)
class Source:
    title: str
    origin: Path | bytes

    @contextmanager
    def open(self, decompress: bool = True) -> Iterator[Any]:
        try:
            with io.BytesIO(self.origin) if isinstance(self.origin, bytes) else self.origin.open("rb") as raw:
                start = raw.read(8)
                raw.seek(0)
                openers = [opener for magic, opener in _COMPRESSIONS.items() if start.startswith(magic)]
                yield openers[0](raw) if openers and decompress else raw
        except (EOFError, zlib.error, gzip.BadGzipFile, lzma.LZMAError):
            raise InputError(f"{self.title} is a truncated or damaged compressed file. Copy it again.") from None
        except OSError as error:
            raise InputError(f"Cannot read {self.title}: {error.strerror or error}.") from None

    def read(self, most: int = -1) -> bytes:
        with self.open() as stream:
            return stream.read(most)

    def sha256(self) -> str:
        with self.open(decompress=False) as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
