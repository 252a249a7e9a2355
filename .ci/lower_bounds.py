"""Print each requirement that a user can install, pinned to its declared lower bound."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for_users = [line for name in extras.keys() - {"test", "dev"} for line in extras[name]]
for requirement in sorted(project["dependencies"] + for_users):
    name, bound = requirement.partition(",")[0].split(">=")
    # Nightly builds are dated, and the index drops old ones, so there is no oldest to hold on to.
    print(requirement if name.endswith("-nightly") else f"{name}=={bound}")
