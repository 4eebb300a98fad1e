"""The paper's scenario tree, written out in cvxpy and solved by ECOS: the oracle for the others."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.errors import SolverError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.convex_function import ConvexFunction
from lmpc_dist.geometry.ecos_solver import CVXPY_LOCK, solve_with_ecos
from lmpc_dist.geometry.sets import ConvexSet, Polytope
from lmpc_dist.geometry.tables import NamedArrays
from lmpc_dist.minmax.controller import MinMaxProblem, MinMaxSolver, solve_distinct, tree_obstacle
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
    def obstacle(cls, model: PolytopicModel, horizon: int, robust_horizon: int) -> str | None:
        return tree_obstacle("reference", model, horizon)

    @classmethod
    def build(cls, problem: MinMaxProblem, stored: NamedArrays) -> "ReferenceSolver":
        return cls(problem.model, problem.Q, problem.horizon)

    def inputs(self, states: Array) -> Array:
        return solve_distinct(self._solve, states)[:, 1:]

    def values(self, states: Array) -> Array:
        return solve_distinct(self._solve, states)[:, 0]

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
        rows = np.empty((len(states), 1 + self.model.d))
        with CVXPY_LOCK:
            problem, root, first_input = self._parametrised
            for row, state in zip(rows, states, strict=True):
                root.value = state
                row[0] = value = self._minimum(problem)
                row[1:] = first_input.value if np.isfinite(value) else value
        return rows

    def _minimum(self, problem: Any) -> float:
        # A goal that is one point takes more: a quadratic cost gives the input only to the square
        # root of the tolerance.
        finer = [(tolerances.SOLVER / 100, 0.0)] if self.model.goal.set.is_point else []
        for tolerance, widening in (*finer, *_ATTEMPTS):
            self._widening.value = widening
            feastol = min(tolerance, tolerances.VIOLATION)
            status = solve_with_ecos(problem, abstol=tolerance, reltol=tolerance, feastol=feastol)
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
