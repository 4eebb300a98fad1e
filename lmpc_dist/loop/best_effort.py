"""The input at a state where a controller has no optimal one. It guarantees nothing. It solves

    min   sum_k |u_k - K z_k - c|^2 + |e|^2
    subject to   z_0 = x,   z_{k+1} = A z_k + B u_k,   the input and rate limits,
                 and every other limit but for an excess of funnel_k * e_j,

where c is the correction that holds the set-point. The funnel narrows along the plan, so an excess
that cannot be avoided now excuses little later. There are two slacks: e_2 for each limit's last
check, and e_1 for all its others. So a bad start does not excuse a bad end.

The problem must fit a microcontroller, whose C solves the same one. So the inputs are variables
only at a few *knots*, steps that lie ever further apart, and are interpolated between them. Each
limit is checked at a few steps of its own, and is tightened for the disturbance.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array, Indices, Mask
from lmpc_dist.geometry.daqp_solver import DaqpSolver
from lmpc_dist.geometry.maximal_invariant import final_margins, margins
from lmpc_dist.geometry.sets import Halfspaces
from lmpc_dist.plant.gain import Weights, riccati_gain
from lmpc_dist.plant.model import AnyModel, time_constant
from lmpc_dist.plant.modes import slowest_eigenvalue
from lmpc_dist.qp.least_norm import Bands, LeastNormProgram

_SOFT_ROWS = 32  # for each free input, as far as the next line allows
_FEWEST_CHECKS, _MOST_CHECKS = 3, 8  # of one soft limit
_FEWEST_KNOTS = 3
_FEWEST_STEPS, _MOST_STEPS = 30, 2000
_SPAN = 2  # of the plan, as a multiple of the longest time that matters
_MOST_GROWTH = 30  # of an unstable mode over the plan
_SOFTNESS = 0.01  # the first excess that costs as much as the gain's answer to a unit of state
_NARROWING = 0.5  # the funnel's width falls as this power of the step
_LEAST_SLACK = 0.003  # as a share of a row's length. With less, single precision loses the inputs
_INSET = 0.03  # a squared slack is never quite 0, so plans aim this share inside a limit
_LEAST_EFFECT = 0.01  # a limit is checked once the inputs can move its signal by this share of it


@dataclass(frozen=True, kw_only=True)
class BestEffort:
    """The fallback law. Its input is gain @ p + first_step @ v, where v solves the program at p.

    The parameter p is the state z, followed by any set-point s. The slacks are v's two ends.
    """

    program: LeastNormProgram
    gain: Array  # gain @ p is K z + c. It stands in where no plan keeps the hard limits
    first_step: Array

    @classmethod
    def of(
        cls,
        model: AnyModel,
        least_steps: int,
        holding: Array | None = None,
        most_variables: float = np.inf,
    ) -> "BestEffort":
        """The fallback for a model, which looks at least `least_steps` ahead.

        `holding` (d, r) maps a set-point s to the correction c = holding @ s that holds it. The
        inputs take about `most_variables`, so that a small controller's deadline holds here too.
        """
        gain = model.K if holding is None else np.hstack([model.K, holding])
        steps, (hard, soft) = _horizon(model, least_steps), _limits(model)
        checks = _checks(model, soft, steps)
        knots = _knots(model, checks, steps, most_variables)
        # With open inputs, a plan can follow u = K z however far out it starts.
        steadying = _steadying_gain(model, steps) if len(hard.rows) else model.K
        pairs = _plan(model, knots, steadying, gain)
        variables = pairs.shape[2] - gain.shape[1]
        blocks = [_hard_rows(model, hard, pairs, knots, steadying)]
        blocks += _soft_rows(model, soft, pairs, checks, variables)
        rows, lower, upper = (np.concatenate(part) for part in zip(*blocks, strict=True))
        if not len(rows):  # C has no empty arrays, so a plant with no limits gets 0 <= 0
            rows, lower, upper = np.zeros((1, rows.shape[1])), np.zeros(1), np.zeros(1)
        M, S = np.split(rows, [variables], axis=1)
        first_step = pairs[0, model.n :, :variables]
        program = LeastNormProgram.of(M, S, lower, upper)
        return cls(program=program, gain=gain, first_step=first_step)

    def inputs(self, parameters: Array) -> Array:
        """The inputs (m, d) at the parameters (m, n + r), for the loop to clip."""
        near = parameters.clip(-tolerances.BEST_EFFORT_RANGE, tolerances.BEST_EFFORT_RANGE)
        distinct, inverse = np.unique(near, axis=0, return_inverse=True)
        solver, wanted = DaqpSolver(self.program.M), distinct @ self.gain.T
        for u, parameter in zip(wanted, distinct, strict=True):
            lower, upper = self.program.bounds(parameter)
            # DAQP's tolerance is absolute, and far from the limits v is long.
            size = max(lower.max(initial=1), -upper.min(initial=0))
            solver.forget()
            u += self.first_step @ solver.nearest(lower / size, upper / size).point * size
        wanted = wanted[inverse]
        unsolved = ~np.isfinite(wanted).all(axis=1)
        wanted[unsolved] = parameters[unsolved] @ self.gain.T
        return np.asarray(wanted)


class _Rows(NamedTuple):
    """A part of the program: lower <= rows @ (v, p) <= upper."""

    rows: Array
    lower: Array
    upper: Array


def _horizon(model: AnyModel, least_steps: int) -> int:
    """The plan's steps, which span the gain's response and the time to move each state."""
    moved = _moved(model, np.eye(model.n, model.n + model.d), _MOST_STEPS, np.ones(model.d))
    crossing = int((moved >= moved[-1].clip(max=1) / 2).all(axis=1).argmax())
    steps = max(_SPAN * max(crossing, time_constant(model)), least_steps, _FEWEST_STEPS)
    return int(min(steps, _MOST_STEPS))


def _moved(model: AnyModel, rows: Array, steps: int, sizes: Array) -> Array:
    """How far free inputs of these sizes can move rows on (z, u) by each step, (steps, rows).

    It has fewer steps if an unstable plant would overflow.
    """
    sizes = sizes * model.constraints.free
    effects, response = [np.abs(rows[:, model.n :]) @ sizes], model.B
    while len(effects) < steps and np.abs(response).max() < tolerances.LARGEST_ARGUMENT:
        effects.append(np.abs(rows[:, : model.n] @ response) @ sizes)
        response = model.A @ response
    return np.asarray(np.cumsum(effects, axis=0))


def _spread(first: int, steps: int, count: int) -> Indices:
    """Up to `count` steps from `first` to the plan's last, which lie ever further apart."""
    spread = np.geomspace(first + 1, steps, count).round().astype(np.intp) - 1
    return np.unique(np.maximum(spread, first + np.arange(count)).clip(max=steps - 1))


