"""LQR weights that are scaled by the limits (Bryson's rule), and so do not depend on the units."""

import numpy as np

from lmpc_dist.geometry.arrays import Array
from lmpc_dist.plant import sets
from lmpc_dist.plant.dynamics import Dynamics
from lmpc_dist.plant.scaling import extent
from lmpc_dist.plant.signals import joint_weight, pinned_inputs, weight_matrix
from lmpc_dist.plant.target import find_target
from lmpc_dist.problem.problem import Problem

_LOOSE = 1000  # times what the task needs. Such a limit says nothing of a signal's size
_STEPS = 20  # in which an input of its size should move a state by that state's


def gain_weight_keys(problem: Problem) -> list[str]:
    """The state's and the input's weight that K comes from. There are none if K is given."""
    section = "goal" if problem.goal.sets_gain else "cost"
    return [] if problem.goal.gain else [f"{section}.state_weight", f"{section}.input_weight"]


def weights_by_limits(problem: Problem, keys: list[str]) -> dict[str, list[float]]:
    """For some of `gain_weight_keys`: 1 / size^2, times the largest term of the other weights."""
    sizes = dict(zip(gain_weight_keys(problem), signal_sizes(problem), strict=True))
    if problem.goal.sets_gain:
        others = [key for key in sizes if key not in keys]
        terms = [weight_matrix(problem.setting(key)).diagonal() * sizes[key] ** 2 for key in others]
    else:
        joint = joint_weight(problem.replace(dict.fromkeys(keys, 0))).diagonal()
        state, inputs = sizes.values()
        terms = [joint * np.concatenate([state, inputs, inputs])[: len(joint)] ** 2]
    top = max((term.max() for term in terms), default=0) or 1
    return {key: [float(f"{top / size**2:.3g}") for size in sizes[key]] for key in keys}


def signal_sizes(problem: Problem) -> tuple[Array, Array]:
    """Of each state and each input: the distance from the target to its nearer limit.

    Without one, a state's is how far the task or the inputs move it, and an input's follows that.
    """
    target, task, plant = find_target(problem), problem.task, Dynamics.of(problem.system)
    state_limit = _nearer_limit(problem, "state", target.state)
    input_limit = _nearer_limit(problem, "input", target.input)
    if task.region is not None:
        span = extent(*sets.bounds("task.region", task.region.seen_from(target.state)))
    elif task.start is not None:
        span = np.abs(task.points - target.state).max(axis=0)
    else:  # a direction is explored as far as the limits let it go
        span = np.where(task.points.any(axis=0) & np.isfinite(state_limit), state_limit, 0)

    # The most that a unit of each input, held for up to `_STEPS` steps, moves each state.
    damped = plant.A / max(1, np.abs(np.linalg.eigvals(plant.A)).max())
    pulses = [np.linalg.matrix_power(damped, step) @ plant.B for step in range(_STEPS)]
    effects = np.abs(np.cumsum(pulses, axis=0)).max(axis=0)
    with np.errstate(divide="ignore"):
        crossing = (_limit_unless_loose(state_limit, span)[:, None] / effects).min(axis=0)
    inputs = _limit_unless_loose(input_limit, np.where(np.isinf(crossing), 0, crossing))
    reach = effects @ (inputs * np.isnan(pinned_inputs(problem)))
    return _limit_unless_loose(state_limit, np.maximum(span, reach)), inputs


def _nearer_limit(problem: Problem, name: str, target: Array) -> Array:
    """Infinite where there is none, or the target lies on it."""
    lower, upper = sets.bounds(f"constraints.{name}", getattr(problem.constraints, name))
    distance = np.minimum(target - lower, upper - target)
    return np.where(distance > 0, distance, np.inf)


def _limit_unless_loose(limit: Array, needed: Array) -> Array:
    """`needed` is 0 where it is unknown. The size is 1 if neither says anything."""
    size = np.where((needed > 0) & (limit > _LOOSE * needed), needed, limit)
    return np.where(np.isinf(size), 1, size)
