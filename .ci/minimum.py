"""Print each requirement of pyproject.toml that declares a least version, pinned to it."""

import tomllib
from itertools import chain
from pathlib import Path

settings = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text("utf-8"))
project = settings["project"]
for requirement in chain(
    settings["build-system"]["requires"],
    project["dependencies"],
    *project["optional-dependencies"].values(),
):
    if ">=" in requirement:
        print(requirement.replace(">=", "=="))
