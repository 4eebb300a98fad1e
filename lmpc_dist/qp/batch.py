"""A least-norm program solved at a whole batch of states.

Of a long program's rows, few can matter to states that lie close together. So a shortlist is
solved: the rows that are nearest to their bounds at the first state. A result stands if it meets
all the other rows too, and else the state is solved again with a longer list.
"""

from typing import NamedTuple

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array, Indices, Mask, are_copies, positions, take
from lmpc_dist.qp.active_set import solve_each
from lmpc_dist.qp.laws import outputs_of, solve_by_laws
from lmpc_dist.qp.least_norm import LeastNormProgram

_FEW_STATES = 8
_LONG = 30_000  # entries of M, from which a shortlist pays
_SHORTEST, _GROWTH = 256, 4  # of the shortlists
_CACHED = 2**16  # numbers


class Solutions(NamedTuple):
    """A batch's results: infinite where the program is infeasible, and NaN where it is unsolved."""

    outputs: Array  # (m, len(wanted))
    squares: Array  # (m,) |v|^2. It is empty unless it was asked for
    active: Indices  # the first state's active sides


def solve_batch(
    program: LeastNormProgram,
    states: Array,
    wanted: Array,
    guess: Indices | None = None,
    with_squares: bool = True,
) -> Solutions:
    """The optimum at each state, as `wanted @ v`.

    A `guess` of the first state's active sides changes it only by rounding.
    """
    active = np.full(program.variables, -1)
    if guess is not None:
        active[: len(guess)] = guess
    if len(states) < _FEW_STATES or not program.variables:
        v, squares, each = solve_each(program, states, active)
        return _from_optima(v.T, squares, wanted, each[0] if len(each) else active)
    if are_copies(states):
        first, count = solve_batch(program, states[:1], wanted, guess), len(states)
        return Solutions(
            first.outputs.T.repeat(count, 1).T, first.squares.repeat(count), first.active
        )
    if program.M.size >= _LONG:
        v, active = _by_shortlists(program, states, active)
    elif with_squares:
        v, active = solve_by_laws(program, states, np.eye(program.variables), active)
    else:
        outputs, active = solve_by_laws(program, states, wanted, active)
        return Solutions(outputs.T, np.zeros(0), active[active >= 0])
    return _from_optima(v, np.einsum("ij,ij->j", v, v), wanted, active)


def _from_optima(v: Array, squares: Array, wanted: Array, active: Indices) -> Solutions:
    return Solutions(outputs_of(wanted, v, squares).T, squares, active[active >= 0])


def _by_shortlists(
    program: LeastNormProgram, states: Array, guess: Indices
) -> tuple[Array, Indices]:
    """v as a column for each state, and the first one's active sides."""
    (rows, size), first = program.M.shape, solve_each(program, states[:1], guess)
    active, identity = first.active[0], np.eye(size)
    v, pending, count = np.empty((size, len(states))), np.arange(len(states)), _SHORTEST
    if np.isfinite(first.squares[0]) and np.abs(states[0]).max() <= tolerances.SHARED_RANGE:
        heights = first.v[0] @ program.tables.M_columns + states[0] @ program.tables.S_columns
        gaps = (program.tables.limits[0] + [-heights, heights])[:, :rows]
        point, least = np.append(first.v[0], states[0])[:, None], np.minimum(*gaps)
        while len(pending) and 2 * count < rows:
            listed, x = np.argpartition(least, count)[:count], take(states, pending)
            matches = active[:, None] == np.append(listed, listed + rows)
            renumbered = np.where(matches.any(axis=1), matches.argmax(axis=1), -1)
            v[:, pending] = found = solve_by_laws(program.only(listed), x, identity, renumbered)[0]
            # What is infeasible for some of the rows is infeasible.
            is_open, solved = np.isnan(found[0]), positions(np.isfinite(found[0]))
            moves = np.vstack([found, x.T])[:, solved] - point
            is_open[solved] = _cross(program, moves, gaps, listed)
            pending, count = pending[is_open], _GROWTH * count
    if len(pending):
        v[:, pending] = solve_by_laws(program, take(states, pending), identity, active)[0]
    return v, active


def _cross(program: LeastNormProgram, moves: Array, gaps: Array, known_to_hold: Indices) -> Mask:
    """Which columns, each a move of (v, x), cross the gaps (2, rows) to an upper or lower bound."""
    of_v, of_x = moves[: program.variables], np.abs(moves[program.variables :])
    # A row of M has unit length, so most rows are cleared without a product.
    reach = np.sqrt(np.einsum("ij,ij->j", of_v, of_v).max(initial=0))
    reach += of_x.max(axis=1, initial=0) @ np.abs(program.tables.S_columns)
    is_near = np.minimum(*gaps) < reach[: len(program.M)]
    is_near[known_to_hold] = False
    near = np.flatnonzero(is_near)
    matrix = np.hstack([program.M.take(near, axis=0), program.S.take(near, axis=0)]).T
    above, below = gaps.take(near, axis=1) + tolerances.QP
    crossed, count = np.empty(moves.shape[1], dtype=bool), _CACHED // (len(near) + 1) + 1
    for begin in range(0, len(crossed), count):
        rises = moves.T[begin : begin + count] @ matrix
        crossed[begin : begin + count] = ((rises > above) | (rises < -below)).any(axis=1)
    return crossed
