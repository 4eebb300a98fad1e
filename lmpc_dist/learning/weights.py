"""Mends LQR weights that leave no room, a very slow mode or an ill-conditioned QP.

Those that the user left out are scaled by the limits (Bryson's rule), and so no longer depend on
the units. Those that the user wrote stay, and the refusal offers weights that have been tried.
"""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from lmpc_dist import activity, tolerances
from lmpc_dist.errors import InfeasibleError, InputError, SolverError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.learning.method import Preparation, method_class
from lmpc_dist.plant import gain, sets
from lmpc_dist.plant.constraints import NoRoomError
from lmpc_dist.plant.dynamics import Dynamics
from lmpc_dist.plant.modes import mode_time
from lmpc_dist.plant.reference import far_rests
from lmpc_dist.plant.scaling import extent
from lmpc_dist.plant.signals import free_inputs, joint_weight, signals, weight_matrix
from lmpc_dist.plant.state_model import StateModel
from lmpc_dist.plant.target import find_target
from lmpc_dist.problem.problem import Problem
from lmpc_dist.text import number

_WEIGHT_ERRORS = gain.GainError, SolverError
_SLOW = 1000  # steps, as a time constant
_FASTER = 10  # the least speed-up by other weights. With less, the plant or its sampling is slow
_INACTIVE = 1000  # a limit this many times what the task needs says nothing of a signal's size
_STEPS = 20  # in which an input of its typical size should move a state by its typical size


def prepare_with_fit_weights(problem: Problem) -> Preparation:
    """The method's own preparation, under other default weights if those of 1 will not do."""
    keys = _weight_keys(problem)
    left_out = [key for key in keys if not problem.gives(key)]
    if _is_slow_because_of(problem, left_out):
        with suppress(InputError, SolverError):  # the weights of 1 may yet do
            return _with_scaled(problem, left_out, "leave a very slow mode")
    try:
        return _scaled_if_need_be(problem, left_out)
    except (InputError, SolverError) as error:
        is_slow = _is_slow_because_of(problem, keys)
        if keys == left_out or not (is_slow or isinstance(error, _WEIGHT_ERRORS)):
            raise
        weights = _weights_by_limits(problem, keys)
        if not _runs(problem.replace(weights)):
            raise
        remedy = f"With weights that are scaled by the limits it runs: {_shown(weights)}."
        if is_slow:
            message = f"{keys[0]}: {_slow_mode(problem)}. {remedy} As it is: {error}"
            raise (NoRoomError if isinstance(error, NoRoomError) else InputError)(message) from None
        raise type(error)(f"{error} {remedy}") from None


def _scaled_if_need_be(problem: Problem, left_out: list[str]) -> Preparation:
    """Tries weights of 1 and then scaled ones. If both fail, it reports the nearer miss."""
    try:
        return _prepared(problem)
    except _WEIGHT_ERRORS as error:
        if not left_out:
            raise
        first = error
    lacks_room = isinstance(first, NoRoomError)
    fault = "leave the disturbance no room" if lacks_room else "are ill-conditioned"
    try:
        return _with_scaled(problem, left_out, fault)
    except (InputError, SolverError) as error:
        is_nearer = isinstance(error, NoRoomError) and error.share > getattr(first, "share", 0)
        if not (is_nearer or isinstance(error, InfeasibleError)):
            activity.found(problem)  # whose refusal this is
            raise first from None
        message = f"{error} This is with the default weights scaled by the limits."
        raise type(error)(message) from None


def _with_scaled(problem: Problem, keys: list[str], fault: str) -> Preparation:
    weights = _weights_by_limits(problem, keys)
    reason = f"Weights of 1 {fault}, so they are scaled by the limits: {_shown(weights)}."
    return replace(_prepared(problem.replace(weights)), reason=reason)


def _prepared(problem: Problem) -> Preparation:
    activity.found(problem)  # so that a listener knows the weights of any model or refusal
    return method_class(problem).prepare(problem)


def _runs(problem: Problem) -> bool:
    """Whether a problem is accepted. No listener hears of the trial, as its gain is not used."""
    with suppress(InputError, SolverError), activity.heard_by(activity.Listener()):
        return bool(method_class(problem).prepare(problem))
    return False


def has_slow_mode(problem: Problem) -> bool:
    return _time_constant(problem) > _SLOW


def _is_slow_because_of(problem: Problem, keys: list[str]) -> bool:
    """Whether the closed loop is very slow, and these keys are the cause."""
    if keys and (steps := _time_constant(problem)) > _SLOW:
        with suppress(InputError):  # a fault elsewhere, which preparing the problem names
            scaled = problem.replace(_weights_by_limits(problem, keys))
            return _time_constant(scaled) < steps / _FASTER
    return False


def _time_constant(problem: Problem) -> float:
    """The closed loop's slowest time constant in steps, or infinity if there is no gain."""
    dynamics, scaling = gain.roughly_scaled(problem)
    with suppress(InputError):
        K = gain.chosen_gain(problem, dynamics, scaling)
        return mode_time(dynamics.A + dynamics.B @ K)
    return math.inf


