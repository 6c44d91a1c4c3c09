"""Print the lowest declared version of each dependency and extra, as a requirements file."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
requirements = list(project["dependencies"])
for extra, extra_requirements in project["optional-dependencies"].items():
    if extra != "dev":
        requirements += extra_requirements
print(*(requirement.replace(">=", "==") for requirement in requirements), sep="\n")
