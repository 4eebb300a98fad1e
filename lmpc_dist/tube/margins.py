"""A plan's limits, and the margins by which they are tightened so that the real plant keeps them.

Each kind of margin is one function here, with the arguments of `worst_case_margins`.
"""

from dataclasses import dataclass

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array, Indices
from lmpc_dist.geometry.maximal_invariant import powers
from lmpc_dist.geometry.sets import Halfspaces
from lmpc_dist.plant.model import AnyModel
from lmpc_dist.qp.least_norm import Bands, band_sides

PULL_IN = 0.005  # of a limit's distance from the target
# Plans that never end may need infinitely many rows for an open limit, so it is closed here.
ARTIFICIAL_BOUND = 1e3


@dataclass(frozen=True, kw_only=True)
class Rows:
    step: Bands  # on (z, u), at every step of the plan
    pushes: Array  # (step rows, n): how the step's own w moves a row between the samples
    goal: Bands  # on z, where the plan ends
    sides: Indices  # (2, step rows): the constraints' rows below and above each, or -1

    @classmethod
    def of(cls, model: AnyModel) -> "Rows":
        """The model's limits. A step's rows are those of X, of U, and then all others."""
        n, d, mixed, inner = model.n, model.d, model.constraints.mixed, model.constraints.inner
        others = np.vstack(
            [np.pad(mixed.H, ((0, 0), (0, n))), np.hstack([inner.rows, inner.pushes])]
        )
        sets = model.X, model.U, Halfspaces(others, np.append(mixed.h, inner.bounds))
        parts, sides, earlier = [*map(Bands.of, sets)], [], 0
        for H, _ in (limits.rows for limits in sets):
            sides.append(np.where((own := band_sides(H)) < 0, -1, own + earlier))
            earlier += len(H)
        placed = [
            part.rows @ np.eye(part.rows.shape[1], 2 * n + d, first)
            for part, first in zip(parts, (0, n, 0), strict=True)
        ]
        rows, pushes = np.split(np.vstack(placed), [n + d], axis=1)
        lower, upper = np.hstack([[part.lower, part.upper] for part in parts])
        step = Bands(rows=rows, lower=lower, upper=upper)
        return cls(step=step, pushes=pushes, goal=Bands.of(model.goal.set), sides=np.hstack(sides))

    @classmethod
    def endless(cls, model: AnyModel) -> "Rows":
        """The limits of plans that never end: all closed, and none on pinned inputs or O."""
        own = cls.of(model)
        step, n = own.step, model.n
        is_live = step.rows[:, np.append(np.ones(n, dtype=bool), model.constraints.free)].any(
            axis=1
        )
        step = Bands(
            rows=step.rows[is_live],
            lower=step.lower[is_live].clip(min=-ARTIFICIAL_BOUND),
            upper=step.upper[is_live].clip(max=ARTIFICIAL_BOUND),
        )
        no_goal = Bands(rows=np.zeros((0, n)), lower=np.zeros(0), upper=np.zeros(0))
        return cls(step=step, pushes=own.pushes[is_live], goal=no_goal, sides=own.sides[:, is_live])

    @property
    def bounds(self) -> Array:
        """Minus each step row's lower bound, and its upper one, shape (2, step rows)."""
        return np.array([-self.step.lower, self.step.upper])

    def on_sides(self, values: Array) -> Array:
        """Values of the constraints' rows (..., rows) on the bands' sides, (..., 2, step rows)."""
        return np.concatenate([values, np.zeros((*values.shape[:-1], 1))], axis=-1)[..., self.sides]

    def pull_in(self, steady_margins: Array) -> Array:
        """How much further a row is tightened if it stands for others, shaped like `bounds`."""
        return np.minimum(PULL_IN * np.abs(self.bounds), (self.bounds - steady_margins) / 2)


@dataclass(frozen=True, kw_only=True)
class Margins:
    """Along the first axis, what each lower bound is raised by and each upper one lowered by."""

    step: Array  # (2, steps, step rows). For plans that never end, the last step's stay
    goal: Array  # (2, goal rows), after the last step


def worst_case_margins(model: AnyModel, rows: Rows, steps: int) -> Margins:
    """The margins with which no w in W and no error of the sensors breaks a limit.

    At step k they are the most that a prediction can be off along the row (Chisci, Rossiter and
    Zappa, 2001). A row between the samples also allows for the step's own w.
    """
    on_goal, step, goal = np.pad(rows.goal.rows, ((0, 0), (0, model.d))), [], []
    for sign in (-1, 1):
        earlier = model.errors.margins(sign * rows.step.rows, steps)[:-1]
        step.append(earlier + model.W.support(sign * rows.pushes))
        goal.append(
            model.errors.margins(sign * on_goal, steps)[-1] if len(on_goal) else on_goal[:, 0]
        )
    return Margins(step=np.array(step), goal=np.array(goal))


def sampled_margins(model: AnyModel, rows: Rows, steps: int) -> Margins:
    """The model's sampled margins, for plans that never end.

    A limit that may be broken is waived until an input can move it, so that plans lead back in.
    """
    assert model.sampled is not None, "only then are there any"
    found = model.sampled.by_step[np.arange(steps).clip(max=len(model.sampled.by_step) - 1)]
    limits, first = model.constraints.rows, min(model.n, steps - 1)
    carried = powers(model.errors.under_gain(limits), model.errors.closed_loop, max(first, 1))
    effects = np.concatenate([limits[None, :, model.n :], carried @ model.B])[:first]
    is_moved = (np.abs(effects) @ model.constraints.free).cumsum(axis=0) > tolerances.ZERO
    found[:first][~is_moved & ~model.constraints.is_hard] = -ARTIFICIAL_BOUND
    return Margins(step=rows.on_sides(found).swapaxes(0, 1), goal=np.zeros((2, 0)))
