"""Stepping from one active set to the next, on the way from one state to another.

For each state x it seeks t >= 0 with s = C x + D t >= 0, and with t_i = 0 or s_i = 0 in every row.
As x moves along a line from a state that is solved, the values move along lines too. Where one is
about to turn negative, a pivot makes its t_i and s_i change places. Tableaus are remembered, so
states share their pivots. The result is a proposal, which the caller checks.
"""

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array, Indices, columns, kernel

MOST_ROWS = 62  # an active set is an integer, with a bit for each row that has been pivoted
_MOST_STEPS = 200  # for one state
_REMEMBERED = 509  # tableaus. An active set's slot is its remainder, which a prime spreads evenly


def complementary(tableau: Array, x: Array) -> Array:
    """Solves the tableau [C D] at each column of x. Returns (x, t), with t = 0 where it fails."""
    k, n = len(tableau), len(x)
    z = np.zeros((n + k, x.shape[1]))
    z[:n] = x
    # The last slot is never reused, and holds the tableau from which every walk begins.
    tableaus, sets = np.empty((_REMEMBERED + 1, n + k, k)), np.full(_REMEMBERED + 1, -1)
    tableaus[-1], sets[-1] = tableau.T, 0
    # Any positive values solve some problem with t = 0. Unequal ones keep rows from tying.
    centre, nudge = x.mean(axis=1), tolerances.QP * np.sqrt(np.arange(2, k + 2))
    values = np.abs(tableau[:, :n] @ centre) + nudge
    slot = _walk(tableaus, sets, values, centre, np.empty(k))
    if slot >= 0:
        tableaus[-1], sets[-1] = tableaus[slot], sets[slot]
        _walk_to_each(z[n:], tableaus, sets, values + nudge, columns(x), values, np.empty(k))
    return z


@kernel
def _walk_to_each(
    t: Array,
    tableaus: Array,
    sets: Indices,
    at_centre: Array,
    states: Array,
    values: Array,
    target: Array,
) -> None:
    """Fills in t for each state. `values` and `target` are working space.

    Here and below, a tableau is held column by column.
    """
    for i in range(len(states)):
        for row in range(len(t)):
            values[row] = at_centre[row]
        slot = _walk(tableaus, sets, values, states[i], target)
        if slot >= 0:
            for row in range(len(t)):
                t[row, i] = values[row] if sets[slot] >> row & 1 else 0


@kernel
def _walk(tableaus: Array, sets: Indices, values: Array, x: Array, target: Array) -> int:
    """Move `values` to those at x. Returns the slot of the active set there, or else -1."""
    slot = len(sets) - 1
    for _ in range(_MOST_STEPS):
        _evaluate(target, tableaus[slot], x)
        share, row = 1.0, -len(values)  # a literal here would have the callees compiled twice
        for i in range(len(values)):
            if target[i] < -tolerances.QP / 2 and values[i] < share * (values[i] - target[i]):
                share, row = values[i] / (values[i] - target[i]), i
        for i in range(len(values)):
            values[i] = max(values[i] + share * (target[i] - values[i]), 0.0)
        if row < 0:
            return slot
        partner = _partner(tableaus[slot, len(x) + row], row, values)
        if partner < 0:
            return -1
        last, pivoted = slot, sets[slot] ^ (1 << row | 1 << partner)
        slot = pivoted % _REMEMBERED
        if sets[slot] != pivoted:
            sets[slot] = pivoted
            _exchange(tableaus[slot], tableaus[last], len(x), row, partner)
    return -1


@kernel
def _evaluate(result: Array, tableau: Array, x: Array) -> None:
    for row in range(len(result)):
        result[row] = 0
    for axis in range(len(x)):
        for row in range(len(result)):
            result[row] += tableau[axis, row] * x[axis]


@kernel
def _partner(rates: Array, row: int, values: Array) -> int:
    """The row that is pivoted together with `row`: itself, unless it depends on the active rows.

    Its variable then grows until another value is 0. If none falls, the state is infeasible.
    """
    if rates[row] > tolerances.PIVOT:
        return row
    growth, partner = np.inf, -1
    for i in range(len(values)):
        if rates[i] < -tolerances.PIVOT and values[i] < -growth * rates[i]:
            growth, partner = -values[i] / rates[i], i
    for i in range(len(values)):
        values[i] = growth if i == row else max(values[i] + growth * rates[i], 0.0)
    return partner


@kernel
def _exchange(result: Array, tableau: Array, n: int, row: int, partner: int) -> None:
    """Writes the tableau after a pivot to `result`, which may be the tableau itself."""
    for j in range(len(tableau)):
        for i in range(tableau.shape[1]):
            result[j, i] = tableau[j, i]
    _pivot(result, partner, n + row)
    if partner != row:
        _pivot(result, row, n + partner)
        # Each of the two has landed in the other's place.
        for j in range(len(result)):
            result[j, row], result[j, partner] = result[j, partner], result[j, row]
        first, second = result[n + row], result[n + partner]
        for i in range(len(first)):
            first[i], second[i] = second[i], first[i]


@kernel
def _pivot(tableau: Array, row: int, column: int) -> None:
    """Solve the row for the column's variable, and put that into the other rows."""
    entering, scale = tableau[column], 1 / tableau[column, row]
    entering[row] = 1
    for i in range(len(entering)):
        entering[i] *= scale
    for j in range(len(tableau)):
        if j != column:
            other, factor = tableau[j], tableau[j, row]
            other[row] = 0
            for i in range(len(other)):
                other[i] -= factor * entering[i]
