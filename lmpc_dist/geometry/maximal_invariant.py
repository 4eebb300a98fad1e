"""The largest set in which x+ = A x + w keeps H x <= h for ever, for a stable A and all w in W:

    O = {x: H A^k x <= h - m_k for every k >= 0},

where the margin m_k is the support of W + ... + A^(k-1) W along the rows of H.

The rows that one row of H gives for k = 0, 1, ... are its *chain*. A chain may end at any row that
the earlier rows imply, since they then imply its successors too. So only linear programs are used
(Gilbert and Tan, 1991; Kolmanovsky and Gilbert, 1998), and a few for each chain are enough.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from lmpc_dist import activity, limits, tolerances
from lmpc_dist.errors import SolverError
from lmpc_dist.geometry.arrays import Array, Indices, Mask
from lmpc_dist.geometry.linear_program import LinearProgram
from lmpc_dist.geometry.sets import ConvexSet, EmptySetError, Halfspaces

_CHUNK_DOUBLINGS = 7
_MOST_CHUNKS = 2000
_CHUNK_ENTRIES = 20_000
_RESPONSE_STEPS, _MOST_DOUBLINGS = 8192, 40
_TEST_SPACING = 1.2  # chains are tested for their end each time that they grow by this factor
_ENOUGH_CUTS = 4  # rows that are found needed, after which the rest of a step's are taken to be
_REMOTE = 1e3  # times the widest limit: a row this far out is tested at once
_ROWS_A_ROUND = 40
_MOST_REDUCTION_WORK = 30_000_000  # rows times entries, for removing redundant rows


def powers(rows: Array, A: Array, count: int) -> Array:
    """rows @ A^k for each k below `count`, shape (count, *rows.shape)."""
    found, leap = rows[None], A
    while len(found) < count:
        found, leap = np.concatenate([found, found[: count - len(found)] @ leap]), leap @ leap
    return found


def free_response(A: Array, start: Array) -> Array:
    """The states (8192, n) of x+ = A x from `start` on. Those that only rounding moves are 0."""
    states = powers(start, A.T, _RESPONSE_STEPS)
    peaks = np.abs(states).max(axis=0)
    return np.where(peaks > tolerances.ZERO * peaks.max(), states, 0)


def dying_steps(A: Array, share: float) -> int:
    """The steps after which the powers of A stay within about this distance of their limit."""
    leaps = [A, A @ A]
    while np.abs(leaps[-1] - leaps[-2]).max() > tolerances.ZERO and len(leaps) < _MOST_DOUBLINGS:
        leaps.append(leaps[-1] @ leaps[-1])
    steps, power = 0, np.eye(len(A))
    for doublings, leap in reversed(list(enumerate(leaps))):
        if np.abs((later := power @ leap) - leaps[-1]).max() > share:
            steps, power = steps + 2**doublings, later
    return steps + 1


def margins(A: Array, W: ConvexSet, H: Array, steps: int) -> Array:
    """The margins m_0 to m_steps, shape (steps + 1, rows)."""
    chunk, leap, length = H, A, 1
    while length < steps and 0 < chunk.size < _CHUNK_ENTRIES:
        chunk, leap, length = np.vstack([chunk, chunk @ leap]), leap @ leap, 2 * length
    terms = np.zeros((steps + length, len(H)))
    for first in range(1, steps + 1, length) if len(H) else ():
        terms[first : first + length] = W.support(chunk).reshape(length, len(H))
        chunk = chunk @ leap
    return terms[: steps + 1].cumsum(axis=0)


def final_margins(A: Array, W: ConvexSet, H: Array) -> Array:
    """The limit of m_k, which is the support of the minimal invariant set, W + A W + A^2 W + ...

    Slow modes need many terms, so they are summed a chunk at a time.
    """
    chunk, leap, total = H, A, np.zeros(len(H))
    for _ in range(_CHUNK_DOUBLINGS):
        chunk, leap = np.vstack([chunk, chunk @ leap]), leap @ leap
    for _ in range(_MOST_CHUNKS):
        total += W.support(chunk).reshape(2**_CHUNK_DOUBLINGS, len(H)).sum(axis=0)
        chunk = chunk @ leap
        if np.abs(chunk).max(initial=0) <= tolerances.ZERO:
            break
    return total


@dataclass(frozen=True)
class Chains(Halfspaces):
    """O in implicit form: the chain of each row of `heads`, with as many rows as its `steps`."""

    heads: Halfspaces
    steps: Indices

    @classmethod
    def unrolled(cls, A: Array, W: ConvexSet, heads: Halfspaces, steps: Indices) -> "Chains":
        found, left = [heads.rows], steps
        for step in range(1, steps.max()):
            (rows, bounds), goes_on = found[-1], left > step
            found.append(_successors(A, W, rows[goes_on], bounds[goes_on]))
            left = left[goes_on]
        return cls(*_joined(found).rows, heads, steps)


def maximal_invariant_set(
    A: Array, W: ConvexSet, H: Array, h: Array, most_rows: int
) -> Halfspaces | None:
    """O, or None if it needs too many rows or steps. H x <= h must be bounded.

    Redundant rows are removed, unless there are too many rows to solve an LP for each.
    """
    heads = Halfspaces.of(_without_noise(H), h)
    steps = _chain_lengths(A, W, heads, most_rows)
    if steps is None:
        return None
    chains = Chains.unrolled(A, W, heads, steps)
    is_small = len(chains.h) * chains.H.size <= _MOST_REDUCTION_WORK
    return _without_redundant_rows(chains) if is_small else chains


def invariance_excess(A: Array, W: ConvexSet, H: Array, h: Array, candidate: Halfspaces) -> float:
    """A bound on how far the candidate lies beyond H x <= h, or its successors beyond itself.

    It is at most 0 for an invariant set within the limits, and relative where bounds exceed 1.
    """
    activity.working_on("checking the goal set")
    rows = np.vstack([H, candidate.H @ A])
    bounds = np.append(h, candidate.h - W.support(candidate.H))
    # A row that the candidate has itself needs no LP.
    lengths = np.linalg.norm(rows, axis=1).clip(min=tolerances.NEGLIGIBLE)
    gaps, twins = KDTree(candidate.H).query(
        rows / lengths[:, None], distance_upper_bound=tolerances.ROUNDING
    )
    heights, has_twin = np.full(len(rows), np.inf), np.isfinite(gaps)
    heights[has_twin] = lengths[has_twin] * candidate.h[twins[has_twin]]
    for index in np.flatnonzero(_excess(heights, bounds) > tolerances.FLAT):
        heights[index] = _height(candidate, rows[index], bounds[index])
    return float(_excess(heights, bounds).max())


def _chain_lengths(A: Array, W: ConvexSet, heads: Halfspaces, most_rows: int) -> Indices | None:
    found, (rows, bounds), remote = [heads.rows], heads.rows, _REMOTE * np.abs(heads.h).max()
    going, steps, next_test = np.arange(len(rows)), np.ones(len(rows), dtype=np.intp), 1
    while len(going):
        if steps.sum() > most_rows or len(found) > limits.GOAL_STEPS:
            return None
        rows, bounds = _successors(A, W, rows, bounds)
        if len(found) >= next_test or bounds.max() > remote:
            activity.working_on(f"finding the goal set's rows for step {len(found)}")
            goes_on = _may_cut(_joined(found), rows, bounds)
            rows, bounds, going = rows[goes_on], bounds[goes_on], going[goes_on]
            next_test = math.ceil(_TEST_SPACING * len(found))
        steps[going] += 1
        found.append((rows, bounds))
    return steps


def _may_cut(polytope: Halfspaces, rows: Array, bounds: Array) -> Mask:
    """Which rows were not shown to be redundant. The furthest out are tested first."""
    may_cut, cuts = np.ones(len(rows), dtype=bool), 0
    for index in np.argsort(-bounds, kind="stable"):
        may_cut[index] = _cuts(polytope, rows[index], bounds[index])
        cuts += may_cut[index]
        if cuts == _ENOUGH_CUTS:
            break
    return may_cut


def _successors(A: Array, W: ConvexSet, rows: Array, bounds: Array) -> tuple[Array, Array]:
    """The unit rows which say that these hold a step later. One that vanishes is 0 and remote."""
    later = _without_noise(rows @ A)
    lengths = np.linalg.norm(later, axis=1).clip(min=tolerances.NEGLIGIBLE)
    return later / lengths[:, None], (bounds - W.support(rows)) / lengths


def _without_noise(H: Array) -> Array:
    return np.where(np.abs(H) < tolerances.NEGLIGIBLE, 0, H)


def _joined(parts: list[tuple[Array, Array]]) -> Halfspaces:
    return Halfspaces(*map(np.concatenate, zip(*parts, strict=True)))


def _without_redundant_rows(found: Halfspaces) -> Halfspaces:
    activity.working_on(f"sifting the goal set's {len(found.h):,} rows")
    (H, h), needed = found.rows, np.ones(len(found.h), dtype=bool)
    for index in range(len(h)):
        needed[index] = False
        needed[index] = _cuts(Halfspaces(H[needed], h[needed]), H[index], h[index])
    return Halfspaces(H[needed], h[needed])


def _cuts(polytope: Halfspaces, row: Array, bound: float) -> bool:
    return bool(_excess(_height(polytope, row, bound), bound) > tolerances.FLAT)


def _excess(heights: Array | float, bounds: Array | float) -> Array:
    return np.asarray((heights - bounds) / np.maximum(np.abs(bounds), 1))


def _height(polytope: Halfspaces, row: Array, bound: float, is_lazy: bool = True) -> float:
    """The most of row . x on the polytope, as far as it takes to compare that with `bound`.

    Few rows bind. A lazy LP begins with those nearest to the axes, and adds those that it breaks.
    """
    (H, h), is_out = polytope.rows, np.ones(len(polytope.h), dtype=bool)
    program = LinearProgram(-row)
    program.add_rows(row[None], np.array([bound + 1 + abs(bound)]))  # which keeps it bounded
    added = np.union1d(H.argmax(axis=0), H.argmin(axis=0)) if is_lazy else np.arange(len(h))
    while True:
        program.add_rows(H[added], h[added])
        is_out[added], status = False, program.solve()
        if status in ("failed", "unbounded") and is_lazy:  # a few rows can be too nearly open
            return _height(polytope, row, bound, is_lazy=False)
        if status == "infeasible":
            raise EmptySetError
        if status != "optimal":
            raise SolverError(
                "HiGHS failed while finding the goal set. Look for limits or matrix entries that "
                "differ by many orders of magnitude."
            )
        height, excess = float(row @ program.point), H @ program.point - h
        broken = np.flatnonzero(is_out & (excess > 0))
        if height <= bound or not len(broken):
            return height
        added = broken[np.argsort(-excess[broken], kind="stable")[:_ROWS_A_ROUND]]
