"""Print pip constraints that pin each dependency of gcr and of its extras to the lower bound in pyproject.toml."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = [entry for extra, entries in project["optional-dependencies"].items() if extra != "dev" for entry in entries]
for requirement in project["dependencies"] + extras:
    bound = re.match(r"([\w.-]+).*>=([\d.]+)", requirement)
    if not bound:
        raise SystemExit(f"{requirement} has no lower bound in pyproject.toml.")
    print(f"{bound[1]}=={bound[2]}")
