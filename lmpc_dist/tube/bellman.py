"""Validation of the tube controller: does a step stay feasible, and does its cost fall enough?"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from lmpc_dist.geometry.arrays import Array
from lmpc_dist.learning.validation import count_transitions
from lmpc_dist.loop.loop import Loop
from lmpc_dist.loop.rollouts import Rollouts, Step
from lmpc_dist.plant.cost import quadratic_form
from lmpc_dist.tube.controller import TubeController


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
