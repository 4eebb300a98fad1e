"""A compiled solver for   min |v|^2   subject to   lower <= M v + S p <= upper.

It is the dual active-set method of Goldfarb and Idnani (1983), and the twin of `least_norm.c`. It
adds the most violated row, and drops any whose multiplier would turn negative, so |v| only rises.

A *side* is one bound of a row, as a . v <= b. Of m rows, side r is row r's upper bound and side
m + r its lower. The active sides' a are kept as the columns of Q' R, where Q has orthonormal rows
and R is upper triangular.
"""

from typing import NamedTuple

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array, Indices, inner_kernel, kernel
from lmpc_dist.qp.least_norm import LeastNormProgram, Tables, solve

_OPTIMAL, _INFEASIBLE, _TOO_COSTLY, _FAILED = range(4)
_WIDENINGS = (0.0, *tolerances.QP_WIDENINGS)
_MOST_ADDITIONS = 200  # for each variable
_ROW_BITS = 2**28 - 1


class Optima(NamedTuple):
    v: Array  # (m, variables). It is inf or NaN where `squares` is
    squares: Array  # (m,) |v|^2: inf if infeasible or at least its ceiling, and NaN if unsolved
    active: Indices  # (m, variables) each one's active sides, padded with -1


def solve_each(
    program: LeastNormProgram,
    parameters: Array,
    active: Indices | None = None,
    ceilings: Array | None = None,
) -> Optima:
    """The optimum at each row of `parameters`. No row's result depends on another row.

    `active` guesses each one's active sides, which changes the result only by rounding.
    A solve stops once it has shown that |v|^2 is at least its entry of `ceilings`.
    """
    m, size = len(parameters), program.variables
    # Copies have one layout and are writable, so that the kernel is compiled once.
    points = np.array(parameters, dtype=np.float64, order="C")
    sides = np.full((m, size), -1) if active is None else np.array(active, np.intp, order="C")
    squares = np.full(m, np.inf) if ceilings is None else np.array(ceilings, dtype=np.float64)
    shapes = points.shape, sides.shape, squares.shape
    assert shapes == ((m, program.S.shape[1]), (m, size), (m,)), "the kernel checks no bounds"
    found = Optima(np.empty((m, size)), squares, sides)
    if _solve_each(*found, points, *program.tables):
        for index in np.flatnonzero(np.isnan(squares)).tolist():
            _ask_daqp(found, index, program, points[index], ceilings)
    return found


def _ask_daqp(
    found: Optima, index: int, program: LeastNormProgram, point: Array, ceilings: Array | None
) -> None:
    """Fills in a result that the kernel failed to find. It stays NaN if DAQP fails too."""
    v = np.full(program.variables, np.inf)
    if program.admits(point[None])[0]:
        v = solve(program, program.cold_solver(), point).v
    if ceilings is not None and v @ v >= ceilings[index]:
        v = np.full(program.variables, np.inf)
    found.v[index], found.squares[index] = v, v @ v


class _Work(NamedTuple):
    """The state of a solve. The first `count` sides are active, and functions pass that along."""

    bounds: Array  # on M v, for each side
    heights: Array  # for each row
    sides: Indices
    multipliers: Array
    Q: Array
    R: Array  # transposed, so that R[j] is the column of side j
    v: Array
    along: Array  # a side's a is Q' along + across
    across: Array
    rates: Array  # the weights of the active sides that give Q' along


@kernel
def _solve_each(
    v: Array,
    squares: Array,
    active: Indices,
    points: Array,
    M: Array,
    M_columns: Array,
    S_columns: Array,
    limits: Array,
) -> int:
    """Fills in the results, and counts the failures. `squares` holds the ceilings on entry."""
    (rows, size), failures = M.shape, 0
    tables, short = Tables(M, M_columns, S_columns, limits), np.empty((5, size))
    work = _Work(
        bounds=np.empty(2 * rows),
        heights=np.empty(rows),
        sides=np.empty(size, np.intp),
        multipliers=short[0],
        Q=np.empty((size, size)),
        R=np.empty((size, size)),
        v=short[1],
        along=short[2],
        across=short[3],
        rates=short[4],
    )
    for i in range(len(points)):
        status, count = _solve(work, tables, points[i], active[i], squares[i])
        failures += status == _FAILED
        otherwise = np.nan if status == _FAILED else np.inf
        squares[i] = _dot(work.v, work.v) if status == _OPTIMAL else otherwise
        for j in range(size):
            v[i, j] = work.v[j] if status == _OPTIMAL else otherwise
            active[i, j] = work.sides[j] if j < count and status != _FAILED else -1
    return failures


