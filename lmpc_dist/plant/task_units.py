"""Choosing the internal units from the task.

A state's or an input's unit is the most that it takes under u = K x: on the way from the start,
plus what the disturbance adds. A limit counts only where it cuts that response off. So an
inactive limit changes no unit, and with it no tolerance.
"""

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.maximal_invariant import final_margins, free_response
from lmpc_dist.geometry.sets import Box, LinearImage
from lmpc_dist.plant import gain, sets
from lmpc_dist.plant.dynamics import Dynamics, fresh_share
from lmpc_dist.plant.reference import far_rests
from lmpc_dist.plant.scaling import Scaling, extent, power_of_two
from lmpc_dist.plant.signals import centred_limits, free_inputs, joint_weight
from lmpc_dist.plant.state_model import StateModel
from lmpc_dist.plant.target import find_target
from lmpc_dist.problem.problem import Problem
from lmpc_dist.problem.set_forms import Set

_CROSSING_STEPS = 20  # an input of one unit moves some state by a unit in at most this many steps
_EXPLORED_GROWTH = 16  # of the start, over a typical run


def task_units(problem: Problem, horizon: int | None = None) -> Scaling:
    """The problem's scaling. Give a `horizon` if plans must end near the target within it."""
    task, target, model = problem.task, find_target(problem), StateModel.of(problem)
    dynamics = model.dynamics
    n, limits = len(target.state), list(centred_limits(problem, target.state, target.input))
    state_box, input_box = (sets.bounds(signal.key, given) for signal, _, given in limits[:2])
    K, closed_loop = gain.rough_gain(problem)
    under_gain = np.vstack([np.eye(len(closed_loop)), K])
    states_and_inputs = np.vstack([under_gain[:n], K])

    centred = problem.disturbance.extent.seen_from(target.disturbance)
    half_widths = extent(*sets.finite_bounds("disturbance.set", centred)) * fresh_share(problem)
    W = LinearImage(dynamics.disturbance_matrix, Box(-half_widths, half_widths))
    margins = final_margins(closed_loop, W, states_and_inputs)

    def response(start: Array, rows: Array = states_and_inputs) -> Array:
        """The path of rows @ z under u = K z from a deviation of x, shape (steps, rows)."""
        return (
            free_response(closed_loop, np.pad(start, (0, len(closed_loop) - len(start)))) @ rows.T
        )

    def explored(direction: Array) -> Array:
        """The response from about as far along a direction as learning will get."""
        direction = direction / np.abs(direction).max()
        path = response(direction, under_gain)
        distance = min(_room(it.key, given, path @ it.matrix.T) for it, _, given in limits)
        if horizon is not None:
            first = _recoverable(dynamics, direction, horizon, extent(*input_box), margins[:n])
            distance = min(distance, _EXPLORED_GROWTH * first)
        return response(direction) * (distance if distance < np.inf else 1)

    responses: list[Array] = []
    if task.region is not None:  # the least and the most at each step, over the region's box
        lower, upper = sets.finite_bounds("task.region", task.region)
        middle = response((lower + upper) / 2 - target.state)
        spread = sum(np.abs(response(edge)) for edge in np.diag((upper - lower) / 2))
        responses += middle - spread, middle + spread
    elif task.start is not None:
        responses += map(response, task.points - target.state)
    elif task.direction is not None:
        responses += map(explored, task.points)
    if problem.reference is not None:  # the way from the target to each far set-point
        for rest in far_rests(problem, target):
            share = min(_room(it.key, given, rest[None] @ it.steady.T) for it, _, given in limits)
            held = model.layout.held(rest, rest[n:])
            responses.append(min(share, 1) * (rest - response(held)))
    lower, upper = np.hstack([state_box, input_box])
    peaks = [np.abs(path.clip(lower, upper)).max(axis=0) for path in responses]
    state, inputs = np.split(np.max(peaks, axis=0) + margins, [n])

    # A state that the task never moves has no size of its own.
    moved = state > tolerances.ZERO * state.max()
    state = np.where(moved, state, np.minimum(state.max() or 1, extent(*state_box)))
    with np.errstate(divide="ignore"):
        effects = np.abs(Dynamics.of(problem.system).B)
        crossing = (np.where(state > 0, state, 1)[:, None] / effects).min(axis=0)
    free = free_inputs(problem)
    least = np.minimum(crossing / _CROSSING_STEPS, np.where(free, extent(*input_box), np.inf))
    inputs = np.maximum(inputs, np.where(np.isinf(crossing), 0, least))
    state = model.units(power_of_two(state), power_of_two(inputs))
    weights = np.diag(joint_weight(problem)) * np.append(np.ones(len(state)), free)
    return Scaling.of(state, inputs, weights, problem.cost.exponent, target, model.layout)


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
