"""The input at a state where a controller has no optimal one. It guarantees nothing. It solves

    min   sum_k |u_k - K z_k|^2 + price * |excess_k|^2
    subject to   z_0 = x,   z_{k+1} = A z_k + B u_k,   the input and rate limits,
                 and every other limit but for its excess.

The variables are the inputs and excesses at a few *knots*: steps that lie ever further apart, so
that a small problem sees far ahead. Inputs are interpolated between them. Limits are tightened for
the disturbance. The problem is strictly convex, and exported C solves the same one.
"""

from dataclasses import dataclass

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array, Indices
from lmpc_dist.geometry.daqp_solver import DaqpSolver
from lmpc_dist.geometry.maximal_invariant import margins
from lmpc_dist.geometry.sets import Halfspaces
from lmpc_dist.plant.gain import Weights, riccati_gain
from lmpc_dist.plant.model import AnyModel, time_constant
from lmpc_dist.qp.least_norm import Bands, LeastNormProgram

_KNOTS = 10
_MOST_STEPS = 2000
_MOST_GROWTH = 30  # of an unstable mode over the plan
_SPAN = 4  # of the plan, as a multiple of the longest time that matters
_SOFTNESS = 0.03  # the excess that costs as much as the gain's answer to a unit of state
_INSET = 0.03  # a squared excess is never quite 0, so plans aim this share inside a limit
_MOST_EXCESSES = 12  # at a knot. Further limits share them, and the largest excess then counts


