"""The min-max problem as convex terms on a reduced scenario tree, solved by cutting planes:

    min t   over an input u_i and cost variables s_i at each node i, whose state is x_i
    subject to   x_i in X,   u_i in U,   each leaf's state in the safe set,
                 s_i >= h(x_i, u_i), or Q(x_i) at a leaf,
                 t >= the sum of s_i along each path from the root to a leaf.

The tree branches over W's vertices for `depth` steps. From there each branch follows
u = v + K (x - z) around a nominal path z, and its terms are widened by the error x - z. Widening
for a single step is exact, so depth = N - 1 is the full problem without the tree's last level.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array, Indices, Mask, add_product
from lmpc_dist.geometry.convex_function import ConvexFunction, Planes
from lmpc_dist.geometry.distance import Distance, PlanarDistance
from lmpc_dist.geometry.linear_program import LinearProgram
from lmpc_dist.geometry.sets import ConvexSet
from lmpc_dist.minmax.model import PolytopicModel

_MOST_ROUNDS = 1000  # of cuts
_Cuts = tuple[Indices, Indices, Array, Array]  # each row's program, columns, entries and bound


@dataclass(frozen=True)
class Terms:
    """function(matrix @ z[columns[i]] + offsets[i]) at each node i of one level of the tree."""

    function: Distance
    matrix: Array
    columns: Indices  # (nodes, variables that the node depends on)
    offsets: Array
    epigraph: Indices | None  # a cost's variable at each node; None for a constraint, function <= 0

    def tangents(self, solutions: Array) -> tuple[Array, Array]:
        """Values (solutions, nodes), and their slopes in the function's own argument."""
        count, nodes = len(solutions), len(self.columns)
        variables = solutions[:, self.columns].reshape(count * nodes, -1)
        points = add_product(np.tile(self.offsets, (count, 1)), self.matrix, variables)
        values, slopes = self.function.tangents(points)
        return values.reshape(count, nodes), slopes.reshape(count, nodes, -1)


