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
from lmpc_dist.geometry.arrays import Array, Indices
from lmpc_dist.geometry.daqp_solver import DaqpSolver
from lmpc_dist.qp.kernels import bare_kernel, inner_kernel, inner_sum, kernel_part
from lmpc_dist.qp.least_norm import LeastNormProgram, Tables, solve

_OPTIMAL, _TOO_COSTLY, _INFEASIBLE, _FAILED = range(4)
_MOST_STEPS = 200  # for each variable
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
    """The optimum at each row of `parameters`.

    `active` guesses each one's active sides, which changes the result only by rounding. A single
    guess (variables,) is the first one's, and each later solve then starts where the last ended.
    A solve stops once it has shown that |v|^2 is at least its entry of `ceilings`.
    """
    m, size = len(parameters), program.variables
    # Copies have one layout and are writable, so that the kernel is compiled once.
    points = np.array(parameters, dtype=np.float64, order="C")
    assert points.shape == (m, program.S.shape[1]), "the kernel checks no bounds"
    found = Optima(np.empty((m, size)), np.empty(m), np.empty((m, size), dtype=np.intp))
    found.active[:] = -1 if active is None else active
    found.squares[:] = np.inf if ceilings is None else ceilings
    in_turn, tables = active is not None and active.ndim == 1, program.tables
    products = np.empty(tables.limits.shape[1:])
    if _solve_each(found, points, in_turn, tables, _empty_basis(size), products):
        for index in np.flatnonzero(np.isnan(found.squares)):
            v = solve(program, DaqpSolver(program.M), points[index])
            if ceilings is not None and v @ v >= ceilings[index]:
                v = np.full(size, np.inf)
            found.v[index], found.squares[index] = v, v @ v
    return found


class _Basis(NamedTuple):
    """The active sides, whose `count` goes beside it. One more has room, to be tried."""

    sides: Indices
    Q: Array
    R: Array  # transposed, so that R[j] is the column of side j
    numbers: Array  # their multipliers, and a spare row


def _empty_basis(variables: int) -> _Basis:
    room = variables + 1
    Q, R = np.empty((room, variables)), np.empty((room, room))
    return _Basis(np.empty(room, np.intp), Q, R, np.empty((2, room)))


