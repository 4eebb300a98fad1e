"""The two parallel phases of an iteration: learning roll-outs and validation."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from lmpc_dist.learning.method import Reduction
from lmpc_dist.learning.setup import IterationSetup
from lmpc_dist.learning.validation import BellmanCheck, Validation
from lmpc_dist.problem.sections import Learning
from lmpc_dist.runtime.executor import Executor, P, Result
from lmpc_dist.runtime.jobs import LearningJob, ValidationJob, blocks, discard
from lmpc_dist.runtime.observer import Observer
from lmpc_dist.simulation.random import Purpose, stream_key
from lmpc_dist.simulation.start_tally import StartTally
from lmpc_dist.simulation.tables import trajectory_table
from lmpc_dist.simulation.tally import LearningTally, Tally

_DEFAULT_KEPT_STEPS = 500_000  # of an iteration, if learning.keep is left out
_KEPT_STEPS_IN_A_BLOCK = 1_000_000


@dataclass(frozen=True)
class MonteCarlo:
    """The `Workers` that a method is given. Blocks are merged in order, as they arrive."""

    learning: Learning
    executor: Executor
    observer: Observer
    store: Callable[[pa.Table], None] = lambda trajectories: None

    def roll_out(self, setup: IterationSetup, reduction: Reduction | None = None) -> LearningTally:
        """The first `learning.keep` roll-outs and the costliest are stored."""
        count, simulator = setup.rollouts, setup.simulator
        total = LearningTally(by_start=StartTally.empty(simulator.starts.count))
        self.observer.began(f"Iteration {setup.iteration}: roll-outs", count)
        key = stream_key(self.learning.seed, Purpose.LEARNING, setup.iteration)
        kept = count if self.learning.keep == "all" else min(self.learning.keep, count)
        if setup.default_keep:
            kept = self.compute(simulator.fitting, kept, _DEFAULT_KEPT_STEPS)
        most_kept = self.compute(simulator.fitting, kept, _KEPT_STEPS_IN_A_BLOCK)
        job = LearningJob(simulator, key, kept, reduction.reduce if reduction else discard)
        for block in self.executor.map(
            job, blocks(count, setup.block_size(count), kept, most_kept)
        ):
            tally = Tally.from_table(block.tally)
            total.add(tally)
            total.by_start.add_table(block.by_start)
            if reduction is not None:
                reduction.merge(block.reduced)
            if block.trajectories is not None:
                self.store(block.trajectories)
            self.observer.advanced(tally.rollouts)
        if total.costliest >= kept:
            costliest = self.compute(simulator.run, key, np.array([total.costliest]))
            self.store(trajectory_table(costliest, simulator.controller.model.scaling, 1))
        self.observer.began(f"Iteration {setup.iteration}: learning")
        return total

    def validate(
        self, setup: IterationSetup, check: BellmanCheck, purpose: Purpose = Purpose.VALIDATION
    ) -> Validation:
        count, validation = setup.validation, Validation()
        if setup.simulator.screen is not None:
            validation.drawn = count
        self.observer.began(f"Iteration {setup.iteration}: validation", count)
        key = stream_key(self.learning.seed, purpose, setup.iteration)
        job = ValidationJob(setup.simulator, key, check)
        size = setup.block_size(count)
        results = self.executor.map(job, blocks(count, size))
        for tables, block in zip(results, blocks(count, size), strict=True):
            validation.add_tables(tables)
            self.observer.advanced(len(block))
        return validation

    def compute(self, step: Callable[P, Result], *args: P.args, **kwargs: P.kwargs) -> Result:
        return self.executor.compute(step, *args, **kwargs)
