"""The controller with the smallest basis that does a problem's task, or the reason for none."""

from dataclasses import replace

import numpy as np

from lmpc_dist import limits, tolerances
from lmpc_dist.errors import InputError, LmpcError, SolverError, TooManyStepsError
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
    trials = Trials(model, problem.is_compact, _most_steps(problem, model))
    return _smallest_of(trials, problem, logged)


def longest_move(problem: Problem, model: QuadraticModel) -> int:
    """The steps of the longest move between set-points, or else of the longest plan."""
    fixed, aims = _task(problem, model)
    trials = Trials(model, problem.is_compact, _most_steps(problem, model))
    widest = widest_basis(trials, aims, len(fixed))[0]
    return widest.steps or widest.controller.plan_steps


def _task(problem: Problem, model: QuadraticModel) -> tuple[Array, list[Aim]]:
    """The fixed starts, and the aims at those and at any others."""
    task = problem.task
    fixed = np.zeros((0, model.n)) if task.start is None else starts.fixed_starts(task, model)
    return fixed, [*map(Aim.at, fixed), *starts.aims(problem, model)]


def _smallest_of(trials: Trials, problem: Problem, logged: Array) -> TubeController:
    model, most_variables = trials.model, problem.setting("learning.max_variables")
    fixed, own = _task(problem, model)
    aims = [*own, *map(Aim.at, logged)]
    widest, out_of_range = widest_basis(trials, aims, len(fixed))
    if not widest.has_arrived(aims[: len(fixed)]).all():
        widest = _seeded(trials, widest, aims, fixed, out_of_range)
    for aim, reach in zip(aims, widest.reaches, strict=True):
        if aim.corner is None and reach > (1 - REACH_TOLERANCE) * FURTHEST:
            # This refuses a direction that has no end even for a short horizon.
            furthest_start(tube_controller(model, problem.setting("learning.horizon")), True, aim)
            out_of_range = True
    search = _search(problem, trials, widest, aims)
    for trial in search.candidates(most_variables):
        if not trial.has_arrived(aims[: len(fixed)]).all():
            continue
        if trials.is_better_as_free_steps(trial.controller.basis, most_variables):
            return _smallest_of(replace(trials, has_only_free_steps=True), problem, logged)
        controller = controller_on(model, trial.controller.basis, problem.is_compact)
        points = search.furthest_starts(trial, _within(widest, aims, tolerances.TUBE_START_MARGIN))
        # A trial's rows leave out some steps, so a start at its very edge may be infeasible.
        missed = np.flatnonzero(~is_feasible(controller, points[: len(own)]))
        if (missed < len(fixed)).any():
            continue
        for index in missed:
            points[index] = furthest_start(controller, False, own[index]).point
        choice = Choice(
            starts=points[: len(own)] if own else model.rest[None],
            standings=[search.standings[size] for size in sorted(search.standings)],
            widest=widest.shape,
            move_steps=widest.steps,
            out_of_range=out_of_range,
            excess=controller.unproven_excess(),
        )
        return replace(controller, choice=choice)
    raise _none_will_do(search, bool(len(fixed)), most_variables)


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
    if steps <= limits.SEEDING_HORIZON and not trials.thinned and trials.model.has_robust_goal:
        horizon = seeding_controller(trials.model, fixed, widest.shape.order).horizon
        if (longer := trials.of(Shape(horizon, 0), aims)).has_arrived(aims)[: len(fixed)].all():
            return longer
    pulled_in = ", whose limits are pulled in by 0.5%" if trials.thinned else ""
    cause = f"is infeasible for every plan{pulled_in}, and longer ones have stopped gaining on it"
    raise refusal(widest.controller, start, cause)


def _search(problem: Problem, trials: Trials, widest: Trial, aims: list[Aim]) -> Search:
    """The search for a basis that does what the widest does."""
    needed = _within(widest, aims, REACH_TOLERANCE)
    draws = starts.beyond_corners(problem, trials.model)
    draws = draws[is_feasible(widest.controller, draws)]
    return Search(
        trials=trials,
        widest=trials.on(widest.shape, widest.controller, needed),
        aims=needed,
        draws=draws if widest.has_arrived(aims).all() else (1 - 2 * REACH_TOLERANCE) * draws,
    )


def _within(trial: Trial, aims: list[Aim], share: float) -> list[Aim]:
    """The aims. One that the trial does not reach in full ends this share short of its reach."""
    return [
        aim if arrived else Aim(aim.direction, (1 - share) * reach * aim.direction)
        for aim, arrived, reach in zip(aims, trial.has_arrived(aims), trial.reaches, strict=True)
    ]


def _none_will_do(search: Search, has_fixed_starts: bool, most_variables: int) -> LmpcError:
    larger = [it for it in search.standings.values() if it.variables > most_variables]
    enough = [it.variables for it in larger if it.reach >= 1 or not has_fixed_starts]
    if not enough:
        return SolverError(
            "task.start: no basis has a plan from it, as it is at the very edge of what is "
            "feasible. Choose a slightly nearer start."
        )
    needed = "a plan from task.start" if has_fixed_starts else "any controller"
    return InputError(
        f"learning.max_variables: {most_variables} are too few for {needed}. Allow {min(enough)} "
        "or more."
    )
