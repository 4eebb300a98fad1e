"""The plant that roll-outs run on, which need not be the one that the controller believes in."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from lmpc_dist.geometry.arrays import Array, Indices, add_product
from lmpc_dist.loop.distributions import Distribution, make_distribution
from lmpc_dist.plant.disturbance import DisturbanceSet
from lmpc_dist.plant.dynamics import Dynamics
from lmpc_dist.plant.model import AnyModel
from lmpc_dist.problem.sections import Disturbance


class World(Protocol):
    @property
    def distribution(self) -> Distribution:
        """Of w."""

    @property
    def may_leave_W(self) -> bool:
        """Whether the simulator is to count the steps that the controller's W does not explain."""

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
    held: Array | None = None  # the part of E w that the target's input makes up for
    may_leave_W: bool = False

    @classmethod
    def of(cls, model: AnyModel, given: Disturbance, list_corners: bool) -> "LinearWorld":
        """The model's own dynamics, under any disturbance."""
        found = DisturbanceSet.of(given.set, model.dynamics, model.scaling, list_corners)
        distribution = make_distribution(given, found.source, found.units)
        return cls.drawing(model, distribution, found.E)

    @classmethod
    def drawing(cls, model: AnyModel, distribution: Distribution, E: Array | None) -> "LinearWorld":
        held = model.held_disturbance
        return cls(model.dynamics, distribution, E, held if held.any() else None)

    def step(
        self, states: Array, inputs: Array, key: int, rollouts: Indices, time: int
    ) -> tuple[Array, Array]:
        disturbances = self.distribution.draw(key, rollouts, time)
        if self.E is not None:
            disturbances = add_product(np.zeros(len(self.E)), self.E, disturbances)
        acting = disturbances if self.held is None else disturbances - self.held
        return self.dynamics.advance(states, inputs, acting), disturbances
