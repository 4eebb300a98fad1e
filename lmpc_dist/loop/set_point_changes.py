"""The set-points of roll-outs. They are a pure function of the key, the roll-out and the step."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from lmpc_dist.geometry.arrays import Array, Indices
from lmpc_dist.loop.distributions import Distribution
from lmpc_dist.loop.random import CHANGES, SET_POINTS, uniforms


@dataclass(frozen=True)
class RandomChanges:
    """A set-point is drawn at step 0, and anew with the same chance at every later step."""

    distribution: Distribution
    mean_steps: float  # between changes

    def at(self, key: int, rollouts: Indices, time: int) -> tuple[Indices, Array]:
        """The positions among `rollouts` whose set-point changes, and their new ones."""
        chance = 1 / self.mean_steps if time else 1
        changing = np.flatnonzero(uniforms(key ^ CHANGES, rollouts, time, 1)[:, 0] < chance)
        return changing, self.distribution.draw(key ^ SET_POINTS, rollouts[changing], time)


@dataclass(frozen=True)
class ScheduledChanges:
    """The same set-points for every roll-out. Until the first, it is the target's."""

    steps: Indices
    set_points: Array  # a row for each of those

    def at(self, key: int, rollouts: Indices, time: int) -> tuple[Indices, Array]:
        """As for `RandomChanges`. Of several set-points for one step, the last counts."""
        now = self.set_points[self.steps == time][-1:]
        return np.arange(len(now) * len(rollouts)), now.repeat(len(rollouts), axis=0)


SetPointChanges: TypeAlias = RandomChanges | ScheduledChanges
