"""The control law as a table: every vertex of the recursion's F_0 knows its input."""

from dataclasses import asdict, dataclass
from functools import cached_property

import numpy as np

from lmpc_dist import dimensions, limits
from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array, Indices, are_copies
from lmpc_dist.geometry.convex_function import ConvexFunction
from lmpc_dist.geometry.interpolant import Interpolant
from lmpc_dist.geometry.sets import EmptySetError, Halfspaces, Polytope
from lmpc_dist.geometry.sets.polytope import enumerate_vertices
from lmpc_dist.geometry.tables import NamedArrays
from lmpc_dist.minmax.controller import MinMaxSolver
from lmpc_dist.minmax.model import PolytopicModel
from lmpc_dist.minmax.solvers.recursion import Recursion, StageCosts


@dataclass(frozen=True)
class ExplicitSolver(MinMaxSolver):
    breaks_ties = True
    block_factor = 64

    model: PolytopicModel
    pruning: float
    points: Array  # the vertices of F_0, in the space of A x
    simplices: Indices
    point_inputs: Array
    heights: Array  # of F_0 at the points
    law: Interpolant  # A x -> u

    @classmethod
    def step_seconds(cls, model: PolytopicModel) -> float:
        """Infinite where the build must be weighed too, which `control.auto` does."""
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
        return cls.build_pruned(model, Q, horizon, pruning=0)

    @classmethod
    def build_pruned(
        cls,
        model: PolytopicModel,
        Q: ConvexFunction,
        horizon: int,
        pruning: float,
        budget: int | None = None,
    ) -> "ExplicitSolver":
        """Raises `SolverError` once its work would exceed the `budget`."""
        recursion = Recursion(StageCosts.of(model), pruning, budget)
        stages, F = recursion.stages(Q, horizon)
        inputs, used = recursion.costs.tie_broken_input, F.hull.vertices
        vertex, choice = np.divmod(used, len(inputs.values))
        chosen, simplices = inputs.vertices[choice], np.searchsorted(used, F.hull.simplices)
        points, heights = F.points[used], stages[0].values[vertex] + model.cost.input(chosen)
        law = Interpolant.of(points, simplices, chosen)
        return cls(model, pruning, points, simplices, chosen, heights, law)

    def arrays(self) -> NamedArrays:
        return {
            "pruning": self.pruning,
            "points": self.points,
            "simplices": self.simplices,
            "inputs": self.point_inputs,
            "heights": self.heights,
            "domain": asdict(self.law.domain),
        }

    @classmethod
    def restore(
        cls,
        model: PolytopicModel,
        Q: ConvexFunction,
        horizon: int,
        robust_horizon: int,
        arrays: NamedArrays,
    ) -> "ExplicitSolver":
        points, inputs = arrays["points"], arrays["inputs"]
        simplices = arrays["simplices"].astype(np.intp)
        return cls(
            model=model,
            pruning=float(arrays["pruning"]),
            points=points,
            simplices=simplices,
            point_inputs=inputs,
            heights=arrays["heights"],
            law=Interpolant.of(points, simplices, inputs, domain=Polytope(**arrays["domain"])),
        )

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

    @cached_property
    def _future_cost(self) -> Interpolant:
        heights, domain = self.heights[:, None], self.law.domain
        return Interpolant.of(self.points, self.simplices, heights, indexed=False, domain=domain)

    def _evaluate(self, table: Interpolant, states: Array) -> Array:
        if are_copies(states):
            return self._evaluate(table, states[:1]).T.repeat(len(states), axis=1).T
        result, inside = table(states, self.model.A), self.model.X.contains(states)
        if not inside.all():
            result[~inside] = np.inf
        return result
