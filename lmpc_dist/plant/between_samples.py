"""Rows that keep a continuous model within its limits between the samples too.

While u and w are held, a limited signal is s(t) = c(t) . (z, u, w), where c(t) comes from the
matrix exponential. A B-spline is fitted to c. A spline lies in the convex hull of its control
points, so s exceeds the highest of them by no more than the fit's error. That error is bounded over
all the states and inputs that the limits allow. Each control point is a row on (z, u, w), and is
added unless an LP shows that the other rows keep it already. For a finely sampled plant the spline
is the chord from one sample to the next, and nothing is added. Delays of a fraction of a step cut
it into pieces, each with a spline of its own.

Rows at instants inside the step would be simpler. But it takes two or three times as many, and no
number of them is enough where a state or an input has no limit.
"""

from dataclasses import replace

import numpy as np
from scipy.interpolate import BSpline, make_lsq_spline
from scipy.linalg import expm

from lmpc_dist import activity, tolerances
from lmpc_dist.geometry.arrays import Array, Indices
from lmpc_dist.geometry.linear_program import LinearProgram
from lmpc_dist.geometry.maximal_invariant import final_margins
from lmpc_dist.geometry.sets import Box, ConvexSet
from lmpc_dist.plant.constraints import Constraints, InnerRows, Limit
from lmpc_dist.plant.dynamics import Dynamics, hold
from lmpc_dist.plant.scaling import Scaling, power_of_two
from lmpc_dist.plant.state_model import StateModel
from lmpc_dist.problem.problem import Problem

_ALLOWED = 0.9e-3  # of a limit: 0.1%, less a reserve for the solvers' tolerances
_FIT = 0.25  # the share of that which a spline's error may take
_CAUTION = 0.01  # of a limit's distance: how far a control point may lie above the signal's peak
_NEAR_ZERO = 0.01  # of its distance from the target. A limit this near to 0 counts by that distance
_TYPICAL, _DISTANT = 2, 32  # multiples of the task's size. A distant limit counts as none
_HIGHEST_DEGREE, _MOST_FIRST_PIECES, _MOST_PIECES = 7, 24, 128
# The instants at which the error is taken, and how far a mode may turn or decay between two.
_LEAST_INSTANTS, _MOST_INSTANTS, _INSTANTS_PER_PIECE, _TURN = 512, 8192, 4, 0.02
_MOST_GOAL_ENTRIES = 2000  # inner rows times states
# `goal_limits` tightens a limit by this multiple of an inner row's excess, if that takes at most
# this share of the room that the disturbance leaves.
_TIGHTENING, _MOST_OF_ROOM = 1.05, 0.5

_Rows = tuple[Array, Array]


def with_inner_rows(
    constraints: Constraints, problem: Problem, dynamics: Dynamics, W: ConvexSet, scaling: Scaling
) -> Constraints:
    """The limits, with the rows that keep them between samples.

    They stay as they are for a discrete model, and for one that rings too fast for any spline.
    """
    model = StateModel.of(problem)
    if not model.pieces:
        return constraints
    activity.working_on("checking the limits between samples")
    (n, d), system = dynamics.B.shape, problem.system
    generators = _generators(model, dynamics, scaling)
    times = [_instants(generator[:n, :n]) for generator in generators]
    if max(map(len, times)) > _MOST_INSTANTS:
        return constraints
    is_held = bool(system.E or system.transfer or problem.disturbance.learn)
    # A w that is added at the sample finds the state drifted from the target by minus its centre.
    drift = np.zeros(n) if is_held else -scaling.internal_deviations(scaling.target.disturbance)
    (limits, bounds), motion = constraints.at_samples, np.hstack([dynamics.A, dynamics.B])
    # A share of a limit refers to its value, or to its distance from the target if that is less.
    values = np.abs([limit.value for limit in constraints.limits])
    sizes = np.where(values > _NEAR_ZERO * bounds, np.minimum(values, bounds), bounds)
    one_step = _two_samples((limits, bounds), constraints.state.rows, motion, W)
    if system.input_delay is not None:
        one_step = np.vstack([one_step, _past_input_limits(constraints, scaling)])
    pushing, extents = W if is_held else Box(drift, drift), _extents(one_step)
    pieces, start = [], np.eye(2 * n + d)
    for generator, instants in zip(generators, times, strict=True):
        pieces.append(_Piece(generator, instants, start, pushing, extents))
        start = expm(generator) @ start
    found = []
    for index, limit in enumerate(constraints.limits):
        rows = _rows_by_piece(limit, model, scaling)
        if not constraints.is_hard[index]:  # its share of the time counts samples
            continue
        if limit.bound <= 0 or not (limit.row[: scaling.n].any() or (rows != limit.row).any()):
            continue
        # Both sides of a band get the same spline, so that their rows pair up in the QP.
        band = (np.abs(limits @ limits[index]) > 1 - tolerances.ZERO) & (bounds > 0)
        distance, allowed, kept = bounds[band].min(), _ALLOWED * sizes[band].min(), one_step
        splines = [
            it.enclosure(row, distance, allowed) for it, row in zip(pieces, rows, strict=True)
        ]
        if not all(splines):
            return constraints
        points = np.vstack([points for points, _ in filter(None, splines)])[1:]
        spare = _ALLOWED * sizes[index] - max(error for _, error in filter(None, splines))
        for point, pushed in zip(points, pushing.support(points[:, n + d :]), strict=True):
            row, bound = point[: n + d], bounds[index] - pushed
            if _support(kept, row) > bound + spare:
                # The slack leaves these rows inactive while the plant rests on the limit.
                bound += spare / 2
                kept = np.vstack([kept, np.append(row, bound)])
                found.append([*row, *point[n + d :] * is_held, bound + pushed * is_held, index])
    inner = InnerRows.from_table(np.array(found).reshape(-1, 2 * n + d + 2), n)
    # The rows were chosen for the given W, and only worst-case margins keep to that.
    is_proven = not (problem.disturbance.learn or problem.samples_margins)
    return replace(constraints, inner=inner, between_samples=is_proven)


