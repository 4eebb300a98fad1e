"""Digests of the parts of a problem that are not stored with it."""

import hashlib

import numpy as np

from lmpc_dist.loop.distributions import call_sampler
from lmpc_dist.plant.logs.data_file import data_files, read_bytes
from lmpc_dist.problem.function_digest import CODE, function_digest
from lmpc_dist.problem.problem import Problem
from lmpc_dist.problem.sections import Sampler

_DRAWS = 32


def fingerprints(problem: Problem) -> dict[str, str]:
    """By dotted key. It imports a simulator that is not loaded yet."""
    found = {}
    if (sampler := problem.disturbance.sampler) is not None:
        # Drawing comes first, since a sampler may fill a cache when it is first called.
        found["disturbance.sampler"] = hashlib.sha256(_some_draws(sampler)).hexdigest()
        found[f"disturbance.sampler{CODE}"] = function_digest(sampler)
    if problem.task.simulator is not None:
        # The first entry tells a run with a simulator from one without.
        found["task.simulator"] = "given"
        found[f"task.simulator{CODE}"] = function_digest(problem.task.simulator.loaded().function)
    if problem.task.data is not None:
        found["task.data"] = data_digest(problem.task.data)
    return found


def data_digest(source: str) -> str:
    return hashlib.sha256(b"".join(map(read_bytes, data_files(source)))).hexdigest()


def _some_draws(sampler: Sampler) -> bytes:
    """To six digits. They can show that two samplers differ, but never that they are the same."""
    generator = np.random.Generator(np.random.Philox(0))
    draws = call_sampler(sampler, generator, _DRAWS, "in a trial call")
    return " ".join(f"{draw:.5e}" for draw in draws.ravel()).encode()
