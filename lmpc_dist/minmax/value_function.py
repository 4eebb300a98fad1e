"""The value function Q of the min-max methods: how it is updated, stored and validated."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pyarrow as pa

from lmpc_dist import dimensions
from lmpc_dist.errors import SolverError
from lmpc_dist.geometry.arrays import Array, Indices, argmax_affine
from lmpc_dist.geometry.convex_function import ConvexFunction, LowerHull, Planes
from lmpc_dist.geometry.interpolant import Interpolant
from lmpc_dist.geometry.qhull import Frame
from lmpc_dist.geometry.tables import NamedArrays, Tables, names, numbered, to_matrix, to_table
from lmpc_dist.learning.iteration import UpdateFigures
from lmpc_dist.learning.validation import count_transitions
from lmpc_dist.loop.rollouts import Rollouts
from lmpc_dist.plant.scaling import Scaling

_DIRECTIONS = 20  # for each vertex of the budget
_WORTH_AN_INDEX = 20_000  # roll-outs


@dataclass(frozen=True)
class StepSets:
    """The vertices of each step's set, with the value that each brings to the envelope."""

    steps: Indices
    vertices: Array
    values: Array

    @classmethod
    def joined(cls, parts: Sequence[tuple[Array, Array]]) -> "StepSets":
        """The sets of successive steps, each given as its vertices and their values."""
        vertices, values = zip(*parts, strict=True)
        steps = np.repeat(np.arange(len(parts)), list(map(len, values)))
        return cls(steps, np.vstack(vertices), np.concatenate(values))


def next_value_function(
    previous: ConvexFunction, by_start: Sequence[StepSets], budget: int | None = None
) -> tuple[ConvexFunction, UpdateFigures]:
    """The lower convex envelope of the last Q and the step sets, with at most `budget` vertices.

    Dropping a point can only shrink the safe set and raise values. The starts and the earlier
    vertices of value 0, which hold the goal set, are never dropped and do not count. The figures
    say how many points were dropped, and how often Qhull failed.
    """
    points = np.vstack([previous.vertices, *(sets.vertices for sets in by_start)])
    values = np.concatenate([previous.values, *(sets.values for sets in by_start)])
    starts = (np.arange(len(sets.values)) == 0 for sets in by_start)
    kept = np.concatenate([previous.values == 0, *starts])
    # With many states the full envelope is the very cost that the budget is there to avoid.
    if budget is None or points.shape[1] <= dimensions.STEP_HULLS:
        shaping = LowerHull.of(points, values).vertices
        points, values, kept = points[shaping], values[shaping], kept[shaping]
        if budget is None or np.count_nonzero(values) <= budget:
            figures = UpdateFigures(vertices=len(values), dropped_vertices=0)
            return ConvexFunction(points, values), figures
        kept |= values == 0
    # A point that a supporting plane touches is a vertex, so no hull is needed to tell.
    exposure = np.where(kept, 0, _exposure(points, values, budget))
    ranked = np.argsort(-exposure, kind="stable")[: min(budget, np.count_nonzero(exposure))]
    failures = 0
    while True:
        chosen = np.union1d(np.flatnonzero(kept), ranked)
        try:
            Q = ConvexFunction(points[chosen], values[chosen]).with_facets()
        except SolverError:
            if not len(ranked):
                raise
            failures += 1
            ranked = ranked[: len(ranked) * 3 // 4]  # Qhull may manage with other neighbours
        else:
            dropped = len(points) - len(chosen)
            return Q, UpdateFigures(
                vertices=len(chosen), dropped_vertices=dropped, solver_failures=failures
            )


def _exposure(points: Array, values: Array, budget: int) -> Indices:
    """How often each point is the one that a random supporting plane touches."""
    local = Frame.of(points).local(points)
    generator = np.random.default_rng(0)
    slopes = generator.standard_normal((_DIRECTIONS * budget, local.shape[1]))
    # Gentle slopes find the points that make values low, steep ones those that span the set.
    slopes *= values.max() * 10 ** generator.uniform(-1, 1.5, (len(slopes), 1))
    return np.bincount(argmax_affine(local, -values, slopes)[1], minlength=len(points))


def learned_tables(
    Q: ConvexFunction, hyperplanes: Sequence[Planes], hulls: Sequence[StepSets], scaling: Scaling
) -> Tables:
    """What an iteration stores, in the user's units. The sequences have an entry for each start."""
    sets = [{"step": s.steps, **_point_columns(s.vertices, s.values, scaling)} for s in hulls]
    tables = {
        "value_function": to_table(_point_columns(Q.vertices, Q.values, scaling)),
        "hyperplanes": _by_start([_plane_columns(planes, scaling) for planes in hyperplanes]),
        "hulls": _by_start(sets),
    }
    # Adding the target to a vertex rounds it, so Q is read back from its deviations.
    if scaling.target.state.any():
        tables["deviations"] = to_table(numbered("dx", Q.vertices * scaling.state))
    return tables


def read_value_function(tables: Mapping[str, pa.Table], scaling: Scaling) -> ConvexFunction:
    stored = tables["value_function"]
    if scaling.target.state.any():
        deviations = to_matrix(tables["deviations"], names("dx", scaling.n))
    else:
        deviations = to_matrix(stored, names("x", scaling.n))
    return ConvexFunction(deviations / scaling.state, stored["value"].to_numpy() / scaling.cost)


def _plane_columns(planes: Planes, scaling: Scaling) -> NamedArrays:
    slopes = planes.slopes * scaling.cost / scaling.state
    offsets = planes.offsets * scaling.cost - slopes @ scaling.target.state
    return {"step": np.arange(len(offsets)), **numbered("a", slopes), "b": offsets}


def _point_columns(points: Array, values: Array, scaling: Scaling) -> NamedArrays:
    return {**numbered("x", scaling.user_states(points)), "value": values * scaling.cost}


def _by_start(parts: list[NamedArrays]) -> pa.Table:
    """One table from each start's columns. Several starts get a column that tells them apart."""
    starts = np.repeat(np.arange(len(parts)), [len(part["step"]) for part in parts])
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return to_table({"start": starts, **columns} if len(parts) > 1 else columns)


@dataclass(frozen=True)
class ValueDecreaseCheck:
    """Checks Q(x+) + h(x, u) <= Q(x) at the steps that start in the safe set and outside O."""

    Q: Callable[[Array], Array]

    @classmethod
    def of(cls, Q: ConvexFunction, rollouts: int) -> "ValueDecreaseCheck":
        """Prepares Q for evaluating the states of this many roll-outs."""
        n = Q.vertices.shape[1]
        if n <= dimensions.INDEXED_VALUE_FUNCTION and rollouts >= _WORTH_AN_INDEX:
            simplices = LowerHull.of(Q.vertices, Q.values, triangulate=True).simplices
            return cls(Interpolant.of(Q.vertices, simplices, Q.values[:, None]))
        return cls(Q.with_facets())

    def counts(self, batch: Rollouts) -> Array:
        counts = np.zeros((3, len(batch.numbers)))
        values = self.Q(batch.steps[0].states).ravel()
        for time, (step, following) in enumerate(pairwise(batch.steps)):
            before, values = values[step.moving], self.Q(following.states).ravel()
            if batch.arrivals is not None:  # settling steps are left out, as if they began outside
                before[batch.arrivals[following.members] <= time] = np.inf
            count_transitions(counts, following.members, before, values, step.stage_costs)
        return counts
