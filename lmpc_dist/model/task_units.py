"""Choosing the internal units from the task.

A state's or an input's unit is the most that it takes under u = K x: on the way from the start,
plus what the disturbance adds. A limit counts only where it cuts that response off. So a loose
limit changes no unit, and with it no tolerance.
"""

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.maximal_invariant import final_margins, free_response
from lmpc_dist.geometry.sets import Box, ConvexSet, LinearImage
from lmpc_dist.model import gain, sets
from lmpc_dist.model.dynamics import Dynamics
from lmpc_dist.model.scaling import Scaling, extent
from lmpc_dist.problem.problem import Problem
from lmpc_dist.problem.sections import Set

_CROSSING_STEPS = 20  # an input of one unit moves some state by a unit in at most this many steps
_EXPLORED_GROWTH = 16  # of the start, over a typical run


def task_units(problem: Problem, dynamics: Dynamics, horizon: int | None = None) -> Scaling:
    """Give the `horizon` if plans must end near the origin, which then limits explored starts."""
    n, given = len(dynamics.A), problem.constraints
    K, closed_loop = _rough_gain(problem, dynamics)
    signals = np.vstack([np.eye(n), K])  # from x to (x, u)
    state_box = sets.bounds("constraints.state", given.state)
    input_box = sets.bounds("constraints.input", given.input)
    lower, upper = np.hstack([state_box, input_box])

    wander = final_margins(closed_loop, _disturbance_box(problem, dynamics), signals)
    if problem.task.start is not None:
        response = free_response(closed_loop, np.array(problem.task.start)) @ signals.T
    else:
        direction = np.array(problem.task.direction)
        direction /= np.abs(direction).max()
        response = free_response(closed_loop, direction) @ signals.T
        distance = min(_room(given.state, response[:, :n]), _room(given.input, response[:, n:]))
        if horizon is not None:
            first = _recoverable(dynamics, direction, horizon, extent(*input_box), wander[:n])
            distance = min(distance, _EXPLORED_GROWTH * first)
        response *= distance if distance < np.inf else 1
    sizes = np.abs(response.clip(lower, upper)).max(axis=0) + wander

    # A state that the task never moves has no size of its own.
    state, state_limit = sizes[:n], extent(*state_box)
    moved = state > tolerances.ZERO * state.max()
    state = np.where(moved, state, np.minimum(state.max() or 1, state_limit))
    with np.errstate(divide="ignore"):
        crossing = (np.where(state > 0, state, 1)[:, None] / np.abs(dynamics.B)).min(axis=0)
    least_inputs = np.minimum(crossing / _CROSSING_STEPS, extent(*input_box))
    inputs = np.maximum(sizes[n:], np.where(np.isinf(crossing), 0, least_inputs))
    return Scaling.of(state, inputs, problem.cost)


def _rough_gain(problem: Problem, dynamics: Dynamics) -> tuple[Array, Array]:
    """K and A + B K in the user's units.

    If there is no gain, a damped A stands in. Building the model then says what is wrong.
    """
    n, d = dynamics.B.shape
    effects = np.abs(dynamics.B).max(axis=0)
    rough = Scaling(np.ones(n), 1 / np.where(effects > 0, effects, 1), 1.0)
    try:
        scaled = dynamics.scaled(rough.state, rough.input)
        K = rough.user_gain(gain.chosen_gain(problem, scaled, rough))
    except InputError:
        radius = abs(gain.slowest_eigenvalue(dynamics.A))
        return np.zeros((d, n)), dynamics.A / max(1, 2 * radius)
    return K, dynamics.A + dynamics.B @ K


def _disturbance_box(problem: Problem, dynamics: Dynamics) -> ConvexSet:
    """A symmetric set that holds every E w."""
    half_widths = extent(*sets.finite_bounds("disturbance.set", problem.disturbance.set))
    box = Box(-half_widths, half_widths)
    return box if dynamics.E is None else LinearImage(dynamics.E, box)


def _room(given: Set, response: Array) -> float:
    """The largest multiple of the response that keeps these limits. It may be infinite."""
    limits = sets.scaled("constraints", given, np.ones(given.dimension))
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
