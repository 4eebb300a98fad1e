"""The paper's controller, and what each of its solvers provides. At the state x_0 it solves

min over feedback laws u_k(.)   max over w_k in W   sum_{k < N} h(x_k, u_k) + Q(x_N)
subject to   x_{k+1} = A x_k + B u_k + w_k,   x_k in X,   u_k in U,   x_N in the safe set.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from lmpc_dist import limits, tolerances
from lmpc_dist.geometry.arrays import Array, Mask, select
from lmpc_dist.geometry.convex_function import ConvexFunction
from lmpc_dist.geometry.sets import Polytope
from lmpc_dist.geometry.tables import NamedArrays
from lmpc_dist.loop.controller import Solution
from lmpc_dist.minmax.model import PolytopicModel


@dataclass(frozen=True)
class MinMaxProblem:
    """The problem above, with X and U bounded. The other fields are as in `ControllerSpec`."""

    model: PolytopicModel
    Q: ConvexFunction
    horizon: int
    robust_horizon: int
    pruning: float = 0
    build_budget: int | None = None


class MinMaxSolver(ABC):
    """Solves one `MinMaxProblem` at batches of states (m, n). It must pickle.

    Results are infinite where the problem is infeasible and NaN where the solver failed. The
    result for a state depends on nothing but that state: not on the batch, nor on earlier calls,
    nor on those of other threads.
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
        """Roughly what a control step costs. `solver = "auto"` takes the least that is finite."""

    @classmethod
    @abstractmethod
    def obstacle(cls, model: PolytopicModel, horizon: int, robust_horizon: int) -> str | None:
        """Why it cannot serve this problem, if it cannot. The caller adds remedies."""

    @classmethod
    @abstractmethod
    def build(cls, problem: MinMaxProblem, stored: NamedArrays) -> Self:
        """The solver of a problem. `stored` is empty, or else what that solver's `arrays` gave."""

    def arrays(self) -> NamedArrays:
        """What a run stores, so that building it again needs no hull."""
        return {}

    @abstractmethod
    def inputs(self, states: Array) -> Array:
        """The optimal first inputs (m, d)."""

    @abstractmethod
    def values(self, states: Array) -> Array:
        """The optimal worst-case costs (m,)."""

    @abstractmethod
    def furthest(self, direction: Array) -> float | None:
        """The largest t for which t * direction is feasible, or None if there is none."""


@dataclass(frozen=True, kw_only=True)
class MinMaxController:
    """A solver whose X and U may end at artificial bounds, short of the user's limits.

    Those must never decide a result, so states near them go to a controller with wider ones.
    """

    model: PolytopicModel
    solver: MinMaxSolver
    solver_name: str
    plan_steps: int
    planner: ClassVar[None] = None
    safe_set: Polytope
    # The largest coordinates of a state and of an input that those bounds cannot have affected.
    unaffected_range: tuple[float, float] = (np.inf, np.inf)
    build_wider: Callable[[], "MinMaxController"] | None = None

    def solve(self, states: Array, warm_start: None = None) -> Solution:
        return Solution(inputs=self.inputs(states))

    def inputs(self, states: Array) -> Array:
        inputs = self.solver.inputs(states)
        if self.build_wider and (affected := self._affected(states, inputs)).any():
            inputs[affected] = self._wider.inputs(select(states, affected))
        return inputs

    def values(self, states: Array) -> Array:
        values = self.solver.values(states)
        if self.build_wider and (affected := self._affected(states)).any():
            values[affected] = self._wider.values(select(states, affected))
        return values

    def furthest(self, direction: Array) -> float | None:
        """The largest t for which t * direction is feasible, or None if there is none."""
        furthest = self.solver.furthest(direction)
        if furthest is None:
            return None
        start = (1 - tolerances.START_MARGIN) * furthest * direction
        return self._wider.furthest(direction) if self._affected(start[None])[0] else furthest

    def levels(self, states: Array) -> list["MinMaxController"]:
        """This controller, and as many with ever wider bounds as these states need."""
        affected = self._affected(states)
        return [self, *(self._wider.levels(states[affected]) if affected.any() else [])]

    def arrays(self, starts: Array) -> NamedArrays:
        """What a run stores: the safe set, and by its name each solver that these starts use."""
        solvers = ({level.solver_name: level.solver.arrays()} for level in self.levels(starts))
        levels = {str(index): solver for index, solver in enumerate(solvers)}
        return {"safe_set": asdict(self.safe_set), "levels": levels}

    @cached_property
    def _wider(self) -> "MinMaxController":
        assert self.build_wider is not None, "no state is affected otherwise"
        return self.build_wider()

    def _affected(self, states: Array, inputs: Array | None = None) -> Mask:
        """Where the artificial bounds could have changed the solver's input, or left it none."""
        largest_state, largest_input = self.unaffected_range
        near: Mask = np.abs(states).max(axis=1) > largest_state
        if largest_input < np.inf:
            inputs = self.solver.inputs(states) if inputs is None else inputs
            near |= np.abs(inputs).max(axis=1) > largest_input
        return near & self.model.X.contains(states)


def tree_obstacle(solver: str, model: PolytopicModel, depth: int) -> str | None:
    """The refusal of too large a scenario tree, which branches over W's vertices `depth` times."""
    branches = len(model.W.vertices)
    if branches**depth <= limits.TREE_LEAVES:
        return None
    what = f"learning.horizon: leaves in the {solver} solver's tree ({branches}^{depth})"
    return limits.above(what, branches**depth, limits.TREE_LEAVES)


def solve_distinct(solve: Callable[[Array], Array], states: Array) -> Array:
    """Solves at each distinct state once, since at step 0 all roll-outs share theirs."""
    distinct, inverse = np.unique(states, axis=0, return_inverse=True)
    return solve(np.ascontiguousarray(distinct))[inverse]
