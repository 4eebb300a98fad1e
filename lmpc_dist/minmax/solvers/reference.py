"""The paper's scenario tree, written out in cvxpy and solved by ECOS: the oracle for the others.

The lock to hold while building or solving any cvxpy problem.

cvxpy numbers its variables from one global counter, ECOS keeps global state, and
`warnings.catch_warnings` swaps the filters of the whole process. None of them is thread-safe.
"""

import threading
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.errors import SolverError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.convex_function import ConvexFunction
from lmpc_dist.geometry.sets import ConvexSet, Polytope
from lmpc_dist.minmax.controller import MinMaxSolver, require_small_tree, solve_distinct
from lmpc_dist.minmax.model import PolytopicModel

# (ECOS's tolerance, widening of the constraints). On the boundary of the feasible set the problem
# has no interior, which an interior-point method needs, so later attempts give it a sliver of one.
_ATTEMPTS = (
    (tolerances.INSIDE, 0.0),  # ECOS's default
    (tolerances.INSIDE, tolerances.SOLVER),
    (tolerances.INSIDE * 10, tolerances.INSIDE),
    (tolerances.INSIDE * 100, tolerances.INSIDE),
)
_CONE_SCALE = 4  # the cone for t >= x^2 is ill-conditioned unless t is near 1


@dataclass(frozen=True)
class ReferenceSolver(MinMaxSolver):
    """One input per node of the tree over W's vertices, and multipliers over Q's for each leaf."""

    block_factor = 1 / 16

    model: PolytopicModel
    Q: ConvexFunction
    horizon: int

    @classmethod
    def step_seconds(cls, model: PolytopicModel) -> float:
        return 0.005 if model.nominal else 0.05

    @classmethod
    def require_support(cls, model: PolytopicModel, horizon: int, robust_horizon: int) -> None:
        require_small_tree("reference", model, horizon)

    @classmethod
    def build(
        cls, model: PolytopicModel, Q: ConvexFunction, horizon: int, robust_horizon: int
    ) -> "ReferenceSolver":
        return cls(model, Q, horizon)

    def inputs(self, states: Array) -> Array:
        return solve_distinct(self._solve, states)[:, 1:]

    def values(self, states: Array) -> Array:
        return solve_distinct(self._solve, states)[:, 0]

    def value_of_input(self, state: Array, first_input: Array) -> float:
        """The worst-case cost when the first input is imposed."""
        with CVXPY_LOCK:
            cost, constraints, chosen = self._tree(cp.Constant(state))
            constraints.append(chosen == first_input)
            return self._minimum(cp.Problem(cp.Minimize(cost), constraints))

    def furthest(self, direction: Array) -> float | None:
        with CVXPY_LOCK:
            distance = cp.Variable()
            _, constraints, _ = self._tree(distance * direction, with_cost=False)
            least = self._minimum(cp.Problem(cp.Minimize(-distance), constraints))
        if np.isnan(least):
            raise SolverError("ECOS could not find the furthest start. Try --solver lp.")
        return None if np.isinf(least) else -least

    def __getstate__(self) -> dict[str, Any]:
        # cvxpy numbers its objects per process, so each worker compiles the problem for itself.
        return {"model": self.model, "Q": self.Q, "horizon": self.horizon}

    @cached_property
    def _widening(self) -> Any:
        return cp.Parameter(nonneg=True)

    @cached_property
    def _parametrised(self) -> tuple[Any, Any, Any]:
        state = cp.Parameter(self.model.n)
        cost, constraints, first_input = self._tree(state)
        return cp.Problem(cp.Minimize(cost), constraints), state, first_input

    def _solve(self, states: Array) -> Array:
        """Rows of (value, first input)."""
        with CVXPY_LOCK:
            rows = [self._solve_one(state) for state in states]
        return np.reshape(rows, (len(states), 1 + self.model.d))

    def _solve_one(self, state: Array) -> Array:
        problem, parameter, first_input = self._parametrised
        parameter.value = state
        value = self._minimum(problem)
        if not np.isfinite(value):
            return np.full(1 + self.model.d, value)
        return np.append(value, first_input.value)

    def _minimum(self, problem: Any) -> float:
        # A goal that is one point takes more: a quadratic cost gives the input only to the square
        # root of the tolerance.
        finer = [(tolerances.SOLVER / 100, 0.0)] if self.model.goal.set.is_point else []
        for tolerance, widening in (*finer, *_ATTEMPTS):
            self._widening.value = widening
            try:
                with warnings.catch_warnings(action="ignore"):  # the status says the same
                    problem.solve(
                        solver=cp.ECOS,
                        abstol=tolerance,
                        reltol=tolerance,
                        feastol=min(tolerance, tolerances.VIOLATION),
                    )
                status = problem.status
            except cp.SolverError:
                status = cp.SOLVER_ERROR
            if status == cp.OPTIMAL:
                return float(problem.value)
        return np.inf if status == cp.INFEASIBLE else np.nan

    def _tree(self, root: Any, with_cost: bool = True) -> tuple[Any, list[Any], Any]:
        """The worst cost over the leaves, the constraints and the first input. A row is a node."""
        model, Q = self.model, self.Q
        branches = len(model.W.vertices)
        states, cost = cp.Variable((1, model.n)), cp.Constant(np.zeros(1))
        constraints, inputs = [states[0] == root], []
        for level in range(self.horizon):
            nodes = branches**level
            inputs.append(cp.Variable((nodes, model.d)))
            constraints.append(_inside(states, model.X, self._widening))
            constraints.append(_inside(inputs[-1], model.U, self._widening))
            if with_cost:
                terms = model.cost
                cost += self._distance(states, model.goal.set, terms.state_weights, constraints)
                cost += self._distance(
                    inputs[-1], terms.goal_inputs, terms.input_weights, constraints
                )
            parent = np.repeat(np.arange(nodes), branches)
            undisturbed = states @ model.A.T + inputs[-1] @ model.B.T
            states, cost = cp.Variable((len(parent), model.n)), cost[parent]
            constraints.append(
                states == undisturbed[parent] + np.tile(model.W.vertices, (nodes, 1))
            )
        multipliers = cp.Variable((states.shape[0], len(Q.values)), nonneg=True)
        constraints += [multipliers @ Q.vertices == states, cp.sum(multipliers, axis=1) == 1]
        return cp.max(cost + multipliers @ Q.values), constraints, inputs[0][0]

    def _distance(
        self, points: Any, target: Polytope, weights: Array, constraints: list[Any]
    ) -> Any:
        if target.is_point:
            gap = points - np.tile(target.vertices, (points.shape[0], 1))
        else:
            nearest = cp.Variable(points.shape)
            constraints.append(_inside(nearest, target))
            gap = points - nearest
        if not self.model.cost.quadratic:
            return cp.abs(gap) @ weights
        return cp.square(_CONE_SCALE * gap) @ weights / _CONE_SCALE**2


def _inside(points: Any, limits: ConvexSet, widening: Any = 0) -> Any:
    H, h = limits.rows
    return points @ H.T <= np.tile(h, (points.shape[0], 1)) + widening


CVXPY_LOCK = threading.RLock()
