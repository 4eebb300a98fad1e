"""A run directory together with its method: the value functions and controllers that it holds."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from lmpc_dist import log, registry
from lmpc_dist.errors import InputError
from lmpc_dist.learning.method import Method, method_class
from lmpc_dist.learning.setup import IterationSetup
from lmpc_dist.problem.sections import Sampler
from lmpc_dist.runtime.blas import single_threaded_blas
from lmpc_dist.simulation.fingerprints import fingerprints
from lmpc_dist.storage import versions
from lmpc_dist.storage.directory import MANIFEST, RunDirectory
from lmpc_dist.storage.identity import require_same
from lmpc_dist.storage.manifest import damaged_manifest, has_checksum


@dataclass(frozen=True)
class StoredRun:
    """In internal units."""

    directory: RunDirectory

    @cached_property
    def method(self) -> Method[Any]:
        """With the goal set and the solver that the run began with."""
        problem, manifest = self.directory.problem, self.directory.manifest
        if not has_checksum(manifest) and (fault := _fault_in_older_format(self.directory)):
            raise damaged_manifest(self.directory.path / MANIFEST, fault)
        with single_threaded_blas():  # as in the run, so that it rounds alike
            return method_class(problem).restore(problem, manifest)

    def with_sampler(self, sampler: Sampler) -> "StoredRun":
        """With the Python sampler that the run drew from, which is not stored."""
        problem = self.directory.problem.replace({"disturbance.sampler": sampler})
        given = fingerprints(problem.replace({"task.data": None}))
        stored = self.directory.manifest.get("fingerprints", {})
        require_same(
            self.directory.path, {key: stored[key] for key in given if key in stored}, given
        )
        return StoredRun(replace(self.directory, problem=problem))

    def value_function(self, iteration: int) -> Any:
        """The method's Q after an iteration. Unless one seeded the safe set, 0 is before any."""
        if iteration == 0 and 0 not in self.directory.iterations:
            return self.method.initial()
        return self.method.read(self.directory.iteration(iteration).table)

    def setup(self, iteration: int) -> IterationSetup:
        if iteration == 0 and self.directory.problem.task.data is not None:
            raise InputError(
                "Iteration 0 is recorded data, with no controller. Choose a later one."
            )
        if changes := versions.differences(self.directory.manifest, iteration):
            log.warn_once(
                f"{self.directory.path} was computed with {changes}. Its controller is built "
                "again here, so inputs and roll-outs may differ from the stored ones. To rule that "
                "out, install those versions."
            )
        with single_threaded_blas():
            Q = self.value_function(iteration - 1) if iteration else self.method.initial()
            return self.method.setup(iteration, Q)


def _fault_in_older_format(directory: RunDirectory) -> str | None:
    """Formats 1 and 2 have no checksum, so damage shows only in what the method's entries hold."""
    goal, (n, d) = directory.manifest.get("goal"), directory.problem.system.sizes
    if not isinstance(goal, dict):
        return "it has no goal"
    try:
        arrays = {key: np.array(value, float) for key, value in goal.items()}
    except (TypeError, ValueError):
        return "its goal is not made of numbers"
    rows = {key: array.shape[:1] for key, array in arrays.items()}
    shapes: dict[str, tuple[int, ...]] = {"gain": (d, n)}
    if directory.problem.learning.method == "tube":
        shapes |= {"H": (*rows.get("h", ()), n), "h": rows.get("H", ()), "excess": ()}
    else:
        shapes["vertices"] = (*rows.get("vertices", ()), n)
        if directory.manifest.get("solver") not in list(registry.SOLVERS):
            return "it names no known solver"
    for key, shape in shapes.items():
        if key not in arrays or arrays[key].shape != shape or np.isnan(arrays[key]).any():
            return f"goal.{key} is missing or malformed"
    return None
