"""A plan's limits, and the margins by which they are tightened so that the real plant keeps them.

Each kind of margin is one function here, with the arguments of `worst_case_margins`.
"""

from dataclasses import dataclass

import numpy as np

from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.maximal_invariant import margins
from lmpc_dist.geometry.sets import Halfspaces
from lmpc_dist.qp.least_norm import Bands
from lmpc_dist.tube.model import QuadraticModel


@dataclass(frozen=True, kw_only=True)
class Rows:
    step: Bands  # on (z, u), at every step of the plan
    pushes: Array  # (step rows, n): how the step's own w moves a row between the samples
    goal: Bands  # on z, where the plan ends

    @classmethod
    def of(cls, model: QuadraticModel) -> "Rows":
        """The model's limits. A step's rows are those of X, of U, and then all others."""
        n, d, mixed, inner = model.n, model.d, model.constraints.mixed, model.constraints.inner
        others = np.vstack(
            [np.pad(mixed.H, ((0, 0), (0, n))), np.hstack([inner.rows, inner.pushes])]
        )
        parts = [
            Bands.of(limits)
            for limits in (model.X, model.U, Halfspaces(others, np.append(mixed.h, inner.bounds)))
        ]
        placed = [
            part.rows @ np.eye(part.rows.shape[1], 2 * n + d, first)
            for part, first in zip(parts, (0, n, 0), strict=True)
        ]
        rows, pushes = np.split(np.vstack(placed), [n + d], axis=1)
        lower, upper = np.hstack([[part.lower, part.upper] for part in parts])
        step = Bands(rows=rows, lower=lower, upper=upper)
        return cls(step=step, pushes=pushes, goal=Bands.of(model.goal.set))


@dataclass(frozen=True, kw_only=True)
class Margins:
    """Along the first axis, what each lower bound is raised by and each upper one lowered by."""

    step: Array  # (2, steps, step rows)
    goal: Array  # (2, goal rows), after the last step


def worst_case_margins(model: QuadraticModel, rows: Rows, steps: int) -> Margins:
    """The margins with which no disturbance in W breaks a limit (Chisci, Rossiter, Zappa, 2001).

    At step k they are the support of W + Phi W + ... + Phi^(k-1) W along the row, for
    Phi = A + B K. A row between the samples also allows for the step's own w.
    """
    closed_loop, W = model.A + model.B @ model.K, model.W
    under_gain = rows.step.rows @ np.vstack([np.eye(model.n), model.K])
    step, goal = [], []
    for sign in (-1, 1):
        earlier = margins(closed_loop, W, sign * under_gain, steps)[:-1]
        step.append(earlier + W.support(sign * rows.pushes))
        goal.append(margins(closed_loop, W, sign * rows.goal.rows, steps)[-1])
    return Margins(step=np.array(step), goal=np.array(goal))
