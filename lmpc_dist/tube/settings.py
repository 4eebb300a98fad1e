"""The settings that tube learning chooses, and those that it refuses.

A plant that is sampled too fast for the QP or the goal set is offered a period at which it runs.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from itertools import count, islice

import numpy as np

from lmpc_dist import activity, limits
from lmpc_dist.errors import InputError, SolverError, TooManyStepsError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.learning import starts
from lmpc_dist.plant.dynamics import Dynamics
from lmpc_dist.plant.gain import rough_gain
from lmpc_dist.plant.model import settling_steps, time_constant
from lmpc_dist.problem.problem import Problem, minmax_settings
from lmpc_dist.problem.system import NO_STATES
from lmpc_dist.registry import MINMAX_KEYS
from lmpc_dist.text import number
from lmpc_dist.tube.baseline import doubling, seeding_plans
from lmpc_dist.tube.model import QuadraticModel, quadratic_model

_SHORTEST_HORIZON, _LONGEST_HORIZON = 5, 30
_MOST_SETTLE_STEPS = 300  # a very slow mode would hide the transient in every plot
# Time constants, in steps. Past the first, roll-outs from a region take many minutes, however
# little of it they cover. The second is the most that an offered period leaves a typical mode.
_SLOW, _BRISK = 100, 60
_QUICK_HORIZON = 300  # within which an offered period reaches the starts
_MOST_TRIED = 6


def require_support(problem: Problem) -> None:
    faults = [f"{key}: tube learning {MINMAX_KEYS[key][1]}." for key in minmax_settings(problem)]
    if (problem.reference or problem.task.duration) and problem.learning.settle_steps:
        faults.append(
            "learning.settle_steps: with a [reference] or a task.duration, roll-outs last for that "
            "duration wherever they get to. Leave it out, and give a longer task.duration."
        )
    if not problem.samples_margins and (cause := problem.cause_of_sampling):
        faults.append(
            f'learning.margins: {cause} leaves no worst case to allow for. Set it to "sampled", or '
            "leave it out."
        )
    if not problem.samples_margins and problem.disturbance.learn and problem.system.transfer:
        faults.append(
            f"disturbance.learn: {NO_STATES}, so no W can be learned. Leave learning.margins out, "
            "or give disturbance.set."
        )
    if faults:
        raise InputError(" ".join(faults))


def with_chosen_settings(problem: Problem, model: QuadraticModel) -> Problem:
    """The problem with a horizon and settling steps that suit its time constant, unless given.

    Unless a horizon fixes the basis, it gets a cap on the variables, which starts the search.
    """
    steps, is_timed = time_constant(model), problem.reference or problem.task.duration
    chosen = {
        "learning.horizon": min(max(math.ceil(steps), _SHORTEST_HORIZON), _LONGEST_HORIZON),
        "learning.settle_steps": 0 if is_timed else min(settling_steps(model), _MOST_SETTLE_STEPS),
    }
    if problem.needs_memory or not problem.gives("learning.horizon"):
        chosen["learning.max_variables"] = limits.VARIABLES
    return problem.replace({key: value for key, value in chosen.items() if not problem.gives(key)})


def require_few_steps(problem: Problem, model: QuadraticModel) -> None:
    """Refuses starts that are further from the goal set than seeding goes."""
    task, horizon = problem.task, problem.setting("learning.horizon")
    if problem.learning.max_variables is not None:  # then the search decides
        return
    if task.start is None and (task.region is None or time_constant(model) <= _SLOW):
        return
    if seeding_plans(model, _sought(problem, model), horizon) is None:
        key, kind = ("task.start", "start") if task.region is None else ("task.region", "corner")
        longest = max(each.horizon for each in doubling(model, horizon, limits.SEEDING_HORIZON))
        raise TooManyStepsError(
            f"{key}: the way from a {kind} to the goal set is above the limit of {longest} steps. "
            f"Leave learning.horizon out, or choose nearer {kind}s or a longer sampling time."
        )


def longer_period(problem: Problem) -> str:
    """A sentence that offers a longer sampling time which has been tried, or else ""."""
    if problem.system.transfer is not None and not problem.system.continuous:
        return ""  # it would take other polynomials, which only the user can give
    for factor in islice(_factors(problem), _MOST_TRIED):
        activity.working_on("looking for a longer sampling time")
        # No listener hears of the trial, whose model is not the problem's.
        with suppress(InputError, SolverError), activity.heard_by(activity.Listener()):
            if _runs(_slowed(problem, factor)):
                return _offer(problem, factor)
    return ""


def _offer(problem: Problem, factor: float) -> str:
    system = problem.system
    if system.continuous:
        note = ", and the same W for each step" if system.E is None and not system.transfer else ""
        return f"It runs with system.sampling_time = {_period(problem, factor)}{note}."
    period = "" if system.sampling_time is None else f", at a period of {_period(problem, factor)}"
    delays = ", with each delay rounded up to whole steps" if problem.has_delays else ""
    return f"It runs if discretised {factor:,.0f} times as coarsely{period}{delays}."


def _sought(problem: Problem, model: QuadraticModel) -> Array:
    """The fixed starts, or the region's corners."""
    if problem.task.start is not None:
        return starts.fixed_starts(problem.task, model)
    corners = [aim.corner for aim in starts.aims(problem, model) if aim.corner is not None]
    return np.reshape(corners, (-1, model.n))


