"""Where tube learning's roll-outs run, and how their residuals are gathered."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.sets import Box
from lmpc_dist.geometry.tables import Tables
from lmpc_dist.learning.iteration import IterationSetup
from lmpc_dist.learning.method import Reduction, Workers
from lmpc_dist.loop.distributions import make_distribution
from lmpc_dist.loop.random import Purpose, stream_key
from lmpc_dist.loop.rollouts import Rollouts
from lmpc_dist.loop.tally import LearningTally
from lmpc_dist.loop.user_world import make_world
from lmpc_dist.loop.world import LinearWorld, World
from lmpc_dist.problem.problem import Problem
from lmpc_dist.tube.learned_set import LearnedSet
from lmpc_dist.tube.library import TailLibrary
from lmpc_dist.tube.residuals import Residuals

_PILOT = 64  # roll-outs, which show the principal axes beforehand


def tube_world(problem: Problem, own: Problem, library: TailLibrary) -> World:
    """With no simulator, w is drawn from any W that logs have given.

    That is unless `problem`, a variant of the run's `own`, says something of the guessed set's w.
    """
    world, given = make_world(library.model, problem, list_corners=False), problem.disturbance
    if not isinstance(world, LinearWorld) or library.learned is None or library.learned.W is None:
        return world
    is_shaped = given.distribution == "custom" or given.mean is not None or given.std is not None
    if is_shaped or given.set != own.disturbance.set:
        return replace(world, may_leave_W=True)
    W = library.learned.W
    distribution = make_distribution(given, Box(W.lower, W.upper), np.ones(len(W.axes)))
    return LinearWorld.drawing(library.model, distribution, library.model.scaling.padded(W.axes).T)


def gather_residuals(
    setup: IterationSetup, learned: LearnedSet, seed: int, workers: Workers
) -> tuple[LearningTally, Residuals]:
    """The learning roll-outs, and their residuals together with all earlier ones."""
    total = workers.compute(_with_expected_axes, setup, learned, seed)
    units = setup.simulator.controller.model.scaling.state[: len(total.mean)]

    def merge(tables: Tables) -> None:
        nonlocal total
        total = total.merged(Residuals.from_tables(tables, units))

    tally = workers.roll_out(setup, Reduction(partial(_reduce, total.emptied(), units), merge))
    return tally, total


def _with_expected_axes(setup: IterationSetup, learned: LearnedSet, seed: int) -> Residuals:
    count = min(max(_PILOT, len(setup.starts)), setup.rollouts)
    key = stream_key(seed, Purpose.LEARNING, setup.iteration)
    pilot = learned.residuals.emptied().with_rollouts(setup.simulator.batches(key, range(count)))
    return learned.expecting(pilot, setup.rollouts // count)


def _reduce(empty: Residuals, units: Array, batches: Iterable[Rollouts]) -> Tables:
    return empty.with_rollouts(batches).to_tables(units)
