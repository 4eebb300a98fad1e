"""The paper's controller, and what each of its solvers provides. At the state x_0 it solves

min over feedback laws u_k(.)   max over w_k in W   sum_{k < N} h(x_k, u_k) + Q(x_N)
subject to   x_{k+1} = A x_k + B u_k + w_k,   x_k in X,   u_k in U,   x_N in the safe set.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from lmpc_dist import limits, tolerances
from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array, Mask, select
from lmpc_dist.geometry.convex_function import ConvexFunction
from lmpc_dist.geometry.sets import Polytope
from lmpc_dist.geometry.tables import NamedArrays
from lmpc_dist.loop.controller import Solution
from lmpc_dist.minmax.model import PolytopicModel

_CLEAR_OF_THE_WALLS = 1 / 8  # the share of their distance that a state and its input may use


class MinMaxSolver(ABC):
    """The problem above for one model, Q and horizon. It must pickle.

    Results are infinite where the problem is infeasible and NaN where the solver failed. The
    result for a state depends on nothing but that state: not on the batch, nor on earlier calls,
    nor on those of other threads. Its model's X and U are bounded.
    """

    # Whether it can branch over W for fewer steps than the horizon has.
    follows_tubes: ClassVar[bool] = False
    # Whether it picks among equally good inputs by a rule of its own, which no library can change.
    breaks_ties: ClassVar[bool] = False
    # A block of roll-outs holds this many times the square root of their count.
    block_factor: ClassVar[float] = 1

    @classmethod
    @abstractmethod
    def step_seconds(cls, model: PolytopicModel) -> float:
        """Roughly what a control step costs. `solver = "auto"` takes the least that is finite.

        If that is lp, `control.auto` may yet prefer to build the explicit solver.
        """

    @classmethod
    @abstractmethod
    def require_support(cls, model: PolytopicModel, horizon: int, robust_horizon: int) -> None:
        """Raise `InputError` with the cause, if it cannot serve this. The caller adds remedies."""

    @classmethod
    @abstractmethod
    def build(
        cls, model: PolytopicModel, Q: ConvexFunction, horizon: int, robust_horizon: int
    ) -> Self: ...

    def arrays(self) -> NamedArrays:
        """What a run stores, so that `restore` needs no hull."""
        return {}

    @classmethod
    def restore(
        cls,
        model: PolytopicModel,
        Q: ConvexFunction,
        horizon: int,
        robust_horizon: int,
        arrays: NamedArrays,
    ) -> Self:
        """The solver that `build` gave."""
        return cls.build(model, Q, horizon, robust_horizon)

    @abstractmethod
    def inputs(self, states: Array) -> Array:
        """(m, d) optimal first inputs."""

    @abstractmethod
    def values(self, states: Array) -> Array:
        """(m,) optimal worst-case costs."""

    @abstractmethod
    def furthest(self, direction: Array) -> float | None:
        """The largest t for which t * direction is feasible, or None if there is none."""


@dataclass(frozen=True, kw_only=True)
class Walls:
    """Where a solver's X and U end, short of the user's. They must never decide a result."""

    reach: float
    cut_inputs: bool
    build_wider: Callable[[], "MinMaxController"]

    @cached_property
    def wider(self) -> "MinMaxController":
        return self.build_wider()


@dataclass(frozen=True)
class MinMaxController:
    """A solver, within as wide walls as a state needs."""

    model: PolytopicModel
    solver: MinMaxSolver
    horizon: int
    safe_set: Polytope
    walls: Walls | None = None

    @property
    def clear_of_walls(self) -> tuple[float, float]:
        """The largest coordinates of a state and of an input that no wall can have changed."""
        if self.walls is None:
            return np.inf, np.inf
        near = _CLEAR_OF_THE_WALLS * self.walls.reach
        return near, near if self.walls.cut_inputs else np.inf

    def inputs(self, states: Array) -> Array:
        inputs = self.solver.inputs(states)
        if self.walls and (hindered := self._hindered(states, inputs)).any():
            inputs[hindered] = self.walls.wider.inputs(select(states, hindered))
        return inputs

    def values(self, states: Array) -> Array:
        values = self.solver.values(states)
        if self.walls:
            hindered = self._hindered(states, self.solver.inputs(states))
            if hindered.any():
                values[hindered] = self.walls.wider.values(select(states, hindered))
        return values

    def furthest(self, direction: Array) -> float | None:
        """As the solver's."""
        furthest = self.solver.furthest(direction)
        if furthest is None or self.walls is None:
            return furthest
        start = (1 - tolerances.START_MARGIN) * furthest * direction[None]
        if self._near_walls(start, self.solver.inputs(start))[0]:
            return self.walls.wider.furthest(direction)
        return furthest

    def levels(self, states: Array) -> list["MinMaxController"]:
        """Itself, and as many with ever wider walls as these states need."""
        if self.walls is None:
            return [self]
        hindered = self._hindered(states, self.solver.inputs(states))
        return [self, *(self.walls.wider.levels(states[hindered]) if hindered.any() else [])]

    def _hindered(self, states: Array, inputs: Array) -> Mask:
        return self._near_walls(states, inputs) & self.model.X.contains(states)

    def _near_walls(self, states: Array, inputs: Array) -> Mask:
        """Whether the walls could have changed the solver's input, or left a state without one."""
        largest_state, largest_input = self.clear_of_walls
        near: Mask = np.abs(states).max(axis=1) > largest_state
        if largest_input < np.inf:
            near |= np.abs(inputs).max(axis=1) > largest_input
        return near

    @property
    def plan_steps(self) -> int:
        return self.horizon

    def solve(self, states: Array, warm_start: None = None) -> Solution:
        return Solution(inputs=self.inputs(states))


def require_small_tree(solver: str, model: PolytopicModel, depth: int) -> None:
    """For solvers whose scenario tree branches over W's vertices `depth` times."""
    branches = len(model.W.vertices)
    if branches**depth > limits.TREE_LEAVES:
        what = f"learning.horizon: leaves in the {solver} solver's tree ({branches}^{depth})"
        raise InputError(limits.above(what, branches**depth, limits.TREE_LEAVES))


def solve_distinct(solve: Callable[[Array], Array], states: Array) -> Array:
    """`solve(states)`, solving equal states once: at step 0 all roll-outs share theirs."""
    distinct, inverse = np.unique(states, axis=0, return_inverse=True)
    return solve(np.ascontiguousarray(distinct))[inverse]
