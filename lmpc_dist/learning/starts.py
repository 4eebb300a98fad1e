"""Where an iteration's roll-outs begin, in internal units."""

import numpy as np

from lmpc_dist.errors import InfeasibleError, InputError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.model.model import AnyModel
from lmpc_dist.problem.sections import Task


def fixed_start(task: Task, model: AnyModel) -> Array:
    start: Array = np.array(task.start) / model.scaling.state
    if not model.X.contains(start[None])[0]:
        raise InfeasibleError(
            f"task.start: the start {task.start} is infeasible: it breaks constraints.state. "
            "Choose a start within the constraints."
        )
    return start


def direction(task: Task, model: AnyModel) -> Array:
    """The direction to explore, with a length of 1."""
    scaled = np.array(task.direction) / model.scaling.state
    scaled /= np.abs(scaled).max()  # so that squares neither overflow nor vanish
    unit: Array = scaled / np.linalg.norm(scaled)
    return unit


def explored_start(direction: Array, furthest: float | None, margin: float) -> Array:
    """The furthest feasible start, pulled in from the feasible set's edge by the share `margin`."""
    if furthest is None:
        raise InfeasibleError(
            "task.direction: every start on this line through the origin is infeasible. "
            "Choose a direction that passes the goal set, or a fixed task.start."
        )
    return (furthest - margin * abs(furthest)) * direction + 0.0


def endless_direction() -> InputError:
    return InputError(
        "task.direction: starts are feasible without end along this direction, so none is "
        "the furthest. Limit it in constraints.state, or give a fixed task.start."
    )
