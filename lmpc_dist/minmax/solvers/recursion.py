"""The min-max problem as a recursion on piecewise-affine functions. Backwards from V_N = Q:

    G_k(y) = max over w in W of V_{k+1}(y + w)
    F_k(z) = min over u in U of h_u(u) + G_k(z + B u)
    V_k(x) = h_x(x) + F_k(A x),  for x in X

The maximum shifts planes, and the minimum adds vertices, so each stage converts between the two
once in each direction.

Pruning by a share p leaves vertices out of F_k. It stays at or below the F_k of a problem whose
costs are all 1 + p times as high, as in relaxed dynamic programming. So V_0 has the exact one's
domain and lies between it and 1 + p times it, whatever the horizon.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.spatial import KDTree

from lmpc_dist import activity, tolerances
from lmpc_dist.errors import SolverError
from lmpc_dist.geometry.arrays import Array, Indices
from lmpc_dist.geometry.convex_function import ConvexFunction, LowerHull, Planes, pruned_hull
from lmpc_dist.geometry.distance import PlanarDistance
from lmpc_dist.geometry.hulls import enumerate_vertices, hull
from lmpc_dist.geometry.sets import EmptySetError, Polytope
from lmpc_dist.geometry.tables import NamedArrays
from lmpc_dist.minmax.controller import MinMaxProblem
from lmpc_dist.minmax.model import PolytopicModel

# A stage that is larger than any of these takes minutes and gigabytes.
_MOST_VERTICES = 500_000
_MOST_SUMS = 20_000_000  # its vertices times those of h_u
_MOST_CROSSINGS = 200_000_000  # its vertices times the planes of h_x
_WORTH_PRUNING = 500  # vertices of G
_HULL_WORK = 25  # a point that Qhull sees costs as much as this many that are only tested


@dataclass(frozen=True)
class StageCosts:
    """The state's cost h_x and the input's cost h_u, in the forms that the recursion needs."""

    model: PolytopicModel
    _latest: ClassVar["StageCosts | None"] = None

    @classmethod
    def of(cls, model: PolytopicModel) -> "StageCosts":
        """The last build's, if it had the same cost, X and U, as successive iterations do."""
        costs = cls._latest
        if costs is not None and costs.model.cost is model.cost:
            old, new = ((*each.X.rows, *each.U.rows) for each in (costs.model, model))
            if all(map(np.array_equal, old, new)):
                return costs
        costs = cls._latest = cls(model)
        return costs

    @property
    def state(self) -> Planes:
        return _planes(self.model.cost.state)

    @cached_property
    def least_state(self) -> Planes:
        """A lower bound on h_x(y + w) for every w in W, as a function of y."""
        slopes = self.state.slopes
        return Planes(slopes, self.state.offsets - self.model.W.support(-slopes))

    @cached_property
    def cell_images(self) -> list[Polytope | None]:
        """The image under A of the part of X where each plane of h_x is the highest."""
        X = self.model.X.listed()
        graph = self.state.graph_vertices(X.vertices, X.H, X.h)
        images = graph.vertices @ self.model.A.T
        touching = (
            graph.vertices @ slope + offset >= graph.values - tolerances.INSIDE
            for slope, offset in zip(self.state.slopes, self.state.offsets, strict=True)
        )
        return [Polytope.from_points(images[mask]) if mask.any() else None for mask in touching]

    @cached_property
    def input(self) -> ConvexFunction:
        U = self.model.U.listed()
        return _planes(self.model.cost.input).graph_vertices(U.vertices, U.H, U.h)

    @cached_property
    def tie_broken_input(self) -> ConvexFunction:
        """h_u plus a trace of the distance from the goal's central input.

        Where several inputs are optimal this prefers the smallest, so the control law is continuous
        and does not depend on how Qhull happened to triangulate a facet.
        """
        model = self.model
        # Unequal shares keep two inputs that do the same from tying in turn.
        shares = np.sqrt(1 + np.arange(model.d)) / 2
        centre = Polytope.from_points(model.cost.goal_inputs.centre[None])
        effort, cost = PlanarDistance.l1(centre, shares).planes, _planes(model.cost.input)
        both = Planes(
            (cost.slopes[:, None] + effort.slopes).reshape(-1, model.d),
            (cost.offsets[:, None] + effort.offsets).ravel(),
        )
        U = model.U.listed()
        kinks = both.graph_vertices(U.vertices, U.H, U.h).vertices
        return ConvexFunction(kinks, cost(kinks) + tolerances.TIE_BREAK * effort(kinks))