@inner_kernel
def _solve(
    work: _Work, tables: Tables, point: Array, guess: Indices, ceiling: float
) -> tuple[int, int]:
    """Solves at one point, into `work`. Returns the status and the number of active sides."""
    status, count = _INFEASIBLE, len(guess[:0])  # a literal would have callees compiled twice
    for value in point:
        if not abs(value) < tolerances.LARGEST_ARGUMENT:
            return status, count
    for side in guess:
        if 0 <= side < len(work.bounds) and tables.limits[0, side] < np.inf:
            length = _project(work, tables.M, count, side)
            if length > tolerances.INDEPENDENT:
                count = _append(work, count, side, length)
    for widening in _WIDENINGS:
        _set_bounds(work, tables, point, widening)
        status, count = _optimise(work, tables, _drop_pulling(work, count), ceiling)
        if status in (_OPTIMAL, _TOO_COSTLY):
            break
    return status, count


@inner_kernel
def _set_bounds(work: _Work, tables: Tables, point: Array, widening: float) -> None:
    shifts, rows = work.heights, len(work.heights)
    _multiply(shifts, tables.S_columns, point)
    for begin, sign in ((0, 1.0), (rows, -1.0)):
        bounds, limits = work.bounds[begin:], tables.limits[0, begin:]
        units = tables.limits[1, begin:]
        for row in range(rows):
            bounds[row] = limits[row] - sign * shifts[row] + widening * units[row]


@inner_kernel
def _optimise(work: _Work, tables: Tables, count: int, ceiling: float) -> tuple[int, int]:
    """Adds sides until all hold, from active ones that have no negative multiplier."""
    for _ in range(_MOST_ADDITIONS * (1 + len(work.v))):
        square = _meet_active_sides(work, count)
        if square >= ceiling:
            return _TOO_COSTLY, count
        if not square < np.inf:
            break
        side, excess = _most_violated(work, tables.M_columns, count)
        if excess <= tolerances.QP + tolerances.NEGLIGIBLE * np.sqrt(square):
            return _OPTIMAL, count
        is_met, count = _add(work, tables.M, count, side, excess)
        if not is_met:
            return _INFEASIBLE, count
    return _FAILED, count


@inner_kernel
def _most_violated(work: _Work, M_columns: Array, count: int) -> tuple[int, float]:
    """The side that v breaks most, and by how much. The active ones are tested too."""
    heights, rows = work.heights, len(work.heights)
    above, below = work.bounds[:rows], work.bounds[rows:]
    _multiply(heights, M_columns, work.v if count else work.v[:0])
    # Positive floats are ordered as their bits are, and a maximum of integers vectorises.
    # The lowest bits make way for the row's number.
    worst = -1
    for row in range(rows):
        excess = np.float64(max(heights[row] - above[row], -heights[row] - below[row]))
        worst = max(worst, int(excess.view(np.int64)) & ~_ROW_BITS | row)
    if worst < 0:
        return worst, 0.0
    row = worst & _ROW_BITS
    over, under = heights[row] - above[row], -heights[row] - below[row]
    return (row, over) if over > under else (rows + row, under)


@inner_kernel
def _add(work: _Work, M: Array, count: int, side: int, excess: float) -> tuple[bool, int]:
    """Raises a violated side's multiplier until it is met, if it can be. Sides that block it go."""
    multipliers, rates, raised = work.multipliers, work.rates, 0.0
    while True:
        length = _project(work, M, count, side)
        _divide(rates, work.R, work.along, count)
        can_move = length > tolerances.DEPENDENT
        step, blocking = excess / length**2 if can_move else np.inf, -1
        for j in range(count):
            if rates[j] > tolerances.ZERO and multipliers[j] < step * rates[j]:
                step, blocking = multipliers[j] / rates[j], j
        if blocking < 0 and not can_move:
            return False, count
        for j in range(count):
            multipliers[j] = max(multipliers[j] - step * rates[j], 0.0)
        raised += step
        if blocking < 0:
            multipliers[count] = raised
            return True, _append(work, count, side, length)
        if can_move:
            excess -= step * length**2
        count = _drop(work, count, blocking)


