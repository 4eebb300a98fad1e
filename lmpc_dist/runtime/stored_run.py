"""A run directory together with its method: the value functions and controllers that it holds."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from lmpc_dist.errors import InputError
from lmpc_dist.geometry.tables import NamedArrays, unpacked
from lmpc_dist.learning.iteration import IterationSetup
from lmpc_dist.learning.method import Method, method_class
from lmpc_dist.loop.controller import Controller
from lmpc_dist.loop.fingerprints import fingerprints
from lmpc_dist.plant.model import AnyModel
from lmpc_dist.problem.file import ready_to_simulate
from lmpc_dist.problem.user_simulator import is_unknown
from lmpc_dist.runtime.machine import single_threaded_blas
from lmpc_dist.storage import migration
from lmpc_dist.storage.directory import MANIFEST, RunDirectory
from lmpc_dist.storage.identity import require_same
from lmpc_dist.storage.manifest import damaged_manifest


@dataclass(frozen=True)
class StoredRun:
    """A stored run in internal units. `Run` is the user's view of it."""

    directory: RunDirectory

    @cached_property
    def method(self) -> Method[Any]:
        """The method, with the goal set and the solver that the run began with."""
        problem, manifest = self.directory.problem, self.directory.manifest
        if fault := migration.damage(manifest, problem):
            raise damaged_manifest(self.directory.path / MANIFEST, fault)
        manifest = migration.method_entries(manifest, problem)
        with single_threaded_blas():  # as in the run, so that it rounds alike
            return method_class(problem).restore(problem, manifest)

    def simulating(self, functions: Mapping[str, Any]) -> "StoredRun":
        """The run with its simulator imported, and its Python `functions` back, by dotted key."""
        own = self.directory.problem
        # The model was built on these, which giving a sampler would otherwise replace.
        moments = {key: own.setting(key) for key in ("disturbance.mean", "disturbance.std")}
        problem = ready_to_simulate(own.replace({**moments, **functions}))
        given = fingerprints(problem.replace({"task.data": None}))
        stored = self.directory.manifest["fingerprints"]
        # A simulator that cannot be compared is taken on trust, as nothing will be stored.
        keys = [key for key in given if not (key.startswith("task.") and is_unknown(given[key]))]
        there = {key: stored[key] for key in keys if key in stored}
        require_same(self.directory.path, there, {key: given[key] for key in keys})
        return StoredRun(replace(self.directory, problem=problem))

    def is_recorded(self, iteration: int) -> bool:
        """Whether the iteration is finished, and came from logs."""
        is_finished = iteration in self.directory.iterations
        return is_finished and self.directory.iteration(iteration).row().is_logged

    def has_learned(self, source: str) -> bool:
        """Whether `source` holds the run's task.data, and otherwise only logs learned since."""
        stored = [self.directory.iteration(number) for number in self.directory.iterations]
        known = [it.table("logs")["digest"].to_numpy() for it in stored if it.has_table("logs")]
        if len(known) < 2 or not (self.is_recorded(0) and stored[0].has_table("logs")):
            return False
        given = self.method.read_log(source).digests
        return bool(np.isin(known[0], given).all() and np.isin(given, np.concatenate(known)).all())

    def controller_number(self, iteration: Any) -> int:
        """The user's choice of a finished iteration or the next, checked.

        None is the last. After logs it is the next, whose controller has learned from them.
        """
        upcoming = self.directory.last + 1
        if iteration == upcoming:
            return upcoming
        number = self.directory.finished(iteration)
        return upcoming if iteration is None and self.is_recorded(number) else number

    def value_function(self, iteration: int) -> Any:
        """The method's Q after an iteration. With no iteration 0, Q^0 is the initial one."""
        if iteration == 0 and 0 not in self.directory.iterations:
            return self.method.initial()
        return self.method.read(self.directory.iteration(iteration).tables)

    def built_on(self, iteration: int) -> Any:
        """The Q that an iteration's controller is built on."""
        return self.value_function(iteration - 1) if iteration else self.method.initial()

    def model(self) -> AnyModel:
        """The model, with the W, the margins and the goal set of the last controller."""
        problem = self.directory.problem
        if not (
            self.directory.iterations and (problem.disturbance.learn or problem.samples_margins)
        ):
            return self.method.model
        if problem.samples_margins:
            return self.controller(self.controller_number(None)).model
        return self.method.model_of(self.built_on(self.controller_number(None)))

    def controller(self, iteration: int) -> Controller:
        """An iteration's controller as it was stored. If none is stored, it is built."""
        arrays = self._controller_arrays(iteration)
        if not arrays:
            return self.setup(iteration).simulator.controller
        with single_threaded_blas():
            controller = self.method.stored_controller(self.built_on(iteration), arrays)
        if not self.method.breaks_ties(controller):
            self.directory.warn_of_versions(
                iteration, "Of equally good inputs it may now take another"
            )
        return controller

    def setup(self, iteration: int) -> IterationSetup:
        if iteration == 0 and self.is_recorded(0):
            raise InputError(
                "Iteration 0 is recorded data, with no controller. Choose a later one."
            )
        arrays = self._controller_arrays(iteration)
        what = "Roll-outs" if arrays else "Its controller is built again, so inputs and roll-outs"
        self.directory.warn_of_versions(iteration, f"{what} may differ from the stored ones")
        with single_threaded_blas():
            Q = self.built_on(iteration)
            stored = self.method.stored_controller(Q, arrays) if arrays else None
            return self.method.setup(iteration, Q, stored)

    def _controller_arrays(self, iteration: int) -> NamedArrays:
        for number, name in ((iteration, "controller"), (iteration - 1, "next_controller")):
            stored = self.directory.iteration(number)
            if number in self.directory.iterations and stored.has_table(name):
                return unpacked(stored.table(name))
        return {}