@dataclass(frozen=True, kw_only=True)
class BestEffort:
    """The fallback law. Its input is gain @ z + first_step @ v, where v solves the program at z."""

    model: AnyModel
    program: LeastNormProgram
    gain: Array
    first_step: Array

    @classmethod
    def of(cls, model: AnyModel, least_steps: int) -> "BestEffort":
        """The fallback for a model, which looks at least `least_steps` ahead."""
        knots, (hard, soft) = _knots(model, least_steps), _limits(model)
        steadying = _steadying_gain(model, int(knots[-1]))
        pairs, checked = _plan(model, knots, steadying), knots
        if steadying.any():  # then inputs bulge between the knots
            checked = np.union1d(knots, (2 * knots[:-1] + knots[1:]) // 3)
        excesses = min(len(soft.rows), _MOST_EXCESSES)
        shared = np.arange(len(soft.rows))[:, None] % _MOST_EXCESSES == np.arange(excesses)
        softness = _SOFTNESS / max(float(np.linalg.norm(model.K, 2)), 1)
        on_hard = np.concatenate(hard.rows @ pairs[checked])
        on_soft = np.concatenate(soft.rows @ pairs[knots])
        M, S = np.split(np.vstack([on_hard, on_soft]), [-model.n], axis=1)
        # An excess counts for all steps since the last knot. Otherwise plans keep putting it off.
        weights = np.diag(softness / np.sqrt(np.diff(knots, prepend=-1)))
        slacks = np.pad(np.kron(weights, shared), ((len(on_hard), 0), (0, 0)))
        bounds = [_tightened(model, hard, checked, 0), _tightened(model, soft, knots, _INSET)]
        program = LeastNormProgram.of(np.hstack([M, slacks]), S, *np.hstack(bounds))
        first_step, gain = np.split(pairs[0, model.n :], [-model.n], axis=1)
        first_step = np.pad(first_step, ((0, 0), (0, slacks.shape[1])))
        return cls(model=model, program=program, gain=gain, first_step=first_step)

    def inputs(self, states: Array) -> Array:
        """The inputs (m, d), for the loop to clip. K x stands in if no plan keeps their limits."""
        near = states.clip(-tolerances.BEST_EFFORT_RANGE, tolerances.BEST_EFFORT_RANGE)
        distinct, inverse = np.unique(near, axis=0, return_inverse=True)
        solver, wanted = DaqpSolver(self.program.M), distinct @ self.gain.T
        for u, state in zip(wanted, distinct, strict=True):
            lower, upper = self.program.bounds(state)
            # DAQP's tolerance is absolute, and far from the limits v is long.
            size = max(lower.max(initial=1), -upper.min(initial=0))
            solver.forget()
            u += self.first_step @ solver.nearest(lower / size, upper / size).point * size
        wanted = wanted[inverse]
        unsolved = ~np.isfinite(wanted).all(axis=1)
        wanted[unsolved] = states[unsolved] @ self.model.K.T
        return np.asarray(wanted)


def _knots(model: AnyModel, least_steps: int) -> Indices:
    """The knots' steps, which span the gain's response and the time to move each state."""
    effect, moved = model.B, [np.abs(model.B).sum(axis=1)]
    while len(moved) < _MOST_STEPS and moved[-1].max() < tolerances.LARGEST_ARGUMENT:
        effect = model.A @ effect
        moved.append(moved[-1] + np.abs(effect).sum(axis=1))
    crossing = int((moved >= moved[-1].clip(max=1) / 2).all(axis=1).argmax()) + 1
    steps = min(max(_SPAN * max(crossing, time_constant(model), _KNOTS), least_steps), _MOST_STEPS)
    spread = np.geomspace(1, steps, _KNOTS).astype(np.intp) - 1
    return np.asarray(np.maximum(spread, np.arange(_KNOTS)))


def _steadying_gain(model: AnyModel, steps: int) -> Array:
    """The least gain that keeps every mode from growing much over these steps. It may be 0."""
    A, B = (matrix / _MOST_GROWTH ** (1 / steps) for matrix in (model.A, model.B))
    B = B * model.constraints.free
    if np.abs(np.linalg.eigvals(A)).max() <= 1:
        return np.zeros_like(model.K)
    return riccati_gain(A, B, Weights.separate(np.zeros_like(A), np.eye(model.d)))


def _limits(model: AnyModel) -> tuple[Bands, Bands]:
    """The actuators' limits and the others, on (z, u). The state's are on the next state."""
    (F, f), (G, g), mixed = model.X.rows, model.U.rows, model.constraints.mixed
    if not len(g):  # C has no empty arrays, so open inputs get 0 <= 0
        G, g = np.zeros((1, model.d)), np.zeros(1)
    rate = model.constraints.rate
    first_rate = len(mixed.h) - (0 if rate is None else len(rate.rows[1]))
    hard = np.vstack([np.pad(G, ((0, 0), (model.n, 0))), mixed.H[first_rate:]])
    soft = np.vstack([F @ np.hstack([model.A, model.B]), mixed.H[:first_rate]])
    return (
        Bands.of(Halfspaces(hard, np.append(g, mixed.h[first_rate:]))),
        Bands.of(Halfspaces(soft, np.append(f - model.W.support(F), mixed.h[:first_rate]))),
    )


def _plan(model: AnyModel, knots: Indices, steadying: Array) -> Array:
    """Each (z_k, u_k) from (v, x), shape (steps, n + d, variables + n). The inputs cost |v|^2.

    The part that is interpolated is u - steadying @ z, which keeps A's powers out of the rows.
    """
    n, size, steps = model.n, len(knots) * model.d, np.arange(knots[-1] + 1)
    shares = np.column_stack([np.interp(steps, knots, knot) for knot in np.eye(len(knots))])
    state, pairs = np.eye(n, size + n, size), np.zeros((len(steps), n + model.d, size + n))
    for pair, share in zip(pairs, shares, strict=True):
        pair[:n], pair[n:] = state, steadying @ state
        pair[n:, :size] += np.kron(share, np.eye(model.d))
        state = model.A @ state + model.B @ pair[n:]
    departures = pairs[:, n:] - model.K @ pairs[:, :n]
    triangle = np.eye(size + n)
    triangle[:size] = np.linalg.qr(np.concatenate(departures), mode="r")[:size]
    return np.asarray(pairs @ np.linalg.inv(triangle))


def _tightened(model: AnyModel, limits: Bands, knots: Indices, inset: float) -> Array:
    """Lower and upper bounds that leave room for the disturbance, shape (2, knots * rows)."""
    closed_loop = model.A + model.B @ model.K
    rows = limits.rows @ np.vstack([np.eye(model.n), model.K])
    sides = []
    for sign, bounds in ((-1, limits.lower), (1, limits.upper)):
        room = sign * bounds - margins(closed_loop, model.W, sign * rows, int(knots[-1]))[knots]
        sides.append(sign * np.minimum(room, (1 - inset) * room).ravel())
    return np.array(sides)
