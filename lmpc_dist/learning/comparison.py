"""Several controllers on the same starts, disturbances and parameters, for equally many steps.

A roll-out's cost is the problem's own, summed over those steps. Costs are compared in pairs,
roll-out by roll-out, where both controllers kept the limits.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import stdtrit

from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.tables import Tables
from lmpc_dist.learning import risk
from lmpc_dist.learning.validation import TimeShares
from lmpc_dist.loop.loop import Loop
from lmpc_dist.loop.rollouts import Rollouts
from lmpc_dist.loop.simulator import Simulator
from lmpc_dist.loop.tally import Tally, Totals

LEARNED, FIRST, LONG = "learned", "first iteration", "long-horizon tube"
LQR, LQG = "saturated LQR", "saturated LQG"
_PILOT = 64  # roll-outs


def for_a_fixed_time(simulator: Simulator, key: int) -> Simulator:
    """The simulator with twice the steps that a few roll-outs need, as rivals may be slower.

    The steps to settle come on top. A duration that it has already stays.
    """
    if simulator.duration is not None:
        return simulator
    lengths = [len(batch.steps) - 1 for batch in simulator.batches(key, range(_PILOT))]
    arrival = max(max(lengths, default=0) - simulator.settle_steps, 1)
    steps = 2 * arrival + simulator.settle_steps
    return replace(simulator, duration=steps, max_steps=steps, planned_steps=steps, settle_steps=0)


@dataclass
class Record(Totals):
    """One controller's sums over the roll-outs of a comparison.

    The `pairs` are those that both it and the learned controller finished, and a difference is its
    cost less the learned one's.
    """

    seconds: float = 0.0
    pairs: int = 0
    learned_sum: float = 0.0
    difference_sum: float = 0.0
    squared_sum: float = 0.0
    tally: Tally = field(default_factory=Tally)
    shares: TimeShares = field(default_factory=TimeShares)

    def add_rollouts(self, batch: Rollouts, learned_costs: Array) -> None:
        differences = batch.costs - learned_costs
        paired = ~np.isnan(differences)
        self.seconds += batch.control_seconds
        self.pairs += int(paired.sum())
        self.learned_sum += float(learned_costs[paired].sum())
        self.difference_sum += float(differences[paired].sum())
        self.squared_sum += float((differences[paired] ** 2).sum())
        self.tally.add(Tally.of(batch))
        self.shares.add_rollouts(batch)

    def figures(self, cost_unit: float) -> dict[str, Any]:
        tally = self.tally
        broken = risk.clopper_pearson(tally.violations, tally.rollouts)
        mean = tally.cost_sum / tally.finished if tally.finished else math.nan
        return {
            "rollouts": tally.rollouts,
            "violations": tally.violations,
            **broken.columns("violation_probability"),
            **self.shares.figures(),
            **tally.clearance_figures(),
            "fallbacks": tally.fallbacks,
            "outside_W": tally.outside_W,
            "share_outside": tally.outside_W / max(tally.steps, 1),
            "solver_failures": tally.solver_failures,
            "cost_mean": cost_unit * mean,
            "pairs": self.pairs,
            **self._extra_cost().columns("extra_cost"),
            "step_seconds": self.seconds / tally.steps if tally.steps else math.nan,
        }

    def _extra_cost(self) -> risk.Estimate:
        """The mean difference with Student's interval, as shares of the learned mean."""
        if not self.learned_sum:
            return risk.Estimate(math.nan, math.nan, math.nan)
        mean, doubt = self.difference_sum / self.pairs, math.nan
        if self.pairs > 1:
            variance = max(self.squared_sum - self.pairs * mean**2, 0) / (self.pairs - 1)
            doubt = stdtrit(self.pairs - 1, 1 - risk.BETA / 2) * math.sqrt(variance / self.pairs)
        unit = self.learned_sum / self.pairs
        return risk.Estimate(mean / unit, (mean - doubt) / unit, (mean + doubt) / unit)


def compare_block(learned: Simulator, rivals: Mapping[str, Loop], key: int, block: range) -> Tables:
    """Each controller's `Record` of a block, by name. The simulator must have a fixed duration."""
    others = {
        name: replace(learned, controller=loop.controller, stand_in=loop, plans=None)
        for name, loop in rivals.items()
    }
    for simulator in (learned, *others.values()):
        # Building a controller and loading its kernels are no part of a step's time.
        replace(simulator, duration=2).run(key, np.array([block.start]))
    records = {name: Record() for name in (LEARNED, *rivals)}
    for batch in learned.batches(key, block):
        records[LEARNED].add_rollouts(batch, batch.costs)
        for name, simulator in others.items():
            records[name].add_rollouts(simulator.run(key, batch.numbers), batch.costs)
    return {name: record.to_table() for name, record in records.items()}
