"""The guard for outputs, and streams that are closed."""

import json
import os
import subprocess
from pathlib import Path

import pytest
import yaml
from helpers import GCR, clustered, spec_for

import gcr_cli
from gcr_cli.cli.console import Console
from gcr_cli.cli.main import gcr

SPEC = {**spec_for("gee", "gaussian", "exchangeable"), "data": "data.csv"}


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("data.csv", "other.csv", "third.csv", "locked.csv"):
        clustered(0, 20).to_csv(name, index=False)
    for name, spec in (("spec.yaml", SPEC), ("rival.yaml", {**SPEC, "data": "other.csv"}), ("unrelated.txt", SPEC)):
        Path(name).write_text(yaml.safe_dump(spec))
    Path("as_json.json").write_text(json.dumps(SPEC))
    Path("broken.yaml").write_text("mean: y ~ x\n  family: [")
    gcr_cli.fit("spec.yaml").save("fit.json")
    Path("locked.csv").chmod(0o444)
    Path("shut").mkdir(0o555)
    Path("link.csv").symlink_to("data.csv")


def command(line):
    gcr.main(line.split(), obj=Console(), standalone_mode=False)


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "line, words",
    [
        ("test fit.json -o data.csv", "overwrite the input"),
        ("test fit.json -o link.csv", "overwrite the input"),
        ("predict fit.json other.csv -o data.csv", "overwrite the input"),
        ("fit spec.yaml --set data=other.csv -o data.csv", "overwrite the input"),
        ("fit fit.json --set data=other.csv -o data.csv", "overwrite the input"),
        ("cv spec.yaml --against rival.yaml --predictions other.csv", "overwrite the input"),
        ("compare spec.yaml rival.yaml --data third.csv -o other.csv", "overwrite the input"),
        ("report fit.json -o spec.yaml", "is a spec"),
        ("test fit.json -o unrelated.txt", "is a spec"),
        ("test fit.json -o as_json.json", "is a spec"),
        ("test fit.json --format json -o broken.yaml", "is a spec"),
        ("example -o unrelated.txt", "is a spec"),
        ("fit spec.yaml -o locked.csv", "read-only"),
        ("fit spec.yaml -o shut/fit.json", "read-only"),
        ("init data.csv -o shut/spec.yaml", "read-only"),
        ("report spec.yaml --plots shut/figures", "read-only"),
        ("report spec.yaml --plots data.csv", "is a file"),
        ("report spec.yaml --plots figures -o figures/means.svg", "two outputs"),
        ("cv spec.yaml --predictions same.csv -o same.csv", "two outputs"),
        ("fit spec.yaml -o same.json -o shut/../same.json", "two outputs"),
        ("example ohio demo -o demo/data.csv", "example's files"),
    ],
)
def test_refused_before_any_work(line, words, monkeypatch):
    before = contents()
    monkeypatch.setattr("gcr_cli.data.data_input.read_table", lambda *_: pytest.fail("the work began"))
    with pytest.raises(gcr_cli.InputError, match=words):
        command(line)
    assert contents() == before


def test_the_data_beside_a_copied_fit_are_guarded_too():
    Path("copy").mkdir()
    for name in ("fit.json", "data.csv"):
        Path("copy", name).write_bytes(Path(name).read_bytes())
    with pytest.raises(gcr_cli.InputError, match="overwrite the input"):
        command("test copy/fit.json -o copy/data.csv")


@pytest.mark.parametrize("name", ["again.json", "again.md", "again.txt", "again.csv"])
def test_an_earlier_result_is_replaced(name):
    command(f"fit spec.yaml -o {name}")
    command(f"fit spec.yaml --set mean=real~arm -o {name}")
    first = Path(name).read_text("utf-8")
    command(f"fit spec.yaml -o {name}")
    assert Path(name).read_text("utf-8") != first


@pytest.mark.parametrize("name", ["data.csv", "as_json.json", "locked.csv", "fit.json"])
def test_python_has_the_same_guard(name):
    with pytest.raises(gcr_cli.InputError, match=name):
        gcr_cli.test("fit.json").save(name)


@pytest.mark.slow
def test_a_closed_error_stream_loses_no_result():
    reader, writer = os.pipe()
    os.close(reader)
    assert subprocess.run([*GCR, "fit", "spec.yaml", "-o", "new.json"], stderr=writer).returncode == 0
    os.close(writer)
    done = subprocess.run([*GCR, "fit", "spec.yaml"], stdout=subprocess.PIPE, preexec_fn=lambda: os.close(2))
    assert done.returncode == 0 and json.loads(done.stdout) == json.loads(Path("new.json").read_text())
