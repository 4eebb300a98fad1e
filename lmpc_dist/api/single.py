"""A controller at one state in the user's coordinates, without the overhead of a batch.

It serves the usual case alone. Whatever needs an error, a fallback or wider walls is left to the
batch, which gives the same input wherever both give one.
"""

import threading
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array, kernel
from lmpc_dist.geometry.sets import Box, Halfspaces
from lmpc_dist.loop.controller import Controller
from lmpc_dist.minmax.controller import MinMaxController
from lmpc_dist.minmax.solvers.explicit import ExplicitSolver
from lmpc_dist.plant.constraints import Constraints
from lmpc_dist.qp.daqp_solver import DaqpSolver
from lmpc_dist.qp.least_norm import solve
from lmpc_dist.tube.controller import TubeController

# Writes the input (d, 1) at the state (n, 1) over u = K x. Returns whether there is one.
_Solve: TypeAlias = Callable[[Array, Array], bool]
_ELSEWHERE, _IN_GOAL, _ADMITTED = range(3)


class SingleCall:
    """Threads may share it."""

    def __init__(self, controller: Controller) -> None:
        model, scaling = controller.model, controller.model.scaling
        self._solve, admitted, self._largest_input = _solver_of(controller)
        self._needs_last_input, self._no_input = scaling.has_rates, np.zeros(model.d)
        self._shapes = (scaling.n,), (model.d,)
        self._columns = (model.n, 1), (model.d, 1)
        self._entry = (
            np.array([scaling.origin, scaling.state]),
            np.array(model.K, order="C"),
            _side_by_side(*model.goal.set.rows),
            model.goal.tolerance,
            admitted,
        )
        self._exit = (
            np.array([scaling.target.input, scaling.input]),
            *_input_limits(model.constraints, model.n),
        )

    def __call__(self, x: Any, previous_input: Any) -> Array | None:
        """The input, or None if the batch must decide."""
        if previous_input is None and self._needs_last_input:
            return None
        try:
            x = np.array(x, dtype=float)
            last = self._no_input if previous_input is None else np.array(previous_input, float)
        except (TypeError, ValueError):
            return None
        if (x.shape, last.shape) != self._shapes:
            return None
        state, u = np.empty(self._columns[0]), np.empty(self._columns[1])
        place = _enter(state, u, x, last, *self._entry)
        if place == _ELSEWHERE or (place == _ADMITTED and not self._solve(u, state)):
            return None
        result = np.empty(self._shapes[1])
        return result if _leave(result, state, u, self._largest_input, *self._exit) else None


def _solver_of(controller: Controller) -> tuple[_Solve, Array, float]:
    """With the rows that a state must meet first, and the largest input that it may give."""
    model = controller.model
    if isinstance(controller, TubeController) and controller.program.tightened.variables:
        H, h = controller.program.tightened.fixed_rows.rows
        return _TubeSolve(controller), _side_by_side(H, h + tolerances.QP_WIDENINGS[-1]), np.inf
    if isinstance(controller, MinMaxController) and isinstance(controller.solver, ExplicitSolver):
        X, (largest_state, largest_input) = controller.solver.model.X, controller.clear_of_walls
        if controller.walls is not None:
            X = Halfspaces(*model.X.rows).within(largest_state)
        admitted = _side_by_side(X.rows[0], X.rows[1] + tolerances.INSIDE)
        return controller.solver.law.at_one_point(model.A), admitted, largest_input
    return _leave_to_the_batch, np.zeros((0, model.n + 1)), np.inf


def _leave_to_the_batch(u: Array, state: Array) -> bool:
    return False


class _TubeSolve(threading.local):
    """Each thread has a DAQP of its own. It starts cold, so no input depends on an earlier call."""

    def __init__(self, controller: TubeController) -> None:
        self._program, self._first_step = controller.program.tightened, controller.first_step
        self._solver = DaqpSolver(self._program.M)

    def __call__(self, u: Array, state: Array) -> bool:
        self._solver.forget()
        v = solve(self._program, self._solver, state[:, 0]).v
        if not np.isfinite(v[0]):
            return False
        u[:, 0] += self._first_step @ v
        return True


def _side_by_side(H: Array, h: Array) -> Array:
    return np.ascontiguousarray(np.column_stack([H, h]))


def _input_limits(limits: Constraints, n: int) -> tuple[Array, Array]:
    """The boxes of the rate and of the input, which clip rounding; and other rows on (x, u).

    Rounding across any other kind of set is left to the batch.
    """
    d = limits.input.dimension
    boxes = np.array([[np.full(d, -np.inf), np.full(d, np.inf)]] * 2)
    rows = [_side_by_side(limits.mixed.H, limits.mixed.h + tolerances.VIOLATION)]
    u, last_u = np.eye(d, n + d, n), np.eye(d, n + d, n - d)
    for box, limit, signal in zip(boxes, (limits.rate, limits.input), (u - last_u, u), strict=True):
        if isinstance(limit, Box):
            box[:] = limit.bounds
        elif limit is not None:
            rows.append(_side_by_side(limit.rows[0] @ signal, limit.rows[1]))
    return boxes, np.vstack(rows)


@kernel
def _enter(
    state: Array,
    u: Array,
    x: Array,
    last: Array,
    scale: Array,
    K: Array,
    goal: Array,
    goal_tolerance: float,
    admitted: Array,
) -> int:
    """Fills in the internal state and u = K x, and says where that state is."""
    for i in range(len(x) + len(last)):
        given = x[i] if i < len(x) else last[i - len(x)]
        if not abs(given) < tolerances.LARGEST_ARGUMENT:
            return _ELSEWHERE
        if i < len(state):
            state[i, 0] = (given - scale[0, i]) / scale[1, i]
    for row in range(len(u)):
        u[row, 0] = 0
        for i in range(len(state)):
            u[row, 0] += K[row, i] * state[i, 0]
    if _meets(goal, state, u, goal_tolerance):
        return _IN_GOAL
    return _ADMITTED if _meets(admitted, state, u, 0.0) else _ELSEWHERE


@kernel
def _leave(
    result: Array, state: Array, u: Array, largest: float, scale: Array, boxes: Array, rows: Array
) -> bool:
    """Fills in the user's input, unless it breaks a limit by more than rounding."""
    if not _meets(rows, state, u, 0.0):
        return False
    for i in range(len(u)):
        value = u[i, 0]
        excess = max(value - boxes[1, 1, i], boxes[1, 0, i] - value)
        if not (abs(value) <= largest and excess <= tolerances.VIOLATION):
            return False
        if np.isfinite(boxes[0, 0, i]) or np.isfinite(boxes[0, 1, i]):
            last = state[len(state) - len(u) + i, 0]
            value = last + min(max(value - last, boxes[0, 0, i]), boxes[0, 1, i])
        result[i] = min(max(value, boxes[1, 0, i]), boxes[1, 1, i]) * scale[1, i] + scale[0, i]
    return True


@kernel
def _meets(rows: Array, state: Array, u: Array, tolerance: float) -> bool:
    """Each row is on the state, or on the state and the input, and ends in its bound."""
    for row in range(len(rows)):
        excess = -rows[row, -1]
        for i in range(rows.shape[1] - 1):
            excess += rows[row, i] * (state[i, 0] if i < len(state) else u[i - len(state), 0])
        if not excess <= tolerance:
            return False
    return True
