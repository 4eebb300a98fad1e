"""The controller with the smallest basis that does a problem's task, or the reason for none."""

from dataclasses import replace

import numpy as np

from lmpc_dist import limits, tolerances
from lmpc_dist.errors import InputError, SolverError, TooManyStepsError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.learning import starts
from lmpc_dist.learning.starts import Aim
from lmpc_dist.plant.model import time_constant
from lmpc_dist.problem.problem import Problem
from lmpc_dist.tube.choice import Choice
from lmpc_dist.tube.controller import TubeController, controller_on, tube_controller
from lmpc_dist.tube.exploration import furthest_start
from lmpc_dist.tube.model import QuadraticModel
from lmpc_dist.tube.search import REACH_TOLERANCE, Search, widest_basis
from lmpc_dist.tube.seeding import refusal, seeding_controller
from lmpc_dist.tube.trials import FURTHEST, Shape, Trial, Trials, is_feasible

_DIRECTION_SPAN = 10  # time constants, unless that is less than the longest seeding horizon


def smallest_controller(problem: Problem, model: QuadraticModel, logged: Array) -> TubeController:
    """The controller for the task, which also aims at the `logged` starts (k, n)."""
    task, most_variables = problem.task, problem.setting("learning.max_variables")
    fixed = logged[:0] if task.start is None else starts.fixed_starts(task, model)
    own = [*map(Aim.at, fixed), *starts.aims(problem, model)]
    aims = [*own, *map(Aim.at, logged)]
    trials = Trials(model, problem.is_compact, _most_steps(problem, model))
    widest, is_cut_short = widest_basis(trials, aims)
    if not widest.has_arrived(aims)[: len(fixed)].all():
        widest = _seeded(trials, widest, aims, fixed, is_cut_short)
    is_endless = [
        aim.corner is None and it > 0.99 * FURTHEST
        for aim, it in zip(aims, widest.reaches, strict=True)
    ]
    for aim in np.array(aims, dtype=object)[is_endless]:  # which refuses one that has no end at all
        furthest_start(tube_controller(model, problem.setting("learning.horizon")), True, aim)
    search = _search(problem, trials, widest, aims)
    for trial in search.candidates(most_variables):
        controller = controller_on(model, trial.controller.basis, problem.is_compact)
        points = _feasible_starts(controller, trial, own, len(fixed))
        if points is not None:
            choice = Choice(
                starts=points if own else model.rest[None],
                standings=[search.standings[size] for size in sorted(search.standings)],
                widest=widest.shape,
                move_steps=widest.steps,
                out_of_range=is_cut_short or any(is_endless),
                excess=controller.unproven_excess(),
            )
            return replace(controller, choice=choice)
    raise _none_will_do(search, fixed, most_variables)


def _most_steps(problem: Problem, model: QuadraticModel) -> float:
    """The longest that a plan may be. Along a direction, longer ones may gain without end."""
    most = max(problem.learning.max_steps, limits.PLAN_STEPS)
    if problem.task.direction is None:
        return most
    return min(max(limits.SEEDING_HORIZON, _DIRECTION_SPAN * time_constant(model)), 0.8 * most)


def _seeded(
    trials: Trials, widest: Trial, aims: list[Aim], fixed: Array, is_cut_short: bool
) -> Trial:
    """The trial of a long horizon that reaches the fixed starts. Mostly there is none."""
    start, steps = fixed[widest.has_arrived(aims).argmin()], widest.controller.plan_steps
    if is_cut_short:
        raise TooManyStepsError(
            f"task.start: the way from a start to the goal set is above the limit of {steps:,} "
            "steps. Choose nearer starts, or a longer sampling time."
        )
    if steps <= limits.SEEDING_HORIZON and not trials.thinned:
        horizon = seeding_controller(trials.model, fixed, widest.shape.order).horizon
        if (longer := trials.of(Shape(horizon, 0), aims)).has_arrived(aims)[: len(fixed)].all():
            return longer
    pulled_in = ", whose limits are pulled in by 0.5%" if trials.thinned else ""
    cause = f"is infeasible for every plan{pulled_in}, and longer ones have stopped gaining on it"
    raise refusal(widest.controller, start, cause)


def _search(problem: Problem, trials: Trials, widest: Trial, aims: list[Aim]) -> Search:
    """The search for a basis that does what the widest does."""
    has_arrived = widest.has_arrived(aims)
    reached = [
        aim
        if arrived
        else Aim(aim.direction, (1 - tolerances.TUBE_START_MARGIN) * reach * aim.direction)
        for aim, arrived, reach in zip(aims, has_arrived, widest.reaches, strict=True)
    ]
    draws = starts.beyond_corners(problem, trials.model)
    draws = draws[is_feasible(widest.controller, draws)]
    return Search(
        trials=trials,
        widest=trials.of(widest.shape, reached),
        aims=reached,
        is_required=has_arrived,
        draws=draws if has_arrived.all() else (1 - 2 * REACH_TOLERANCE) * draws,
    )


def _feasible_starts(
    controller: TubeController, trial: Trial, aims: list[Aim], fixed: int
) -> Array | None:
    """The trial's starts, as the proven rows allow them. None if a fixed one is infeasible."""
    points = trial.starts[: len(aims)].copy()
    missed = ~is_feasible(controller, points)
    if missed[:fixed].any() or not trial.has_arrived(aims[:fixed]).all():
        return None
    for index in np.flatnonzero(missed):
        points[index] = furthest_start(controller, False, aims[index]).point
    return points


def _none_will_do(search: Search, fixed: Array, most_variables: int) -> Exception:
    enough = [
        size
        for size, it in search.standings.items()
        if size > most_variables and (it.reach >= 1 or not len(fixed))
    ]
    if not enough:
        return SolverError(
            "task.start: no basis has a plan from it, though it is at the very edge of what is "
            "feasible. Choose a slightly nearer start."
        )
    return InputError(
        f"learning.max_variables: {most_variables} are too few for "
        f"{'a plan from task.start' if len(fixed) else 'any controller'}. Allow {min(enough)} or "
        "more."
    )
