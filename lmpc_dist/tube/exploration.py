"""Tube learning with a given horizon, whose starts move outwards from one iteration to the next.

Each iteration stores the optimal plan from each start as tails, in which later plans may end.
"""

from collections.abc import Iterable
from contextlib import suppress
from functools import partial, reduce
from itertools import islice

import numpy as np

from lmpc_dist import limits, tolerances
from lmpc_dist.errors import InfeasibleError, SolverError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.learning import starts
from lmpc_dist.learning.iteration import IterationSetup
from lmpc_dist.loop.loop import is_infeasible
from lmpc_dist.problem.problem import Problem
from lmpc_dist.text import point
from lmpc_dist.tube.baseline import breaks_a_limit_anyway, seeding_controller, seeding_plans
from lmpc_dist.tube.controller import TubeController, qp_entries, tube_controller
from lmpc_dist.tube.library import TailLibrary
from lmpc_dist.tube.model import GOAL_RANGE

_COST_GAIN = 5e-4  # the least share of a start's cost that counts
_ITERATIONS_AHEAD, _MOST_STEPS_AHEAD = 3, 90
_MOST_SOUGHT = 32  # states of a region, at one time


def controller_and_starts(
    problem: Problem, iteration: int, library: TailLibrary
) -> tuple[TubeController, Array, list[starts.ExploredStart]]:
    """An iteration's controller, its starts, and how those were explored unless they are fixed."""
    model, horizon = library.model, problem.setting("learning.horizon")
    controller = tube_controller(model, horizon, library.tails)
    if problem.task.start is None:
        furthest = partial(furthest_start, controller, iteration == 1)
        explored = starts.explore(problem, controller, library, furthest)
        return controller, np.array([start.point for start in explored]), explored
    points = starts.fixed_starts(problem.task, model)
    # Logs take the place of a seeding iteration, and a larger W can undo one.
    may_be_lost = library.has_estimate or problem.has_logs
    if iteration == 0 or (may_be_lost and is_infeasible(controller, points).any()):
        controller = seeding_controller(model, points, horizon)
    return controller, points, []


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
    furthest = controller.qp.furthest(direction, most=2 * most)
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


def grown(
    previous: TailLibrary, problem: Problem, setup: IterationSetup, controller: TubeController
) -> tuple[TailLibrary, bool]:
    """The library with an iteration's plans, and whether a further iteration would gain."""
    library, horizon = previous, problem.setting("learning.horizon")
    for start in setup.starts:
        if (plan := controller.plan(start)) is None:
            raise SolverError(
                f"The solver found no plan from the start {starts.shown(start, library.model)} of "
                f"iteration {setup.iteration}. Earlier iterations are intact. Try another horizon, "
                "or a start further from the limits."
            )
        library = library.with_plan(plan)
    if setup.region is not None and (setup.iteration == 1 or previous.has_estimate):
        library = _with_region_seeded(library, problem, horizon)
    if setup.iteration == 0 or controller.horizon != horizon:  # it only seeded
        return library, True
    has_grown = library.count > previous.count
    return library, has_grown and _would_gain(problem, setup, controller, library.tails)


def with_plans_from(library: TailLibrary, horizon: int, logged: Array) -> TailLibrary:
    """The library with the plan from each logged start, or from as near to it as there is one."""
    controller = tube_controller(library.model, horizon, library.tails)
    for start in logged:
        plan = controller.plan(start)
        if plan is None:
            with suppress(InfeasibleError):  # W's centre carries the plant away from all that line
                plan = controller.plan(
                    furthest_start(controller, False, starts.Aim.at(start)).point
                )
        library = library if plan is None else library.with_plan(plan)
    return library


def _with_region_seeded(library: TailLibrary, problem: Problem, horizon: int) -> TailLibrary:
    """The library with plans from the corners out of reach, then from draws that still are."""
    for with_draws in (False, True):
        controller = tube_controller(library.model, horizon, library.tails)
        plans = seeding_plans(library.model, _hopeful(problem, controller, with_draws), 2 * horizon)
        if plans is None:  # the longest plans would slow every iteration, and still fall short
            break
        library = reduce(TailLibrary.with_plan, plans, library)
    return library


def _hopeful(problem: Problem, controller: TubeController, with_draws: bool) -> Array:
    """The first few states of any region that it misses, and that a longer horizon might reach."""
    missed = starts.uncovered(problem, controller, with_draws)
    hopeful = (state for state in missed if not breaks_a_limit_anyway(controller, state))
    return np.reshape([*islice(hopeful, _MOST_SOUGHT)], (-1, controller.model.n))


def _would_gain(problem: Problem, setup: IterationSetup, own: TubeController, tails: Array) -> bool:
    """Whether a controller with these tails does better than the iteration's `own`.

    Small gains may add up, so it is also tried with the free steps of several more iterations.
    """
    ahead = min(_ITERATIONS_AHEAD * own.horizon, _MOST_STEPS_AHEAD)
    for horizon in (own.horizon, own.horizon + ahead):
        if qp_entries(own.model, horizon, tails) > limits.QP_ENTRIES:
            return True  # nothing shows that it does not
        later = tube_controller(own.model, horizon, tails)
        if any(later.plan(state) is not None for state in setup.frontier):
            return True
        costs = [later.plan_cost(start) for start in setup.starts]
        if not np.allclose(costs, setup.plan_costs, rtol=_COST_GAIN, atol=0):
            return True
    return bool(later.is_feasible(_hopeful(problem, own, True)).any())
