"""Print each library that a user installs, pinned to the lowest version that pyproject.toml admits."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text("utf-8"))["project"]
extras = project["optional-dependencies"]
(everything,) = extras["all"]
requirements = list(project["dependencies"])
for extra in everything.removeprefix("phflow[").removesuffix("]").split(","):
    requirements += extras[extra]

for requirement in requirements:
    found = re.match(r"(.+?)>=([\d.]+)", requirement)
    if not found:
        raise SystemExit(f"pyproject.toml: {requirement!r} has no lowest version")
    print(f"{found[1]}=={found[2]}")
