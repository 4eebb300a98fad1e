"""Where roll-outs begin. Roll-out i's start depends only on (key, i)."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from lmpc_dist.geometry.arrays import Array, Indices, take
from lmpc_dist.loop.distributions import Distribution
from lmpc_dist.loop.random import start_key, uniforms


class Starts(Protocol):
    @property
    def count(self) -> int:
        """How many groups the roll-outs fall into: one for each start that is listed."""

    def draw(self, key: int, rollouts: Indices) -> tuple[Array, Indices]:
        """Each roll-out's first state, and the number of its group."""


@dataclass(frozen=True)
class ListedStarts:
    """Roll-outs take these in turn, which shares them evenly.

    Picked `at_random` instead, roll-outs are independent and alike, as confidence intervals need.
    """

    points: Array  # (count, n)
    at_random: bool = False

    @property
    def count(self) -> int:
        return len(self.points)

    def draw(self, key: int, rollouts: Indices) -> tuple[Array, Indices]:
        if self.count == 1:
            states = np.full((self.points.shape[1], len(rollouts)), self.points.T).T
            return states, np.zeros(len(rollouts), dtype=np.intp)
        if self.at_random:
            chosen = (uniforms(start_key(key), rollouts, 0, 1)[:, 0] * self.count).astype(np.intp)
        else:
            chosen = rollouts % self.count
        return take(self.points, chosen), chosen


@dataclass(frozen=True)
class DrawnStarts:
    distribution: Distribution  # of the user's states
    size: int  # of the model's state. Any last input in it is the target's, which is 0

    @property
    def count(self) -> int:
        return 1

    def draw(self, key: int, rollouts: Indices) -> tuple[Array, Indices]:
        drawn = self.distribution.draw(start_key(key), rollouts, 0)
        states = np.zeros((len(rollouts), self.size), order="F")
        states[:, : drawn.shape[1]] = drawn
        return states, np.zeros(len(rollouts), dtype=np.intp)
