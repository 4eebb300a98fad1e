"""What makes two problems the same, so that one may resume the other."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lmpc_dist.problem.distributions import sampler_fingerprint
from lmpc_dist.problem.problem import Problem
from lmpc_dist.simulation.data_file import data_files
from lmpc_dist.storage import files

_FREE_TO_CHANGE = ("name", "learning.iterations", "task.data")


def fingerprints(problem: Problem) -> dict[str, str]:
    """Digests of the parts of a problem that are not stored with it."""
    found = {}
    if (sampler := problem.disturbance.sampler) is not None:
        found["disturbance.sampler"] = files.digest(sampler_fingerprint(sampler))
    if problem.task.data is not None:
        contents = (path.read_bytes() for path in data_files(problem.task.data))
        found["task.data"] = files.digest(b"".join(contents))
    return found


def identity(problem: Problem, digests: Mapping[str, str]) -> dict[str, Any]:
    """Every setting that a result depends on, by dotted key."""
    settings = flat_settings(problem)
    return {key: settings[key] for key in settings if key not in _FREE_TO_CHANGE} | dict(digests)


def flat_settings(problem: Problem) -> dict[str, Any]:
    return _flatten(problem.to_dict(), "")


def default_directory(problem: Problem, suffix: str = "") -> Path:
    """The same for the same problem, so that a command without --out resumes too."""
    digest = files.digest(files.json_bytes(identity(problem, fingerprints(problem))))
    return Path("runs") / f"{slug(problem.name) or 'problem'}{suffix}-{digest[:8]}"


def slug(text: str) -> str:
    """As much of the text as is safe in a file name."""
    return re.sub(r"\W+", "-", text).strip("-")[:40]


def _flatten(table: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    flat = {}
    for key, value in table.items():
        inner = isinstance(value, Mapping)
        flat.update(_flatten(value, f"{prefix}{key}.") if inner else {prefix + key: value})
    return flat