@inner_kernel
def _drop_pulling(work: _Work, count: int) -> int:
    """Finds the multipliers afresh, and drops the sides of negative ones."""
    while count:
        _meet_active_sides(work, count)
        _divide(work.rates, work.R, work.along, count)
        least, position = 0.0, -1
        for j in range(count):
            work.multipliers[j] = -work.rates[j]
            if work.multipliers[j] < least:
                least, position = work.multipliers[j], j
        if position < 0:
            break
        count = _drop(work, count, position)
    return count


@inner_kernel
def _meet_active_sides(work: _Work, count: int) -> float:
    """Sets v = Q' along to the shortest that meets the active sides, and returns |v|^2."""
    v, along = work.v, work.along
    for i in range(len(v)):
        v[i] = 0
    for j in range(count):
        along[j] = (work.bounds[work.sides[j]] - _dot(work.R[j, :j], along)) / work.R[j, j]
        _add_multiple(v, along[j], work.Q[j])
    return _dot(v, v)


@inner_kernel
def _project(work: _Work, M: Array, count: int, side: int) -> float:
    """Splits a side's a into Q' along + across, and returns the length of `across`."""
    along, across = work.along, work.across
    row, sign = (side, 1.0) if side < len(M) else (side - len(M), -1.0)
    for i in range(len(across)):
        along[i], across[i] = 0, sign * M[row, i]
    for _ in range(2):  # the second pass removes what rounding has left of the first
        for j in range(count):
            part = _dot(work.Q[j], across)
            along[j] += part
            _add_multiple(across, -part, work.Q[j])
    return float(np.sqrt(_dot(across, across))) if count < len(across) else 0.0


@inner_kernel
def _append(work: _Work, count: int, side: int, length: float) -> int:
    """Makes the side that was last projected active."""
    for i in range(len(work.v)):
        work.Q[count, i], work.R[count, i] = work.across[i] / length, work.along[i]
    work.R[count, count], work.sides[count] = length, side
    return count + 1


@inner_kernel
def _drop(work: _Work, count: int, position: int) -> int:
    """Removes an active side. Givens rotations make R triangular again."""
    Q, R = work.Q, work.R
    for j in range(position + 1, count):
        radius = np.sqrt(R[j, j - 1] ** 2 + R[j, j] ** 2)
        cos, sin = R[j, j - 1] / radius, R[j, j] / radius
        for later in range(j, count):
            first, second = R[later, j - 1], R[later, j]
            R[later, j - 1], R[later, j] = cos * first + sin * second, cos * second - sin * first
        for i in range(len(work.v)):
            first, second = Q[j - 1, i], Q[j, i]
            Q[j - 1, i], Q[j, i] = cos * first + sin * second, cos * second - sin * first
        for i in range(j):
            R[j - 1, i] = R[j, i]
        work.sides[j - 1], work.multipliers[j - 1] = work.sides[j], work.multipliers[j]
    return count - 1


@inner_kernel
def _divide(result: Array, R: Array, values: Array, count: int) -> None:
    """R^-1 times the first `count` values."""
    for j in range(count):
        result[j] = values[j]
    for j in range(count - 1, -1, -1):
        result[j] /= R[j, j]
        _add_multiple(result, -result[j], R[j, :j])


@inner_kernel
def _multiply(result: Array, columns: Array, x: Array) -> None:
    """The sum of x[j] * columns[j]. Four columns in a pass save most loads and stores."""
    for i in range(len(result)):
        result[i] = 0
    whole = len(x) - len(x) % 4
    for j in range(0, whole, 4):
        a, b, c, d = columns[j], columns[j + 1], columns[j + 2], columns[j + 3]
        p, q, r, s = x[j], x[j + 1], x[j + 2], x[j + 3]
        for i in range(len(result)):
            result[i] += p * a[i] + q * b[i] + r * c[i] + s * d[i]
    for j in range(whole, len(x)):
        _add_multiple(result, x[j], columns[j])


@inner_kernel
def _add_multiple(total: Array, factor: float, values: Array) -> None:
    for i in range(len(values)):
        total[i] += factor * values[i]


@inner_kernel
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total
