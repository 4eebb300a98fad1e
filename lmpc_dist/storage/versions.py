"""The software that computed a run. Under other versions, its results may differ."""

import platform
from collections.abc import Mapping
from functools import cache
from importlib.metadata import version
from typing import Any

_SOLVERS = ("cvxpy", "daqp", "ecos", "highspy")
_LIBRARIES = ("lmpc-dist", *_SOLVERS, "numba", "numpy", "pandas", "pyarrow", "ray", "scipy")
LATER = "later_versions"  # of run.json: by the first iteration that a resume computed with them


@cache
def installed() -> Mapping[str, str]:
    return {"python": platform.python_version(), **{name: version(name) for name in _LIBRARIES}}


def differences(manifest: Mapping[str, Any], iteration: int) -> str:
    """How the versions that computed an iteration differ from those installed. Empty if not."""
    by_first = {0: manifest["versions"]} | {int(j): used for j, used in manifest[LATER].items()}
    used = by_first[max(first for first in by_first if first <= iteration)]
    return ", ".join(
        f"{name} {used[name]} (now {now})"
        for name, now in installed().items()
        if used.get(name, now) != now
    )
