"""The internal units of a stored run, which must stay as they were for it to replay and resume."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lmpc_dist.geometry.arrays import Array
from lmpc_dist.plant import sets
from lmpc_dist.plant.dynamics import Dynamics
from lmpc_dist.plant.scaling import Scaling, Target, extent, power_of_two
from lmpc_dist.plant.signals import joint_weight
from lmpc_dist.problem.problem import Problem

_STEPS = 20  # a state's unit is how far this many steps can move it, or its limit if that is less


def stored_units(problem: Problem, manifest: Mapping[str, Any]) -> Scaling:
    if "units" in manifest:
        return Scaling.from_manifest(manifest, problem.system)
    return _units_from_limits(problem, Dynamics.of(problem.system))


def _units_from_limits(problem: Problem, dynamics: Dynamics) -> Scaling:
    """Formats 1 and 2 store no units. Theirs follow from the problem by this rule."""
    limits = problem.constraints
    state_limit = extent(*sets.bounds("constraints.state", limits.state))
    input_limit = extent(*sets.bounds("constraints.input", limits.input))
    disturbance = extent(*sets.finite_bounds("disturbance.set", problem.disturbance.set))
    if dynamics.E is not None:
        disturbance = np.abs(dynamics.E) @ disturbance
    reach = _reach(dynamics, np.where(np.isinf(input_limit), 0, input_limit), disturbance)
    state = np.where(reach > 0, np.minimum(reach, state_limit), state_limit)
    if np.isinf(input_limit).any():
        state = np.where(np.isinf(state_limit), state, state_limit)
    state = np.maximum(np.where(np.isinf(state), 0, state), np.abs(problem.task.start or 0))
    state = power_of_two(state)
    with np.errstate(divide="ignore"):
        crossing = (2 * state[:, None] / np.abs(dynamics.B)).min(axis=0)
    inputs, weights = np.minimum(input_limit, crossing), np.diag(joint_weight(problem))
    return Scaling.of(state, inputs, weights, problem.cost.exponent, Target.origin(problem.system))


def _reach(dynamics: Dynamics, inputs: Array, disturbances: Array) -> Array:
    """How far inputs and disturbances of these sizes can move each state in `_STEPS` steps."""
    damped = dynamics.A / max(1.0, np.abs(np.linalg.eigvals(dynamics.A)).max())
    reach = np.zeros(len(damped))
    for step in range(_STEPS):
        power = np.linalg.matrix_power(damped, step)
        reach += np.abs(power @ dynamics.B) @ inputs + np.abs(power) @ disturbances
    return reach
