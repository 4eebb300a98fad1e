"""Sampled learning, the paper's method: Q from the hulls and hyperplanes of roll-outs."""

import math
from bisect import bisect_left
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lmpc_dist import dimensions, limits
from lmpc_dist.errors import InfeasibleError, MethodLimitError
from lmpc_dist.geometry.arrays import Indices
from lmpc_dist.geometry.convex_function import ConvexFunction
from lmpc_dist.learning.iteration import IterationResult, IterationSetup
from lmpc_dist.learning.method import (
    Preparation,
    RecordedIteration,
    Reduction,
    ValueUpdate,
    Wording,
    Workers,
)
from lmpc_dist.learning.risk import clopper_pearson, hull_risk_bound
from lmpc_dist.learning.starts import shown
from lmpc_dist.loop.random import Purpose, stream_key
from lmpc_dist.loop.rollouts import trajectory_table
from lmpc_dist.loop.tally import LearningTally, StartTally, Tally
from lmpc_dist.minmax.fit import FittedSteps, fit_steps
from lmpc_dist.minmax.logs import as_rollouts
from lmpc_dist.minmax.method import MinMaxLearning
from lmpc_dist.minmax.samples import BlockReducer, Samples
from lmpc_dist.minmax.value_function import learned_tables, next_value_function
from lmpc_dist.plant.logs.recorded_log import RecordedLog
from lmpc_dist.problem.problem import Problem

_GROWTH = 1.25  # from one count to the next
# Roll-outs that fail at this share of the target leave too little of it for the hulls.
_HOPELESS = 0.5
_WORTH_A_PILOT = 20_000  # roll-outs in a block. For fewer, a pilot costs more than it saves


@dataclass(frozen=True)
class HullTarget:
    """How many roll-outs bring the hull bound down to a risk target.

    The bound depends on how many roll-outs support a hull, which is known only afterwards. To stop
    when it looks good would bias it. So the `counts` at which it may be looked at are fixed
    beforehand, and share its chance of being wrong. It then holds wherever a run stops.
    """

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
        for count in self.counts[bisect_left(self.counts, tally.rollouts) :]:
            each = count // self.starts
            if hull_risk_bound(support, each, self.continuous, self.claims) <= self.risk:
                return None if count == tally.rollouts else count
        return None


