"""The plants that exported C can be switched on at, in internal units.

`lmpc_init` takes a plant at rest, or one whose own state it is told and whose input has long been
held. A transfer model has no state to tell. An estimator that reads the whole state needs neither.
"""

from typing import NamedTuple

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array, Mask
from lmpc_dist.plant.model import AnyModel


class SwitchedOn(NamedTuple):
    states: Array
    applied: Array
    is_told: Mask  # or else it is at rest, or its readings are its state


def switched_on(model: AnyModel, states: Array) -> SwitchedOn:
    """The nearest such plant to each state."""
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
