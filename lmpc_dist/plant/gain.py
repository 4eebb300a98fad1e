"""The stabilising gain K of u = K x."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_are

from lmpc_dist import tolerances
from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array, Mask
from lmpc_dist.plant.dynamics import Dynamics
from lmpc_dist.plant.modes import show_eigenvalue, slowest_eigenvalue, stuck_mode
from lmpc_dist.plant.scaling import Scaling, Target
from lmpc_dist.plant.signals import free_inputs, joint_weight, weight_matrix
from lmpc_dist.plant.state_model import StateModel
from lmpc_dist.problem.problem import Problem

_COST_KEY, _OUTPUT_KEY = "cost.state_weight", "cost.output_weight"


class GainError(InputError):
    """A refusal that other LQR weights may mend."""


class Weights(NamedTuple):
    """The weights of a stage cost x' Q x + u' R u + 2 x' N u. Outputs and rates give N."""

    Q: Array
    R: Array
    N: Array

    @classmethod
    def separate(cls, Q: Array, R: Array) -> "Weights":
        return cls(Q, R, np.zeros((len(Q), len(R))))


def chosen_gain(problem: Problem, dynamics: Dynamics, scaling: Scaling) -> Array:
    """The gain that [goal] gives, or else the LQR gain of [cost]. It moves no pinned input."""
    goal, free = problem.goal, free_inputs(problem)
    if not goal.sets_gain:
        return lqr_gain(dynamics, cost_weights(problem, scaling), free, weight_key(problem))
    if goal.gain is not None:
        require_stabilisable(dynamics.A, dynamics.B[:, free])
        return _checked_gain(dynamics, scaling.internal_gain(np.array(goal.gain) * free[:, None]))
    Q = weight_matrix(goal.state_weight or np.ones(scaling.n))
    R = weight_matrix(goal.input_weight or np.ones(len(scaling.input)))
    Q = np.pad(Q, (0, len(scaling.state) - scaling.n)) * np.outer(scaling.state, scaling.state)
    R = R * np.outer(scaling.input, scaling.input)
    return lqr_gain(dynamics, Weights.separate(Q, R), free, weight_key(problem))


def weight_key(problem: Problem) -> str:
    """The key of the weight that an LQR sets against the input's."""
    if problem.system.hides_states:
        return _OUTPUT_KEY
    return "goal.state_weight" if problem.goal.sets_gain else _COST_KEY


def roughly_scaled(problem: Problem) -> tuple[Dynamics, Scaling]:
    """The model with the user's units of state, and inputs that each move some state by 1."""
    model, plant = StateModel.of(problem), Dynamics.of(problem.system)
    effects = np.abs(plant.B).max(axis=0)
    inputs = 1 / np.where(effects > 0, effects, 1)
    state = model.units(np.ones(len(plant.A)), inputs)
    origin = Target.origin(len(plant.A), len(inputs), problem.system.disturbance_size)
    return model.dynamics.scaled(state, inputs), Scaling(state, inputs, 1.0, origin, model.layout)


def rough_gain(problem: Problem) -> tuple[Array, Array]:
    """K and A + B K in the user's units, before the internal ones are known.

    If there is no gain, a damped A stands in. Building the model then says what is wrong.
    """
    dynamics, (scaled, rough) = StateModel.of(problem).dynamics, roughly_scaled(problem)
    try:
        K = rough.user_gain(chosen_gain(problem, scaled, rough))
    except InputError:
        radius = abs(slowest_eigenvalue(dynamics.A))
        return np.zeros(dynamics.B.T.shape), dynamics.A / max(1, 2 * radius)
    return K, dynamics.A + dynamics.B @ K


def cost_weights(problem: Problem, scaling: Scaling) -> Weights:
    """The weights of the problem's quadratic cost, in internal units."""
    units, n = np.append(scaling.state, scaling.input), len(scaling.state)
    joint = joint_weight(problem) * np.outer(units, units) / scaling.cost
    return Weights(joint[:n, :n], joint[n:, n:], joint[:n, n:])


def lqr_gain(dynamics: Dynamics, weights: Weights, free: Mask, key: str = _COST_KEY) -> Array:
    """The stabilising LQR gain of the `free` inputs. A refusal blames the weight `key`."""
    A, B, K = dynamics.A, dynamics.B[:, free], np.zeros(dynamics.B.T.shape)
    require_stabilisable(A, B)
    Q, R, N = weights.Q, weights.R[free][:, free], weights.N[:, free]
    size = R.max(initial=0) or Q.max() or 1
    with suppress(np.linalg.LinAlgError, ValueError):
        K[free] = riccati_gain(A, B, Weights(Q / size, R / size, N / size))
        if abs(slowest_eigenvalue(A + B @ K[free])) < tolerances.STABLE:
            return K
    raise no_stabilising_gain(key)


def riccati_gain(A: Array, B: Array, weights: Weights) -> Array:
    """The K of u = K x that the discrete algebraic Riccati equation gives, unchecked."""
    Q, R, N = weights
    cross_term = {"e": np.eye(len(A)), "s": N} if N.any() else {}  # scipy 1.16 takes no s without e
    P = solve_discrete_are(A, B, Q, R, **cross_term)
    return np.asarray(-np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + N.T))


def no_stabilising_gain(key: str) -> GainError:
    remedy = (
        "state and input a weight above 0, bring the weights closer together, or give goal.gain"
    )
    if key == _OUTPUT_KEY:
        remedy = "output and input a weight above 0, or bring the weights closer together"
    return GainError(f"{key}: the LQR weights give no stabilising gain. Give every {remedy}.")


def _checked_gain(dynamics: Dynamics, K: Array) -> Array:
    slowest = slowest_eigenvalue(dynamics.A + dynamics.B @ K)
    if abs(slowest) < tolerances.STABLE:
        return K
    remedy = "Give a stabilising gain, or leave it out to use the LQR gain."
    if abs(slowest_eigenvalue(dynamics.A - dynamics.B @ K)) < tolerances.STABLE:
        remedy = "The sign convention is u = K x, and -K would work: flip the gain's sign."
    raise InputError(
        f"goal.gain: A + B K has the eigenvalue {show_eigenvalue(slowest)}, which is not inside "
        f"the unit circle. {remedy}"
    )


def require_stabilisable(A: Array, B: Array) -> None:
    if (mode := stuck_mode(A, B)) is not None:
        raise InputError(
            "system: (A, B) is not stabilisable: no input moves the mode with eigenvalue "
            f"{show_eigenvalue(mode.eigenvalue)}. Check B, or remove that state from the model."
        )
