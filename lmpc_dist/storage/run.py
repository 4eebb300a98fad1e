"""A run as its user sees it, finished or live. Nothing here writes or needs Ray."""

import os
from numbers import Integral
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.problem.random import Purpose, stream_key
from lmpc_dist.simulation.tables import trajectory_table
from lmpc_dist.storage import summary, validations
from lmpc_dist.storage.directory import RunDirectory
from lmpc_dist.storage.iteration import StoredIteration
from lmpc_dist.storage.learned import LearnedController, ValueFunction


class Run:
    """A run's results, in the user's units. Methods default to the last finished iteration."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self._directory = RunDirectory.open(self.path.absolute())
        self.problem = self._directory.problem

    def __repr__(self) -> str:
        return f"<Run {str(self.path)!r}, finished iterations: {self.iterations}>"

    @property
    def iterations(self) -> list[int]:
        """The numbers of the finished iterations."""
        return self._directory.iterations

    @property
    def summary(self) -> pd.DataFrame:
        """A row per finished iteration."""
        return self._directory.summary()

    @property
    def validations(self) -> pd.DataFrame:
        """A row for each later validation."""
        return validations.read_all(self._directory.path)

    @property
    def warnings(self) -> list[str]:
        """Every violation, fallback, stall or failed check, in plain words."""
        return summary.warnings(self.summary)

    @property
    def gain(self) -> Array:
        """(d, n): K of u = K x, which keeps the state in the goal set."""
        return self._directory.study.plant.gain

    @property
    def goal_vertices(self) -> Array:
        """(k, n)."""
        return self._directory.study.plant.goal_vertices

    def trajectories(self, iteration: int | None = None) -> pa.Table:
        """The first `learning.keep` roll-outs, and the costliest."""
        return self._stored(iteration).trajectories()

    def hyperplanes(self, iteration: int | None = None) -> pa.Table:
        """step, a1..an, b: each step's fit a . x + b."""
        return self._stored(iteration).table("hyperplanes")

    def hulls(self, iteration: int | None = None) -> pa.Table:
        """step, x1..xn, value: the points that span each step's set."""
        return self._stored(iteration).table("hulls")

    def value_function(self, iteration: int | None = None) -> ValueFunction:
        """Q^j. Unless an iteration 0 seeded the safe set, Q^0 is 0 on the goal set."""
        number = 0 if iteration == 0 else self._directory.finished(iteration)
        scaling = self._directory.study.plant.scaling
        return ValueFunction(self._directory.value_function(number), scaling)

    def controller(self, iteration: int | None = None) -> LearnedController:
        """The controller that ran in iteration j, built on Q^(j-1). j may be the next one too."""
        upcoming = max(self.iterations, default=0) + 1
        number = upcoming if iteration == upcoming else self._directory.finished(iteration)
        return LearnedController(self._directory.plan(number).simulator.policy)

    def replay(self, iteration: int, rollout: int) -> pa.Table:
        """Simulate one learning roll-out again, whether or not it was stored."""
        plan = self._directory.plan(self._directory.finished(iteration))
        if not isinstance(rollout, Integral) or not 0 <= rollout < plan.rollouts:
            raise InputError(f"rollout: expected 0 to {plan.rollouts - 1}, found {rollout!r}.")
        key = stream_key(self.problem.learning.seed, Purpose.LEARNING, plan.iteration)
        batch = plan.simulator.run(key, np.array([rollout], dtype=np.intp))
        return trajectory_table(batch, self._directory.study.plant.scaling, 1)

    def _stored(self, iteration: int | None) -> StoredIteration:
        return self._directory.iteration(self._directory.finished(iteration))


def open_run(path: str | os.PathLike[str]) -> Run:
    """Open a run directory, finished or live."""
    return Run(path)