def _limits(model: AnyModel) -> tuple[Bands, Bands]:
    """The free inputs' limits and the others, on (z, u). The state's are on the next state."""
    (F, f), (G, g), mixed = model.X.rows, model.U.rows, model.constraints.mixed
    rate = model.constraints.rate
    first_rate = len(mixed.h) - (0 if rate is None else len(rate.rows[1]))
    hard = np.vstack([np.pad(G, ((0, 0), (model.n, 0))), mixed.H[first_rate:]])
    is_free = np.abs(hard[:, model.n :]) @ model.constraints.free > tolerances.ZERO
    soft = np.vstack([F @ np.hstack([model.A, model.B]), mixed.H[:first_rate]])
    return (
        Bands.of(Halfspaces(hard[is_free], np.append(g, mixed.h[first_rate:])[is_free])),
        Bands.of(
            Halfspaces(
                soft, np.append(f - _caution(model) * model.W.support(F), mixed.h[:first_rate])
            )
        ),
    )


def _checks(model: AnyModel, soft: Bands, steps: int) -> dict[int, Indices]:
    """The steps at which each soft band is checked, by its index.

    Checks begin once the inputs can move the signal. An earlier excess would set the slack, and so
    excuse all others. They also wait out an inverse response, in which what helps now hurts later.
    """
    sizes = np.abs(model.U.bounds).max(axis=0)
    moved = _moved(model, soft.rows, steps, np.where(np.isfinite(sizes), sizes, 1))
    enough = np.minimum(_LEAST_EFFECT * np.minimum(soft.upper, -soft.lower), moved[-1] / 2)
    is_moved = moved > enough.clip(min=tolerances.ZERO)
    is_moved &= ~_is_inverse(model, soft.rows, len(moved))
    bands = np.flatnonzero(is_moved.any(axis=0))
    sides = np.isfinite([soft.lower[bands], soft.upper[bands]]).sum()
    affordable = _SOFT_ROWS * model.constraints.free.sum() // max(sides, 1)
    count = int(np.clip(affordable, _FEWEST_CHECKS, _MOST_CHECKS))
    return {int(band): _spread(int(is_moved[:, band].argmax()), steps, count) for band in bands}


