"""What is done about LQR weights that leave no room, a very slow mode or an ill-conditioned QP.

Those that the user left out are scaled by the limits. Those that the user wrote stay, and a problem
that fails under them is refused with weights that have been tried.
"""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from lmpc_dist import activity
from lmpc_dist.errors import InfeasibleError, InputError, SolverError
from lmpc_dist.learning.method import Preparation
from lmpc_dist.plant import gain
from lmpc_dist.plant.constraints import NoRoomError
from lmpc_dist.plant.limit_weights import gain_weight_keys, signal_sizes, weights_by_limits
from lmpc_dist.problem.problem import Problem
from lmpc_dist.text import number

_Prepare = Callable[[Problem], Preparation]

_BY_WEIGHTS = gain.GainError, SolverError
_SLOW = 1000  # steps, as a time constant
_FASTER = 10  # times. If other weights gain less, the plant or its sampling is what is slow


def prepare_with_fit_weights(prepare: _Prepare, problem: Problem) -> Preparation:
    keys = gain_weight_keys(problem)
    left_out = [key for key in keys if not problem.gives(key)]
    if _is_slow_by(problem, left_out):
        with suppress(InputError, SolverError):  # the weights of 1 may yet do
            return _with_scaled(prepare, problem, left_out, "leave a very slow mode")
    try:
        return _scaled_if_need_be(prepare, problem, left_out)
    except (InputError, SolverError) as error:
        is_slow = _is_slow_by(problem, keys)
        if keys == left_out or not (is_slow or isinstance(error, _BY_WEIGHTS)):
            raise
        weights = weights_by_limits(problem, keys)
        if not _serves(prepare, problem.replace(weights)):
            raise
        remedy = f"With weights that are scaled by the limits it runs: {_shown(weights)}."
        if is_slow:
            raise InputError(
                f"{keys[0]}: {_slow_mode(problem)}. {remedy} As it is: {error}"
            ) from None
        raise type(error)(f"{error} {remedy}") from None


def _scaled_if_need_be(prepare: _Prepare, problem: Problem, left_out: list[str]) -> Preparation:
    """If the scaled weights fail too, the nearer miss is reported."""
    try:
        return prepare(problem)
    except _BY_WEIGHTS as error:
        if not left_out:
            raise
        first = error
    fault = (
        "leave the disturbance no room" if isinstance(first, NoRoomError) else "are ill-conditioned"
    )
    try:
        return _with_scaled(prepare, problem, left_out, fault)
    except (InputError, SolverError) as error:
        is_nearer = isinstance(error, NoRoomError) and error.share > getattr(first, "share", 0)
        if not (is_nearer or isinstance(error, InfeasibleError)):
            raise first from None
        raise type(error)(
            f"{error} This is with the default weights scaled by the limits."
        ) from None


def _with_scaled(prepare: _Prepare, problem: Problem, keys: list[str], fault: str) -> Preparation:
    weights = weights_by_limits(problem, keys)
    reason = f"Weights of 1 {fault}, so they are scaled by the limits: {_shown(weights)}."
    return replace(prepare(problem.replace(weights)), reason=reason)


def _serves(prepare: _Prepare, problem: Problem) -> bool:
    """The trial's gain is not the problem's, so nobody is told of it."""
    with suppress(InputError, SolverError), activity.heard_by(activity.Listener()):
        return bool(prepare(problem))
    return False


def _is_slow_by(problem: Problem, keys: list[str]) -> bool:
    """Whether the closed loop is very slow, and these keys are the cause."""
    if keys and (steps := _time_constant(problem)) > _SLOW:
        with suppress(InputError):  # a fault elsewhere, which preparing the problem names
            return (
                _time_constant(problem.replace(weights_by_limits(problem, keys))) < steps / _FASTER
            )
    return False


def _time_constant(problem: Problem) -> float:
    """Infinite if the weights give no gain."""
    dynamics, scaling = gain.roughly_scaled(problem)
    with suppress(InputError):
        K = gain.chosen_gain(problem, dynamics, scaling)
        return 1 / (1 - abs(gain.slowest_eigenvalue(dynamics.A + dynamics.B @ K)))
    return math.inf


def _slow_mode(problem: Problem) -> str:
    if math.isinf(steps := _time_constant(problem)):
        return "the LQR weights leave a mode that does not decay"
    sizes = signal_sizes(problem)[0]
    values, vectors = np.linalg.eig(gain.rough_gain(problem)[1])
    slowest = np.abs(values).argmax()
    state = np.abs(vectors[: len(sizes), slowest] / sizes).argmax()
    return (
        f"the LQR weights leave a slow mode, mostly of x{state + 1}, with a pole at "
        f"{abs(values[slowest]):.7g} and a time constant of {number(steps, 2)} steps"
    )


def _shown(weights: Mapping[str, list[float]]) -> str:
    return " and ".join(f"{key} = {values}" for key, values in weights.items())
