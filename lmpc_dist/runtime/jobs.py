"""What a worker does with a block of roll-outs, and how roll-outs are cut into blocks."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import pyarrow as pa

from lmpc_dist.learning.reduce import ReducedBlock, Sample
from lmpc_dist.learning.study import Plan
from lmpc_dist.learning.validate import Judge, Validation
from lmpc_dist.simulation.rollouts import Simulator
from lmpc_dist.simulation.tables import trajectory_table

_MOST_KEPT = 2**16  # roll-outs that one block returns in full
_WORTH_A_PILOT = 20_000  # roll-outs in a block


def blocks(plan: Plan, count: int, kept: int = 0) -> Iterator[range]:
    """Never depends on the workers: sums are rounded block by block, and results must not move.

    Both the size and the number of blocks grow as the square root of the count, so a larger study
    feeds more workers while each block costs the coordinator a smaller share of its time.
    """
    size = math.sqrt(count)
    if plan.design.solver == "explicit" or plan.simulator.policy.plant.nominal:
        size *= 64
    elif plan.design.solver == "reference":
        size /= 16
    even, begin = math.ceil(count / math.ceil(count / size)), 0
    while begin < count:
        end = min(begin + (min(even, _MOST_KEPT) if kept - begin > _MOST_KEPT else even), count)
        yield range(begin, end)
        begin = end


def pilot_size(plan: Plan) -> int:
    """A third of a block, once there are enough blocks to repay it."""
    first = next(blocks(plan, plan.rollouts))
    return (
        len(first) // 3 if plan.design.solver == "explicit" and len(first) > _WORTH_A_PILOT else 0
    )


@dataclass(frozen=True)
class LearningJob:
    simulator: Simulator
    key: int
    kept: int
    pilot_size: int = 0

    @cached_property
    def _pilot(self) -> Sample:
        """The first roll-outs, which each worker repeats once to spare every block their hulls."""
        sample = Sample()
        for batch in self.simulator.batches(self.key, range(self.pilot_size)):
            sample.add_rollouts(batch)
        return sample

    def __call__(self, block: range) -> tuple[ReducedBlock, pa.Table | None]:
        """The reduced block, and the trajectories of those of its roll-outs that are kept."""
        sample, tables = Sample(pilot=self._pilot), []
        for batch in self.simulator.batches(self.key, block):
            sample.add_rollouts(batch)
            if (wanted := self.kept - batch.numbers[0]) > 0:
                tables.append(trajectory_table(batch, self.simulator.policy.plant.scaling, wanted))
        return sample.to_block(), pa.concat_tables(tables) if tables else None


@dataclass(frozen=True)
class ValidationJob:
    simulator: Simulator
    key: int
    judge: Judge

    def __call__(self, block: range) -> pa.Table:
        validation = Validation()
        for batch in self.simulator.batches(self.key, block):
            validation.add_rollouts(batch, self.judge)
        return validation.to_table()