def _rows_by_piece(limit: Limit, model: StateModel, scaling: Scaling) -> Array:
    """A limit's row in each piece. An output jumps where a late input acts on it directly."""
    rows = np.tile(limit.row, (len(model.pieces), 1))
    if limit.key == "constraints.output":
        jumps = [piece.outputs[:, : rows.shape[1]] - model.outputs for piece in model.pieces]
        rows += limit.weights @ np.array(jumps) * np.append(scaling.state, scaling.input)
    return rows


def _generators(model: StateModel, dynamics: Dynamics, scaling: Scaling) -> list[Array]:
    """For each piece of a step, the G for which expm(t G) moves (z, u, w) on by the share t of it.

    Here w is the term that the whole step adds to the state. It acts at a constant rate, but for
    any delays that a transfer model gives it.
    """
    (size, d), n, generators = dynamics.B.shape, scaling.n, []
    for piece in model.pieces:
        rates = Dynamics.split(piece.rates, d).scaled(scaling.state, scaling.input)
        of_w = np.zeros((size, size))
        if model.layout.hides_states:
            lengths = power_of_two(np.abs(dynamics.disturbance_matrix).max(axis=0))
            inverse = np.linalg.pinv(dynamics.disturbance_matrix / lengths, tolerances.ZERO)
            of_w = rates.disturbance_matrix / lengths @ inverse
        else:
            of_w[:n, :n] = np.linalg.pinv(hold(rates.A[:n, :n], np.eye(n), 1)[1])
        rows = piece.length * np.hstack([rates.A, rates.B, of_w])
        generators.append(np.pad(rows, ((0, size + d), (0, 0))))
    return generators


def _past_input_limits(constraints: Constraints, scaling: Scaling) -> Array:
    """H and h side by side, on (z, u). The inputs that are on their way kept their limits too."""
    past, (lower, upper) = scaling.layout.past_inputs, constraints.input.bounds
    entries, inputs = np.nonzero(past)
    axes = np.eye(len(scaling.state) + len(scaling.input))[scaling.n + entries]
    table = np.column_stack([np.vstack([axes, -axes]), np.append(upper[inputs], -lower[inputs])])
    return np.asarray(table[table[:, -1] <= tolerances.RANGE])


def goal_limits(constraints: Constraints, K: Array, closed_loop: Array, W: ConvexSet) -> _Rows:
    """H z <= h, in which an invariant set of u = K z keeps all the limits.

    On a large plant the inner rows would multiply the goal set's own, and the time to find them.
    There the limits at the samples are tightened instead, until they imply the inner rows.
    """
    (H, h), served = constraints.under_gain(K), constraints.inner.limits
    count = len(h) - len(served)
    h[count:] -= W.support(constraints.inner.pushes)
    if constraints.inner.pushes.size <= _MOST_GOAL_ENTRIES:
        return H, h

    def excesses() -> Array:
        """How far each inner row can be passed while two samples in a row keep their limits."""
        at_samples = H[:count], h[:count]
        two_samples = _two_samples(at_samples, at_samples, closed_loop, W)
        highest = [_support(two_samples, row) for row in H[count:]]
        return np.subtract(highest, h[count:], dtype=float)

    tightening, room = np.zeros(count), h[:count] - final_margins(closed_loop, W, H[:count])
    np.maximum.at(tightening, served, _TIGHTENING * excesses())
    h[:count] -= np.where(tightening <= _MOST_OF_ROOM * room, tightening, 0)
    kept = np.append(np.ones(count, dtype=bool), excesses() > 0)
    return H[kept], h[kept]


