"""The tube controller, and the one place where it gets its rows and its margins."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from lmpc_dist import limits, tolerances
from lmpc_dist.geometry.arrays import Array, Indices, add_product
from lmpc_dist.geometry.maximal_invariant import dying_steps
from lmpc_dist.loop.controller import Solution
from lmpc_dist.loop.planner import Planner
from lmpc_dist.qp.active_set import solve_each
from lmpc_dist.qp.batch import solve_batch
from lmpc_dist.tube.basis import Basis, plan_basis
from lmpc_dist.tube.choice import Choice
from lmpc_dist.tube.margins import Margins, Rows, sampled_margins, worst_case_margins
from lmpc_dist.tube.model import QuadraticModel
from lmpc_dist.tube.program import Selection, TubeProgram
from lmpc_dist.tube.selection import proven_rows, require_few_rows, unproven_excess


def tube_controller(
    model: QuadraticModel, horizon: int, tails: Array | None = None
) -> "TubeController":
    """Plans of `horizon` free steps that end in a combination of any `tails` (steps, d, count)."""
    tails = _or_empty(model, tails)
    limits.require_at_most(
        f"learning.horizon: entries in the QP of {horizon} free and {len(tails)} stored steps",
        _entries(model, horizon, tails),
        limits.QP_ENTRIES,
        "Use a shorter horizon, fewer iterations or a longer sampling time.",
    )
    return controller_on(model, plan_basis(model, horizon, tails))


def controller_on(
    model: QuadraticModel, basis: Basis, thinned: bool = False, selection: Selection | None = None
) -> "TubeController":
    """The controller of any basis, with exact or `thinned` rows. They may be known already."""
    if basis.ends and not thinned and model.has_robust_goal:  # then the goal set ends a plan
        rows = Rows.of(model)
        margins = worst_case_margins(model, rows, basis.steps)
        selection = Selection.all_at(np.arange(basis.steps), rows)
    else:
        rows, margins = endless_limits(model)
        selection = selection or proven_rows(model, rows, basis, margins, thinned)
    return TubeController(model, rows, basis, margins, selection)


def endless_limits(model: QuadraticModel) -> tuple[Rows, Margins]:
    """The limits of plans that never end, with their margins until those stop growing."""
    rows = Rows.endless(model)
    steps = dying_steps(model.A + model.B @ model.K, tolerances.DIED_AWAY)
    require_few_rows(steps, rows, model.n)
    kind = worst_case_margins if model.sampled is None else sampled_margins
    return rows, kind(model, rows, steps + 1)


def fits_in_memory(model: QuadraticModel, horizon: int, tails: Array | None = None) -> bool:
    """Whether `tube_controller` would build this one."""
    return _entries(model, horizon, _or_empty(model, tails)) <= limits.QP_ENTRIES


def _or_empty(model: QuadraticModel, tails: Array | None) -> Array:
    return np.zeros((0, model.d, 0)) if tails is None else tails


def _entries(model: QuadraticModel, horizon: int, tails: Array) -> int:
    """The size of the QP's matrix."""
    height = (horizon + len(tails)) * max(len(Rows.of(model).step.rows), model.d)
    return (height + len(model.goal.set.rows[1])) * (horizon * model.d + int(tails.shape[2]))


@dataclass(frozen=True)
class TubeController:
    """Solves the QP of `tube.program`. A state's result is the same in any batch, to rounding.

    Its methods steer to the target. Other set-points go through its `planner`.
    """

    model: QuadraticModel
    rows: Rows
    basis: Basis
    margins: Margins
    selection: Selection
    choice: Choice | None = None  # if the basis was searched for
    reports_costs: bool = False  # at every solve, which takes a tenth of a large batch's time

    @cached_property
    def program(self) -> TubeProgram:
        return TubeProgram.of(self.model, self.rows, self.basis, self.margins, self.selection)

    def __getstate__(self) -> dict[str, Any]:
        # The program is quicker to build again than to send.
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def horizon(self) -> int:
        return self.basis.horizon

    @property
    def plan_steps(self) -> int:
        return self.basis.steps

    @cached_property
    def planner(self) -> Planner | None:
        """The QP with a stored plan, if thinned rows or the model need one."""
        model, basis = self.model, self.basis
        if not (model.needs_memory or self.selection.is_thinned):
            return None
        G = np.zeros((basis.variables, basis.constants))
        if model.set_points is not None:
            constant = slice(basis.variables - basis.constants, None)
            G[constant] = np.linalg.lstsq(basis.C[:, constant], model.set_points.holding)[0]
        return Planner.of(model, self.program.tightened, basis.C, basis.T, G, basis.price)

    def solve(self, states: Array, warm_start: Indices | None = None) -> Solution:
        program = self.program
        found = solve_batch(program.tightened, states, self.basis.C, warm_start, self.reports_costs)
        return Solution(
            inputs=add_product(found.outputs, self.model.K, states),
            correction_costs=self.basis.price * found.squares if self.reports_costs else None,
            # A state that follows its plan meets the same limits, each a step sooner.
            warm_start=program.a_step_sooner(found.active),
        )

    def values(self, states: Array) -> Array:
        """x' P x plus the cost of the corrections, shape (m,)."""
        return self.model.cost.final(states) + self.correction_costs(states)

    def correction_costs(self, states: Array) -> Array:
        return self.basis.price * solve_batch(self.program.tightened, states, self.basis.C).squares

    def plan(self, state: Array) -> Array | None:
        """The optimal corrections (steps, d) from one state, or None if none were found."""
        found = solve_each(self.program.tightened, state[None])
        return self.basis.corrections(found.v[0]) if np.isfinite(found.squares[0]) else None

    def plan_cost(self, state: Array) -> float:
        """The quadratic cost of the optimal plan with no disturbance. It is inf if none was found.

        For the LQR gain this is the optimal value. For another gain the two differ. A plan with a
        constant has no finite cost, so it gets the value.
        """
        model, plan, total = self.model, self.plan(state), 0.0
        if plan is None:
            return np.inf
        if self.basis.constants:
            return float(self.values(state[None])[0])
        Q, R, N = model.cost.quadratic_weights
        for correction in plan:
            u = model.K @ state + correction
            total += state @ Q @ state + u @ R @ u
            total += 2 * state @ N @ u
            state = model.A @ state + model.B @ u
        return float(total + state @ model.cost.P @ state)

    def unproven_excess(self) -> float:
        """What the basis and the rows add to the certificate. It should be at most 0."""
        defect = self.basis.closure_defect(self.model.cost.Psi)
        if len(self.rows.goal.rows):  # which stand for all later rows
            return defect
        parts = self.model, self.rows, self.basis, self.margins, self.selection
        return max(defect, unproven_excess(*parts))
