"""The bytes of a data file or of standard input, unpacked."""

import bz2
import gzip
import hashlib
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import pyarrow as pa

from gcr_cli.errors import InputError, listing

ZIP = b"PK\x03\x04"
CHUNK_BYTES = 1 << 21
_COMPRESSIONS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
    rb"\x28\xb5\x2f\xfd|\x50\x2a\x4d\x18": lambda raw: pa.CompressedInputStream(raw, "zstd"),
    rb"\x04\x22\x4d\x18": lambda raw: pa.CompressedInputStream(raw, "lz4"),
}
_OFFICE_PARTS = {"[Content_Types].xml", "META-INF/manifest.xml"}  # a workbook is a zip too, and stays whole


@dataclass(frozen=True)
class Source:
    title: str
    origin: Path | bytes

    @contextmanager
    def open(self, decompress: bool = True) -> Iterator[Any]:
        try:
            with ExitStack() as stack:
                raw = io.BytesIO(self.origin) if isinstance(self.origin, bytes) else self.origin.open("rb")
                stack.enter_context(raw)
                yield self._unpack(raw, stack) if decompress else raw
        except EOFError:
            raise InputError(f"{self.title} is truncated: its compressed data end early.", "Copy it again.") from None
        except (zlib.error, lzma.LZMAError, zipfile.BadZipFile, OSError) as error:
            if isinstance(error, OSError) and error.errno:
                raise InputError(f"Cannot read {self.title}: {error.strerror}.") from None
            raise InputError(f"{self.title} is a damaged compressed file ({error}).", "Copy it again.") from None

    def read(self, most: int | None = None) -> bytes:
        with self.open() as stream:
            return stream.read(most)

    def chunks(self) -> Iterator[bytes]:
        with self.open() as stream:
            while chunk := stream.read(CHUNK_BYTES):
                yield chunk

    def unpacked(self) -> Path | bytes:
        """For readers that jump about: the file itself if it is not packed, or else its content."""
        with self.open(decompress=False) as raw:
            start = raw.read(64)
        return self.origin if start == self.read(64) else self.read()

    def sha256(self) -> str:
        with self.open(decompress=False) as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()

    def _unpack(self, stream: Any, stack: ExitStack) -> Any:
        if _peek(stream).startswith(ZIP):
            stream = stack.enter_context(self._only_member(stream))
        start = _peek(stream)
        for magic, opener in _COMPRESSIONS.items():
            if re.match(magic, start):
                return stack.enter_context(opener(stream))
        return stream

    def _only_member(self, stream: Any) -> Any:
        if not zipfile.is_zipfile(stream):
            raise InputError(f"{self.title} is truncated: it is a zip or workbook with no ending.", "Copy it again.")
        archive = zipfile.ZipFile(stream)
        if _OFFICE_PARTS & set(archive.namelist()):
            return stream
        files = [member.filename for member in archive.infolist() if not member.is_dir()]
        files = [name for name in files if not PurePosixPath(name).name.startswith(".")]  # macOS adds these
        if len(files) != 1:
            raise InputError(
                f"{self.title} is a zip of {listing(files) or 'no files'}.", "Unzip it, and name one table."
            )
        try:
            return archive.open(files[0])
        except RuntimeError:
            raise InputError(
                f"{self.title} is a zip with a password or a rare compression.", "Unzip it first."
            ) from None


def _peek(stream: Any) -> bytes:
    stream.seek(0)
    start = stream.read(16)
    stream.seek(0)
    return start


def unreadable(title: str, kind: str, error: Exception) -> InputError:
    """For a library's failure whose cause gcr does not know."""
    reason = str(error).splitlines()[0][:200] if str(error) else type(error).__name__
    return InputError(f"{title} cannot be read as {kind} ({reason}).", "Export it again.")
