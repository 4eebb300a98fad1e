"""Horizons long enough for the starts that the first controller cannot reach."""

from collections.abc import Iterator
from functools import reduce
from itertools import islice, tee

import numpy as np

from lmpc_dist import limits, tolerances
from lmpc_dist.errors import InfeasibleError, SolverError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.learning.starts import shown, uncovered
from lmpc_dist.problem.problem import Problem
from lmpc_dist.qp.batch import solve_batch
from lmpc_dist.text import rounded_down
from lmpc_dist.tube.controller import TubeController, fits_in_memory, tube_controller
from lmpc_dist.tube.library import TailLibrary
from lmpc_dist.tube.model import QuadraticModel

_LONG = 200  # steps, from which the search ends if doubling the horizon gains next to nothing
_NEXT_TO_NOTHING = 0.001  # of the way that is left
_MOST_SOUGHT = 32  # states of a region, at one time


def seeding_controller(model: QuadraticModel, starts: Array, horizon: int) -> TubeController:
    """Tube MPC with the first horizon of N, 2 N, 4 N and so on that is feasible at every start.

    The shortest feasible one would leave a single, costly and ill-conditioned plan.
    """
    while True:
        horizons = {_first_feasible(model, start, horizon) for start in starts}
        horizon = max(horizons)
        # Otherwise try again, as a solve may fail at a start that a shorter horizon served.
        if len(horizons) == 1:
            return tube_controller(model, horizon)


def possibly_reachable(controller: TubeController, states: Array) -> Array:
    """The first few of the states that a longer horizon might reach."""
    hopeful = (state for state in states if not _breaks_a_limit_anyway(controller, state))
    return np.array([*islice(hopeful, _MOST_SOUGHT)]).reshape(-1, controller.model.n)


def with_region_seeded(library: TailLibrary, problem: Problem, horizon: int) -> TailLibrary:
    """The library with plans from the corners out of reach, then from draws that still are."""
    model = library.model
    for with_draws in (False, True):
        controller = tube_controller(model, horizon, library.tails)
        missed = possibly_reachable(controller, uncovered(problem, controller, with_draws))
        plans = seeding_plans(model, missed, 2 * horizon)
        if plans is None:  # the longest plans would slow every iteration, and still fall short
            break
        library = reduce(TailLibrary.with_plan, plans, library)
    return library


def seeding_plans(
    model: QuadraticModel, states: Array, horizon: int, longest: int = limits.SEEDING_HORIZON
) -> list[Array] | None:
    """A plan from each state that has one, or None if some need more than `longest` steps.

    The search ends at a state that no horizon reaches though no broken limit proves it, as where an
    unstable plant has no limit on its state. Plans near such an edge are long and slow to solve.
    """
    plans, searches = [], tee(doubling(model, horizon, longest), len(states))
    for state, controllers in zip(states, searches, strict=True):
        tried = []
        for controller in controllers:
            if (plan := controller.plan(state)) is not None:
                plans.append(plan)
                break
            if _breaks_a_limit_anyway(controller, state):
                break
            tried.append(controller)
            if longest / 4 < controller.horizon <= longest / 2 and _levels_off(tried[-3:], state):
                return plans
        else:
            return None
    return plans


def _levels_off(controllers: list[TubeController], state: Array) -> bool:
    """Whether each doubling gains less, by a factor that would never lead to the state."""
    if len(controllers) < 3:
        return False
    shares = [_share_reached(controller, state) for controller in controllers]
    earlier, later = np.diff(shares)
    return bool(later <= tolerances.FURTHEST or later**2 < (earlier - later) * (1 - shares[-1]))


def _first_feasible(model: QuadraticModel, start: Array, horizon: int) -> int:
    share, failures = None, 0
    for controller in doubling(model, horizon):
        cost = controller.correction_costs(start[None])[0]
        if np.isfinite(cost):
            return controller.horizon
        failures += bool(np.isnan(cost))  # the next horizon may be better conditioned
        if _breaks_a_limit_anyway(controller, start):
            cause = (
                "is infeasible: whatever the horizon, some disturbance breaks a limit within "
                f"{controller.horizon} steps"
            )
            raise refusal(controller, start, cause)
        if 2 * controller.horizon >= _LONG:
            previous, share = share, _share_reached(controller, start)
            if previous is not None and share - previous < _NEXT_TO_NOTHING * (1 - share):
                cause = (
                    f"is infeasible for every horizon up to {controller.horizon} steps, and "
                    "longer ones have stopped gaining on it"
                )
                raise refusal(controller, start, cause)
    if failures and _share_reached(controller, start) >= 1:
        raise SolverError(
            f"The solver failed at task.start for {failures} seeding horizon(s), though the start is "
            "feasible. Choose a nearer start, or a longer sampling time."
        )
    cause = (
        f"is not reached in {controller.horizon} steps, the longest horizon that fits this plant"
    )
    raise refusal(controller, start, cause, " or a longer sampling time")


def doubling(
    model: QuadraticModel, horizon: int, longest: int = limits.HORIZON
) -> Iterator[TubeController]:
    """Tube MPC with N, 2 N, 4 N steps and so on, for as long as its problem fits the limits."""
    while True:
        yield tube_controller(model, horizon)
        longer = min(2 * horizon, longest)
        if longer <= horizon or not fits_in_memory(model, longer):
            return
        horizon = longer


def _breaks_a_limit_anyway(controller: TubeController, start: Array) -> bool:
    """Whether no plan keeps the tightened limits over the horizon, wherever it may end."""
    program = controller.program.without_goal()
    cost = solve_batch(program, start[None], np.zeros((0, program.variables))).squares
    return bool(cost[0] == np.inf)


def _share_reached(controller: TubeController, start: Array) -> float:
    """How much of the way from rest to the start is feasible."""
    rest = controller.model.rest
    return controller.program.tightened.furthest(start - rest, rest) or 0.0


def refusal(
    controller: TubeController, start: Array, cause: str, alternative: str = ""
) -> InfeasibleError:
    """The error for an infeasible start, which offers one that the controller can plan from."""
    model, rest = controller.model, controller.model.rest
    nearer = rest + 0.99 * min(_share_reached(controller, start), 1) * (start - rest)
    scaling = model.scaling
    for digits in range(4, 18):
        rounded = _rounded_towards(scaling.user_states(nearer), scaling.target.state, digits)
        if controller.plan(scaling.internal_states(rounded)) is not None:
            break
    return InfeasibleError(
        f"task.start: the start {shown(start, model)} {cause}. Choose a nearer start, such as "
        f"{rounded.tolist()}{alternative}."
    )


def _rounded_towards(point: Array, target: Array, digits: int) -> Array:
    moved = target + [rounded_down(entry, digits) for entry in point - target]
    return np.array([float(f"{entry + 0.0:.{digits + 4}g}") for entry in moved])
