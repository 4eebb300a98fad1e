"""A least-norm program solved at many states by a few affine laws.

With an active set fixed, v is affine in the state. So is each *slack*: the multiplier of an active
side, or the gap of any side. v is optimal wherever no slack is negative.

The states of one step share a few active sets. So the first state of a group is solved, and its
law is tried on the whole group. The states that it fails are grouped by the slack that turns
negative first on the way to them, and those groups are treated alike.

A law is a matrix that multiplies z = (1, x - the group's first state).
"""

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array, Indices, kernel
from lmpc_dist.qp.active_set import solve_each
from lmpc_dist.qp.kernels import finite_kernel, inner_kernel, inner_sum
from lmpc_dist.qp.least_norm import LeastNormProgram, Tables

_MOST_ROUNDS = 16
_TILE = 256  # states in a pass, so that their slacks stay in the first-level cache
_WORTH_A_LAW = 4  # states, and as many more for each `_MANY_SIDES` active sides
_MANY_SIDES = 16


def solve_by_laws(
    program: LeastNormProgram, states: Array, wanted: Array, guess: Indices
) -> tuple[Array, Indices]:
    """`wanted @ v` as a column for each state, and the first one's active sides.

    A column is infinite where the program is infeasible, and NaN where the solver failed. The
    active sides, and the `guess` of them, are padded with -1.
    """
    x, wanted = np.array(states.T, order="C"), np.array(wanted, order="C")
    outputs, members = np.empty((len(wanted), len(states))), np.arange(len(states))
    singles, tables = [members[:0]], program.tables
    if not max(x.max(), -x.min()) <= tolerances.SHARED_RANGE:
        is_near = (np.abs(x) <= tolerances.SHARED_RANGE).all(axis=0)
        members, singles = members[is_near], [members[~is_near]]
    begins = np.zeros(1, dtype=np.intp)  # of each group among the members
    for depth in range(_MOST_ROUNDS):
        if len(members) < _WORTH_A_LAW:
            break
        active = solve_each(program, states[members[begins]], guess).active
        guess = guess if depth else active[0]
        members, begins, left = _try_laws(outputs, x, members, begins, active, wanted, tables)
        singles.append(left)
    if len(left := np.concatenate([*singles, members])):
        found = solve_each(program, states[left], guess)
        outputs[:, left] = outputs_of(wanted, found.v.T, found.squares)
        guess = found.active[0] if left[0] == 0 else guess
    return outputs, guess


def outputs_of(wanted: Array, v: Array, squares: Array) -> Array:
    """`wanted @ v`, but infinite or NaN in the columns whose `squares` are."""
    solved = np.isfinite(squares)
    if solved.all():
        return wanted @ v
    return np.where(solved, wanted @ np.where(solved, v, 0), squares)


