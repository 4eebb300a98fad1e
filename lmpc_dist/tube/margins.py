"""Margins: how far each limit is tightened along a plan, so that the real plant keeps it.

Each kind of margin is one function here, with the arguments of `worst_case_margins`.
"""

from dataclasses import dataclass

import numpy as np

from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.maximal_invariant import margins
from lmpc_dist.tube.model import QuadraticModel
from lmpc_dist.tube.rows import Rows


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
