"""The stabilising gain K of u = K x."""

import numpy as np
from scipy.linalg import solve_discrete_are

from lmpc_dist import tolerances
from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.model.dynamics import Dynamics
from lmpc_dist.model.scaling import Scaling
from lmpc_dist.problem import sections
from lmpc_dist.problem.problem import Problem


def chosen_gain(problem: Problem, dynamics: Dynamics, scaling: Scaling) -> Array:
    """The gain that [goal] gives, or else the LQR gain of [cost]."""
    if problem.goal.sets_gain:
        return _goal_gain(dynamics, problem.goal, scaling)
    return lqr_gain(dynamics, *cost_weights(problem.cost, scaling), "cost")


def cost_weights(cost: sections.Cost, scaling: Scaling) -> tuple[Array, Array]:
    """Q and R of a quadratic cost, in internal units."""
    Q = _scaled_weight(cost.state_weight, scaling.state)
    R = _scaled_weight(cost.input_weight, scaling.input)
    return Q / scaling.cost, R / scaling.cost


def _goal_gain(dynamics: Dynamics, goal: sections.Goal, scaling: Scaling) -> Array:
    """The user's own, or the LQR gain of the section's weights."""
    if goal.gain is not None:
        return _checked_gain(dynamics, scaling.internal_gain(np.array(goal.gain)))
    Q = _scaled_weight(goal.state_weight, scaling.state)
    R = _scaled_weight(goal.input_weight, scaling.input)
    return lqr_gain(dynamics, Q, R, "goal")


def _scaled_weight(weight: list[float] | list[list[float]] | None, units: Array) -> Array:
    """A quadratic weight as a matrix on scaled entries. One that is left out is 1."""
    given = np.ones(len(units)) if weight is None else np.array(weight)
    matrix = np.diag(given) if given.ndim == 1 else (given + given.T) / 2
    return matrix * np.outer(units, units)


def lqr_gain(dynamics: Dynamics, Q: Array, R: Array, section: str) -> Array:
    """`section` is where the weights stand in the problem, for the error message."""
    _require_stabilisable(dynamics)
    size = R.max() or Q.max() or 1
    A, B, Q, R = dynamics.A, dynamics.B, Q / size, R / size
    try:
        P = solve_discrete_are(A, B, Q, R)
        K: Array = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
        if abs(slowest_eigenvalue(A + B @ K)) < tolerances.STABLE:
            return K
    except (np.linalg.LinAlgError, ValueError):
        pass
    raise no_stabilising_gain(section)


def no_stabilising_gain(section: str) -> InputError:
    return InputError(
        f"{section}.state_weight: the LQR weights give no stabilising gain. Give every state and "
        "input a weight above 0, bring the weights closer together, or give goal.gain."
    )


def slowest_eigenvalue(matrix: Array) -> complex:
    return complex(max(np.linalg.eigvals(matrix), key=abs))


def show_eigenvalue(eigenvalue: complex) -> str:
    is_real = abs(eigenvalue.imag) < tolerances.REAL
    return f"{eigenvalue.real:.6g}" if is_real else f"{eigenvalue:.6g}"


def _checked_gain(dynamics: Dynamics, K: Array) -> Array:
    _require_stabilisable(dynamics)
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


def _require_stabilisable(dynamics: Dynamics) -> None:
    A, B = dynamics.A, dynamics.B
    for eigenvalue in np.linalg.eigvals(A):
        if abs(eigenvalue) < tolerances.STABLE:
            continue
        pencil = np.hstack([A - eigenvalue * np.eye(len(A)), B])
        if np.linalg.svd(pencil, compute_uv=False)[-1] < tolerances.UNCONTROLLABLE:
            raise InputError(
                "system: (A, B) is not stabilisable: no input moves the mode with eigenvalue "
                f"{show_eigenvalue(complex(eigenvalue))}. Check B, or remove that state from the "
                "model."
            )
