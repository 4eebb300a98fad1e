"""Tube learning's roll-outs: where they run, and what learning and validation take from them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from lmpc_dist import limits
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.sets import Box
from lmpc_dist.geometry.tables import Tables
from lmpc_dist.learning.iteration import IterationSetup
from lmpc_dist.learning.method import Reduction, Workers
from lmpc_dist.learning.validation import count_transitions
from lmpc_dist.loop.distributions import uniform_on
from lmpc_dist.loop.disturbances import make_distribution
from lmpc_dist.loop.loop import Loop
from lmpc_dist.loop.random import Purpose, stream_key
from lmpc_dist.loop.rollouts import Rollouts, Step
from lmpc_dist.loop.set_point_changes import RandomChanges
from lmpc_dist.loop.tally import LearningTally
from lmpc_dist.loop.world import LinearWorld, World, make_world
from lmpc_dist.plant.cost import quadratic_form
from lmpc_dist.plant.model import AnyModel, settling_steps
from lmpc_dist.plant.reference import RANGE_KEY
from lmpc_dist.problem.problem import Problem
from lmpc_dist.text import rounded_down
from lmpc_dist.tube.controller import TubeController
from lmpc_dist.tube.library import TailLibrary
from lmpc_dist.tube.residuals import Residuals

_PILOT = 64  # roll-outs, which show the principal axes beforehand
_MOVES = 4  # of the longest kind, in a default duration
_FEWEST_CHANGES = 2  # of the set-point in a roll-out, on average


def tube_world(problem: Problem, own: Problem, library: TailLibrary) -> World:
    """The plant of a tube run. With no simulator, w is drawn from any W that logs have given.

    That is unless `problem`, a variant of the run's `own`, says something of the guessed set's w.
    """
    world, given = make_world(library.model, problem, list_corners=False), problem.disturbance
    if not isinstance(world, LinearWorld) or (W := library.W) is None:
        return world
    is_shaped = given.distribution == "custom" or given.mean is not None or given.std is not None
    if is_shaped or given.set != own.disturbance.set:
        return replace(world, may_leave_W=True)
    distribution = make_distribution(problem, Box(W.lower, W.upper), np.ones(len(W.axes)))
    learned = LinearWorld.drawing(
        library.model, distribution, library.model.scaling.padded(W.axes).T
    )
    return replace(learned, readout=world.readout)


def for_the_duration(
    setup: IterationSetup, problem: Problem, controller: TubeController
) -> IterationSetup:
    """The setup whose roll-outs last for any task.duration, while any set-points change.

    Set-points stay for about as long as the longest move takes, so many change in mid-move.
    """
    model, duration, changes = controller.model, problem.task.duration, None
    if model.set_points is not None:
        assert controller.choice is not None, "set-points need the search"
        stay: float = max(controller.choice.move_steps, settling_steps(model))
        if duration is None:
            duration = default_duration(problem, model, controller.choice.move_steps)
        stay = min(stay, problem.system.steps_in(duration) / _FEWEST_CHANGES)
        drawn = uniform_on(model.set_points.signals.range, RANGE_KEY, "Give it as a box.")
        changes = RandomChanges(drawn, max(stay, 1))
    if duration is None:
        return setup
    steps = max(problem.system.steps_in(duration), 1)
    return replace(setup, duration=duration).simulating(
        duration=steps, max_steps=steps, planned_steps=steps, settle_steps=0, changes=changes
    )


def default_duration(problem: Problem, model: AnyModel, move_steps: int) -> float:
    """The time of several moves between set-points, or else of one move and of settling."""
    settling = settling_steps(model)
    steps = _MOVES * max(move_steps, settling)
    if model.set_points is None:
        steps = move_steps + max(problem.learning.settle_steps or 0, settling)
    return rounded_down(min(steps, limits.STEPS / 2) * (problem.system.sampling_time or 1), 2)


def gather_residuals(
    setup: IterationSetup, known: Residuals, seed: int, workers: Workers
) -> tuple[LearningTally, Residuals]:
    """The learning roll-outs, and their residuals together with all earlier ones."""
    total = workers.compute(_with_expected_axes, setup, known, seed)
    units = setup.simulator.controller.model.scaling.state[: len(total.mean)]

    def merge(tables: Tables) -> None:
        nonlocal total
        total = total.merged(Residuals.from_tables(tables, units))

    tally = workers.roll_out(setup, Reduction(partial(_reduce, total.emptied(), units), merge))
    return tally, total


def _with_expected_axes(setup: IterationSetup, known: Residuals, seed: int) -> Residuals:
    count = min(max(_PILOT, len(setup.starts)), setup.rollouts)
    key = stream_key(seed, Purpose.LEARNING, setup.iteration)
    pilot = known.emptied().with_rollouts(setup.simulator.batches(key, range(count)))
    return known.expecting(pilot, setup.rollouts // count)


def _reduce(empty: Residuals, units: Array, batches: Iterable[Rollouts]) -> Tables:
    return empty.with_rollouts(batches).to_tables(units)


@dataclass(frozen=True)
class CorrectionDecreaseCheck:
    """Checks J(x+) + c_0' Psi c_0 <= J(x), for the optimal cost J of the corrections.

    It counts every step from a feasible state, those that settle in O too.
    """

    controller: TubeController

    def counts(self, batch: Rollouts) -> Array:
        model, price = self.controller.model, self.controller.basis.price
        counts, costs = np.zeros((3, len(batch.numbers))), self._costs(batch.steps[0])
        for step, following in pairwise(batch.steps):
            before, costs = costs[step.moving], self._costs(following)
            spent = quadratic_form(
                model.cost.Psi, step.inputs - step.states[step.moving] @ model.K.T
            )
            count_transitions(
                counts, following.members, before / price, costs / price, spent / price
            )
        return counts

    def _costs(self, step: Step) -> Array:
        """J at each state. Where the solver failed it counts as infinite."""
        costs, ending = np.empty(len(step.members)), ~step.moving
        costs[step.moving] = step.correction_costs
        if ending.any():
            costs[ending] = Loop(self.controller).solve(step.states[ending]).correction_costs
        return np.where(np.isnan(costs), np.inf, costs)
