"""The plant that roll-outs run on, which need not be the one that the controller believes in."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from lmpc_dist.geometry.arrays import Array, Indices, add_product
from lmpc_dist.model.disturbance import DisturbanceSet
from lmpc_dist.model.dynamics import Dynamics
from lmpc_dist.model.model import AnyModel
from lmpc_dist.problem.sections import Disturbance
from lmpc_dist.simulation.distributions import Distribution, make_distribution


class World(Protocol):
    def step(
        self, states: Array, inputs: Array, key: int, rollouts: Indices, time: int
    ) -> tuple[Array, Array]:
        """The next states, and the terms E w that moved them: a pure function of its arguments.

        Each array has a row for each of `rollouts`, and `key` names their random streams.
        """


@dataclass(frozen=True)
class LinearWorld:
    """x+ = A x + B u + E w in deviations from the target, with w drawn from a distribution."""

    dynamics: Dynamics
    distribution: Distribution
    E: Array | None = None  # from the distribution's units to the state's
    held: Array | float = 0  # the part of E w that the target's input makes up for

    @classmethod
    def of(cls, model: AnyModel, given: Disturbance, list_corners: bool) -> "LinearWorld":
        """The model's own dynamics, under any disturbance."""
        found = DisturbanceSet.of(given.set, model.dynamics, model.scaling, list_corners)
        distribution = make_distribution(given, found.source, found.units)
        return cls(model.dynamics, distribution, found.E, model.held_disturbance)

    def step(
        self, states: Array, inputs: Array, key: int, rollouts: Indices, time: int
    ) -> tuple[Array, Array]:
        disturbances = self.distribution.draw(key, rollouts, time)
        if self.E is not None:
            disturbances = add_product(np.zeros(len(self.E)), self.E, disturbances)
        acting = disturbances - self.held if np.any(self.held) else disturbances
        return self.dynamics.advance(states, inputs, acting), disturbances
