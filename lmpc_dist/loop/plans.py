"""Plans that are followed to their end, with no further solve."""

from dataclasses import dataclass, replace

import numpy as np

from lmpc_dist import limits
from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array, Indices, add_product
from lmpc_dist.plant.model import AnyModel


@dataclass(frozen=True)
class Plans:
    """u_k = K x_k + c_k. From its own start, a plan keeps every limit under any disturbance."""

    gain: Array
    corrections: Array  # (plans, steps, d): what is left of each. Later corrections are 0
    followed: Indices  # (m,): the plan that each plant follows

    def take(self, plants: Indices | slice) -> "Plans":
        return replace(self, followed=self.followed[plants])

    def shifted(self) -> "Plans":
        """The same plans, one step later."""
        return replace(self, corrections=self.corrections[:, 1:])

    def inputs(self, states: Array) -> Array:
        has_ended = not self.corrections.shape[1]
        correction = np.zeros(len(self.gain)) if has_ended else self.corrections[self.followed, 0]
        return add_product(correction, self.gain, states)

    def stage_costs(self, model: AnyModel, start: Array, number: int) -> Array:
        """The cost of each step of one plan until it reaches the goal set, under W's centre."""
        plan, state = self.take(np.array([number])), start[None]
        states, inputs = np.empty((limits.STEPS, model.n)), np.empty((limits.STEPS, model.d))
        for step in range(limits.STEPS):
            if model.goal.reached(state)[0]:
                taken = states[:step]
                return model.cost.stage(taken, inputs[:step], model.cost.state(taken))
            states[step], inputs[step] = state[0], plan.inputs(state)[0]
            state = model.dynamics.advance(state, inputs[step : step + 1], model.W.centre)
            plan = plan.shifted()
        raise InputError(
            f"task.start: the start is safe, but the goal set is over {limits.STEPS:,} steps away, "
            "the most that a roll-out may take. Use a longer sampling time, or a faster gain."
        )