def _knots(
    model: AnyModel, checks: dict[int, Indices], steps: int, most_variables: float
) -> Indices:
    """The knots' steps. Many inputs get fewer, as a solve's work grows with the variables cubed."""
    inputs = max(model.constraints.free.sum(), 1)
    count = int(np.clip(most_variables / inputs, _FEWEST_KNOTS, np.clip(8 - inputs, 4, 6)))
    soonest = min((int(at[0]) for at in checks.values()), default=0)
    return np.append(0, _spread(soonest, steps, count)[1:])


def _is_inverse(model: AnyModel, rows: Array, steps: int) -> Mask:
    """Where a constant correction has yet to move a row on (z, u) its final way, (steps, rows).

    A cart that balances a pole first rolls backwards. Rows that fall back towards 0 do not count.
    """
    closed_loop, free = model.A + model.B @ model.K, model.constraints.free
    B, direct = model.B[:, free], rows[:, model.n :][:, free]
    on_state = rows @ np.vstack([np.eye(model.n), model.K])
    final = on_state @ np.linalg.solve(np.eye(model.n) - closed_loop, B) + direct
    state, responses = np.zeros_like(B), np.zeros((steps, *final.shape))
    for response in responses:
        response[:], state = on_state @ state + direct, closed_loop @ state + B
    lasts = np.abs(final) > np.abs(responses).max(axis=0) / 2
    has_turned = (lasts & (responses * final > 0)).any(axis=2)
    return np.asarray(has_turned.any(axis=0) & ~has_turned)


def _steadying_gain(model: AnyModel, steps: int) -> Array:
    """The least gain that keeps every mode from growing much over these steps. It may be 0."""
    A, B = (matrix / _MOST_GROWTH ** (1 / steps) for matrix in (model.A, model.B))
    if abs(slowest_eigenvalue(A)) <= 1:
        return np.zeros_like(model.K)
    weights = Weights.separate(np.zeros_like(A), np.eye(model.d))
    return riccati_gain(A, B * model.constraints.free, weights)


def _plan(model: AnyModel, knots: Indices, steadying: Array, gain: Array) -> Array:
    """Each (z_k, u_k) from (v, p), shape (steps, n + d, variables + n + r). Its cost is |v|^2.

    The part that is interpolated is u - steadying @ z, which keeps A's powers out of the rows.
    A variable moves no earlier knot, so the rows of early steps end in zeros, which C leaves out.
    """
    n, steps, free = model.n, np.arange(knots[-1] + 1), np.eye(model.d)[:, model.constraints.free]
    shares = np.column_stack([np.interp(steps, knots, knot) for knot in np.eye(len(knots))])
    size = len(knots) * free.shape[1]
    width = size + gain.shape[1]
    state, pairs = np.eye(n, width, size), np.zeros((len(steps), n + model.d, width))
    for pair, share in zip(pairs, shares, strict=True):
        pair[:n], pair[n:] = state, steadying @ state
        pair[n:, :size] += np.kron(share[::-1], free)  # last knot first, as QR's triangle is upper
        state = model.A @ state + model.B @ pair[n:]
    departures = pairs[:, n:] - model.K @ pairs[:, :n]
    departures[..., size + n :] -= gain[:, n:]
    triangle = np.eye(width)
    triangle[:size] = np.linalg.qr(np.concatenate(departures), mode="r")[:size]
    # Knots cannot follow u = K z + c exactly. The first input does, wherever no limit binds.
    first = slice(size - free.shape[1], size)
    triangle[first, size:] = triangle[first, first] @ free.T @ departures[0, :, size:]
    on_v, on_p = np.split(pairs @ np.linalg.inv(triangle), [size], axis=2)
    slack = np.zeros((*pairs.shape[:2], 1))
    return np.concatenate([slack, on_v[..., ::-1], slack, on_p], axis=2)


