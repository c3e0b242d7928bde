"""`gcr example`: the bundled examples."""

from __future__ import annotations

from pathlib import Path

from gcr_cli.errors import InputError, suggest
from gcr_cli.results.base import header
from gcr_cli.results.setup import ExampleResult, ExampleRow
from gcr_cli.spec.document import parse_yaml
from gcr_cli.tables.write import make_folder, write_file

_PACKAGE = Path(__file__).resolve().parent.parent
# A wheel carries specs/ and data/ inside the package; a checkout has them beside it.
ROOT = _PACKAGE / "bundled" if (_PACKAGE / "bundled").is_dir() else _PACKAGE.parent


def _specs() -> dict[str, str]:
    return {path.stem: path.read_text("utf-8") for path in sorted((ROOT / "specs").glob("*.yaml"))}


def example(name: str | None, folder: Path) -> ExampleResult:
    """All examples; or the named one, once it is written into `folder`."""
    specs = _specs()
    if name is None:
        return {**header("example"), "examples": [_describe(spec_name, text) for spec_name, text in specs.items()]}
    files = [str(path) for path in _write(name, specs, folder)]
    return {**header("example"), "examples": [_describe(name, specs[name])], "files": files}


def _describe(name: str, text: str) -> ExampleRow:
    values, about = parse_yaml(text, name)[0], text.splitlines()[0].removeprefix("# ")
    return {"name": name, "estimator": values["estimator"], "family": values["family"], "about": about}


def _write(name: str, specs: dict[str, str], folder: Path) -> list[Path]:
    if name not in specs:
        raise InputError(f"There is no example '{name}'.", suggest(name, specs))
    text, values = specs[name], parse_yaml(specs[name], name)[0]
    sources = {"data.csv": values["data"]}
    if "pair_data" in values:
        sources["pairs.csv"] = values["pair_data"]["file"]
    for target, source in sources.items():
        text = text.replace(source, target)
    files = {folder / "spec.yaml": text.encode()}
    files.update({folder / target: (ROOT / "specs" / source).read_bytes() for target, source in sources.items()})
    make_folder(folder)
    for path, content in files.items():
        if path.exists() and not (path.is_file() and path.read_bytes() == content):
            raise InputError(f"{path} exists, and gcr will not overwrite it.", "Name another folder.")
    for path, content in files.items():
        write_file(path, content)
    return list(files)
