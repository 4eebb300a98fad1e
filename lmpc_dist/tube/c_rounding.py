"""How far exported C tightens the QP's rows, so that its rounding passes no limit.

This is an estimate, which the export's checks test. In double precision it is 0.
"""

from dataclasses import dataclass

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.codegen.estimation import rounding_errors
from lmpc_dist.codegen.precision import Precision
from lmpc_dist.codegen.probes import far_set_points, spread
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.sets import Box
from lmpc_dist.plant.prediction_errors import PredictionErrors, StateErrors
from lmpc_dist.qp.active_set import solve_each
from lmpc_dist.tube.controller import TubeController
from lmpc_dist.tube.selection import SPARE

_SIZED_PLANS = 20  # states whose plans show how large a plan gets


@dataclass(frozen=True, kw_only=True)
class Allowances:
    excess: float  # by which the solver may leave a row of length 1 broken
    # For each row, in its own units.
    least: Array  # the error of one solve
    most: Array  # with the errors of the steps before the row's
    spare: Array  # by which a row that is pulled in may be broken. It counts against `most`

    @classmethod
    def of(cls, controller: TubeController, visited: Array, precision: Precision) -> "Allowances":
        """The allowances for numbers as large as the states `visited`, and as far set-points'."""
        model, qp, scaling = (
            controller.model,
            controller.program.tightened,
            controller.model.scaling,
        )
        states, plan = _largest(controller, visited)
        errors = precision.rounding * states.clip(min=1)
        if not scaling.layout.hides_states:  # a state may come in the user's coordinates
            errors += precision.rounding * np.abs(scaling.origin / scaling.state)
        size = 1 + plan + np.abs(scaling.target.input / scaling.input).max()
        each = (np.abs(qp.S) @ errors + precision.rounding * size) * qp.lengths
        if precision.rounding:
            excess = 2 * (precision.slack + precision.noise * size)
            solving = excess * qp.lengths
        else:
            excess, solving = tolerances.VIOLATION / 2 / qp.lengths.max(initial=1), 0 * qp.lengths
        if controller.planner is None:
            most, spare = _summed(controller, each) + solving, np.zeros(len(each))
        else:
            inputs = np.full(model.d, size) * model.constraints.free
            added: PredictionErrors
            if model.estimator is None:
                pushes = errors + precision.rounding * np.abs(model.B) @ inputs
                added = StateErrors(model.dynamics, model.K, Box(-pushes, pushes))
            else:
                added = rounding_errors(model, precision.rounding, states.clip(min=1), inputs)
            needed = _margins(controller, added) + each + solving
            spare = np.minimum(_spare(controller), needed)
            most = needed - spare
        # A row with no room, such as that of a pinned input, must still be met.
        room = (qp.upper - qp.lower).clip(min=0) * qp.lengths
        least, most = np.minimum([each + solving, most], room / 4)
        # No plan moves a fixed row, so it is widened instead: earlier plans have allowed for it.
        widened = np.abs(qp.S) @ errors
        least, most = np.where(qp.fixed, 0, least), np.where(qp.fixed, -widened, most)
        return cls(excess=excess, least=least, most=most, spare=spare)


def _largest(controller: TubeController, visited: Array) -> tuple[Array, float]:
    """The largest size of each state, and the greatest length of a plan."""
    model, planner = controller.model, controller.planner
    costliest = visited[[model.cost.final(visited).argmax()]]
    if model.set_points is None or planner is None:
        plans = solve_each(controller.program.tightened, costliest).v
    else:
        held = model.set_points.nearest(far_set_points(model.set_points))
        states = np.vstack([costliest, spread(visited, _SIZED_PLANS)])
        held = np.resize(held, (len(states), held.shape[1]))
        plans = solve_each(planner.program, np.hstack([states, held])).v
        plans = np.abs(plans) + np.abs(held @ planner.G.T)
        visited = np.vstack([visited, held @ model.set_points.steady[: model.n].T])
    lengths = np.linalg.norm(plans, axis=1)
    return np.abs(visited).max(axis=0), float(lengths[np.isfinite(lengths)].max(initial=0))


def _summed(controller: TubeController, each: Array) -> Array:
    """One error for each step so far.

    A plan that rounding has moved then still meets the rows that state its limits a step sooner.
    """
    selection, summed = controller.selection, (controller.plan_steps + 1) * each
    # A row that is not held has about the error of the next one of its limit that is.
    for limit in np.unique(selection.limits):
        own = np.flatnonzero(selection.limits == limit)
        summed[own] = (np.diff(selection.steps[own], prepend=-1) * each[own]).cumsum()
    return summed


def _margins(controller: TubeController, errors: PredictionErrors) -> Array:
    """The margins of further errors in each row, for a plan that is followed for ever."""
    selection, steps = controller.selection, controller.margins.step.shape[1]
    found = errors.margins(controller.rows.step.rows, steps)
    return np.asarray(found[selection.steps.clip(max=steps), selection.limits])


def _spare(controller: TubeController) -> Array:
    """The room that rows which are pulled in leave for rounding, in the rows that they imply."""
    M = controller.program.tightened.M
    pull_in = controller.selection.pull_in(controller.rows, controller.margins, M)
    return np.asarray(SPARE * pull_in.min(axis=0))