def _slow_mode(problem: Problem) -> str:
    if math.isinf(steps := _time_constant(problem)):
        return "the LQR weights leave a mode that does not decay"
    sizes = _signal_sizes(problem)[0]
    K, closed_loop = gain.rough_gain(problem)
    values, vectors = np.linalg.eig(closed_loop)
    slowest = np.abs(values).argmax()
    weighed = signals(problem)[_weighed(problem)]
    mode = np.append(vectors[:, slowest], K @ vectors[:, slowest])
    signal = f"{weighed.symbol}{np.abs(weighed.matrix @ mode / sizes).argmax() + 1}"
    return (
        f"the LQR weights leave a slow mode, mostly of {signal}, with a pole at "
        f"{abs(values[slowest]):.7g} and a time constant of {number(steps, 2)} steps"
    )


def _shown(weights: Mapping[str, list[float]]) -> str:
    return " and ".join(f"{key} = {values}" for key, values in weights.items())


def _weighed(problem: Problem) -> str:
    """The signal that is weighed against the input. A transfer model's outputs stand for states."""
    return "output" if problem.system.hides_states else "state"


def _weight_keys(problem: Problem) -> list[str]:
    """The keys of that signal's and the input's weight that K comes from, unless K is given."""
    section = "goal" if problem.goal.sets_gain else "cost"
    keys = [gain.weight_key(problem), f"{section}.input_weight"]
    return [] if problem.goal.gain else keys


def _weights_by_limits(problem: Problem, keys: list[str]) -> dict[str, list[float]]:
    """Weights for some of `_weight_keys`: 1 / size^2, times the other weights' largest term."""
    sizes = dict(zip(_weight_keys(problem), _signal_sizes(problem), strict=True))
    if problem.goal.sets_gain:
        others = [key for key in sizes if key not in keys]
        terms = [weight_matrix(problem.setting(key)).diagonal() * sizes[key] ** 2 for key in others]
    else:
        terms = _other_terms(problem.replace(dict.fromkeys(keys, 0)), *sizes.values())
    top = max((term.max() for term in terms), default=0) or 1
    return {key: [float(f"{top / size**2:.3g}") for size in sizes[key]] for key in keys}


def _other_terms(problem: Problem, weighed: Array, inputs: Array) -> list[Array]:
    """What each `_weighed` signal and each input costs at its size."""
    if not problem.system.hides_states:
        sizes = StateModel.of(problem).units(weighed, inputs)
        return [joint_weight(problem).diagonal() * np.append(sizes, inputs) ** 2]
    return [
        weight_matrix(signal.weight).diagonal() * (weighed if name == "output" else inputs) ** 2
        for name, signal in signals(problem).items()
        if signal.weight is not None
    ]


def _signal_sizes(problem: Problem) -> tuple[Array, Array]:
    """The size of each `_weighed` signal and input: from the target to its nearer limit.

    Without one, a signal's is how far the task or the inputs move it, and an input's follows that.
    """
    target, task, plant = find_target(problem), problem.task, Dynamics.of(problem.system)
    weighed = signals(problem)[_weighed(problem)]
    limit = _nearer_limit(problem, weighed.name, weighed.at(target.state, target.input))
    input_limit = _nearer_limit(problem, "input", target.input)
    if task.region is not None:
        span = extent(*sets.bounds("task.region", task.region.seen_from(target.state)))
    elif task.start is not None:
        span = np.abs(task.points - target.state).max(axis=0)
    elif task.direction is None:
        span = np.abs(far_rests(problem, target) @ weighed.steady.T).max(axis=0)
        span = np.minimum(np.where(span > tolerances.ZERO * span.max(), span, 0), limit)
    else:  # a direction is explored as far as the limits let it go
        span = np.where(task.points.any(axis=0) & np.isfinite(limit), limit, 0)

    # The most that a unit of each input, held for up to `_STEPS` steps, moves each signal.
    damped = plant.A / max(1, np.abs(np.linalg.eigvals(plant.A)).max())
    pulses = [np.linalg.matrix_power(damped, step) @ plant.B for step in range(_STEPS)]
    on_state, on_input = np.split(weighed.steady, [len(plant.A)], axis=1)
    effects = np.abs(on_state @ np.cumsum(pulses, axis=0) + on_input).max(axis=0)
    with np.errstate(divide="ignore"):
        crossing = (_limit_if_active(limit, span)[:, None] / effects).min(axis=0)
    inputs = _limit_if_active(input_limit, np.where(np.isinf(crossing), 0, crossing))
    reach = effects @ (inputs * free_inputs(problem))
    return _limit_if_active(limit, np.maximum(span, reach)), inputs


def _nearer_limit(problem: Problem, name: str, target: Array) -> Array:
    """The distance to the nearer limit. Infinite where there is none, or the target is on it."""
    if (given := getattr(problem.constraints, name)) is None:
        return np.full(len(target), np.inf)
    lower, upper = sets.bounds(f"constraints.{name}", given)
    distance = np.minimum(target - lower, upper - target)
    return np.where(distance > 0, distance, np.inf)


def _limit_if_active(limit: Array, needed: Array) -> Array:
    """The limit, or what is `needed` (0 if unknown) where that is far less, or else 1."""
    size = np.where((needed > 0) & (limit > _INACTIVE * needed), needed, limit)
    return np.where(np.isinf(size), 1, size)
