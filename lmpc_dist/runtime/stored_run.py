"""A run directory together with its method: the value functions and controllers that it holds."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from lmpc_dist.errors import InputError
from lmpc_dist.learning.method import Method, method_class
from lmpc_dist.learning.setup import IterationSetup
from lmpc_dist.runtime.blas import single_threaded_blas
from lmpc_dist.storage.directory import MANIFEST, RunDirectory
from lmpc_dist.storage.manifest import damaged_manifest


@dataclass(frozen=True)
class StoredRun:
    """In internal units."""

    directory: RunDirectory

    @cached_property
    def method(self) -> Method[Any]:
        """With the goal set and the solver that the run began with."""
        problem = self.directory.problem
        try:
            with single_threaded_blas():  # as in the run, so that it rounds alike
                return method_class(problem).restore(problem, self.directory.manifest)
        except (KeyError, TypeError, ValueError, IndexError) as error:
            raise damaged_manifest(self.directory.path / MANIFEST, error) from error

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
        with single_threaded_blas():
            Q = self.value_function(iteration - 1) if iteration else self.method.initial()
            return self.method.setup(iteration, Q)