def _factors(problem: Problem) -> Iterator[float]:
    """Ever larger factors on the period. They give round periods, or are round if it has none."""
    rates = 1 - np.abs(np.linalg.eigvals(rough_gain(problem)[1]))
    if problem.has_delays:  # each step of one is a pole at 0, which says nothing of the pace
        entries = (entry for row in problem.system.transfer or () for entry in row)
        poles = len(problem.system.A or []) + sum(
            len(entry.polynomials[1]) - 1 for entry in entries
        )
        rates = np.sort(rates)[: max(poles, 1)]
    least = max(1 / (_BRISK * float(np.median(rates))), 1.5)
    unit = problem.setting("system.sampling_time") if problem.system.continuous else 1
    for power in count(int(np.floor(np.log10(least * unit)))):
        factors = (digit * 10.0**power / unit for digit in (1, 2, 5))
        yield from (factor for factor in factors if factor >= least)


def _period(problem: Problem, factor: float) -> float:
    return float(number(factor * problem.setting("system.sampling_time")))


def _slowed(problem: Problem, factor: float) -> Problem:
    """The problem with u and w held for `factor` times as long."""
    if problem.system.continuous:
        return problem.replace({"system.sampling_time": _period(problem, factor)})
    plant = Dynamics.of(problem.system)
    n, d = plant.B.shape
    step = np.hstack([plant.A, plant.B, np.eye(n) if plant.E is None else plant.E])
    held = np.vstack([step, np.eye(step.shape[1])[n:]])
    with np.errstate(over="ignore", invalid="ignore"):  # which the problem then refuses
        A, B, E = np.split(np.linalg.matrix_power(held, round(factor))[:n], [n, n + d], axis=1)
    changes = {"system.A": A, "system.B": B, "system.E": E}
    # The period stays as it is written, so times shrink instead.
    period = problem.system.sampling_time or 1
    for key in filter(problem.setting, ("system.input_delay", "measurement.delay")):
        steps = np.array([*map(problem.system.exact_steps, problem.setting(key))])
        changes[key] = np.ceil(steps / round(factor)) * period
    return problem.replace(changes)


def _runs(problem: Problem) -> bool:
    """Whether the problem has a goal set, and plans of moderate length from its starts."""
    model = quadratic_model(problem)
    horizon = min(with_chosen_settings(problem, model).setting("learning.horizon"), _QUICK_HORIZON)
    sought = _sought(problem, model)
    plans = seeding_plans(model, sought, horizon, _QUICK_HORIZON)
    return plans is not None and (problem.task.start is None or len(plans) == len(sought))
