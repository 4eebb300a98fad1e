"""The states at which exported C is compared with Python, in internal units."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.codegen.precision import DOUBLE
from lmpc_dist.geometry.arrays import Array, Mask
from lmpc_dist.plant.model import AnyModel
from lmpc_dist.plant.reference import diagonals
from lmpc_dist.plant.set_points import SetPoints

_HALVINGS = 16  # which find an edge to well within a precision's `probe_margin`
_FAR = 4  # times the range of the set-points


def far_set_points(set_points: SetPoints) -> Array:
    """Set-points (m, r) far beyond the corners of their range. Most are out of reach."""
    lower, upper = set_points.signals.range.bounds
    return beside(np.concatenate(diagonals(lower, upper)), (lower + upper) / 2, _FAR - 1)


def edges(
    holds: Callable[[Array], Mask], centre: Array, towards: Array, halvings: int = _HALVINGS
) -> Array:
    """Where the rays from a convex set's `centre` through these points leave it.

    Rays that stay in it for the whole numerical range are left out.
    """
    rays = towards[np.abs(towards - centre).max(axis=1) > tolerances.INSIDE] - centre
    inner, outer = np.zeros(len(rays)), np.ones(len(rays))
    furthest = tolerances.RANGE / np.abs(rays).max(axis=1)
    growing = np.arange(len(rays))
    while len(growing):
        growing = growing[holds(centre + outer[growing, None] * rays[growing])]
        inner[growing], outer[growing] = outer[growing], 2 * outer[growing]
        growing = growing[outer[growing] < furthest[growing]]
    ends = outer < furthest
    rays, inner, outer = rays[ends], inner[ends], outer[ends]
    for _ in range(halvings if len(rays) else 0):
        middle = (inner + outer) / 2
        inside = holds(centre + middle[:, None] * rays)
        inner, outer = np.where(inside, middle, inner), np.where(inside, outer, middle)
    # The edge is not well known where the set is flat, or far smaller than the ray.
    is_known = outer - inner < inner * DOUBLE.probe_margin / 2
    found: Array = centre + inner[is_known, None] * rays[is_known]
    return found


def beside(points: Array, centre: Array, share: float) -> Array:
    """The points moved away from the centre by this share, or towards it if that is negative."""
    return centre + (1 + share) * (points - centre)


def spread(points: Array, count: int) -> Array:
    """`count` of the points, evenly from first to last. If there are fewer, they are repeated."""
    return points[np.arange(count) * len(points) // count]


class SwitchedOn(NamedTuple):
    states: Array
    applied: Array
    is_told: Mask  # or else it is at rest, or its readings are its state


def switched_on(model: AnyModel, states: Array) -> SwitchedOn:
    """The nearest plant to each state that exported C can be switched on at.

    `lmpc_init` takes a plant at rest, or one whose own state it is told and whose input has long
    been held. A transfer model has no state to tell. An estimator that reads the whole state needs
    neither.
    """
    scaling, rests = model.scaling, at_rest(model, states)
    is_told = np.abs(rests.states - states).max(axis=1) > tolerances.FLAT
    is_told = is_told & (not scaling.layout.hides_states) | (not model.needs_memory)
    applied = scaling.last_inputs(states)
    held = scaling.layout.held(states, applied)
    moves = is_told[:, None]
    if model.estimator is not None and model.estimator.sensors.is_state:  # half are not told
        is_told, loads = is_told & (states[:, 0] > model.rest[0]), scaling.layout.loads
        held[np.ix_(~is_told, loads)] = model.rest[loads]
    return SwitchedOn(
        np.where(moves, held, rests.states), np.where(moves, applied, rests.applied), is_told
    )


def at_rest(model: AnyModel, states: Array) -> SwitchedOn:
    """The nearest rest to each state, with the disturbance at W's centre."""
    free = np.eye(model.d)[:, model.constraints.free]
    steady = np.linalg.solve(np.eye(model.n) - model.errors.closed_loop, model.B @ free)
    corrections = (states - model.rest) @ np.linalg.pinv(steady).T
    rests = model.rest + corrections @ steady.T
    return SwitchedOn(rests, rests @ model.K.T + corrections @ free.T, np.zeros(len(rests), bool))
