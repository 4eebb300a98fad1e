"""What tube learning takes from logs: their residuals, and where they began."""

from contextlib import suppress

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.errors import InfeasibleError, InputError
from lmpc_dist.geometry.arrays import Array, unique_rows
from lmpc_dist.learning.logged_steps import LoggedSteps
from lmpc_dist.learning.starts import Aim
from lmpc_dist.tube.controller import TubeController
from lmpc_dist.tube.exploration import furthest_start
from lmpc_dist.tube.library import TailLibrary
from lmpc_dist.tube.model import QuadraticModel

_MOST_STARTS = 32  # each costs a search for the furthest start, and lengthens the library
_CHECK_THE_LOGS = (
    "Nothing was stored. Check the logs' units, columns and sampling time against the model. If "
    "they are right, the model needs mending, or the limits widening."
)


def require_steps(steps: LoggedSteps) -> None:
    if not steps.used.any():
        raise InputError(
            "task.data: no step was taken from within the limits, so there is nothing to learn "
            "from. Check the units, and record at least two rows of a roll-out."
        )


def with_residuals_of(steps: LoggedSteps, library: TailLibrary) -> TailLibrary:
    """The library with the W that holds these steps too."""
    assert library.learned is not None, "the problem learns W"
    points = steps.residuals[steps.used, : library.model.scaling.n]
    sample = library.learned.residuals.emptied().with_points(points)
    updated = library.with_residuals(library.learned.expecting(sample).with_points(points))
    updated.require_room(_CHECK_THE_LOGS)
    return updated


def firsts(steps: LoggedSteps) -> Array:
    """The logs' starts that are within the limits. Any last input is the target's."""
    rows = steps.log.firsts
    return np.asarray(steps.log.x[rows[~steps.broken[rows]]])


def costliest(model: QuadraticModel, starts: Array) -> Array:
    """The costliest few of the distinct starts outside the goal set."""
    starts = starts[~model.goal.reached(starts)]
    starts = starts[unique_rows(starts, tolerances.RECORDED)]
    return np.asarray(starts[np.argsort(-model.cost.final(starts), kind="stable")[:_MOST_STARTS]])


def starts_to_plan_from(steps: LoggedSteps, controller: TubeController) -> list[Array]:
    """The costliest few of the logs' starts. An infeasible one is moved towards the target."""
    found = []
    for start in costliest(controller.model, firsts(steps)):
        with suppress(InfeasibleError):  # W's centre carries the plant away from all of that line
            if controller.plan(start) is None:
                start = furthest_start(controller, False, Aim.at(start)).point
            found.append(start)
    return found
