"""The parallel phases: an iteration's learning roll-outs, validation, and a comparison."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from lmpc_dist import limits
from lmpc_dist.activity import Listener
from lmpc_dist.geometry.tables import Tables
from lmpc_dist.learning import comparison
from lmpc_dist.learning.blocks import blocks
from lmpc_dist.learning.iteration import IterationSetup
from lmpc_dist.learning.method import Reduction
from lmpc_dist.learning.validation import BellmanCheck, Validation
from lmpc_dist.loop.loop import Loop
from lmpc_dist.loop.random import Purpose, stream_key
from lmpc_dist.loop.rollouts import Rollouts, trajectory_table
from lmpc_dist.loop.simulator import Simulator
from lmpc_dist.loop.tally import LearningTally, StartTally, Tally
from lmpc_dist.loop.windows import Gauge
from lmpc_dist.problem.sections import Learning
from lmpc_dist.runtime.executor import Executor, P, Result

_DEFAULT_KEPT_STEPS = 500_000  # of an iteration, if learning.keep is left out
_KEPT_STEPS_IN_A_BLOCK = 1_000_000


@dataclass(frozen=True)
class MonteCarlo:
    """The `Workers` that a method is given. Blocks are merged in order, as they arrive."""

    learning: Learning
    executor: Executor
    listener: Listener
    store: Callable[[pa.Table], None] = lambda trajectories: None
    purpose: Purpose = Purpose.VALIDATION  # of what `validate` simulates

    def roll_out(
        self,
        setup: IterationSetup,
        reduction: Reduction | None = None,
        done: LearningTally | None = None,
    ) -> LearningTally:
        """Simulate the learning roll-outs. The first `learning.keep` and the costliest are kept."""
        count, simulator = setup.rollouts, setup.simulator
        total = done or LearningTally(by_start=StartTally.empty(simulator.starts.count))
        first, keep = total.rollouts, self.learning.keep
        key = stream_key(self.learning.seed, Purpose.LEARNING, setup.iteration)
        self.listener.began(setup.phase("roll-outs"), count - first)
        kept = min(limits.KEPT_ROLLOUTS if keep == "all" else keep, count)
        if setup.default_keep:
            kept = self.compute(simulator.fitting, kept, _DEFAULT_KEPT_STEPS)
        most_kept = self.compute(simulator.fitting, kept, _KEPT_STEPS_IN_A_BLOCK)
        job = LearningJob(simulator, key, kept, reduction.reduce if reduction else discard)
        wanted = blocks(count, setup.block_size(count), kept, most_kept, first)
        for block in self.executor.map(job, wanted):
            before = total.rollouts
            total.add_table(block.tally)
            if reduction is not None:
                reduction.merge(block.reduced)
            if block.trajectories is not None:
                self.store(block.trajectories)
            self.listener.advanced(total.rollouts - before)
        if total.costliest >= max(kept, first):
            costliest = self.compute(simulator.run, key, np.array([total.costliest]))
            self.store(trajectory_table(costliest, simulator.controller.model, 1))
        self.listener.began(setup.phase("learning"))
        return total

    def validate(self, setup: IterationSetup, check: BellmanCheck) -> Validation:
        validation = Validation(drawn=0 if setup.simulator.screen is None else setup.validation)
        key = stream_key(self.learning.seed, self.purpose, setup.iteration)
        job = partial(_validate_block, setup.simulator, key, check)
        for table in self.spread(setup.phase("validation"), job, setup.blocks(setup.validation)):
            validation.add_table(table)
        return validation

    def compare(
        self, setup: IterationSetup, simulator: Simulator, rivals: Mapping[str, Loop]
    ) -> dict[str, comparison.Record]:
        key = stream_key(self.learning.seed, Purpose.COMPARISON, setup.iteration)
        records = {name: comparison.Record() for name in (comparison.LEARNED, *rivals)}
        job = partial(comparison.compare_block, simulator, rivals, key)
        for tables in self.spread(setup.phase("comparison"), job, setup.blocks(setup.validation)):
            for name, table in tables.items():
                records[name].add_table(table)
        return records

    def compute(self, step: Callable[P, Result], *args: P.args, **kwargs: P.kwargs) -> Result:
        return self.executor.compute(step, *args, **kwargs)

    def spread(
        self, phase: str, job: Callable[[range], Result], blocks: Sequence[range]
    ) -> Iterator[Result]:
        self.listener.began(phase, sum(map(len, blocks)))
        for result, block in zip(self.executor.map(job, blocks), blocks, strict=True):
            yield result
            self.listener.advanced(len(block))


class LearningBlock(NamedTuple):
    """A worker's result for one block of learning roll-outs."""

    tally: pa.Table
    reduced: Tables  # by the method's own reduction
    trajectories: pa.Table | None  # of those of its roll-outs that are kept


def discard(batches: Iterable[Rollouts]) -> Tables:
    """The reduction of a method that learns nothing from roll-outs."""
    for batch in batches:
        del batch  # or it would stay in memory beside the next
    return {}


@dataclass(frozen=True)
class LearningJob:
    simulator: Simulator
    key: int
    kept: int
    reduce: Callable[[Iterable[Rollouts]], Tables]

    def __call__(self, block: range) -> LearningBlock:
        tally = LearningTally(by_start=StartTally.empty(self.simulator.starts.count))
        kept, model = [], self.simulator.controller.model

        def tallied_batches() -> Iterator[Rollouts]:
            for batch in self.simulator.batches(self.key, block):
                tally.add(Tally.of(batch))
                tally.by_start.add_rollouts(batch)
                wanted = self.kept - batch.numbers[0]
                if wanted > 0:
                    kept.append(trajectory_table(batch, model, wanted))
                yield batch
                del batch

        reduced = self.reduce(tallied_batches())
        return LearningBlock(tally.to_table(), reduced, pa.concat_tables(kept) if kept else None)


def _validate_block(simulator: Simulator, key: int, check: BellmanCheck, block: range) -> pa.Table:
    validation, gauge = Validation(), Gauge.of(simulator.controller.model)
    for batch in simulator.batches(key, block):
        validation.add_rollouts(batch, check, gauge)
    return validation.to_table()
