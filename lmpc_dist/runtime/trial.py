"""How long a study is likely to take, from a trial of the same study with few roll-outs.

The trial goes through the iterations in order, so it meets what they meet: a growing Q, longer
roll-outs and early convergence. Each one's roll-outs are timed at several sizes and scaled up.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from lmpc_dist import activity
from lmpc_dist.learning.iteration import IterationSetup
from lmpc_dist.learning.method import Preparation, Reduction
from lmpc_dist.learning.validation import BellmanCheck, Validation
from lmpc_dist.loop.random import Purpose, stream_key
from lmpc_dist.loop.tally import LearningTally, Tally
from lmpc_dist.runtime.estimate import Estimate
from lmpc_dist.runtime.executor import InProcess, P, Result
from lmpc_dist.runtime.monte_carlo import MonteCarlo
from lmpc_dist.runtime.observer import Observer

Clock = Callable[[], float]  # the processor time that this process has used, in seconds

_RAY_SECONDS = 3.0  # that a private Ray adds to a run
_FEWEST_ROLLOUTS = 16  # that give a Q much like the real one
# Roll-outs share work, so their time grows as a power of their number, which nears 1 at last.
_LOWEST_POWER, _NEARLY_LINEAR = 0.5, 0.8
_TIMED_SECONDS = 0.1  # of roll-outs, which is enough to scale up from if they are nearly linear
_MOST_TIMED_SECONDS = 0.25
_LONGEST_TRIAL = 20.0  # seconds
_TRIAL_SHARE = 0.1  # of the study's time. The trial ends there if its iterations have levelled off
# An iteration's time is taken to grow as a power of its number.
_LEVEL_POWER, _HIGHEST_POWER = 0.3, 1.0
_LEVEL_ITERATIONS = 4  # the fewest that can show it to have levelled off
_GROWING_ITERATIONS = 5  # after the trial's last, for which the growth is taken to go on


def estimates(preparation: Preparation, workers: int, clock: Clock) -> Iterator[Estimate]:
    """Ever better estimates for a private Ray of `workers`, or for a run in-process at 0.

    A run begins with what this process has done so far: importing, and preparing the problem.
    """
    method, learning = preparation.method, preparation.method.problem.learning
    Q = method.initial() if preparation.recorded is None else preparation.recorded.update.Q
    trial_began, previous_starts, fewest = clock(), None, _FEWEST_ROLLOUTS
    before = trial_began + (_RAY_SECONDS if workers else 0)  # all that precedes iteration 1
    history: list[float] = []  # the seconds of iterations 1, 2, ...
    for number in range(preparation.setup.iteration, learning.iterations + 1):
        activity.working_on(f"trying iteration {number} with a few roll-outs")
        began, is_first = clock(), number == preparation.setup.iteration
        setup = preparation.setup if is_first else method.setup(number, Q)
        building = clock() - began
        key = stream_key(learning.seed, Purpose.LEARNING, number)
        timing = _Timing.of(setup, key, clock, fewest)
        # Where a batch's fixed cost outweighs its roll-outs, a smaller one would overstate them.
        fewest = max(timing.size if timing.power < 1 else 0, _FEWEST_ROLLOUTS)
        if number == 1:  # in case learning takes longer than anyone waits
            yield Estimate(
                seconds=before + (building + timing.scaled_up(workers)) * learning.iterations,
                rollouts=setup.rollouts,
                is_lower_bound=True,
                iterations_left=learning.iterations,
                allowance=timing.elapsed,
            )
        trial = _TrialWorkers(MonteCarlo(learning, InProcess(), Observer()), clock)
        most = setup.rollouts if setup.risk is None else timing.size
        few = max(min(timing.size, most), len(setup.starts))
        small = replace(setup, rollouts=few, block_factor=few, risk=None)
        update, result = method.iterate(small, Q, previous_starts, trial)
        rollouts = method.likely_rollouts(setup, result)
        timing = replace(timing, setup=replace(setup, rollouts=rollouts))
        if few == timing.size:
            timing = timing.with_repeat(trial.rolling_out)
        Q, seconds = update.Q, building + trial.computing + timing.scaled_up(workers)
        if number == 0:
            before += seconds
            continue
        previous_starts = setup.starts
        history.append(seconds)
        left = 0 if update.figures.converged else learning.iterations - number
        estimate = Estimate(
            seconds=before + sum(history) + _further_seconds(history, left),
            rollouts=rollouts,
            is_lower_bound=number == 1 and left > 0,  # the first Q is only the goal set
            iterations_left=left,
            allowance=clock() - began,
        )
        yield estimate
        if not left or _is_enough(clock() - trial_began, history, estimate):
            return


def _further_seconds(history: list[float], iterations: int) -> float:
    numbers = len(history) + np.arange(1, iterations + 1).clip(max=_GROWING_ITERATIONS)
    return history[-1] * float(((numbers / len(history)) ** _growth_power(history)).sum())


def _growth_power(history: list[float]) -> float:
    """The power of an iteration's number by which its time grew over the trial's second half."""
    last, middle = len(history), len(history) // 2
    if not middle:
        return _LEVEL_POWER
    power = _power(history[last - 1], history[middle - 1], last / middle)
    return min(max(power, 0), _HIGHEST_POWER)


def _power(later: float, earlier: float, factor: float) -> float:
    """p in later = earlier * factor^p. It is 0 if a coarse clock read no time at all."""
    return math.log(later / earlier, factor) if later > 0 and earlier > 0 else 0.0


def _is_enough(spent: float, history: list[float], estimate: Estimate) -> bool:
    is_level = len(history) >= _LEVEL_ITERATIONS and _growth_power(history) < _LEVEL_POWER
    if is_level and spent > _TRIAL_SHARE * estimate.seconds:
        return True
    return spent > _LONGEST_TRIAL and not estimate.is_lower_bound


@dataclass(frozen=True)
class _Timing:
    """`size` roll-outs together took `elapsed` seconds, and more take longer by this `power`."""

    setup: IterationSetup
    size: int
    elapsed: float
    power: float

    @classmethod
    def of(cls, setup: IterationSetup, key: int, clock: Clock, fewest: int) -> "_Timing":
        """Ever more roll-outs, up to a block, until they take long enough."""

        def timed(size: int) -> float:
            began = clock()
            for batch in setup.simulator.batches(key, range(size)):
                Tally.of(batch)
            return clock() - began

        count = max(setup.rollouts, setup.validation)
        most = min(max(setup.block_size(count), _FEWEST_ROLLOUTS), count)
        timed(1)  # loads libraries and kernels
        size, elapsed, power = 1, timed(1), 1.0
        while size < most:
            smaller, quicker = size, elapsed
            size = min(max(4 * size, fewest), most)
            elapsed = timed(size)
            power = max(_power(elapsed, quicker, size / smaller), _LOWEST_POWER)
            if elapsed > (_TIMED_SECONDS if power > _NEARLY_LINEAR else _MOST_TIMED_SECONDS):
                break
        return cls(setup, size, elapsed, 1.0 if power > _NEARLY_LINEAR else power)

    def with_repeat(self, seconds: float) -> "_Timing":
        """Given what the same roll-outs took again, which is less if the solver remembers states.

        Among many roll-outs, most states lie near one that was met before.
        """
        return replace(self, elapsed=min(seconds, self.elapsed))

    def scaled_up(self, workers: int) -> float:
        """The seconds of all the iteration's roll-outs, those of its validation included."""
        seconds = 0.0
        for count in filter(None, (self.setup.rollouts, self.setup.validation)):
            block = self.setup.block_size(count)
            rounds = math.ceil(math.ceil(count / block) / max(workers, 1))
            seconds += rounds * self.elapsed * (block / self.size) ** self.power
        return seconds


@dataclass
class _TrialWorkers:
    """`Workers` that time what they are asked to do, and skip validation."""

    workers: MonteCarlo
    clock: Clock
    rolling_out: float = 0.0
    computing: float = 0.0  # which more workers would not shorten

    def roll_out(
        self,
        setup: IterationSetup,
        reduction: Reduction | None = None,
        done: LearningTally | None = None,
    ) -> LearningTally:
        began = self.clock()
        tally = self.workers.roll_out(setup, reduction, done)
        self.rolling_out += self.clock() - began
        return tally

    def validate(self, setup: IterationSetup, check: BellmanCheck) -> Validation:
        return Validation()

    def compute(self, step: Callable[P, Result], *args: P.args, **kwargs: P.kwargs) -> Result:
        began = self.clock()
        result = step(*args, **kwargs)
        self.computing += self.clock() - began
        return result
