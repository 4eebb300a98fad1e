"""The tube controller, and the one place where it gets its rows and its margins."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lmpc_dist import limits, tolerances
from lmpc_dist.geometry.arrays import Array, Indices, Mask, add_product
from lmpc_dist.geometry.maximal_invariant import dying_steps
from lmpc_dist.loop.controller import Solution
from lmpc_dist.loop.planner import Planner
from lmpc_dist.qp.active_set import solve_each
from lmpc_dist.qp.batch import solve_batch
from lmpc_dist.tube.basis import Basis, after_free_steps, no_tails
from lmpc_dist.tube.margins import Margins, Rows, sampled_margins, worst_case_margins
from lmpc_dist.tube.model import QuadraticModel
from lmpc_dist.tube.program import Selection, TubeProgram
from lmpc_dist.tube.selection import all_rows, proven_rows, require_few_rows


def tube_controller(
    model: QuadraticModel, horizon: int, tails: Array | None = None
) -> "TubeController":
    """Plans of `horizon` free steps that end in a combination of any `tails` (steps, d, count)."""
    tails = no_tails(model) if tails is None else tails
    limits.require_at_most(
        f"learning.horizon: entries in the QP of {horizon} free and {len(tails)} stored steps",
        qp_entries(model, horizon, tails),
        limits.QP_ENTRIES,
        "Use a shorter horizon, fewer iterations or a longer sampling time.",
    )
    return controller_on(model, after_free_steps(model, horizon, Basis.spanning(model, tails)))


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
        if selection is None:
            every = all_rows(model, rows, basis, thinned)
            selection = proven_rows(TubeProgram(model, rows, basis, margins, every))
    return TubeController(model, rows, basis, margins, selection)


def endless_limits(model: QuadraticModel) -> tuple[Rows, Margins]:
    """The limits of plans that never end, with their margins until those stop growing."""
    rows = Rows.endless(model)
    steps = dying_steps(model.A + model.B @ model.K, tolerances.DIED_AWAY)
    require_few_rows(steps, rows, model.n)
    kind = worst_case_margins if model.sampled is None else sampled_margins
    return rows, kind(model, rows, steps + 1)


def qp_entries(model: QuadraticModel, horizon: int, tails: Array | None = None) -> int:
    """The size of the matrix of a `tube_controller`."""
    steps, _, count = (0, 0, 0) if tails is None else tails.shape
    height = (horizon + steps) * max(len(Rows.of(model).step.rows), model.d)
    return int((height + len(model.goal.set.rows[1])) * (horizon * model.d + count))


class Standing(NamedTuple):
    """How a basis compares with the widest that was tried, at the worst of the starts and moves."""

    variables: int
    pole: float
    tails: int
    reach: float  # as a share of what the task needs
    extra_cost: float  # as a share of the widest's
    does_task: bool


@dataclass(frozen=True, kw_only=True)
class Choice:
    """What the search for a small basis found, beside the controller itself."""

    starts: Array  # (k, n): of the roll-outs
    standings: list[Standing]  # of each size that was tried
    widest: tuple[int, int]  # its `Shape`
    move_steps: int  # of the longest move between set-points
    out_of_range: bool  # whether longer plans than the search allows would reach further
    excess: float  # what the basis and the rows add to the certificate


@dataclass(frozen=True)
class TubeController(TubeProgram):
    """Solves its QP. A state's result is the same in any batch, to rounding.

    Its methods steer to the target. Other set-points go through its `planner`.
    """

    choice: Choice | None = None  # if the basis was searched for
    reports_costs: bool = False  # at every solve, which takes a tenth of a large batch's time

    def __getstate__(self) -> dict[str, Any]:
        # The QP is quicker to build again than to send.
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
        return Planner.of(model, self.qp, basis.C, basis.T, G, basis.price)

    def solve(self, states: Array, warm_start: Indices | None = None) -> Solution:
        found = solve_batch(self.qp, states, self.basis.C, warm_start, self.reports_costs)
        # A state that follows its plan meets the same limits, each a step sooner.
        sooner = self.sooner_sides[found.active]
        return Solution(
            inputs=add_product(found.outputs, self.model.K, states),
            correction_costs=self.basis.price * found.squares if self.reports_costs else None,
            warm_start=sooner[sooner >= 0],
        )

    def values(self, states: Array) -> Array:
        """x' P x plus the cost of the corrections, shape (m,)."""
        return self.model.cost.final(states) + self.correction_costs(states)

    def correction_costs(self, states: Array) -> Array:
        return self.basis.price * solve_batch(self.qp, states, self.basis.C).squares

    def is_feasible(self, states: Array) -> Mask:
        return np.isfinite(solve_each(self.qp, states).squares)

    def plan(self, state: Array) -> Array | None:
        """The optimal corrections (steps, d) from one state, or None if none were found."""
        found = solve_each(self.qp, state[None])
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
