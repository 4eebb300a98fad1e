"""A rough time for a study's roll-outs, from one small batch under its first controller."""

import math
import time
from collections.abc import Callable

from lmpc_dist.learning.iteration import IterationSetup
from lmpc_dist.loop.random import Purpose, stream_key
from lmpc_dist.loop.tally import Tally

_ENOUGH_SECONDS = 0.25  # for a batch to be scaled up from


def rollout_seconds(
    setup: IterationSetup, count: int, workers: int, clock: Callable[[], float] = time.process_time
) -> float:
    """The time of `count` roll-outs of `setup` on so many workers, or in-process at 0.

    The roll-outs of a batch share work, so it is grown until it is a block or takes long enough.
    Each step also has a cost that no batch is too small for, which one roll-out shows.
    """

    def timed(size: int) -> float:
        began = clock()
        for batch in setup.simulator.batches(stream_key(0, Purpose.LEARNING, 1), range(size)):
            Tally.of(batch)
        return clock() - began

    timed(1)  # loads libraries and kernels
    block, fixed = setup.block_size(count), timed(1)
    size = min(16, block)
    while (seconds := timed(size)) < _ENOUGH_SECONDS + 2 * fixed and size < block:
        size = min(4 * size, block)
    each_further = (seconds - fixed) / max(size - 1, 1)
    return math.ceil(count / block / max(workers, 1)) * (seconds + each_further * (block - size))
