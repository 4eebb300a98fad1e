"""Saturated LQR, as a controller to compare a learned one with."""

from dataclasses import dataclass, replace

import numpy as np

from lmpc_dist.control.controller import Decision
from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array, add_product
from lmpc_dist.model.gain import lqr_gain
from lmpc_dist.model.model import AnyModel


@dataclass(frozen=True)
class SaturatedGain:
    """u = K x, cut off at the input and rate limits. It ignores all other limits."""

    model: AnyModel

    @classmethod
    def lqr(cls, model: AnyModel) -> "SaturatedGain":
        """Of the problem's own cost. If that has no LQR gain, it is the gain of [goal]."""
        try:
            weights = model.cost.quadratic_weights
            K = lqr_gain(model.dynamics, weights, model.constraints.free, "cost")
        except InputError:
            K = model.K
        # No state costs this little, so the simulator never takes over with its own u = K x.
        return cls(replace(model, goal=replace(model.goal, gain=K, highest_cost=-np.inf)))

    def inputs(self, states: Array) -> Array:
        wanted = add_product(np.zeros(self.model.d), self.model.K, states)
        return self.model.constraints.saturated(states, wanted)

    def values(self, states: Array) -> Array:
        """It solves no problem, so it knows no cost."""
        return np.full(len(states), np.nan)

    def decide(self, states: Array) -> Decision:
        return Decision(inputs=self.inputs(states))
