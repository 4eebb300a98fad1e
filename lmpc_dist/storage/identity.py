"""What makes two problems the same, so that one may resume the other."""

import re
import secrets
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lmpc_dist import log
from lmpc_dist.errors import InputError
from lmpc_dist.problem.problem import Problem
from lmpc_dist.problem.user_simulator import CODE, DECLARED, UNKNOWN, is_unknown
from lmpc_dist.problem.values import brief
from lmpc_dist.storage import files

_FREE_TO_CHANGE = (
    "name",
    "system.time_unit",
    "learning.iterations",
    "task.data",
    "task.simulator",
    "task.simulator_outputs",
    "task.simulator_timeout",
    "system.identified.logs",
)
_OUTPUTS = ("system.C", "system.D", "system.output_names", "system.output_units")
_DIGESTED = {
    "task.data": "the files' content",
    "task.simulator": "its code",
    "disturbance.sampler": "what it draws",
}
DIFFERENT_PROBLEM = "holds a different problem"


def identity(problem: Problem, digests: Mapping[str, str]) -> dict[str, Any]:
    """Every setting that a result depends on, by dotted key. `digests` stand for unstored ones."""
    settings = flat_settings(problem)
    free = _FREE_TO_CHANGE if problem.uses_outputs else _FREE_TO_CHANGE + _OUTPUTS
    return {key: settings[key] for key in settings if key not in free} | dict(digests)


def flat_settings(problem: Problem) -> dict[str, Any]:
    return _flatten(problem.to_dict(), "")


def default_directory(problem: Problem, digests: Mapping[str, str], suffix: str = "") -> Path:
    """The directory for a command without --out, named by the identity so that it resumes too."""
    digest = files.digest(files.json_bytes(identity(problem, digests)))
    if any(map(is_unknown, digests.values())):
        digest = secrets.token_hex()
    return Path("runs") / f"{slug(problem.name) or 'problem'}{suffix}-{digest[:8]}"


def require_same(directory: Path, stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> None:
    """Refuse two identities that may differ, or warn if code was stored with no usable digest."""
    # Older runs have no digest of a function's code, or one of another kind under another key.
    unpaired = {key for key in stored.keys() ^ wanted.keys() if _parent(key) in _DIGESTED}
    unknown = {
        key: digest
        for key in sorted(stored)
        for digest in (wanted.get(key), stored[key])
        if is_unknown(digest)
    }
    differences = [
        _difference(key, stored, wanted)
        for key in sorted({*stored, *wanted} - unpaired - unknown.keys())
        if stored.get(key) != wanted.get(key)
    ]
    remedy = f"Nothing was changed. Choose another --out, or delete {directory} to compute it anew."
    if differences:
        raise InputError(f"{directory} {DIFFERENT_PROBLEM}: {'; '.join(differences[:5])}. {remedy}")
    if unknown:
        cause = unknown_function(*unknown.popitem())
        raise InputError(f"{directory} may hold a different problem. {cause} {remedy}")
    for key in sorted(unpaired & wanted.keys()):
        warn_uncompared(directory, _parent(key))


def warn_uncompared(directory: Path, function: str) -> None:
    log.warn_once(
        f"{directory} was stored without a digest of the code of {function} that this lmpc_dist "
        "can compare, so a change to it may go unnoticed. Unless you know that it is the same, "
        "run again with another --out."
    )


def unknown_function(key: str, digest: Any) -> str:
    return (
        f"{_parent(key)} cannot be compared with another, as {digest.removeprefix(UNKNOWN)}. For a "
        f"run that can be resumed, begin it with a function that has an attribute such as "
        f'{DECLARED} = "v1", and change that text whenever the function or anything that it reads '
        "changes."
    )


def _parent(key: str) -> str:
    return key.rpartition(".")[0]


def _difference(key: str, stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> str:
    if key.endswith(CODE):
        return f"{_parent(key)} is different in its code, a value that it uses, or Python's version"
    if key in _DIGESTED:
        if key in stored and key in wanted:
            return f"{key} is different in {_DIGESTED[key]}"
        return f"{key} is given only {'there' if key in stored else 'here'}"
    there, here = (brief(side[key]) if key in side else "not set" for side in (stored, wanted))
    return f"{key} is {there} there and {here} here"


def slug(text: str) -> str:
    """The text, reduced to what is safe in a file name."""
    return re.sub(r"\W+", "-", text).strip("-")[:40]


def _flatten(table: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    flat = {}
    for key, value in table.items():
        inner = isinstance(value, Mapping)
        flat.update(_flatten(value, f"{prefix}{key}.") if inner else {prefix + key: value})
    return flat