class SampledLearning(MinMaxLearning):
    wording = Wording(no_guarantee="a sampled safe set need not be invariant")

    @classmethod
    def prepare(cls, problem: Problem) -> Preparation:
        if problem.learning.risk and problem.system.sizes[0] > dimensions.STEP_HULLS:
            raise MethodLimitError(
                f"learning.risk: above {dimensions.STEP_HULLS} states the hull bound is always 1",
                "Leave learning.risk out, and bound the risk with `lmpc validate`.",
            )
        method = cls.of(problem)
        if problem.task.data is None:
            return method.preparation()
        recorded = method.recorded(method.read_log(problem.task.data), 0, method.initial())
        method = method.allowing(int(recorded.trajectories["step"].to_numpy().max()))
        setup = method.setup(1, recorded.update.Q)
        lost = (setup.plan_costs == np.inf) & ~recorded.update.Q.domain.contains(setup.starts)
        if lost.any():
            raise InfeasibleError(
                f"task.start: the start {shown(setup.starts[lost.argmax()], method.model)} is "
                "infeasible: it is out of reach of the trajectories in task.data. Record some from "
                "nearer to it, use a longer horizon, or leave task.data out to seed the safe set "
                "with tube MPC."
            )
        return Preparation(method=method, setup=setup, recorded=recorded)

    @property
    def vertex_budget(self) -> int | None:
        return self.problem.learning.max_vertices or dimensions.value_vertex_budget(self.model.n)

    def learn(
        self, setup: IterationSetup, Q: ConvexFunction, workers: Workers
    ) -> tuple[LearningTally, ValueUpdate[ConvexFunction]]:
        """Rolls out and updates Q, with as many roll-outs as any risk target needs."""
        key = stream_key(self.problem.learning.seed, Purpose.LEARNING, setup.iteration)
        samples = Samples.empty(self.model.n, len(setup.starts))
        tally: LearningTally | None = None
        target = self._hull_target(setup)
        claims = len(setup.starts) if target is None else target.claims
        while True:
            block = setup.block_size(setup.rollouts)
            pilot_size = block // 3 if block > _WORTH_A_PILOT and not self.model.nominal else 0
            reducer = BlockReducer(setup.simulator, key, pilot_size)
            tally = workers.roll_out(setup, Reduction(reducer, samples.add_tables), tally)
            samples, fits = workers.compute(_fitted, samples)
            count = None if target is None else target.more(_supports(fits, tally.by_start), tally)
            if count is None:
                return tally, workers.compute(self._update, Q, fits, tally.by_start, claims)
            setup = replace(setup, rollouts=count)

    def update(
        self, previous: ConvexFunction, samples: Samples, tally: StartTally
    ) -> ValueUpdate[ConvexFunction]:
        return self._update(previous, _fitted(samples)[1], tally, len(samples.by_start))

    def _update(
        self, previous: ConvexFunction, fits: list[FittedSteps], tally: StartTally, claims: int
    ) -> ValueUpdate[ConvexFunction]:
        planes, hulls = [fit.hyperplanes for fit in fits], [fit.hulls for fit in fits]
        Q, figures = next_value_function(previous, hulls, self.vertex_budget)
        supports, continuous = _supports(fits, tally), self._is_continuous
        bounds = (
            hull_risk_bound(int(support), int(rollouts), continuous, claims)
            for support, rollouts in zip(supports, tally.rollouts, strict=True)
        )
        figures = replace(
            figures,
            solver_failures=sum(fit.solver_failures for fit in fits) + figures.solver_failures,
            support_rollouts=int(supports.sum()),
            hull_risk_bound=max(bounds),
        )
        tables = learned_tables(Q, planes, hulls, self.model.scaling)
        return ValueUpdate(Q=Q, tables=tables, figures=figures)

    def learn_from(self, log: RecordedLog, iteration: int, Q: ConvexFunction) -> RecordedIteration:
        rollouts = as_rollouts(log, self.problem.system, self.model)
        samples, by_start = Samples.empty(self.model.n, 1), StartTally.empty(1)
        samples.add_rollouts(rollouts)
        by_start.add_rollouts(rollouts)
        tally = Tally.of(rollouts)
        # Those that failed were left out of the steps.
        tally.rollouts += rollouts.unfinished
        by_start.failed += rollouts.unfinished
        update = self.update(Q, samples, by_start)
        # Nothing says that recorded roll-outs are independent and alike, as the bound requires.
        figures = replace(update.figures, hull_risk_bound=np.nan)
        result = IterationResult(iteration, tally, figures)
        trajectories = trajectory_table(rollouts, self.model, len(rollouts.numbers))
        return RecordedIteration(trajectories=trajectories, update=update, result=result)

    def facts(self, setup: IterationSetup) -> dict[str, str]:
        facts = super().facts(setup)
        if self.vertex_budget is not None:
            facts["Size of Q"] = f"at most {self.vertex_budget:,} vertices besides the goal set's"
        return facts

    @property
    def _is_continuous(self) -> bool:
        """Whether w has a density. Ties from a simulator are allowed (Campi and Garatti, 2023)."""
        return self.world(self.problem, self.initial()).distribution.has_density

    def _hull_target(self, setup: IterationSetup) -> HullTarget | None:
        if setup.risk is None:
            return None
        return HullTarget(setup.risk, setup.rollouts, len(setup.starts), self._is_continuous)


def _fitted(samples: Samples) -> tuple[Samples, list[FittedSteps]]:
    """Each start's fit, and the samples as it compacted them, since it may run on a worker."""
    return samples, [fit_steps(samples.n, list(steps.values())) for steps in samples.by_start]


def _supports(fits: list[FittedSteps], tally: StartTally) -> Indices:
    """How many roll-outs of each start have a vertex in a hull, or failed and so lie outside."""
    return np.asarray([fit.support for fit in fits] + tally.failed)
