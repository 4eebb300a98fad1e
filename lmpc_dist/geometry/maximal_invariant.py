"""The largest set in which x+ = A x + w keeps H x <= h for ever, for a stable A and all w in W:

    O = {x: H A^k x <= h - m_k for every k >= 0},

where the margin m_k is the support of W + ... + A^(k-1) W along the rows of H.

Only linear programs are used (Gilbert and Tan, 1991; Kolmanovsky and Gilbert, 1998).
"""

import numpy as np

from lmpc_dist import activity, tolerances
from lmpc_dist.errors import SolverError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.linear_program import LinearProgram
from lmpc_dist.geometry.sets import ConvexSet, EmptySetError, Halfspaces

_CHUNK_DOUBLINGS = 7
_MOST_CHUNKS = 2000
_RESPONSE_DOUBLINGS = 13


def free_response(A: Array, start: Array) -> Array:
    """(8192, n): the states of x+ = A x from `start` on. Those that only rounding moves are 0."""
    states, leap = start[None], A
    for _ in range(_RESPONSE_DOUBLINGS):
        states, leap = np.vstack([states, states @ leap.T]), leap @ leap
    peaks = np.abs(states).max(axis=0)
    return np.where(peaks > tolerances.ZERO * peaks.max(), states, 0)


def margins(A: Array, W: ConvexSet, H: Array, steps: int) -> Array:
    """(steps + 1, rows): m_0 to m_steps."""
    totals = np.zeros((steps + 1, len(H)))
    for step in range(steps):
        totals[step + 1] = totals[step] + W.support(H)
        H = H @ A
    return totals


def final_margins(A: Array, W: ConvexSet, H: Array) -> Array:
    """The limit of m_k. Slow modes need many terms, so they are summed a chunk at a time."""
    chunk, leap, total = H, A, np.zeros(len(H))
    for _ in range(_CHUNK_DOUBLINGS):
        chunk, leap = np.vstack([chunk, chunk @ leap]), leap @ leap
    for _ in range(_MOST_CHUNKS):
        total += W.support(chunk).reshape(2**_CHUNK_DOUBLINGS, len(H)).sum(axis=0)
        chunk = chunk @ leap
        if np.abs(chunk).max(initial=0) <= tolerances.ZERO:
            break
    return total


def maximal_invariant_set(
    A: Array, W: ConvexSet, H: Array, h: Array, most_rows: int
) -> Halfspaces | None:
    """O without redundant rows, or None if it needs too many. H x <= h must be bounded."""
    rows, bounds = _unit_rows(H, h)
    program = _program(rows, bounds)
    found = [(rows, bounds)]
    while len(rows):
        activity.working_on(f"finding the goal set's rows for step {len(found)}")
        rows, bounds = _unit_rows(rows @ A, bounds - W.support(rows))
        # The successors of a redundant row are redundant too, so it can be forgotten.
        cuts = [_cuts(program, row, bound) for row, bound in zip(rows, bounds, strict=True)]
        rows, bounds = rows[cuts], bounds[cuts]
        program.add_rows(rows, bounds)
        found.append((rows, bounds))
        if sum(len(part) for part, _ in found) > most_rows:
            return None
    rows, bounds = (np.concatenate(parts) for parts in zip(*found, strict=True))
    activity.working_on(f"sifting the goal set's {len(rows):,} rows")
    needed = np.ones(len(rows), dtype=bool)
    for index, (row, bound) in enumerate(zip(rows, bounds, strict=True)):
        program.set_row_upper(index, bound + 1 + abs(bound))
        needed[index] = _cuts(program, row, bound)
        program.set_row_upper(index, bound if needed[index] else np.inf)
    return Halfspaces(rows[needed], bounds[needed])


def invariance_excess(A: Array, W: ConvexSet, H: Array, h: Array, candidate: Halfspaces) -> float:
    """How far a point of the candidate can lie beyond H x <= h, or its successor beyond the set.

    It is at most 0 for an invariant set within the limits, and relative where bounds exceed 1.
    """
    program = _program(candidate.H, candidate.h)
    rows = np.vstack([H, candidate.H @ A])
    bounds = np.append(h, candidate.h - W.support(candidate.H))
    heights = np.array([_height(program, row) for row in rows])
    return float(((heights - bounds) / np.maximum(np.abs(bounds), 1)).max())


def _unit_rows(H: Array, h: Array) -> tuple[Array, Array]:
    normalised = Halfspaces.of(np.where(np.abs(H) < tolerances.NEGLIGIBLE, 0, H), h)
    return normalised.H, normalised.h


def _program(H: Array, h: Array) -> LinearProgram:
    program, free = LinearProgram(primal=True), np.full(H.shape[1], np.inf)
    program.reset(np.zeros(len(free)), -free, free)
    program.add_rows(H, h)
    return program


def _cuts(program: LinearProgram, row: Array, bound: float) -> bool:
    return _height(program, row) > bound + tolerances.FLAT * max(1, abs(bound))


def _height(program: LinearProgram, row: Array) -> float:
    program.set_cost(-row)
    status = program.solve()
    if status == "infeasible":
        raise EmptySetError
    if status == "failed":
        raise SolverError(
            "HiGHS failed while finding the goal set. Look for limits or matrix entries that "
            "differ by many orders of magnitude."
        )
    return np.inf if status == "unbounded" else float(row @ program.point)
