"""The settings that tube learning refuses, and those that it chooses."""

import math

from lmpc_dist.errors import InputError
from lmpc_dist.plant.model import settling_steps, time_constant
from lmpc_dist.problem.problem import Problem, minmax_settings
from lmpc_dist.registry import MINMAX_KEYS
from lmpc_dist.tube.model import QuadraticModel

_SHORTEST_HORIZON, _LONGEST_HORIZON = 5, 30
_MOST_SETTLE_STEPS = 300  # a very slow mode would hide the transient in every plot


def require_support(problem: Problem) -> None:
    faults = [f"{key}: tube learning {MINMAX_KEYS[key][1]}." for key in minmax_settings(problem)]
    if faults:
        raise InputError(" ".join(faults))


def with_chosen_settings(problem: Problem, model: QuadraticModel) -> Problem:
    """The horizon and the settling steps follow the closed loop's time constant, unless given."""
    steps = time_constant(model)
    chosen = {
        "learning.horizon": min(max(math.ceil(steps), _SHORTEST_HORIZON), _LONGEST_HORIZON),
        "learning.settle_steps": min(settling_steps(model), _MOST_SETTLE_STEPS),
    }
    return problem.replace({key: value for key, value in chosen.items() if not problem.gives(key)})
