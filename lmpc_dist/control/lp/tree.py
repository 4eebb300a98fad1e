"""The min-max problem as a list of convex terms on a reduced scenario tree:

    min t   over an input u_i and cost variables s_i at each node i, whose state is x_i
    subject to   x_i in X,   u_i in U,   each leaf's state in the safe set,
                 s_i >= h(x_i, u_i), or Q(x_i) at a leaf,
                 t >= the sum of s_i along each path from the root to a leaf.

The tree branches over W's vertices for `depth` steps. From there each branch follows
u = v + K (x - z) around a nominal path z, and its terms are widened by the error x - z. Widening
for a single step is exact, so depth = N - 1 is the full problem without the tree's last level.
"""

from dataclasses import dataclass

import numpy as np

from lmpc_dist.geometry.arrays import Array, Indices, add_product
from lmpc_dist.geometry.convex_function import ConvexFunction, Planes
from lmpc_dist.geometry.distance import Distance, PlanarDistance
from lmpc_dist.geometry.sets import ConvexSet
from lmpc_dist.model.polytopic import PolytopicModel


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
        safe_set = _beyond(Q.domain)
        add(safe_set, PlanarDistance(Q.planes), errors, state, offsets)
        variables(1, np.zeros(1), np.full(1, np.inf))
        paths = [
            np.repeat(terms.epigraph, len(columns) // len(terms.columns))
            for terms in costs
            if terms.epigraph is not None
        ]
        bounds = np.concatenate(lower), np.concatenate(upper)
        return cls(tuple(constraints), tuple(costs), np.column_stack(paths), *bounds)


def _beyond(limits: ConvexSet) -> PlanarDistance:
    """How far a point lies past the set's most violated row."""
    H, h = limits.rows
    return PlanarDistance(Planes(H, -h))
