"""What an iteration will simulate."""

import math
from dataclasses import dataclass, replace

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.learning.risk import trials_to_show
from lmpc_dist.simulation.simulator import Simulator
from lmpc_dist.simulation.starts import DrawnStarts, ListedStarts


@dataclass(frozen=True, kw_only=True)
class IterationSetup:
    iteration: int
    solver: str  # as the summary names it
    horizon: int
    simulator: Simulator
    starts: Array  # (k, n): those of the learning roll-outs
    plan_costs: Array  # (k,): of the controller's optimal plan from each
    frontier: tuple[Array, ...] = ()  # a state just beyond each start that is to move outwards
    has_bound: bool = True  # false if those are of other plans than `cost_bound` usually means
    region: DrawnStarts | None = None  # where validation starts instead
    rollouts: int
    validation: int
    risk: float | None = None  # that the counts are to show
    default_keep: bool  # whether learning.keep was left out, so that long roll-outs may lower it
    crawling: bool = False  # exploration moves so slowly that another method should be used
    out_of_range: bool = False  # a start stops at a limit of this package, not of the problem
    block_factor: float  # larger where a roll-out is cheap beside sending a task

    @property
    def start(self) -> Array:
        """The costliest, or the first of several that differ only by the solver's tolerance."""
        costs = np.where(np.isnan(self.plan_costs), np.inf, self.plan_costs)
        return np.asarray(self.starts[(costs >= costs.max() * (1 - tolerances.TIED_COST)).argmax()])

    @property
    def cost_bounds(self) -> Array:
        return self.plan_costs if self.has_bound else np.full(len(self.starts), np.nan)

    @property
    def cost_bound(self) -> float:
        return float(self.cost_bounds.max())

    def showing(self, risk: float | None) -> "IterationSetup":
        """With enough validation for a risk target. An iteration that only seeds has none."""
        if risk is None or self.iteration == 0:
            return self
        return replace(self, risk=risk, validation=max(self.validation, trials_to_show(risk)))

    def validating(self) -> "IterationSetup":
        """With each roll-out's start picked at random: from the region, or else from the list."""
        simulator = self.simulator
        if self.region is None:
            simulator = replace(simulator, starts=ListedStarts(self.starts, at_random=True))
        else:
            simulator = replace(simulator, starts=self.region, screen=simulator.controller)
        return replace(self, simulator=simulator)

    def block_size(self, count: int) -> int:
        """How many of `count` roll-outs one task simulates.

        It never depends on the workers: sums are rounded block by block, and results must not
        move. Both the size and the number of blocks grow as the square root of the count, so a
        larger study feeds more workers while each block costs the coordinator a smaller share.
        """
        blocks = math.ceil(count / (math.sqrt(count) * self.block_factor))
        return math.ceil(count / blocks)
