"""How many roll-outs bring the hull bound down to a risk target.

The bound depends on how many roll-outs support a hull, which is known only afterwards. To stop when
it looks good would bias it. So the counts at which it may be looked at are fixed beforehand, and
they share its chance of being wrong. It then holds at all of them at once, wherever a run stops.
"""

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from lmpc_dist import limits
from lmpc_dist.geometry.arrays import Indices
from lmpc_dist.learning.risk import clopper_pearson, hull_risk_bound
from lmpc_dist.simulation.tally import LearningTally

_GROWTH = 1.25  # from one count to the next
# Roll-outs that fail at this share of the target leave too little of it for the hulls.
_HOPELESS = 0.5


@dataclass(frozen=True, kw_only=True)
class HullTarget:
    risk: float
    fewest: int
    starts: int
    continuous: bool  # as in `hull_risk_bound`

    @cached_property
    def counts(self) -> list[int]:
        counts = [self.fewest]
        while (following := math.ceil(_GROWTH * counts[-1])) <= limits.ROLLOUTS:
            counts.append(following)
        return counts

    @property
    def claims(self) -> int:
        """How many bounds must hold together."""
        return self.starts * len(self.counts)

    def more(self, supports: Indices, tally: LearningTally) -> int | None:
        """The count to go on to. None if the target is met, or if no count is likely to meet it."""
        support, each = int(supports.max()), tally.rollouts // self.starts
        failures = clopper_pearson(tally.by_start.failed.max(), each + 1)
        if failures.low > _HOPELESS * self.risk:
            return None
        count = self._first(tally.rollouts, lambda count: support)
        return None if count == tally.rollouts else count

    def likely_count(self, rollouts: int, support: int) -> int:
        """Where a run will stop, if the support that a few roll-outs had grows as log R."""
        rate = support / self.starts / math.log(max(rollouts / self.starts, 2))
        found = self._first(0, lambda count: math.ceil(rate * math.log(count / self.starts)))
        return found or self.fewest

    def _first(self, least: int, support_at: Callable[[int], int]) -> int | None:
        for count in self.counts[bisect_left(self.counts, least) :]:
            each = count // self.starts
            if hull_risk_bound(support_at(count), each, self.continuous, self.claims) <= self.risk:
                return count
        return None