@kernel
def _try_laws(
    outputs: Array,
    x: Array,
    members: Indices,
    begins: Indices,
    active: Indices,
    wanted: Array,
    tables: Tables,
) -> tuple[Indices, Indices, Indices]:
    """Tries each group's active set on its members, and fills in the outputs where it is optimal.

    It reorders `members`, and returns those of the next groups, where each begins, and the others.
    """
    grouped, next_begins = np.empty_like(members), np.empty_like(members)
    singles, (M, _, S_columns, limits) = np.empty_like(members), tables
    in_groups = groups = single = 0
    for index in range(len(begins)):
        end = begins[index + 1] if index + 1 < len(begins) else len(members)
        group = members[begins[index] : end]
        z, box = _deviations(x, group)
        gaps = _gaps(x, group[0], S_columns, limits[0])
        solution, multipliers = _law(active[index], gaps, M, S_columns)
        slacks = _doubtful_slacks(solution, multipliers, box, gaps, M @ solution, S_columns)
        broken = _serve(outputs, group, z, slacks, wanted @ solution)
        failed = 0
        for i in range(1, len(group)):  # moves those that failed to the front, with no branch
            group[1 + failed], broken[1 + failed] = group[i], broken[i]
            failed += broken[i] >= 0
        if broken[0] >= 0:  # the first state would only fail its own law again
            singles[single], single = group[0], single + 1
        # A counting sort by the broken slack, in which small groups get no place.
        places = np.zeros(len(slacks), np.intp)
        for i in range(1, 1 + failed):
            places[broken[i]] += 1
        for slack in range(len(slacks)):
            size, places[slack] = places[slack], -1
            if size >= _WORTH_A_LAW * (1 + len(multipliers) // _MANY_SIDES):
                next_begins[groups] = places[slack] = in_groups
                groups, in_groups = groups + 1, in_groups + size
        for i in range(1, 1 + failed):
            slack = broken[i]
            if places[slack] >= 0:
                grouped[places[slack]] = group[i]
                places[slack] += 1
            else:
                singles[single], single = group[i], single + 1
    return grouped[:in_groups], next_begins[:groups], singles[:single]


@finite_kernel
def _deviations(x: Array, group: Indices) -> tuple[Array, Array]:
    """The group's z, tile by tile (tiles, len(z), states), and its box's middle and radius."""
    width = min(len(group), _TILE)
    z = np.empty(((len(group) - 1) // width + 1, 1 + len(x), width))
    box = np.empty((2, 1 + len(x)))
    for tile in range(len(z)):
        z[tile, 0] = 1
    box[0, 0], box[1, 0] = 1, 0
    for axis in range(len(x)):
        source, first, lowest, highest = x[axis], x[axis, group[0]], 0.0, 0.0
        for tile in range(len(z)):
            target, part = z[tile, 1 + axis], group[tile * width : (tile + 1) * width]
            for i in range(len(part)):
                target[i] = source[np.uintp(part[i])] - first  # unsigned, so it needs no test
            for i in range(len(part), width):
                target[i] = 0
            for i in range(width):
                lowest = target[i] if target[i] < lowest else lowest
                highest = target[i] if target[i] > highest else highest
        box[0, 1 + axis], box[1, 1 + axis] = (highest + lowest) / 2, (highest - lowest) / 2
    return z, box


@kernel
def _gaps(x: Array, state: int, S_columns: Array, limits: Array) -> Array:
    """Each side's gap at one state with v = 0, shape (2, rows)."""
    gaps = limits.copy()
    for row in range(gaps.shape[1]):
        shift = 0.0
        for axis in range(len(x)):
            shift += S_columns[axis, row] * x[axis, state]
        gaps[0, row] -= shift
        gaps[1, row] += shift
    return gaps


@kernel
def _law(sides: Indices, gaps: Array, M: Array, S_columns: Array) -> tuple[Array, Array]:
    """The laws of v and of the multipliers, for these independent sides.

    Gram-Schmidt turns their equations R' Q v = b z into Q v = y z, whose shortest v is Q' y z.
    """
    (rows, size), count, width = M.shape, 0, 1 + len(S_columns)
    for side in sides:
        count += side >= 0
    equations, R = np.empty((count, size + width)), np.zeros((count, count))
    solution, multipliers = np.zeros((size, width)), np.empty((count, width))
    for j in range(count):
        is_lower, row = divmod(sides[j], rows)
        equation, sign = equations[j], 1 - 2 * is_lower
        for i in range(size):
            equation[i] = sign * M[row, i]
        equation[size] = gaps[is_lower, row]
        for i in range(1, width):
            equation[size + i] = -sign * S_columns[i - 1, row]
        for turn in range(2 * j):  # the second pass removes what rounding has left of the first
            earlier = turn if turn < j else turn - j
            part = _dot(equations[earlier, :size], equation)
            R[earlier, j] += part
            _add_multiple(equation, -part, equations[earlier])
        R[j, j] = np.sqrt(_dot(equation[:size], equation))
        for i in range(len(equation)):
            equation[i] /= R[j, j]
        for i in range(size):
            for k in range(width):
                solution[i, k] += equation[i] * equation[size + k]
    for j in range(count - 1, -1, -1):
        for k in range(width):
            total = equations[j, size + k]
            for later in range(j + 1, count):
                total += R[j, later] * multipliers[later, k]
            multipliers[j, k] = -total / R[j, j]
    return solution, multipliers


@kernel
def _doubtful_slacks(
    solution: Array, multipliers: Array, box: Array, gaps: Array, heights: Array, S_columns: Array
) -> Array:
    """The slacks that may be negative in the box, scaled to be 1 or -1 at the first state.

    `heights` is the law of M v. A law that rounding could spoil gets a slack that never holds.
    """
    count, width = len(box[:0]), box.shape[1]  # a literal would have `_keep` compiled twice
    slacks = np.zeros((1 + len(multipliers) + 2 * len(heights), width))
    for i in range(len(solution)):
        law = solution[i]
        if not abs(_dot(law, box[0])) + _spread(law, box[1]) < tolerances.LARGEST_TERM:
            slacks[0, 0] = -1
            return slacks[:1]
    for i in range(len(multipliers)):
        law = multipliers[i]
        if _dot(law, box[0]) - _spread(law, box[1]) < -tolerances.QP:
            count = _keep(slacks, count, 0.0, 1.0, law)
    for row in range(len(heights)):
        law = heights[row]
        for k in range(1, width):
            law[k] += S_columns[k - 1, row]
        middle, spread = _dot(law, box[0]), _spread(law, box[1])
        for is_lower in range(2):
            gap, sign = gaps[is_lower, row], 2.0 * is_lower - 1
            if gap + sign * middle - spread < -tolerances.QP:
                count = _keep(slacks, count, gap, sign, law)
    return slacks[:count]


@inner_kernel
def _keep(slacks: Array, count: int, constant: float, sign: float, law: Array) -> int:
    """Appends the slack constant + sign * law, with the tolerance added, and scaled."""
    at_first = constant + sign * law[0] + tolerances.QP
    scale = 1 / max(abs(at_first), tolerances.ZERO)
    for k in range(len(law)):
        slacks[count, k] = scale * (sign * law[k] if k else at_first)
    return count + 1


@kernel
def _serve(outputs: Array, group: Indices, z: Array, slacks: Array, law: Array) -> Indices:
    """Writes the law's outputs, and gives each state's lowest negative slack, or else -1."""
    width = z.shape[2]
    broken, lowest = np.empty(len(z) * width, np.intp), np.empty(width)
    for tile in range(len(z)):
        values, found = slacks @ z[tile], broken[tile * width : (tile + 1) * width]
        for i in range(width):
            lowest[i], found[i] = 0, -1
        for slack in range(len(slacks)):
            for i in range(width):
                is_lower = values[slack, i] < lowest[i]
                lowest[i] = values[slack, i] if is_lower else lowest[i]
                found[i] = slack if is_lower else found[i]
        # A state that the law fails is written again later.
        values, part = law @ z[tile], group[tile * width : (tile + 1) * width]
        for row in range(len(law)):
            for i in range(len(part)):
                outputs[row, np.uintp(part[i])] = values[row, i]
    return broken


@inner_kernel
def _add_multiple(total: Array, factor: float, values: Array) -> None:
    for i in range(len(values)):
        total[i] += factor * values[i]


@inner_sum
def _dot(first: Array, second: Array) -> float:
    """As in `active_set`, whose kernels this file's may not call."""
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@inner_kernel
def _spread(law: Array, radius: Array) -> float:
    total = 0.0
    for i in range(len(law)):
        total += abs(law[i]) * radius[i]
    return total
