"""Prints pip constraints that hold each dependency to the oldest version that it may have."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in project["dependencies"] + extras["plot"] + extras["dask"] + extras["fast"]:
    print(re.sub(r"(\[.*\])?>=", "==", requirement))
