"""Print each dependency and extra that users install, pinned to its lower bound."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in [*project["dependencies"], *extras["plot"], *extras["dask"]]:
    name, bounds = requirement.split(">=")
    print(f"{name}=={bounds.split(',')[0]}")
