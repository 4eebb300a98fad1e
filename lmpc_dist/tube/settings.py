"""The settings that tube learning refuses, and those that it chooses."""

import math

from lmpc_dist.errors import InputError
from lmpc_dist.problem.problem import Problem, minmax_keys
from lmpc_dist.registry import MINMAX_KEYS
from lmpc_dist.tube.model import QuadraticModel, settling_steps, time_constant

_SHORTEST_HORIZON, _LONGEST_HORIZON = 5, 30
_MOST_SETTLE_STEPS = 300  # a very slow mode would hide the transient in every plot


def foreign_settings(problem: Problem) -> list[str]:
    """The keys that the user has set for another method."""
    return [key for key in minmax_keys(problem.to_dict()) if problem.gives(key)]


def way_to_tube(problem: Problem) -> str:
    """What another method's problem needs to run here, to follow "use" in a remedy."""
    way = 'method = "tube", whose cost is quadratic'
    keys = foreign_settings(problem)
    return f"{way}, and leave out {' and '.join(keys)}" if keys else way


def require_support(problem: Problem) -> None:
    faults = [f"{key}: tube learning {MINMAX_KEYS[key][1]}." for key in foreign_settings(problem)]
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
