"""The min-max problem solved state by state in HiGHS, for plants of any size.

A solve starts from the facets and the basis found at an anchor: the centre of the state's cell in
a fixed grid. An anchor depends only on its cell, so the result does not depend on what a worker
has solved before, as it would if each solve continued from the last.
"""

import threading
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from functools import cached_property
from itertools import repeat
from typing import Any

import numpy as np

from lmpc_dist import dimensions, tolerances
from lmpc_dist.errors import SolverError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.convex_function import ConvexFunction, Planes
from lmpc_dist.geometry.linear_program import LinearProgram, Snapshot
from lmpc_dist.geometry.tables import NamedArrays
from lmpc_dist.minmax.controller import MinMaxProblem, MinMaxSolver, solve_distinct, tree_obstacle
from lmpc_dist.minmax.model import PolytopicModel
from lmpc_dist.minmax.solvers.tree import Tree, solve_together

_BATCH = 64
_REMEMBERED_VARIABLES = 500_000  # over all anchors; forgetting them costs only time
_LEAST_WIDTH = 0.01  # that cells are sized by, where the goal set is flat


@dataclass(frozen=True)
class LpSolver(MinMaxSolver):
    follows_tubes = True

    model: PolytopicModel
    Q: ConvexFunction
    tree: Tree
    # The programs are reused, so threads take turns.
    _lock: threading.Lock = field(default_factory=threading.Lock)
    _programs: list[LinearProgram] = field(default_factory=list)
    _anchors: dict[bytes, Snapshot] = field(default_factory=dict)

    @classmethod
    def step_seconds(cls, model: PolytopicModel) -> float:
        return 0.01 if model.cost.quadratic else 0.0004

    @classmethod
    def obstacle(cls, model: PolytopicModel, horizon: int, robust_horizon: int) -> str | None:
        return tree_obstacle("lp", model, min(robust_horizon, horizon - 1))

    @classmethod
    def build(cls, problem: MinMaxProblem, stored: NamedArrays) -> "LpSolver":
        model, horizon = problem.model, problem.horizon
        Q = problem.Q.knowing(planes=Planes(**stored)) if stored else problem.Q
        return cls(model, Q, Tree.of(model, Q, horizon, min(problem.robust_horizon, horizon - 1)))

    def arrays(self) -> NamedArrays:
        return asdict(self.Q.planes)

    def inputs(self, states: Array) -> Array:
        with self._lock:
            return solve_distinct(self._solve, states)[:, 1:]

    def values(self, states: Array) -> Array:
        with self._lock:
            return solve_distinct(self._solve, states)[:, 0] + self.model.cost.state(states)

    def furthest(self, direction: Array) -> float | None:
        n, (H, h), size = self.model.n, self.model.X.rows, len(self.tree.lower)
        # The last variable is the distance here, since costs play no part.
        lower = np.append(self.tree.lower[:-1], -np.inf)
        program = LinearProgram(-np.eye(1, size, size - 1)[0], lower, self.tree.upper)
        length = np.abs(direction).max()
        line = np.column_stack([np.eye(n, size - 1), -direction / length])
        program.add_rows(line, np.zeros(n), np.zeros(n))
        program.add_rows(H @ np.eye(n, size), h)
        distance = solve_together([program], self.tree, with_costs=False)[0, -1]
        if np.isnan(distance):
            raise SolverError("HiGHS could not find the furthest start. Try a shorter horizon.")
        return None if np.isinf(distance) else float(distance / length)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.model, self.Q, self.tree)

    def _solve(self, states: Array) -> Array:
        """Rows of (cost after the first state, first input)."""
        n, d = self.model.n, self.model.d
        results = np.full((len(states), 1 + d), np.inf)
        admissible = np.flatnonzero(self.model.X.contains(states))
        for begin in range(0, len(admissible), _BATCH):
            batch = admissible[begin : begin + _BATCH]
            solutions = self._run(states[batch], self._warm_starts(states[batch]))
            # A state on the boundary of the feasible set may lie a rounding error outside it.
            if (doubtful := ~np.isfinite(solutions[:, -1])).any():
                cold, widening = repeat(self._cold), tolerances.INSIDE / 2
                solutions[doubtful] = self._run(states[batch[doubtful]], cold, widening)
            results[batch] = solutions[:, [-1, *range(n, n + d)]]
        return results

    def _warm_starts(self, states: Array) -> list[Snapshot]:
        """The solved program at each state's anchor."""
        if len(self._anchors) * len(self.tree.lower) > _REMEMBERED_VARIABLES:
            self._anchors.clear()
        widths = np.maximum(np.ptp(self.model.goal.set.vertices, axis=0), _LEAST_WIDTH)
        cell = widths * dimensions.anchor_cell_share(self.model.n)
        centres = np.round(states / cell) * cell + 0.0
        keys = [centre.tobytes() for centre in centres]
        new = {key: x for key, x in zip(keys, centres, strict=True) if key not in self._anchors}
        if new:
            self._run(np.array(list(new.values())), repeat(self._cold))
            for key, program in zip(new, self._programs, strict=False):
                self._anchors[key] = program.snapshot()
        return [self._anchors[key] for key in keys]

    @cached_property
    def _cold(self) -> Snapshot:
        return self.tree.program().snapshot()

    def _run(self, states: Array, starts: Iterable[Snapshot], widening: float = 0) -> Array:
        self._programs.extend(LinearProgram() for _ in range(len(states) - len(self._programs)))
        programs = self._programs[: len(states)]
        for program, state, start in zip(programs, states, starts, strict=False):
            program.restore(start)
            program.bound_first(state, state)
        return solve_together(programs, self.tree, widening)
