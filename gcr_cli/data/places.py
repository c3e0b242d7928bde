"""Where the files are that a spec or a saved fit names."""

from pathlib import Path

from gcr_cli.tables.source import Source


def folder_of(spec_file: Path | None) -> Path:
    """The folder to which a spec's paths are relative."""
    return spec_file.parent if spec_file and spec_file.is_file() else Path()


def places_of(recorded: Path, folder: Path) -> list[Path]:
    """Where a saved fit's file may be: where it was, beside the fit, or in the working folder."""
    return [recorded, folder / recorded.name, Path(recorded.name)]


def recorded_file(file: Path, folder: Path, digest: str) -> Path:
    """The first of its places that exists; of several, one that has the hash."""
    found = [place for place in places_of(file, folder) if place.exists()]
    if len({place.resolve() for place in found}) > 1:
        found = [place for place in found if has_hash(place, digest)] or found
    return found[0] if found else file


def has_hash(file: Path, digest: str) -> bool:
    return file.is_file() and Source(str(file), file).sha256() == digest
