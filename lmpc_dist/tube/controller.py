"""The tube controller, and the one place where it gets its basis and its margins."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from lmpc_dist import limits
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.loop.controller import Solution
from lmpc_dist.qp.batch import Guess, Guesses, solve_batch
from lmpc_dist.tube.basis import Basis, plan_basis
from lmpc_dist.tube.margins import Margins, Rows, worst_case_margins
from lmpc_dist.tube.model import QuadraticModel
from lmpc_dist.tube.program import TubeProgram


def tube_controller(
    model: QuadraticModel, horizon: int, tails: Array | None = None
) -> "TubeController":
    """Plans of `horizon` free steps that end in a combination of any `tails` (steps, d, count)."""
    tails, rows = _or_empty(model, tails), Rows.of(model)
    limits.require_at_most(
        f"learning.horizon: entries in the QP of {horizon} free and {len(tails)} stored steps",
        _entries(model, rows, horizon, tails),
        limits.QP_ENTRIES,
        "Use a shorter horizon, fewer iterations or a longer sampling time.",
    )
    basis = plan_basis(model, horizon, tails)
    return TubeController(model, rows, basis, worst_case_margins(model, rows, basis.steps))


def fits_in_memory(model: QuadraticModel, horizon: int, tails: Array | None = None) -> bool:
    """Whether `tube_controller` would build this one."""
    return _entries(model, Rows.of(model), horizon, _or_empty(model, tails)) <= limits.QP_ENTRIES


def _or_empty(model: QuadraticModel, tails: Array | None) -> Array:
    return np.zeros((0, model.d, 0)) if tails is None else tails


def _entries(model: QuadraticModel, rows: Rows, horizon: int, tails: Array) -> int:
    """The size of the QP's matrix."""
    height = (horizon + len(tails)) * max(len(rows.step.rows), model.d)
    return (height + len(model.goal.set.rows[1])) * (horizon * model.d + int(tails.shape[2]))


@dataclass(frozen=True)
class TubeController:
    """Solves the QP of `tube.program`. A state's result is the same in any batch, to rounding."""

    model: QuadraticModel
    rows: Rows
    basis: Basis
    margins: Margins
    reports_costs: bool = False  # at every solve, which takes a tenth of a large batch's time

    @cached_property
    def program(self) -> TubeProgram:
        return TubeProgram.of(self.model, self.rows, self.basis, self.margins)

    def __getstate__(self) -> dict[str, Any]:
        # The program is quicker to build again than to send.
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def horizon(self) -> int:
        return self.basis.horizon

    @property
    def plan_steps(self) -> int:
        return self.basis.steps

    def solve(self, states: Array, warm_start: Guesses | None = None) -> Solution:
        program, first_step = self.program.tightened, self.basis.first_step
        found = solve_batch(program, states, first_step, warm_start or (), self.reports_costs)
        inputs = (self.model.K @ states.T).T + found.outputs
        # A state that follows its plan meets the same limits, each a step sooner.
        A, B, sooner = self.model.A, self.model.B, self.program.a_step_sooner
        guesses = [
            (A @ states[index] + B @ inputs[index], Guess(sooner(active), sooner(varying)))
            for index, (active, varying) in found.guesses.items()
        ]
        costs = self.basis.price * found.squares if self.reports_costs else None
        return Solution(inputs=inputs, correction_costs=costs, warm_start=guesses)

    def values(self, states: Array) -> Array:
        """x' P x plus the cost of the corrections, shape (m,)."""
        return self.model.cost.final(states) + self.correction_costs(states)

    def correction_costs(self, states: Array) -> Array:
        found = solve_batch(self.program.tightened, states, self.basis.first_step)
        return self.basis.price * found.squares

    def plan(self, state: Array) -> Array | None:
        """The optimal corrections (steps, d) from one state, or None if none were found."""
        found = solve_batch(self.program.tightened, state[None], np.eye(self.basis.variables))
        return self.basis.sequences @ found.outputs[0] if np.isfinite(found.squares[0]) else None

    def plan_cost(self, state: Array) -> float:
        """The quadratic cost of the optimal plan with no disturbance. It is inf if none was found.

        For the LQR gain this is the optimal value. For another gain the two differ.
        """
        model, plan, total = self.model, self.plan(state), 0.0
        if plan is None:
            return np.inf
        Q, R, N = model.cost.quadratic_weights
        for correction in plan:
            u = model.K @ state + correction
            total += state @ Q @ state + u @ R @ u
            total += 2 * state @ N @ u
            state = model.A @ state + model.B @ u
        return float(total + state @ model.cost.P @ state)