def _hard_rows(
    model: AnyModel, hard: Bands, pairs: Array, knots: Indices, steadying: Array
) -> _Rows:
    """The input and rate limits at the knots, and on two averages if the plant is unstable.

    Its inputs then bulge between the knots. The averages discount each step by the fastest mode's
    growth, so a plan cannot save that mode with inputs that the actuators do not have.
    """
    checked, margin = pairs[knots], _disturbance_margins(model, hard, len(pairs))
    room, growth = margin[:, knots], abs(slowest_eigenvalue(model.A))
    if growth > _MOST_GROWTH ** (1 / len(pairs)):
        delays = np.arange(len(pairs) + 1) - np.array([[1], [knots[len(knots) // 2]]])
        weights = (delays >= 0) * (1 - 1 / growth) * (1 / growth) ** np.abs(delays)
        # They run on for ever. Cut short, they would all but depend on the knots' rows, and single
        # precision could not tell whether a plan exists.
        closed_loop, end = model.A + model.B @ steadying, np.hstack([model.A, model.B]) @ pairs[-1]
        later = np.linalg.solve(np.eye(model.n) - closed_loop / growth, end)
        extended = np.concatenate([pairs, [np.vstack([later, steadying @ later])]])
        checked = np.concatenate([checked, np.tensordot(weights, extended, axes=1)])
        room = np.concatenate([room, weights[:, :-1] @ margin], axis=1)
    rows = np.concatenate(hard.rows @ checked)
    return _Rows(rows, np.ravel(hard.lower + room[0]), np.ravel(hard.upper - room[1]))


def _soft_rows(
    model: AnyModel, soft: Bands, pairs: Array, checks: dict[int, Indices], variables: int
) -> list[_Rows]:
    """The other limits at their checks. Each side is a row, as a slack must widen both."""
    softness = _SOFTNESS / max(float(np.linalg.norm(model.K, 2)), 1)
    below, above = _disturbance_margins(model, soft, len(pairs))
    blocks = []
    for band, steps in checks.items():
        signal = soft.rows[band] @ pairs[steps]
        slacks = np.where(steps == steps[-1], variables - 1, 0)
        narrowest = _LEAST_SLACK * np.linalg.norm(signal[:, :variables], axis=1)
        funnel = np.maximum(softness / (steps + 1) ** _NARROWING, narrowest)
        excess = funnel[:, None] * np.eye(pairs.shape[2])[slacks]
        for sign, bound, margin in ((-1, soft.lower, below), (1, soft.upper, above)):
            if np.isfinite(bound[band]):
                room = sign * bound[band] - margin[steps, band]
                upper = np.minimum(room, (1 - _INSET) * room)
                blocks.append(_Rows(sign * signal - excess, np.full(len(steps), -np.inf), upper))
    return blocks


def _disturbance_margins(model: AnyModel, limits: Bands, steps: int) -> Array:
    """The room that the disturbance needs at the lower and upper bounds, (2, steps, bands)."""
    closed_loop = model.A + model.B @ model.K
    rows = limits.rows @ np.vstack([np.eye(model.n), model.K])
    worst = np.array([margins(closed_loop, model.W, sign * rows, steps - 1) for sign in (-1, 1)])
    return _caution(model) * worst


def _caution(model: AnyModel) -> float:
    """The share of W that plans allow for. The whole may need more room than sampled margins do."""
    if model.sampled is None:
        return 1
    errors = model.errors
    worst = final_margins(errors.closed_loop, model.W, errors.under_gain(model.constraints.rows))
    counts = worst > tolerances.VIOLATION
    return float((model.sampled.largest[counts] / worst[counts]).min(initial=1))
