"""How long a study is likely to take, from a short trial of its first controller."""

import time

import numpy as np

from lmpc_dist.learning.study import Plan, Study
from lmpc_dist.problem.random import Purpose, stream_key

_TRIAL_SECONDS = 0.5
# Later iterations start further out and have a larger Q than the trial.
_SLOWDOWN = (1.5, 8.0)
_LEARNING_SECONDS = 0.05


def estimate_seconds(study: Study, plan: Plan, workers: int) -> tuple[float, float]:
    """A rough range for the whole run, without starting up."""
    learning, key = study.problem.learning, stream_key(0, Purpose.LEARNING, 0)
    plan.simulator.run(key, np.arange(1))  # compiles
    began = time.perf_counter()
    study.design.build(study.plant, study.plant.initial_value_function)
    serial = time.perf_counter() - began + _LEARNING_SECONDS
    size = 1
    while True:
        began = time.perf_counter()
        plan.simulator.run(key, np.arange(size))
        elapsed = time.perf_counter() - began
        if elapsed > _TRIAL_SECONDS / 4 or size >= min(learning.rollouts, 4096):
            break
        size *= 4
    parallel = elapsed / size * (learning.rollouts + learning.validation) / max(workers, 1)
    total = learning.iterations * (serial + parallel)
    return total * _SLOWDOWN[0], total * _SLOWDOWN[1]
