"""The min-max problem solved once for all states, by a recursion on piecewise-affine functions.

Backwards from V_N = Q:

    G_k(y) = max over w in W of V_{k+1}(y + w)
    F_k(z) = min over u in U of h_u(u) + G_k(z + B u)
    V_k(x) = h_x(x) + F_k(A x),  for x in X

The maximum shifts planes, and the minimum adds vertices, so each stage converts between the two
once in each direction. Every vertex of F_0 knows its input, and the control law interpolates.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lmpc_dist import activity, dimensions, limits, tolerances
from lmpc_dist.control.minmax import MinMaxSolver
from lmpc_dist.errors import InputError, SolverError
from lmpc_dist.geometry.arrays import Array, Indices, add_product
from lmpc_dist.geometry.convex_function import ConvexFunction, LowerHull, Planes
from lmpc_dist.geometry.distance import PlanarDistance
from lmpc_dist.geometry.interpolant import Interpolant
from lmpc_dist.geometry.sets import EmptySetError, Halfspaces
from lmpc_dist.geometry.sets.polytope import Polytope, enumerate_vertices
from lmpc_dist.model.polytopic import PolytopicModel

# A stage that is larger than any of these takes minutes and gigabytes.
_MOST_VERTICES = 500_000
_MOST_SUMS = 20_000_000  # its vertices times those of h_u
_MOST_CROSSINGS = 200_000_000  # its vertices times the planes of h_x


@dataclass(frozen=True)
class ExplicitSolver(MinMaxSolver):
    block_factor = 64

    model: PolytopicModel
    worst_cases: tuple[ConvexFunction, ...]  # G_0, G_1, ...; all but the first serve `shortened`
    law: Interpolant  # A x -> u
    simplices: Indices
    points: Array
    heights: Array  # of F_0 at the points

    @classmethod
    def step_seconds(cls, model: PolytopicModel) -> float:
        small = model.n <= dimensions.EXPLICIT_STATES and model.d <= dimensions.EXPLICIT_INPUTS
        return 0.000_000_1 if small and not model.cost.quadratic else np.inf

    @classmethod
    def require_support(cls, model: PolytopicModel, horizon: int, robust_horizon: int) -> None:
        if model.cost.quadratic:
            raise InputError('learning.solver: explicit needs cost.kind = "l1"')
        sizes = {"learning.solver: states for explicit": (model.n, limits.EXPLICIT_STATES)}
        if isinstance(model.U, Halfspaces):  # its vertices are not listed yet
            rows = f"constraints.input: rows in {model.d} inputs for explicit"
            sizes[rows] = len(model.U.h), limits.LISTED_ROWS[model.d]
        for what, (found, limit) in sizes.items():
            if found > limit:
                raise InputError(limits.above(what, found, limit))

    @classmethod
    def build(
        cls, model: PolytopicModel, Q: ConvexFunction, horizon: int, robust_horizon: int
    ) -> "ExplicitSolver":
        state_planes = _planes(model.cost.state)
        (state_rows, state_bounds), U = model.X.rows, model.U.listed()
        cells = _cell_images(state_planes, model) if horizon > 1 else []
        inputs = _planes(model.cost.input).graph_vertices(U.vertices, U.H, U.h)
        stages = [_worst_case(Q.planes, Q.domain.H, Q.domain.h, model.W)]
        for stage in range(1, horizon):
            activity.working_on(f"building stage {stage} of {horizon} of the explicit controller")
            _require_size(len(stages[-1].values), _MOST_CROSSINGS // len(cells))
            points, heights = _add_inputs(stages[-1], inputs, model.B)
            best = LowerHull.of(points, heights, triangulate=True)
            domain = Polytope.from_points(points[best.vertices])
            facet, piece = _overlaps(points, best, cells)
            total = Planes(
                best.planes.slopes[facet] @ model.A + state_planes.slopes[piece],
                best.planes.offsets[facet] + state_planes.offsets[piece],
            )
            H, h = np.vstack([domain.H @ model.A, state_rows]), np.append(domain.h, state_bounds)
            stages.append(_worst_case(total.distinct(), H, h, model.W))
        activity.working_on(f"building stage {horizon} of {horizon} of the explicit controller")
        return cls._from_stages(model, tuple(reversed(stages)))

    @classmethod
    def _from_stages(
        cls, model: PolytopicModel, stages: tuple[ConvexFunction, ...]
    ) -> "ExplicitSolver":
        inputs = _tie_broken_inputs(model)
        points, priced = _add_inputs(stages[0], inputs, model.B)
        best = LowerHull.of(points, priced, triangulate=True)
        used = best.vertices
        vertex, choice = np.divmod(used, len(inputs.values))
        chosen, simplices = inputs.vertices[choice], np.searchsorted(used, best.simplices)
        law = Interpolant.of(points[used], simplices, chosen)
        heights = stages[0].values[vertex] + model.cost.input(chosen)
        return cls(model, stages, law, simplices, points[used], heights)

    def inputs(self, states: Array) -> Array:
        return self._evaluate(self.law, states)

    def values(self, states: Array) -> Array:
        return self._evaluate(self._future_cost, states)[:, 0] + self.model.cost.state(states)

    def furthest(self, direction: Array) -> float | None:
        domain, (H, h) = self.law.domain, self.model.X.rows
        rates = np.append(domain.H @ self.model.A @ direction, H @ direction)
        try:
            return float(enumerate_vertices(rates[:, None], np.append(domain.h, h)).max())
        except EmptySetError:
            return None

    def shortened(self) -> "ExplicitSolver | None":
        return self._from_stages(self.model, self.worst_cases[1:]) if self.worst_cases[1:] else None

    @cached_property
    def _future_cost(self) -> Interpolant:
        return Interpolant.of(self.points, self.simplices, self.heights[:, None], indexed=False)

    def _evaluate(self, table: Interpolant, states: Array) -> Array:
        result = table(add_product(np.zeros(self.model.n), self.model.A, states))
        result[~self.model.X.contains(states)] = np.inf
        return result


def _planes(cost: object) -> Planes:
    assert isinstance(cost, PlanarDistance), "`require_support` admits only l1 costs here"
    return cost.planes


def _require_size(vertices: int, most: int) -> None:
    if vertices > most:
        raise SolverError(
            f"The explicit controller has grown to {vertices:,} vertices, above the limit of "
            f"{most:,} for these sets. It grows with the horizon, and with the vertices of U and "
            "of the goal set. Lower those, or use sampled learning with the lp solver: "
            "--method sampled --solver lp --set learning.robust_horizon=0."
        )


def _worst_case(value: Planes, H: Array, h: Array, W: Polytope) -> ConvexFunction:
    """G, from the planes of V and its domain H x <= h."""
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


def _add_inputs(G: ConvexFunction, inputs: ConvexFunction, B: Array) -> tuple[Array, Array]:
    """The points whose lower hull is F: each vertex of G with each vertex of h_u, in that order."""
    _require_size(len(G.values), min(_MOST_VERTICES, _MOST_SUMS // len(inputs.values)))
    points = G.vertices[:, None] - inputs.vertices @ B.T
    return points.reshape(-1, len(B)), (G.values[:, None] + inputs.values).ravel()


def _tie_broken_inputs(model: PolytopicModel) -> ConvexFunction:
    """h_u plus a trace of the distance from the goal's central input.

    Where several inputs are optimal this prefers the smallest, so the control law is continuous and
    does not depend on how Qhull happened to triangulate a facet.
    """
    # Unequal shares keep two inputs that do the same from tying in turn.
    shares = np.sqrt(1 + np.arange(model.d)) / 2
    effort = PlanarDistance.l1(
        Polytope.from_points(model.cost.goal_inputs.centre[None]), shares
    ).planes
    cost = _planes(model.cost.input)
    both = Planes(
        (cost.slopes[:, None] + effort.slopes).reshape(-1, model.d),
        (cost.offsets[:, None] + effort.offsets).ravel(),
    )
    U = model.U.listed()
    kinks = both.graph_vertices(U.vertices, U.H, U.h).vertices
    return ConvexFunction(kinks, cost(kinks) + tolerances.TIE_BREAK * effort(kinks))


def _cell_images(state_planes: Planes, model: PolytopicModel) -> list[Polytope | None]:
    """For each plane of h_x, A times the part of X where that plane is the highest."""
    X = model.X.listed()
    graph = state_planes.graph_vertices(X.vertices, X.H, X.h)
    images = graph.vertices @ model.A.T
    touching = (
        graph.vertices @ slope + offset >= graph.values - tolerances.INSIDE
        for slope, offset in zip(state_planes.slopes, state_planes.offsets, strict=True)
    )
    return [Polytope.from_points(images[mask]) if mask.any() else None for mask in touching]


def _overlaps(points: Array, F: LowerHull, cells: list[Polytope | None]) -> tuple[Indices, Indices]:
    """The pairs (facet of F, plane of h_x) that may be active together.

    A pair too many only adds a redundant plane, so it is enough to drop the facets that lie
    wholly beyond one wall of the cell.
    """
    used = F.vertices
    points, simplices = points[used], np.searchsorted(used, F.simplices).T
    meets = np.zeros((len(cells), simplices.shape[1]), dtype=bool)
    for piece, cell in enumerate(cells):
        if cell is not None:
            beyond = np.packbits(points @ cell.H.T > cell.h + tolerances.INSIDE, axis=1)
            meets[piece] = ~np.bitwise_and.reduce(beyond[simplices], axis=0).any(axis=1)
    pieces, facets = np.nonzero(meets)
    return facets, pieces
