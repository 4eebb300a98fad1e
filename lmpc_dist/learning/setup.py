"""What an iteration will simulate."""

import math
from dataclasses import dataclass

from lmpc_dist.simulation.simulator import Simulator


@dataclass(frozen=True, kw_only=True)
class IterationSetup:
    iteration: int
    solver: str  # as the summary names it
    horizon: int
    simulator: Simulator
    cost_bound: float  # of the controller's optimal plan from the start
    rollouts: int
    validation: int
    default_keep: bool  # whether learning.keep was left out, so that long roll-outs may lower it
    crawling: bool = False  # exploration moves so slowly that another method should be used
    out_of_range: bool = False  # the start stops at a limit of this package, not of the problem
    block_factor: float  # larger where a roll-out is cheap beside sending a task

    def block_size(self, count: int) -> int:
        """How many of `count` roll-outs one task simulates.

        It never depends on the workers: sums are rounded block by block, and results must not
        move. Both the size and the number of blocks grow as the square root of the count, so a
        larger study feeds more workers while each block costs the coordinator a smaller share.
        """
        blocks = math.ceil(count / (math.sqrt(count) * self.block_factor))
        return math.ceil(count / blocks)