def _planes(cost: object) -> Planes:
    assert isinstance(cost, PlanarDistance), "`obstacle` admits only l1 costs here"
    return cost.planes


@dataclass(frozen=True)
class Minimum:
    """F: the lower hull of each vertex of G added to each vertex of h_u, in that order."""

    points: Array
    heights: Array
    hull: LowerHull
    is_pruned: bool

    @property
    def graph(self) -> Array:
        """A row (z, F(z)) for each vertex."""
        used = self.hull.vertices
        return np.column_stack([self.points[used], self.heights[used]])

    def repeats(self, other: "Minimum") -> bool:
        mine, theirs = self.graph, other.graph
        return len(_recurring(mine, theirs)) == len(mine) == len(theirs)


@dataclass(frozen=True)
class Recursion:
    problem: MinMaxProblem
    costs: StageCosts

    def table(self) -> NamedArrays:
        """The vertices of F_0 as `points`, with their `simplices`, `inputs` and `heights`.

        Raises `SolverError` once its work would exceed the problem's `build_budget`.
        """
        costs, Q, horizon = self.costs, self.problem.Q, self.problem.horizon
        G, work = self._worst_case(Q.planes, Q.domain.H, Q.domain.h), 0
        later: Minimum | None = None
        for stage in range(1, horizon):
            activity.working_on(f"building stage {stage} of {horizon} of the explicit controller")
            _require_size(len(G.values), _MOST_CROSSINGS // len(costs.cell_images))
            work = self._afford(work, G, costs.input)
            F = self.minimum(G, costs.input, later)
            if self.problem.pruning and later is not None and F.repeats(later):
                break  # so would all further stages
            G, later = self._step_back(F), F
        activity.working_on(f"building stage {horizon} of {horizon} of the explicit controller")
        inputs = costs.tie_broken_input
        self._afford(work, G, inputs)
        F = self.minimum(G, inputs, later)
        used = F.hull.vertices
        vertex, choice = np.divmod(used, len(inputs.values))
        return {
            "pruning": self.problem.pruning,
            "points": F.points[used],
            "simplices": np.searchsorted(used, F.hull.simplices),
            "inputs": inputs.vertices[choice],
            "heights": G.values[vertex] + costs.model.cost.input(inputs.vertices[choice]),
        }

    def minimum(self, G: ConvexFunction, inputs: ConvexFunction, later: Minimum | None) -> Minimum:
        """F_k from G_k and h_u. `later` is F_{k+1}."""
        _require_size(len(G.values), min(_MOST_VERTICES, _MOST_SUMS // len(inputs.values)))
        model, pruning = self.costs.model, self.problem.pruning
        points = (G.vertices[:, None] - inputs.vertices @ model.B.T).reshape(-1, model.n)
        heights = (G.values[:, None] + inputs.values).ravel()
        kept = later.graph if later is not None and later.is_pruned else None
        if not pruning or (kept is None and len(G.values) <= _WORTH_PRUNING):
            whole = LowerHull.of(points, heights, triangulate=True)
            return Minimum(points, heights, whole, is_pruned=False)
        # A share of one step's cost, not of F: errors then neither add up over the stages, nor
        # outweigh what a slow plant gains in a step. Q itself may be below h_x.
        state_costs = np.minimum(self.costs.least_state(G.vertices), G.values).clip(min=0)
        allowances = pruning * (state_costs[:, None] + inputs.values).ravel()
        # Keeping the vertices that have not moved saves rounds, and lets the recursion settle.
        seeds = np.zeros(0, dtype=np.intp)
        if kept is not None:
            seeds = _recurring(np.column_stack([points, heights]), kept)
        pruned = pruned_hull(points, heights, heights + allowances + tolerances.SOLVER, seeds)
        return Minimum(points, heights, pruned, is_pruned=True)

    def _step_back(self, F: Minimum) -> ConvexFunction:
        """G_{k-1} from F_k."""
        model, state, planes = self.costs.model, self.costs.state, F.hull.planes
        sides, bounds, _ = hull(F.points[F.hull.vertices])
        facet, piece = _overlaps(F, self.costs.cell_images)
        V = Planes(
            planes.slopes[facet] @ model.A + state.slopes[piece],
            planes.offsets[facet] + state.offsets[piece],
        )
        H, h = model.X.rows
        H, h = np.vstack([sides @ model.A, H]), np.append(bounds, h)
        return self._worst_case(V.distinct(), H, h)

    def _worst_case(self, value: Planes, H: Array, h: Array) -> ConvexFunction:
        """G, from the planes of V and its domain H x <= h."""
        W = self.costs.model.W
        h = h - W.support(H)
        try:
            corners = enumerate_vertices(H, h)
        except EmptySetError:
            raise SolverError(
                "The safe set cannot hold the disturbance set, although it holds the goal set. "
                "Rounding is the likely cause: try --solver lp."
            ) from None
        shifted = Planes(value.slopes, value.offsets + W.support(value.slopes))
        return shifted.graph_vertices(corners, H, h)

    def _afford(self, work: int, G: ConvexFunction, inputs: ConvexFunction) -> int:
        """The work so far, with that of one more stage."""
        work += stage_work(len(G.values), len(inputs.values), self.problem.pruning > 0)
        if self.problem.build_budget is not None and work > self.problem.build_budget:
            raise SolverError(
                f"The explicit controller has grown to {len(G.values):,} vertices, which is more "
                "than these roll-outs would repay. To build it anyway, use --solver explicit."
            )
        return work


def stage_work(vertices: int, input_vertices: int, is_pruned: bool) -> int:
    """The cost of a stage, in points tested against a hull, from the vertices of G and of h_u."""
    if is_pruned:
        return vertices * (_HULL_WORK + input_vertices)
    return vertices * _HULL_WORK * input_vertices


def _recurring(rows: Array, known: Array) -> Indices:
    """Which rows are, but for rounding, among the known ones."""
    distances = KDTree(known).query(rows, distance_upper_bound=tolerances.SAME_VERTEX)[0]
    return np.flatnonzero(np.isfinite(distances))


def _require_size(vertices: int, most: int) -> None:
    if vertices > most:
        raise SolverError(
            f"The explicit controller has grown to {vertices:,} vertices, above the limit of "
            f"{most:,} for these sets. It grows with the horizon, and with the vertices of U and "
            "of the goal set. Lower those, or use sampled learning with the lp solver: "
            "--method sampled --solver lp --set learning.robust_horizon=0."
        )


def _overlaps(F: Minimum, cells: list[Polytope | None]) -> tuple[Indices, Indices]:
    """The pairs (facet of F, plane of h_x) that may be active together.

    A pair too many only adds a redundant plane, so it is enough to drop the facets that lie
    wholly beyond one facet of the cell.
    """
    used = F.hull.vertices
    points, simplices = F.points[used], np.searchsorted(used, F.hull.simplices).T
    meets = np.zeros((len(cells), simplices.shape[1]), dtype=bool)
    for piece, cell in enumerate(cells):
        if cell is not None:
            beyond = np.packbits(points @ cell.H.T > cell.h + tolerances.INSIDE, axis=1)
            meets[piece] = ~np.bitwise_and.reduce(beyond[simplices], axis=0).any(axis=1)
    pieces, facets = np.nonzero(meets)
    return facets, pieces
