"""What a problem may limit or weigh: states, inputs, outputs and the inputs' rates.

With z for the state of `state_model`, every signal is an affine function of (z, u).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array, Mask
from lmpc_dist.plant import sets
from lmpc_dist.plant.state_model import StateModel
from lmpc_dist.problem.named_signals import named_signals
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
    offset: Array | float = 0.0  # of outputs that are given at the operating point
    limits: Set | None
    weight: list[float] | list[list[float]] | None

    def at(self, state: Array, steady_input: Array) -> Array:
        return self.steady @ np.append(state, steady_input) + self.offset


def free_inputs(problem: Problem) -> Mask:
    """Which inputs have a range. The others are pinned: their limits allow just one value."""
    lower, upper = sets.bounds("constraints.input", problem.constraints.input)
    return ~np.isclose(lower, upper, rtol=tolerances.NEGLIGIBLE, atol=0)


def signals(problem: Problem) -> dict[str, Signal]:
    """The signals by name. There is an output if the system has a C, and a rate if it matters."""
    model = StateModel.of(problem)
    (n, past_inputs, *_), (size, d) = model.layout, model.dynamics.B.shape
    z, u = np.split(np.eye(size + d), [size])
    matrices = {"state": ("x", z[:n]), "input": ("u", u)}
    if len(model.outputs):
        matrices["output"] = "y", model.outputs
    if problem.has_rates:
        matrices["input_rate"] = "du", u - z[-d:]
    to_steady = block_diag(np.eye(n), np.vstack([past_inputs, np.eye(d)]))
    found = {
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
    if model.layout.hides_states:
        found["state"] = replace(found["state"], limits=Set(lower=-np.inf).resolved("state", n))
    point = problem.system.operating_point
    if point is not None and (point.output is not None or model.layout.hides_states):
        unshifted = found["output"].at(np.array(point.state or np.zeros(n)), point.input)
        found["output"] = replace(found["output"], offset=(point.output or 0) - unshifted)
    return found


def named_rows(problem: Problem, given: list[str] | None) -> tuple[list[str], Signal]:
    """The names that a key `signals` stands for, and those states and outputs as one signal."""
    chosen, kinds = named_signals(given, problem.system), signals(problem)
    parts = [(kinds[signal.kind], signal.entry) for signal in chosen]
    offsets = [np.broadcast_to(kind.offset, len(kind.matrix))[entry] for kind, entry in parts]
    return [signal.name for signal in chosen], replace(
        kinds[chosen[0].kind],
        matrix=np.array([kind.matrix[entry] for kind, entry in parts]),
        steady=np.array([kind.steady[entry] for kind, entry in parts]),
        offset=np.array(offsets),
    )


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
