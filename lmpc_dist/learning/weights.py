"""What is done about LQR weights that leave the disturbance no room, or leave a very slow mode.

Those that the user left out are scaled by the limits. Those that the user wrote stay, and a problem
that fails under them is refused with weights that have been tried.
"""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from lmpc_dist.errors import InfeasibleError, InputError, SolverError
from lmpc_dist.learning.method import Preparation
from lmpc_dist.model import gain
from lmpc_dist.model.constraints import NoRoomError
from lmpc_dist.model.limit_weights import gain_weight_keys, signal_sizes, weights_by_limits
from lmpc_dist.problem.problem import Problem
from lmpc_dist.text import number

_Prepare = Callable[[Problem], Preparation]
_Weights = dict[str, list[float]]

_SLOW = 1000  # steps, as a time constant
_FASTER = 10  # times. If other weights gain less, the plant or its sampling is what is slow


def prepare_with_fit_weights(prepare: _Prepare, problem: Problem) -> Preparation:
    keys = gain_weight_keys(problem)
    left_out = [key for key in keys if not problem.gives(key)]
    if faster := _faster_weights(problem, left_out):
        with suppress(InputError, SolverError):  # the weights of 1 may yet do
            return _with_scaled(prepare, problem, faster, "leave a very slow mode")
    try:
        return _with_room(prepare, problem, left_out)
    except (InputError, SolverError) as error:
        if (faster := _faster_weights(problem, keys)) and _serves(prepare, problem.replace(faster)):
            raise InputError(
                f"{keys[0]}: {_slow_mode(problem)}. These weights, scaled by the limits, mend "
                f"that: {_shown(faster)}. Under the present ones: {error}"
            ) from None
        raise


def _with_room(prepare: _Prepare, problem: Problem, left_out: list[str]) -> Preparation:
    """If neither the weights of 1 nor the scaled ones leave room, the nearer miss is reported."""
    try:
        return prepare(problem)
    except NoRoomError as error:
        if not left_out:
            raise
        first = error
    scaled = weights_by_limits(problem, left_out)
    try:
        return _with_scaled(prepare, problem, scaled, "leave the disturbance no room")
    except (InputError, SolverError) as error:
        is_nearer = isinstance(error, NoRoomError) and error.share > first.share
        if not (is_nearer or isinstance(error, InfeasibleError)):
            raise first from None
        raise type(error)(
            f"{error} This is with the default weights scaled by the limits."
        ) from None


def _with_scaled(prepare: _Prepare, problem: Problem, weights: _Weights, fault: str) -> Preparation:
    reason = f"Weights of 1 {fault}, so they are scaled by the limits: {_shown(weights)}."
    return replace(prepare(problem.replace(weights)), reason=reason)


def _serves(prepare: _Prepare, problem: Problem) -> bool:
    with suppress(InputError, SolverError):
        return bool(prepare(problem))
    return False


def _faster_weights(problem: Problem, keys: list[str]) -> _Weights:
    """Empty, unless the closed loop is very slow and these keys are the cause."""
    if keys and (steps := _time_constant(problem)) > _SLOW:
        with suppress(InputError):  # a fault elsewhere, which preparing the problem names
            weights = weights_by_limits(problem, keys)
            if _time_constant(problem.replace(weights)) < steps / _FASTER:
                return weights
    return {}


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
