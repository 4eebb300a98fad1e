"""The control law as a table: every vertex of the recursion's F_0 knows its input."""

from dataclasses import asdict, dataclass
from functools import cached_property

import numpy as np

from lmpc_dist import dimensions, limits
from lmpc_dist.geometry.arrays import Array, are_copies
from lmpc_dist.geometry.hulls import enumerate_vertices
from lmpc_dist.geometry.interpolant import Interpolant
from lmpc_dist.geometry.sets import EmptySetError, Halfspaces, Polytope
from lmpc_dist.geometry.tables import NamedArrays
from lmpc_dist.minmax.controller import MinMaxProblem, MinMaxSolver
from lmpc_dist.minmax.model import PolytopicModel
from lmpc_dist.minmax.solvers.recursion import Recursion, StageCosts


@dataclass(frozen=True)
class ExplicitSolver(MinMaxSolver):
    """Explicit MPC: it interpolates inputs and values between the vertices of F_0, at A x."""

    breaks_ties = True
    block_factor = 64

    model: PolytopicModel
    table: NamedArrays  # as `Recursion.table` gives it
    law: Interpolant  # A x -> u

    @classmethod
    def step_seconds(cls, model: PolytopicModel) -> float:
        """Next to nothing. Where the build is slow it is infinite, and `for_rollouts` decides."""
        small = model.n <= dimensions.EXPLICIT_STATES and model.d <= dimensions.EXPLICIT_INPUTS
        return 0.000_000_1 if small and not model.cost.quadratic else np.inf

    @classmethod
    def obstacle(cls, model: PolytopicModel, horizon: int, robust_horizon: int) -> str | None:
        if model.cost.quadratic:
            return 'learning.solver: explicit needs cost.kind = "l1"'
        if model.n > (most := limits.EXPLICIT_STATES):
            return limits.above("learning.solver: states for explicit", model.n, most)
        # The vertices of such a U are yet to be listed.
        if isinstance(model.U, Halfspaces) and len(model.U.h) > limits.LISTED_ROWS[model.d]:
            what = f"constraints.input: rows in {model.d} inputs for explicit"
            return limits.above(what, len(model.U.h), limits.LISTED_ROWS[model.d])
        return None

    @classmethod
    def build(cls, problem: MinMaxProblem, stored: NamedArrays) -> "ExplicitSolver":
        table = stored or Recursion(problem, StageCosts.of(problem.model)).table()
        domain = Polytope(**stored["domain"]) if stored else None
        simplices = table["simplices"].astype(np.intp)
        law = Interpolant.of(table["points"], simplices, table["inputs"], domain=domain)
        return cls(problem.model, table | {"simplices": simplices}, law)

    def arrays(self) -> NamedArrays:
        return self.table | {"domain": asdict(self.law.domain)}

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
        points, simplices, heights = (self.table[key] for key in ("points", "simplices", "heights"))
        domain = self.law.domain
        return Interpolant.of(points, simplices, heights[:, None], indexed=False, domain=domain)

    def _evaluate(self, table: Interpolant, states: Array) -> Array:
        if are_copies(states):
            return self._evaluate(table, states[:1]).T.repeat(len(states), axis=1).T
        result, inside = table(states, self.model.A), self.model.X.contains(states)
        if not inside.all():
            result[~inside] = np.inf
        return result
