"""Print the package's requirements, each pinned to its lower bound."""

import sys
import tomllib
from pathlib import Path

project = tomllib.loads(Path(sys.argv[1]).read_text())["project"]
extras = project["optional-dependencies"]
for requirement in *project["dependencies"], *extras["readstat"], *extras["sklearn"]:
    print(requirement.replace(">=", "==", 1))
