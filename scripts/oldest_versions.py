"""Print the lower bounds of pyproject.toml as exact pins, for pip's --constraint.

python scripts/oldest_versions.py
"""

import re
import tomllib
from pathlib import Path

PROJECT = Path(__file__).parents[1] / "pyproject.toml"


def pin(requirement):
    name = re.match(r"[\w.-]+", requirement)[0]
    bound = re.search(r">=\s*([\w.]+)", requirement)
    if bound is None:
        raise SystemExit(f"{name} has no lower bound in {PROJECT.name}. Give it one with >=.")
    return f"{name}=={bound[1]}"


if __name__ == "__main__":
    for requirement in tomllib.loads(PROJECT.read_text())["project"]["dependencies"]:
        print(pin(requirement))
