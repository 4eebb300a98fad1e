"""The last fallback: the input of the plan that violates least. It guarantees nothing."""

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.errors import SolverError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.linear_program import LinearProgram
from lmpc_dist.geometry.sets import Polytope
from lmpc_dist.model.polytopic import PolytopicModel

# Prices of leaving X at the next step and at a later one, against 1 for missing the safe set.
_NEXT, _LATER = 1e6, 1e3
_FACETS_AT_A_TIME = 50


def least_violating_input(model: PolytopicModel, safe_set: Polytope, state: Array) -> Array:
    """Plans n + 2 steps for the central disturbance, with each set tightened by one step of W.

    Looking a single step ahead would not see a limit that the input reaches only through others.
    """
    d, steps = model.d, model.n + 2
    unit = np.eye(steps * d + steps + 1)  # the variables: inputs, then a slack for each target
    inputs, slacks = unit[: steps * d].reshape(steps, d, -1), unit[steps * d :]
    effect, drift, rows, bounds = np.zeros((model.n, len(unit))), state, [], []
    for step, target in enumerate([*[model.X] * steps, safe_set]):
        if step < steps:
            effect = model.A @ effect + model.B @ inputs[step]
            drift = model.A @ drift + model.W.centre
        H, h = target.rows
        rows.append(H @ effect - slacks[step])
        bounds.append(h - model.W.support(H) - H @ (drift - model.W.centre))
    program, free = LinearProgram(), np.full(len(unit), np.inf)
    prices = np.array([_NEXT, *[_LATER] * (steps - 1), 1]) / _LATER
    program.reset(prices @ slacks, np.where(slacks.any(axis=0), 0, -free), free)
    H, h = model.U.rows
    program.add_rows((H @ inputs).reshape(-1, len(unit)), np.tile(h, steps))
    H, h = np.vstack(rows), np.concatenate(bounds)
    while program.solve() == "optimal":
        excess = H @ program.point - h
        worst = np.argsort(-excess, kind="stable")[:_FACETS_AT_A_TIME]
        if excess[worst[0]] <= tolerances.SOLVER:
            return program.point[:d]
        program.add_rows(H[worst], h[worst])
        h[worst] = np.inf
    raise SolverError(
        f"HiGHS found no fallback input for the state {model.scaling.user_states(state).tolist()}. "
        "Check its units: it may be far beyond the constraints."
    )