@dataclass(frozen=True)
class Tree:
    """Variables: the state, each node's input, each cost term's value, and last the worst cost."""

    constraints: tuple[Terms, ...]
    costs: tuple[Terms, ...]
    paths: Indices  # (scenarios, cost terms): the variables that add up to a scenario's cost
    lower: Array
    upper: Array

    @classmethod
    def of(cls, model: PolytopicModel, Q: ConvexFunction, horizon: int, depth: int) -> "Tree":
        n, d, W = model.n, model.d, model.W
        lower, upper = [np.full(n, -np.inf)], [np.full(n, np.inf)]
        constraints: list[Terms] = []
        costs: list[Terms] = []

        def variables(nodes: int, low: Array, high: Array) -> Indices:
            first = sum(map(len, lower))
            lower.append(np.tile(low, nodes))
            upper.append(np.tile(high, nodes))
            return first + np.arange(nodes * len(low)).reshape(nodes, -1)

        def add(
            limit: Distance, cost: Distance, errors: Array, matrix: Array, offsets: Array
        ) -> None:
            epigraph = variables(len(columns), np.zeros(1), np.full(1, np.inf))[:, 0]
            constraints.append(Terms(limit.widened(errors), matrix, columns, offsets, None))
            costs.append(Terms(cost.widened(errors), matrix, columns, offsets, epigraph))

        state, columns, offsets = np.eye(n), np.arange(n)[None], np.zeros((1, n))
        errors = np.zeros((0, len(W.vertices), n))
        explosive = horizon * np.log10(max(np.abs(np.linalg.eigvals(model.A)).max(), 1)) > 2
        (low, high), furthest = model.U.bounds, np.abs(model.X.bounds).max(axis=0)
        for level in range(horizon):
            # The variable is u - gain x, which keeps an unstable A's powers out of the rows.
            gain = model.K if explosive and level > 0 else np.zeros_like(model.K)
            room = np.abs(gain) @ furthest
            columns = np.hstack([columns, variables(len(columns), low - room, high + room)])
            state = np.hstack([state, np.zeros((n, d))])
            chosen = np.eye(columns.shape[1])[-d:] + gain @ state
            limit = _beyond(model.U)
            add(limit, model.cost.input, errors @ model.K.T, chosen, offsets @ gain.T)
            state = model.A @ state + model.B @ chosen
            offsets = offsets @ (model.A + model.B @ gain).T
            if level < depth:
                columns = np.repeat(columns, len(W.vertices), axis=0)
                offsets = (offsets[:, None] + W.vertices).reshape(-1, n)
            else:
                offsets = offsets + W.centre
                older = errors @ (model.A + model.B @ model.K).T
                errors = np.concatenate([older, (W.vertices - W.centre)[None]])
            if level < horizon - 1:
                add(_beyond(model.X), model.cost.state, errors, state, offsets)
        add(_beyond(Q.domain), PlanarDistance(Q.planes), errors, state, offsets)
        variables(1, np.zeros(1), np.full(1, np.inf))
        paths = [
            np.repeat(terms.epigraph, len(columns) // len(terms.columns))
            for terms in costs
            if terms.epigraph is not None
        ]
        bounds = np.concatenate(lower), np.concatenate(upper)
        return cls(tuple(constraints), tuple(costs), np.column_stack(paths), *bounds)

    def program(self) -> LinearProgram:
        """The program that minimises the worst scenario's cost, with no cut and the state free."""
        worst = len(self.lower) - 1
        program = LinearProgram(np.eye(1, worst + 1, worst)[0], self.lower, self.upper)
        columns = np.pad(self.paths, ((0, 0), (0, 1)), constant_values=worst)
        program.add_rows(np.where(columns == worst, -1.0, 1), np.zeros(len(columns)), None, columns)
        return program


def _beyond(limits: ConvexSet) -> PlanarDistance:
    """How far a point lies past the set's most violated row."""
    H, h = limits.rows
    return PlanarDistance(Planes(H, -h))


def solve_together(
    programs: Sequence[LinearProgram], tree: Tree, widening: float = 0, with_costs: bool = True
) -> Array:
    """Each program's solution: infinite if infeasible, NaN if HiGHS failed.

    The programs advance in step so that one array operation finds the cuts of all of them.
    """
    solutions = np.full((len(programs), len(tree.lower)), np.nan)
    pending = list(range(len(programs)))
    for _ in range(_MOST_ROUNDS):
        solved = []
        for index in pending:
            status = programs[index].solve()
            if status == "optimal":
                solutions[index] = programs[index].point
                solved.append(index)
            else:
                solutions[index] = np.inf if status == "infeasible" else np.nan
        cuts = _violated(tree, solutions[solved], widening, with_costs) if solved else []
        if not cuts:
            return solutions
        owners, columns, entries, bounds = map(np.concatenate, zip(*cuts, strict=True))
        pending = []
        for owner in np.unique(owners):
            own = owners == owner
            pending.append(solved[owner])
            programs[solved[owner]].add_rows(entries[own], bounds[own], None, columns[own])
    solutions[pending] = np.nan
    return solutions


def _violated(tree: Tree, solutions: Array, widening: float, with_costs: bool) -> list[_Cuts]:
    cuts, width = [], tree.costs[-1].columns.shape[1] + 1  # a leaf's cost has the most variables
    for terms in tree.constraints:
        values, slopes = terms.tangents(solutions)
        violated = values > widening + tolerances.SOLVER
        if violated.any():
            cuts.append(_rows(terms, solutions, values - widening, slopes, violated, width))
    if not with_costs:
        return cuts
    tangents = [terms.tangents(solutions) for terms in tree.costs]
    true = solutions.copy()
    for terms, (values, _) in zip(tree.costs, tangents, strict=True):
        true[:, terms.epigraph] = values
    # Only scenarios that cost more than the program claims need their terms made exact.
    too_costly = true[:, tree.paths].cumsum(axis=2)[..., -1] > solutions[:, -1:] + tolerances.FLAT
    for terms, (values, slopes) in zip(tree.costs, tangents, strict=True):
        gaps = values - solutions[:, terms.epigraph]
        violated = gaps > 2 * tolerances.FLAT * np.abs(slopes).max(axis=2, initial=1)
        violated &= too_costly.reshape(*gaps.shape, -1).any(axis=2)
        if violated.any():
            cuts.append(_rows(terms, solutions, values, slopes, violated, width))
    return cuts


def _rows(
    terms: Terms, solutions: Array, values: Array, slopes: Array, violated: Mask, width: int
) -> _Cuts:
    """The tangents at the violated nodes, as rows that are padded with zeros to this width."""
    owner, node = np.nonzero(violated)
    slopes, count = slopes[violated], terms.columns.shape[1]
    columns, entries = np.zeros((len(node), width), np.intp), np.zeros((len(node), width))
    columns[:, :count] = terms.columns[node]
    entries[:, :count] = add_product(np.zeros(count), terms.matrix.T, slopes)
    bounds = (entries * solutions[owner[:, None], columns]).cumsum(axis=1)[:, -1] - values[violated]
    if terms.epigraph is not None:
        columns[:, -1], entries[:, -1] = terms.epigraph[node], -1
    sizes = np.abs(slopes).max(axis=1, initial=1)
    return owner, columns, entries / sizes[:, None], bounds / sizes