class _Piece:
    """The motion within a piece of a step, whose length is 1. Rows act on the first (z, u, w)."""

    def __init__(
        self, generator: Array, instants: Array, start: Array, W: ConvexSet, extents: Array
    ) -> None:
        self.generator, self.instants, self.W = generator, instants, W
        self.start = start  # the matrix that leads from the sample to this piece
        self.extents = extents  # the largest size of each entry of z and u
        lengths = np.diff(instants)
        transitions = {length: expm(generator * length) for length in set(lengths)}
        flows = [np.eye(W.dimension, len(generator))]
        for length in lengths:
            flows.append(flows[-1] @ transitions[length])
        self.flows = np.array(flows)  # (instants, n, 2 n + d): the state at each instant

    def enclosure(
        self, limit: Array, distance: float, allowed: float
    ) -> tuple[Array, float] | None:
        """The control points of a spline along a limit's row, and the most that it errs."""
        n, size = self.W.dimension, max(distance, 1)
        curve = limit[:n] @ self.flows
        curve[:, n:-n] += limit[n:]
        slopes = curve @ self.generator
        curve, slopes, curvatures = (
            it @ self.start for it in (curve, slopes, slopes @ self.generator)
        )
        widest = np.where(self.extents > _DISTANT * size, tolerances.RANGE, self.extents)

        def fit(breaks: Indices, degree: int) -> tuple[Array, Array]:
            knots = np.pad(self.instants[breaks], degree, mode="edge")
            points = make_lsq_spline(self.instants, curve, knots, degree, method="norm-eq").c
            # It sets off as the signal does, so that a start on the limit is judged exactly.
            points[1] = curve[0] + slopes[0] * knots[degree + 1] / degree
            points[[0, -1]] = curve[[0, -1]]
            spline = BSpline(knots, points, degree)
            at, bent = (
                self._largest(exact - spline(self.instants, order), widest)
                for order, exact in ((0, curve), (2, curvatures))
            )
            return points, at + bent * np.diff(self.instants) ** 2 / 8

        points, errors = fit(np.array([0, len(curve) - 1]), 1)
        if errors.max() <= allowed:
            return points, errors.max()
        typical_curvatures = self._largest(curvatures, np.minimum(self.extents, _TYPICAL * size))
        breaks, degree = self._breaks(typical_curvatures / (_CAUTION * distance)), 2
        while len(breaks) <= _MOST_PIECES:
            points, errors = fit(breaks, degree)
            if errors.max() <= _FIT * allowed:
                return points, errors.max()
            if degree < _HIGHEST_DEGREE:
                degree += 1
                continue
            worst = np.maximum.reduceat(errors, breaks[:-1])
            worst[np.diff(breaks) < 2 * _INSTANTS_PER_PIECE] = 0
            if not worst.any():
                break
            middles = (breaks[:-1] + breaks[1:]) // 2
            breaks = np.union1d(breaks, middles[worst > worst.max() / 2])
        return None

    def _breaks(self, curvatures: Array) -> Indices:
        """The instants that end the pieces, on each of which length^2 * curvature <= 8."""
        wanted = np.diff(self.instants) * np.sqrt(curvatures / 8)
        pieces = np.minimum(wanted, 0.9 / _INSTANTS_PER_PIECE)
        total = np.append(0, pieces.cumsum())
        count = int(np.clip(np.ceil(total[-1]), 1, _MOST_FIRST_PIECES))
        inner = np.searchsorted(total, total[-1] * np.arange(1, count) / count)
        return np.concatenate([[0], inner, [len(pieces)]])

    def _largest(self, rows: Array, extents: Array) -> Array:
        """The largest size of a row for each instant, at either end of each interval."""
        on_plant, on_w = np.split(rows, [len(extents)], axis=1)
        most = np.abs(on_plant) @ extents + np.maximum(self.W.support(on_w), self.W.support(-on_w))
        return np.asarray(np.maximum(most[:-1], most[1:]))


def _instants(A: Array) -> Array:
    """Times from 0 to 1, closer together while fast modes last. No rounding enters them."""
    modes, instants = np.linalg.eigvals(A), [0.0]
    while instants[-1] < 1 and len(instants) <= _MOST_INSTANTS:
        speed = np.abs(
            modes * np.exp(modes.real.clip(max=0) * instants[-1] / (_HIGHEST_DEGREE + 1))
        ).max()
        length = np.exp2(-np.ceil(np.log2(max(speed / _TURN, _LEAST_INSTANTS))))
        instants.append(min(instants[-1] + length, 1))
    return np.array(instants)


def _two_samples(now: _Rows, following: _Rows, motion: Array, W: ConvexSet) -> Array:
    """H and h side by side, for the points y that keep `now`, and motion @ y + w `following`."""
    rows = np.vstack([now[0], following[0] @ motion])
    bounds = np.append(now[1], following[1] - W.support(following[0]))
    is_near = bounds <= np.abs(rows).sum(axis=1) * tolerances.RANGE
    return np.column_stack([rows[is_near], bounds[is_near]])


def _extents(polytope: Array) -> Array:
    """How far the polytope reaches along each axis, even one that has no limit of its own."""
    axes = np.eye(polytope.shape[1] - 1)
    heights = [max(_support(polytope, axis), _support(polytope, -axis)) for axis in axes]
    return np.asarray(np.minimum(heights, tolerances.RANGE))


def _support(polytope: Array, row: Array) -> float:
    """The maximum of row @ y in the polytope. It is infinite if the LP fails, to be safe."""
    program = LinearProgram(-row, -tolerances.RANGE, tolerances.RANGE)
    program.add_rows(polytope[:, :-1], polytope[:, -1])
    return float(row @ program.point) if program.solve() == "optimal" else np.inf
