"""The checks and choices that come before a new run, whatever its method."""

from contextlib import suppress
from copy import copy
from dataclasses import replace

import numpy as np

from lmpc_dist import activity, limits, tolerances
from lmpc_dist.errors import InputError, MethodLimitError, SolverError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.learning.iteration import IterationSetup
from lmpc_dist.learning.method import Preparation
from lmpc_dist.learning.risk import score_bound
from lmpc_dist.learning.weights import has_slow_mode, prepare_with_fit_weights
from lmpc_dist.loop.distributions import ListedStarts
from lmpc_dist.loop.random import Purpose, stream_key
from lmpc_dist.loop.rollouts import Rollouts
from lmpc_dist.loop.world import during
from lmpc_dist.plant.constraints import NoRoomError
from lmpc_dist.plant.model import settling_steps
from lmpc_dist.problem.problem import MARGINS, Problem, way_to_tube
from lmpc_dist.registry import DEFAULT_METHOD, TUBE_KEYS
from lmpc_dist.text import percent

_SETTLE_STEPS = "learning.settle_steps"
_PILOT = 32  # roll-outs
_AMPLE = 0.65  # of a limit
_FORGOTTEN = 0.1  # a roll-out has met its twin at this share of their distance on arrival
# The pilot goes on for this many times the model's settling time, and for at least so many steps.
_PATIENCE, _FEWEST_STEPS = 3, 300


def prepare(problem: Problem) -> Preparation:
    """The method's first iteration, with weights that fit and time for a simulator to settle."""
    if problem.learning.method != DEFAULT_METHOD:
        _require_nothing_of_tube(problem)
    try:
        preparation = prepare_with_fit_weights(problem)
    except MethodLimitError as limit:
        raise InputError(f"{limit} Or use {way_to_tube(problem)}.") from None
    except NoRoomError as error:
        raise NoRoomError(f"{error} {_sampled_margins(problem)}".strip(), error.share) from None
    is_timed = problem.gives(_SETTLE_STEPS) or preparation.setup.simulator.duration is not None
    if problem.task.simulator is None or is_timed:
        return preparation
    method, setup = copy(preparation.method), preparation.setup
    steps = steps_until_settled(setup, problem.learning.seed)
    method.problem = method.problem.replace({_SETTLE_STEPS: steps})
    return replace(preparation, method=method, setup=setup.simulating(settle_steps=steps))


def _require_nothing_of_tube(problem: Problem) -> None:
    method, remedy = problem.learning.method, f"or use {way_to_tube(problem)}."
    if keys := [*filter(problem.setting, TUBE_KEYS)]:
        raise InputError(f"{keys[0]}: {method} learning does not take it. Leave it out, {remedy}")
    if problem.disturbance.set is None:
        raise InputError(
            f"disturbance.set: {method} learning needs a bounded w. Give one, {remedy}"
        )


def _sampled_margins(problem: Problem) -> str:
    """A sentence that offers sampled margins if they have been tried and fit, or else ""."""
    if problem.learning.method != DEFAULT_METHOD or problem.samples_margins:
        return ""
    if has_slow_mode(problem):  # its long roll-outs would hold up the refusal
        return ""
    activity.working_on("trying sampled margins")
    sampled = problem.replace({MARGINS: "sampled"})
    with suppress(InputError, SolverError), activity.heard_by(activity.Listener()):
        model = prepare_with_fit_weights(sampled).setup.simulator.controller.model
        assert model.sampled is not None, "the problem asks for them"
        risk = sampled.learning.risk or score_bound(0, sampled.learning.rollouts)
        # A trial of fewer roll-outs than the run's has smaller margins.
        if model.sampled.risk_bound <= risk or model.sampled_room <= _AMPLE:
            where = "" if problem.task.simulator is None else " on the linear model"
            return (
                f'Margins from roll-outs would fit{where}: learning.margins = "sampled" gives up '
                f"the certificate, for a risk of {percent(risk)} in a roll-out."
            )
    return ""


def steps_until_settled(setup: IterationSetup, seed: int) -> int:
    """The steps after the goal set that the user's simulator takes to forget where it came from.

    Its linear model cannot tell. So a few roll-outs are run far past the goal set, each beside a
    twin that meets the same disturbances but begins at the target, until all pairs have met and no
    more break a limit. The model's own settling time is the least, and the whole pilot the most.
    """
    model = setup.simulator.controller.model
    least = min(settling_steps(model), limits.STEPS)
    most = min(max(_PATIENCE * least, _FEWEST_STEPS), limits.STEPS)
    key, numbers = stream_key(seed, Purpose.LEARNING, setup.iteration), np.arange(_PILOT)
    simulator = replace(setup.simulator, settle_steps=most)
    with during("trial of the settling time", setup.iteration):
        pilot = simulator.run(key, numbers)
        steps = len(pilot.steps) - 1
        at_target = ListedStarts(model.rest[None])
        twins = replace(
            simulator, starts=at_target, plans=None, duration=steps, max_steps=steps
        ).run(key, numbers)
    assert pilot.arrivals is not None, "the roll-outs settle"
    paths = _paths(pilot, steps)
    distances, needed = np.abs(paths - _paths(twins, steps)).max(axis=2), least
    for member in np.flatnonzero(np.isfinite(pilot.arrivals)):
        arrival = int(pilot.arrivals[member])
        distance = distances[arrival : pilot.lengths[member] + 1, member]
        # Where a twin has broken a limit the distance is NaN, which counts as apart.
        apart = ~(distance <= _FORGOTTEN * distance[0] + tolerances.VIOLATION)
        apart[-1] |= np.isnan(pilot.costs[member])
        needed = max(needed, int(np.flatnonzero(apart).max(initial=0)))
    return needed


def _paths(batch: Rollouts, steps: int) -> Array:
    """The states, with NaN after a roll-out's end, shape (steps + 1, roll-outs, n)."""
    paths = np.full((steps + 1, *batch.steps[0].states.shape), np.nan)
    for time, step in enumerate(batch.steps):
        paths[time, step.members] = step.states
    return paths