@bare_kernel
def _solve_each(
    found: Optima, points: Array, in_turn: bool, tables: Tables, basis: _Basis, products: Array
) -> int:
    """Fills in the results, and counts the failures. Their `squares` are the ceilings on entry.

    `products` is room for S p and M v.
    """
    (v, squares, active), (M, M_columns, S_columns, limits) = found, tables
    rows, size = M.shape
    failures = count = none = len(M[:0])  # a literal would have the callees compiled twice
    for i in range(len(points)):
        if not (in_turn and count):
            count = none
            for side in active[i]:
                if 0 <= side < 2 * rows and limits[0, side // rows, side % rows] < np.inf:
                    count += _project(basis, M, count, side) > tolerances.INDEPENDENT
        status = _INFEASIBLE
        if _dot(points[i], points[i]) < tolerances.LARGEST_ARGUMENT**2:
            _combine(products[0], points[i], S_columns)
            for widening in range(len(limits)):
                status, count = _optimise(
                    v[i], basis, count, products, M, M_columns, limits[widening], squares[i]
                )
                if status in (_OPTIMAL, _TOO_COSTLY):
                    break
        if status == _OPTIMAL:
            squares[i] = _dot(v[i], v[i])
        elif status == _FAILED:
            squares[i], count, failures = np.nan, none, failures + 1
        else:
            squares[i] = np.inf
        for j in range(size):
            v[i, j] = v[i, j] if status == _OPTIMAL else squares[i]
            active[i, j] = basis.sides[j] if j < count else -1
    return failures


@kernel_part
def _optimise(
    v: Array,
    basis: _Basis,
    count: int,
    products: Array,
    M: Array,
    M_columns: Array,
    limits: Array,
    ceiling: float,
) -> tuple[int, int]:
    """Drops the sides of negative multipliers, then adds sides until all hold. Gives the status."""
    (sides, Q, R, numbers), rows, is_guess = basis, len(M), True
    shifts, heights, multipliers, y = products[0], products[1], numbers[0], numbers[1]
    for _ in range(_MOST_STEPS * (1 + len(v))):
        # The shortest v that meets the active sides is Q' y. Found afresh, it gathers no rounding.
        for j in range(count):
            row = sides[j]
            if row < rows:
                bound = limits[0, row] - shifts[row]
            else:
                bound = limits[1, row - rows] + shifts[row - rows]
            y[j] = (bound - _dot(R[j, :j], y)) / R[j, j]
        if is_guess:
            _divide(multipliers, y, -1.0, R, count)
            least, position = 0.0, count
            for j in range(count):
                if multipliers[j] < least:
                    least, position = multipliers[j], j
            is_guess = position < count
            if is_guess:
                count = _drop(basis, count, position)
                continue
        square = _dot(y[:count], y)
        if not square < np.inf:
            break
        if square >= ceiling:
            return _TOO_COSTLY, count
        _combine(v, y[:count], Q)
        _combine(heights, v if count else v[:0], M_columns)
        side, excess = _most_violated(heights, shifts, limits, rows)
        if excess <= tolerances.QP + tolerances.NEGLIGIBLE * np.sqrt(square):
            return _OPTIMAL, count
        is_met, count = _add(basis, M, count, side, excess)
        if not is_met:
            return _INFEASIBLE, count
    return _FAILED, count


@inner_kernel
def _most_violated(heights: Array, shifts: Array, limits: Array, rows: int) -> tuple[int, float]:
    """The side that is broken most, and by how much. The active ones are tested too."""
    above, below, worst = limits[0], limits[1], -1
    for row in range(len(heights)):
        over = heights[row] - (above[row] - shifts[row])
        under = -heights[row] - (below[row] + shifts[row])
        # Positive floats are ordered as their bits are, and a maximum of integers vectorises.
        # The lowest bits make way for the row's number.
        worst = max(worst, int(np.float64(max(over, under)).view(np.int64)) & ~_ROW_BITS | row)
    if worst < 0:
        return worst, 0.0
    row = worst & _ROW_BITS
    over = heights[row] - (above[row] - shifts[row])
    under = -heights[row] - (below[row] + shifts[row])
    return (row, over) if over > under else (rows + row, under)


@kernel_part
def _add(basis: _Basis, M: Array, count: int, side: int, excess: float) -> tuple[bool, int]:
    """Raises a violated side's multiplier until it is met, if it can be. Sides that block it go."""
    multipliers, rates, raised = basis.numbers[0], basis.numbers[1], 0.0
    while True:
        length = _project(basis, M, count, side)
        _divide(rates, basis.R[count], 1.0, basis.R, count)
        can_move = length > tolerances.DEPENDENT
        step, blocking = excess / (length * length) if can_move else np.inf, count
        for j in range(count):
            if rates[j] > tolerances.ZERO and multipliers[j] < step * rates[j]:
                step, blocking = multipliers[j] / rates[j], j
        if blocking == count and not can_move:
            return False, count
        for j in range(count):
            multipliers[j] = max(multipliers[j] - step * rates[j], 0.0)
        raised += step
        if blocking == count:
            multipliers[count] = raised
            return True, count + 1
        if can_move:
            excess -= step * length * length
        count = _drop(basis, count, blocking)


@inner_kernel
def _project(basis: _Basis, M: Array, count: int, side: int) -> float:
    """Puts a side after the active ones, and returns its distance from their span."""
    Q, along, across = basis.Q, basis.R[count], basis.Q[count]
    row, sign = (side, 1.0) if side < len(M) else (side - len(M), -1.0)
    for i in range(len(across)):
        along[i], across[i] = 0, sign * M[row, i]
    square, before = 1.0 if count else _dot(across, across), np.inf
    # Where most of it cancels, a further pass removes what rounding has left.
    while count and tolerances.DEPENDENT**2 < square < before / 16:
        for j in range(count):
            part = _dot(Q[j], across)
            along[j] += part
            for i in range(len(across)):
                across[i] -= part * Q[j, i]
        square, before = _dot(across, across), square
    length = float(np.sqrt(square)) if count < len(across) else 0.0
    for i in range(len(across)):
        across[i] *= 1 / length
    basis.sides[count], along[count] = side, length
    return length


@inner_kernel
def _drop(basis: _Basis, count: int, position: int) -> int:
    """Removes an active side. Givens rotations make R triangular again."""
    sides, Q, R, multipliers = basis.sides, basis.Q, basis.R, basis.numbers[0]
    for j in range(position + 1, count):
        radius = np.sqrt(R[j, j - 1] * R[j, j - 1] + R[j, j] * R[j, j])
        cos, sin = R[j, j - 1] / radius, R[j, j] / radius
        for later in range(j, count):
            first, second = R[later, j - 1], R[later, j]
            R[later, j - 1], R[later, j] = cos * first + sin * second, cos * second - sin * first
        upper, lower = Q[j - 1], Q[j]
        for i in range(len(upper)):
            upper[i], lower[i] = cos * upper[i] + sin * lower[i], cos * lower[i] - sin * upper[i]
        for i in range(j):
            R[j - 1, i] = R[j, i]
        sides[j - 1], multipliers[j - 1] = sides[j], multipliers[j]
    return count - 1


@inner_kernel
def _divide(result: Array, values: Array, sign: float, R: Array, count: int) -> None:
    """R^-1 times the first `count` values, times the sign."""
    for j in range(count):
        result[j] = sign * values[j]
    for j in range(count - 1, -1, -1):
        result[j] = value = result[j] / R[j, j]
        for i in range(j):
            result[i] -= value * R[j, i]


@inner_kernel
def _combine(result: Array, weights: Array, rows: Array) -> None:
    """The weighted sum of the first rows. Four in a pass save most of the loads and stores."""
    for i in range(len(result)):
        result[i] = 0
    last = len(weights) - 1
    for j in range(0, len(weights), 4):
        a, p = rows[j], weights[j]
        b, q = (rows[j + 1], weights[j + 1]) if j + 1 <= last else (a, 0.0)
        c, r = (rows[j + 2], weights[j + 2]) if j + 2 <= last else (a, 0.0)
        d, s = (rows[j + 3], weights[j + 3]) if j + 3 <= last else (a, 0.0)
        for i in range(len(result)):
            result[i] += p * a[i] + q * b[i] + r * c[i] + s * d[i]


@inner_sum
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total
