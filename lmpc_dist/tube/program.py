"""The tube controller's problem. With u = K x + c, Phi = A + B K, and all limits as F x + G u <= h:

    min   sum_k c_k' Psi c_k
    subject to   z_0 = x,   z_{k+1} = Phi z_k + B c_k,
                 (F + G K) z_k + G c_k <= h - m_k   for every k >= 0,

where m_k is the support of W + Phi W + ... + Phi^(k-1) W along the rows of F + G K (Chisci,
Rossiter and Zappa, 2001). c_0 to c_{N-1} are free. The rest is a combination of stored tails, which
end at some step T. The rows from T on say just that z_T lies in the goal set O less that sum of T
sets, so O's own rows, tightened, stand for them all. A row inside a step is tightened
further, by what that step's own w can add.

In variables v in which the cost is a multiple of |v|^2, this is a `LeastNormProgram`.
"""

from dataclasses import dataclass

import numpy as np

from lmpc_dist import limits, tolerances
from lmpc_dist.geometry.arrays import Array, Indices, Mask
from lmpc_dist.geometry.maximal_invariant import margins
from lmpc_dist.geometry.sets import ConvexSet, Halfspaces
from lmpc_dist.qp.least_norm import LeastNormProgram
from lmpc_dist.tube.model import QuadraticModel


@dataclass(frozen=True, kw_only=True)
class Bands:
    """lower <= rows @ y <= upper: half-spaces, with each opposite pair as one row."""

    rows: Array
    lower: Array
    upper: Array

    @classmethod
    def of(cls, limits: ConvexSet) -> "Bands":
        H, h = limits.rows
        keys = np.round(H / tolerances.ZERO).astype(np.int64)
        position: dict[bytes, int] = {}
        chosen: list[int] = []
        lower: list[float] = []
        for index, key in enumerate(keys):
            opposite = position.pop((-key).tobytes(), None)
            if opposite is None:
                position[key.tobytes()] = len(chosen)
                chosen.append(index)
                lower.append(-np.inf)
            else:
                lower[opposite] = -h[index]
        return cls(rows=H[chosen], lower=np.array(lower), upper=h[chosen])


@dataclass(frozen=True, kw_only=True)
class TubeProgram:
    """Rows run through the limits of steps 0 to T - 1, and then through those of O."""

    tightened: LeastNormProgram
    plans: Array  # (T, d, variables): c_k = plans[k] @ v
    price: float  # the cost is price * |v|^2
    terminal: Mask  # the rows of O

    @classmethod
    def of(cls, model: QuadraticModel, horizon: int, tails: Array) -> "TubeProgram":
        """`tails` is (steps, d, count), and orthogonal under Psi."""
        limits.require_at_most(
            f"learning.horizon: entries in the QP of {horizon} free and {len(tails)} stored steps",
            entries(model, horizon, tails),
            limits.QP_ENTRIES,
            "Use a shorter horizon, fewer iterations or a longer sampling time.",
        )
        plans, price = _plans(model, horizon, tails)
        steps, closed_loop = len(plans), model.A + model.B @ model.K
        (X, U, mixed), goal = _step_bands(model), Bands.of(model.goal.set)
        on_both, pushes = np.split(mixed.rows, [model.n + model.d], axis=1)
        heights = _heights(model, plans, X.rows, U.rows, on_both, goal.rows)
        under_gain = np.vstack([np.eye(model.n), model.K])
        per_step = np.vstack([X.rows, U.rows @ model.K, on_both @ under_gain])
        pushes = np.pad(pushes, ((len(per_step) - len(pushes), 0), (0, 0)))
        # Along each row and against it.
        above, below = (
            np.append(
                margins(closed_loop, model.W, sign * per_step, steps)[:-1]
                + model.W.support(sign * pushes),
                margins(closed_loop, model.W, sign * goal.rows, steps)[-1],
            )
            for sign in (1, -1)
        )
        lower = np.append(np.tile(np.hstack([X.lower, U.lower, mixed.lower]), steps), goal.lower)
        upper = np.append(np.tile(np.hstack([X.upper, U.upper, mixed.upper]), steps), goal.upper)
        M, S = np.split(heights, [plans.shape[2]], axis=1)
        row = np.arange(len(heights))
        return cls(
            tightened=LeastNormProgram.of(M, S, lower + below, upper - above),
            plans=plans,
            price=price,
            terminal=row >= steps * len(per_step),
        )

    def a_step_sooner(self, sides: Indices) -> Indices:
        """The sides that state the same limits a step sooner, where v can still move them."""
        rows = sides % len(self.terminal)
        per_step = np.count_nonzero(~self.terminal) // max(len(self.plans), 1)
        sooner: Indices = sides[~self.terminal[rows] & (rows >= per_step)] - per_step
        return sooner[np.isfinite(self.tightened.side_bounds[sooner])]

    def without_goal(self) -> LeastNormProgram:
        """The limits of the first T steps alone."""
        anything = np.where(self.terminal, np.inf, 0)
        return self.tightened.widened(anything, anything)


def entries(model: QuadraticModel, horizon: int, tails: Array) -> int:
    """The size of the problem's matrix."""
    per_step = sum(len(bands.rows) for bands in _step_bands(model))
    rows = (horizon + len(tails)) * max(per_step, model.d) + len(model.goal.set.rows[1])
    return rows * (horizon * model.d + int(tails.shape[2]))


def _step_bands(model: QuadraticModel) -> tuple[Bands, Bands, Bands]:
    """The limits of one step: on z, on u, and on (z, u, w)."""
    mixed, inner = model.constraints.mixed, model.constraints.inner
    rows = np.vstack(
        [np.pad(mixed.H, ((0, 0), (0, model.n))), np.hstack([inner.rows, inner.pushes])]
    )
    on_all = Halfspaces(rows, np.append(mixed.h, inner.bounds))
    return Bands.of(model.X), Bands.of(model.U), Bands.of(on_all)


def _plans(model: QuadraticModel, horizon: int, tails: Array) -> tuple[Array, float]:
    """The map from v to the corrections, and the price of |v|^2.

    That price is the least that a unit correction can cost, so v has about the size of an input.
    """
    free, Psi = model.constraints.free, model.cost.Psi
    price = float(np.linalg.eigvalsh(Psi)[0])
    unit_steps = np.linalg.inv(np.linalg.cholesky(Psi / price)).T[:, free]
    d = unit_steps.shape[1]
    plans = np.zeros((horizon + len(tails), model.d, horizon * d + tails.shape[2]))
    for step in range(horizon):
        plans[step, :, step * d : (step + 1) * d] = unit_steps
    tail_costs = (tails * (Psi @ tails)).sum(axis=(0, 1))
    plans[horizon:, :, horizon * d :] = tails * np.sqrt(price / tail_costs)
    return plans, price


def _heights(
    model: QuadraticModel,
    plans: Array,
    state_rows: Array,
    input_rows: Array,
    mixed_rows: Array,
    goal_rows: Array,
) -> Array:
    """Each row's value as a linear function of (v, x), with no disturbance."""
    n, size = model.n, plans.shape[2]
    state, parts = np.eye(n, size + n, size), []
    for correction in plans:
        inputs = model.K @ state
        inputs[:, :size] += correction
        parts += [state_rows @ state, input_rows @ inputs, mixed_rows @ np.vstack([state, inputs])]
        state = model.A @ state + model.B @ inputs
    return np.vstack([*parts, goal_rows @ state])
