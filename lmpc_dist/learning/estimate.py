"""How long a study is likely to take, from a short trial of its first iteration."""

import time
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from lmpc_dist.learning.lesson import learn_from_sample
from lmpc_dist.learning.reduce import Sample
from lmpc_dist.learning.study import Plan, Study

_T = TypeVar("_T")
_LONG_ENOUGH = 0.3  # seconds of roll-outs
_SLOWDOWN = (1.0, 8.0)  # later iterations start further out, and have a larger Q than the trial


def estimate_seconds(study: Study, plan: Plan, workers: int) -> tuple[float, float]:
    """A rough range for the whole run, without starting up."""
    learning, Q, sample = study.problem.learning, study.plant.initial_value_function, Sample()
    sample.add_rollouts(plan.simulator.run(0, np.arange(1)))
    learn_from_sample(study, Q, sample)  # loads the libraries and the kernels
    size, elapsed = 1, 0.0
    while not elapsed or (elapsed < _LONG_ENOUGH and size < min(learning.rollouts, 10_000)):
        size = min(4 * size, learning.rollouts)
        batch, elapsed = _timed(plan.simulator.run, 0, np.arange(size))
    sample.add_rollouts(batch)
    lesson, learning_time = _timed(learn_from_sample, study, Q, sample)
    _, building_time = _timed(study.plan, 2, lesson.value_function)
    parallel = elapsed / size * (learning.rollouts + learning.validation) / workers
    total = learning.iterations * (learning_time + building_time + parallel)
    return total * _SLOWDOWN[0], total * _SLOWDOWN[1]


def _timed(function: Callable[..., _T], *arguments: object) -> tuple[_T, float]:
    began = time.perf_counter()
    return function(*arguments), time.perf_counter() - began
