"""The furthest start that a tube controller can plan from, and whether iterating would gain."""

from collections.abc import Iterable

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.errors import SolverError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.learning import starts
from lmpc_dist.learning.iteration import IterationSetup
from lmpc_dist.problem.problem import Problem
from lmpc_dist.text import point
from lmpc_dist.tube.controller import TubeController, fits_in_memory, tube_controller
from lmpc_dist.tube.model import GOAL_RANGE
from lmpc_dist.tube.seeding import possibly_reachable

_COST_GAIN = 5e-4  # the least share of a start's cost that counts
_ITERATIONS_AHEAD, _MOST_STEPS_AHEAD = 3, 90


def frontier(found: Iterable[starts.ExploredStart]) -> tuple[Array, ...]:
    """A state just outside the feasible set, beyond each start that is short of its aim."""
    share = 2 * tolerances.TUBE_START_MARGIN
    return tuple(
        start.point + share * np.linalg.norm(start.point) * start.aim.direction
        for start in found
        if not start.has_arrived
    )


def furthest_start(
    controller: TubeController, first: bool, aim: starts.Aim
) -> starts.ExploredStart:
    model, direction = controller.model, aim.direction
    # Where an artificial bound closes the goal set, stay well inside it.
    H, h = model.goal.set.rows
    is_open = (H[h >= GOAL_RANGE / 2] @ direction > tolerances.FLAT).any()
    most = GOAL_RANGE / 10 if is_open else tolerances.RANGE
    furthest = controller.program.tightened.furthest(direction, most=2 * most)
    out_of_range = furthest is not None and furthest > most
    if out_of_range:
        if first and not (model.X.rows[0] @ direction > tolerances.FLAT).any():
            raise starts.endless_direction()
        furthest = most
    # The edge of the feasible set is ill-conditioned, so step in until the solver can plan.
    for margin in tolerances.TUBE_START_MARGIN * np.array([1, 10, 100]):
        start = starts.explored_start(aim, furthest, margin)
        if controller.plan(start) is not None:
            return starts.ExploredStart(aim, start, out_of_range=out_of_range)
    raise SolverError(
        f"The solver found no plan at {point(model.scaling.user_states(start))}, near the furthest "
        "start. Earlier iterations are intact. Try another horizon, or a fixed task.start."
    )


def would_gain(problem: Problem, setup: IterationSetup, own: TubeController, tails: Array) -> bool:
    """Whether a controller with these tails does better than the iteration's `own`.

    Small gains may add up, so it is also tried with the free steps of several more iterations.
    """
    ahead = min(_ITERATIONS_AHEAD * own.horizon, _MOST_STEPS_AHEAD)
    for horizon in (own.horizon, own.horizon + ahead):
        if not fits_in_memory(own.model, horizon, tails):
            return True  # nothing shows that it does not
        later = tube_controller(own.model, horizon, tails)
        if any(later.plan(state) is not None for state in setup.frontier):
            return True
        costs = [later.plan_cost(start) for start in setup.starts]
        if not np.allclose(costs, setup.plan_costs, rtol=_COST_GAIN, atol=0):
            return True
    missed = possibly_reachable(own, starts.uncovered(problem, own))
    return any(later.plan(state) is not None for state in missed)
