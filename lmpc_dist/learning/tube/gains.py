"""Whether further iterations would gain anything: in reach, in cost or in coverage."""

import numpy as np

from lmpc_dist import limits
from lmpc_dist.control.tube.controller import TubeController
from lmpc_dist.control.tube.program import entries
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.learning import starts
from lmpc_dist.learning.setup import IterationSetup
from lmpc_dist.learning.tube.seeding import within_hope
from lmpc_dist.problem.problem import Problem

_COST_GAIN = 5e-4  # the least share of a start's cost that counts
_ITERATIONS_AHEAD, _MOST_STEPS_AHEAD = 3, 90


def would_gain(problem: Problem, setup: IterationSetup, own: TubeController, tails: Array) -> bool:
    """Whether a controller with these tails does better than the iteration's `own`.

    Small gains may add up, so it is also tried with the free steps of several more iterations.
    """
    ahead = min(_ITERATIONS_AHEAD * own.horizon, _MOST_STEPS_AHEAD)
    for horizon in (own.horizon, own.horizon + ahead):
        if entries(own.model, horizon, tails) > limits.QP_ENTRIES:
            return True  # nothing shows that it does not
        later = TubeController(own.model, horizon, tails)
        if any(later.plan(state) is not None for state in setup.frontier):
            return True
        costs = [later.plan_cost(start) for start in setup.starts]
        if not np.allclose(costs, setup.plan_costs, rtol=_COST_GAIN, atol=0):
            return True
    missed = within_hope(own, starts.uncovered(problem, own))
    return any(later.plan(state) is not None for state in missed)
