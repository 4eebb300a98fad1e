"""The checks and choices that come before a new run, whatever its method."""

from copy import copy
from dataclasses import replace

from lmpc_dist.errors import InputError, MethodLimitError
from lmpc_dist.learning.method import Preparation, method_class
from lmpc_dist.learning.settling_time import steps_until_settled
from lmpc_dist.learning.tube.settings import way_to_tube
from lmpc_dist.learning.weights import prepare_with_fit_weights
from lmpc_dist.problem.problem import Problem

_SETTLE_STEPS = "learning.settle_steps"


def prepare(problem: Problem) -> Preparation:
    try:
        preparation = prepare_with_fit_weights(method_class(problem).prepare, problem)
    except MethodLimitError as limit:
        raise InputError(f"{limit} Or use {way_to_tube(problem)}.") from None
    if problem.task.simulator is None or problem.gives(_SETTLE_STEPS):
        return preparation
    method, setup = copy(preparation.method), preparation.setup
    steps = steps_until_settled(setup, problem.learning.seed)
    method.problem = method.problem.replace({_SETTLE_STEPS: steps})
    setup = replace(setup, simulator=replace(setup.simulator, settle_steps=steps))
    return replace(preparation, method=method, setup=setup)
