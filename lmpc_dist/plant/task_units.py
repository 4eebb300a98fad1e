"""Choosing the internal units from the task.

A state's or an input's unit is the most that it takes under u = K x: on the way from the start,
plus what the disturbance adds. A limit counts only where it cuts that response off. So a loose
limit changes no unit, and with it no tolerance.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.maximal_invariant import final_margins, free_response
from lmpc_dist.geometry.sets import Box, ConvexSet, LinearImage
from lmpc_dist.plant import gain, sets
from lmpc_dist.plant.dynamics import Dynamics
from lmpc_dist.plant.scaling import Scaling, Target, extent
from lmpc_dist.plant.signals import joint_weight, pinned_inputs, signals
from lmpc_dist.plant.target import find_target
from lmpc_dist.problem.problem import Problem
from lmpc_dist.problem.set_forms import Set

_CROSSING_STEPS = 20  # an input of one unit moves some state by a unit in at most this many steps
_EXPLORED_GROWTH = 16  # of the start, over a typical run


def task_units(problem: Problem, horizon: int | None = None) -> Scaling:
    """Give the `horizon` if plans must end near the target, which then limits explored starts."""
    task, target, dynamics = problem.task, find_target(problem), Dynamics.with_rates(problem)
    n, loop = len(target.state), _ClosedLoop.of(problem, target)
    state_box, input_box = (
        sets.bounds(f"constraints.{name}", loop.limits[name]) for name in ("state", "input")
    )
    lower, upper = np.hstack([state_box, input_box])
    W = _disturbance_box(problem.disturbance.set.seen_from(target.disturbance), dynamics)
    wander = final_margins(loop.matrix, W, loop.states_and_inputs)

    def explored(direction: Array) -> Array:
        direction = direction / np.abs(direction).max()
        distance = loop.room(direction)
        if horizon is not None:
            first = _recoverable(dynamics, direction, horizon, extent(*input_box), wander[:n])
            distance = min(distance, _EXPLORED_GROWTH * first)
        return loop.response(direction) * (distance if distance < np.inf else 1)

    responses: Iterable[Array]
    if task.region is not None:
        responses = loop.extremes(*sets.finite_bounds("task.region", task.region), target.state)
    elif task.start is not None:
        responses = map(loop.response, task.points - target.state)
    else:
        responses = map(explored, task.points)
    peaks = [np.abs(response.clip(lower, upper)).max(axis=0) for response in responses]
    sizes = np.max(peaks, axis=0) + wander

    # A state that the task never moves has no size of its own.
    state, state_limit = sizes[:n], extent(*state_box)
    moved = state > tolerances.ZERO * state.max()
    state = np.where(moved, state, np.minimum(state.max() or 1, state_limit))
    with np.errstate(divide="ignore"):
        crossing = (np.where(state > 0, state, 1)[:, None] / np.abs(dynamics.B[:n])).min(axis=0)
    free = np.isnan(pinned_inputs(problem))
    least_inputs = np.minimum(
        crossing / _CROSSING_STEPS, np.where(free, extent(*input_box), np.inf)
    )
    inputs = np.maximum(sizes[n:], np.where(np.isinf(crossing), 0, least_inputs))
    state, weights = np.append(state, inputs)[: len(dynamics.A)], np.diag(joint_weight(problem))
    weights = weights * np.append(np.ones(len(state)), free)
    return Scaling.of(state, inputs, weights, problem.cost.exponent, target)


@dataclass(frozen=True, kw_only=True)
class _ClosedLoop:
    """The plant under u = K x, in deviations from the target and in the user's units."""

    matrix: Array
    signals: dict[str, Array]  # from the model's state
    limits: dict[str, Set]

    @classmethod
    def of(cls, problem: Problem, target: Target) -> "_ClosedLoop":
        K, matrix = gain.rough_gain(problem)
        under_gain, known = np.vstack([np.eye(len(matrix)), K]), signals(problem)
        return cls(
            matrix=matrix,
            signals={name: signal.matrix @ under_gain for name, signal in known.items()},
            limits={
                name: signal.limits.seen_from(signal.at(target.state, target.input))
                for name, signal in known.items()
                if signal.limits is not None
            },
        )

    @property
    def states_and_inputs(self) -> Array:
        return np.vstack([self.signals["state"], self.signals["input"]])

    def response(self, start: Array) -> Array:
        """(x, u) at each step."""
        return self._path(start) @ self.states_and_inputs.T

    def extremes(self, lower: Array, upper: Array, origin: Array) -> tuple[Array, Array]:
        """The least and the most (x, u) at each step, over all starts in a box."""
        middle = self.response((lower + upper) / 2 - origin)
        spread = sum(np.abs(self.response(edge)) for edge in np.diag((upper - lower) / 2))
        return middle - spread, middle + spread

    def room(self, start: Array) -> float:
        """The largest multiple of a start whose response keeps the limits. It may be infinite."""
        path = self._path(start)
        return min(
            _room(f"constraints.{name}", given, path @ self.signals[name].T)
            for name, given in self.limits.items()
        )

    def _path(self, start: Array) -> Array:
        return free_response(self.matrix, np.pad(start, (0, len(self.matrix) - len(start))))


def _disturbance_box(given: Set, dynamics: Dynamics) -> ConvexSet:
    """A symmetric set that holds every E w."""
    half_widths = extent(*sets.finite_bounds("disturbance.set", given))
    box = Box(-half_widths, half_widths)
    return box if dynamics.E is None else LinearImage(dynamics.E, box)


def _room(key: str, given: Set, response: Array) -> float:
    """The largest multiple of the response that keeps these limits. It may be infinite."""
    limits = sets.scaled(key, given, np.ones(given.dimension))
    H, h = (limits if given.vertices is None else Box(*limits.bounds)).rows
    heights = np.array([(response @ row).max() for row in H])
    met = (heights > 0) & (h > 0)
    with np.errstate(over="ignore"):  # where the response has all but died away
        return float((h[met] / heights[met]).min(initial=np.inf))


def _recoverable(
    dynamics: Dynamics, direction: Array, steps: int, input_limit: Array, goal: Array
) -> float:
    """A bound on the t for which the inputs can take t * direction to within `goal` in `steps`."""
    drift, effect, reach = direction, dynamics.B, goal
    for _ in range(steps):
        reach = reach + np.abs(effect) @ input_limit
        drift, effect = dynamics.A @ drift, dynamics.A @ effect
    drifting = np.abs(drift) > tolerances.ZERO * np.abs(drift).max()
    return float((reach[drifting] / np.abs(drift[drifting])).min(initial=np.inf))
