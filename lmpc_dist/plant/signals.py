"""What a problem may limit or weigh: states, inputs, outputs and the inputs' rates.

A rate needs the last input, so the model then carries that after x, as d more states. With z for
the model's state, every signal is a linear function of (z, u).
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array, Mask
from lmpc_dist.plant import sets
from lmpc_dist.problem.problem import Problem
from lmpc_dist.problem.set_forms import Set


@dataclass(frozen=True, kw_only=True)
class Signal:
    """The state, the input, the output or the input's rate, in the user's units."""

    name: str  # as in cost.<name>_weight
    key: str  # of its limits
    symbol: str
    matrix: Array  # from (z, u)
    steady: Array  # from (x, u), while the input stays the same
    limits: Set | None
    weight: list[float] | list[list[float]] | None

    def at(self, state: Array, steady_input: Array) -> Array:
        return self.steady @ np.append(state, steady_input)


def has_rates(problem: Problem) -> bool:
    """Whether a rate is limited or weighed, so that the model must carry the last input."""
    rate = problem.constraints.input_rate
    is_limited = rate is not None and not rate.is_everything
    return is_limited or problem.cost.weighs("input_rate")


def free_inputs(problem: Problem) -> Mask:
    """Which inputs have a range. The others are pinned: their limits allow just one value."""
    lower, upper = sets.bounds("constraints.input", problem.constraints.input)
    return ~np.isclose(lower, upper, rtol=tolerances.NEGLIGIBLE, atol=0)


def signals(problem: Problem) -> dict[str, Signal]:
    """The signals by name. There is an output if the system has a C, and a rate if it matters."""
    system, (n, d) = problem.system, problem.system.sizes
    remembered = d if has_rates(problem) else 0
    x, last_u, u = np.split(np.eye(n + remembered + d), [n, n + remembered])
    matrices = {"state": ("x", x), "input": ("u", u)}
    if system.C is not None:
        matrices["output"] = "y", system.C @ x + (0 if system.D is None else system.D @ u)
    if remembered:
        matrices["input_rate"] = "du", u - last_u
    to_steady = np.hstack([x.T, u.T + last_u.T if remembered else u.T])
    return {
        name: Signal(
            name=name,
            key=f"constraints.{name}",
            symbol=symbol,
            matrix=matrix,
            steady=matrix @ to_steady,
            limits=getattr(problem.constraints, name),
            weight=getattr(problem.cost, f"{name}_weight"),
        )
        for name, (symbol, matrix) in matrices.items()
    }


def centred_limits(problem: Problem, x: Array, u: Array) -> Iterator[tuple[Signal, Array, Set]]:
    """Each limited signal, its value in the steady state (x, u), and its limits less that value."""
    for signal in signals(problem).values():
        if signal.limits is not None:
            origin = signal.at(x, u)
            yield signal, origin, signal.limits.seen_from(origin)


def joint_weight(problem: Problem) -> Array:
    """The matrix of the quadratic cost in (z, u). An l1 cost's weights are its diagonal."""
    terms = [
        signal.matrix.T @ weight_matrix(signal.weight) @ signal.matrix
        for signal in signals(problem).values()
        if signal.weight is not None
    ]
    return np.asarray(sum(terms))


def weight_matrix(weight: object) -> Array:
    """The symmetric matrix of a weight that is given as a diagonal or a matrix."""
    given = np.array(weight, float)
    return np.diag(given) if given.ndim == 1 else (given + given.T) / 2
