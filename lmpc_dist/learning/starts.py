"""Where an iteration's roll-outs begin, in internal units."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np

from lmpc_dist import activity, tolerances
from lmpc_dist.errors import InfeasibleError, InputError
from lmpc_dist.geometry.arrays import Array, unique_rows
from lmpc_dist.geometry.linear_program import minimise
from lmpc_dist.geometry.sets import Box, ConvexSet
from lmpc_dist.loop.controller import Controller
from lmpc_dist.loop.distributions import DrawnStarts, uniform_on
from lmpc_dist.loop.loop import is_infeasible
from lmpc_dist.loop.random import Purpose, stream_key, uniforms
from lmpc_dist.plant import sets
from lmpc_dist.plant.model import AnyModel
from lmpc_dist.problem.problem import Problem
from lmpc_dist.problem.sections import Task
from lmpc_dist.problem.set_forms import Set
from lmpc_dist.text import exactly

_KEY = "task.region"
_MOST_CORNERS = 32  # each costs a search for the furthest start, and a share of the roll-outs
_PROBES = 1000
_MOST_ADDED = 16  # of the probes that are infeasible
_STUCK = 0.99  # a start has stopped gaining if this share of it was in the safe set already


@dataclass(frozen=True, eq=False)
class Aim:
    """A ray to explore along: as far in `direction` as is safe, but no further than `corner`."""

    direction: Array  # of length 1, or 0 for a corner at the target
    corner: Array | None = None

    @classmethod
    def at(cls, corner: Array) -> "Aim":
        return cls(_unit(corner) if corner.any() else corner, corner)

    @property
    def distance(self) -> float:
        return np.inf if self.corner is None else float(self.corner @ self.direction)


@dataclass(frozen=True)
class ExploredStart:
    """The furthest feasible start along an aim."""

    aim: Aim
    point: Array
    has_arrived: bool = False  # at its corner
    out_of_range: bool = False  # it stops at a limit of this package, not of the problem


def fixed_starts(task: Task, model: AnyModel) -> Array:
    starts = model.scaling.internal_states(task.points)
    outside = ~model.X.contains(starts)
    if outside.any():
        start = starts[outside.argmax()]
        key, limit = model.constraints.broken_by(start)
        raise InfeasibleError(
            f"task.start: the start {shown(start, model)} is infeasible: it breaks {key}, which "
            f"needs {limit}. Choose a start within the constraints."
        )
    return starts


def shown(start: Array, model: AnyModel) -> str:
    """A start as the user would write it."""
    return exactly(model.scaling.user_states(start))


def region_starts(task: Task, model: AnyModel) -> DrawnStarts | None:
    return None if task.region is None else Region.of(task.region, model).starts


def aims(problem: Problem, model: AnyModel) -> list[Aim]:
    """The aims that every iteration has, in the order of its starts. Fixed starts have none."""
    task = problem.task
    if task.region is not None:
        return list(map(Aim.at, Region.of(task.region, model).corners(problem.learning.seed)))
    if task.direction is not None:
        return [Aim(_unit(row)) for row in model.scaling.internal_deviations(task.points)]
    return []


def explore(
    problem: Problem,
    controller: Controller,
    Q: Callable[[Array], Array],
    furthest: Callable[[Aim], ExploredStart],
) -> list[ExploredStart]:
    """A start for each aim. `furthest` finds one where the aim's corner is infeasible.

    A controller that is feasible at all of a region's corners is so between them, by convexity.
    If some corners are left out or cannot be reached, draws that prove infeasible are aimed at too.
    """

    def start_for(aim: Aim) -> ExploredStart:
        if aim.corner is not None and not is_infeasible(controller, aim.corner[None])[0]:
            return ExploredStart(aim, aim.corner, has_arrived=True)
        activity.working_on("finding the furthest starts")
        return furthest(aim)

    model = controller.model
    found = list(map(start_for, aims(problem, model)))
    if problem.task.region is None:
        return found
    region = Region.of(problem.task.region, model)
    short = (_STUCK * start.point[None] for start in found if not start.has_arrived)
    if region.has_many_corners or any(np.isfinite(Q(point)[0]) for point in short):
        missed = _missed(controller, region.probes(problem.learning.seed, _PROBES))
        found += [start_for(Aim.at(probe)) for probe in missed[:_MOST_ADDED]]
    return found


def uncovered(problem: Problem, controller: Controller, with_draws: bool = True) -> Array:
    """The corners of any region that are infeasible though within the limits, then such draws."""
    if problem.task.region is None:
        return np.zeros((0, controller.model.n))
    region, seed = Region.of(problem.task.region, controller.model), problem.learning.seed
    corners = region.corners(seed)
    if with_draws and (region.has_many_corners or is_infeasible(controller, corners).any()):
        return _missed(controller, np.vstack([corners, region.probes(seed, _PROBES)]))
    return _missed(controller, corners)


def beyond_corners(problem: Problem, model: AnyModel) -> Array:
    """Draws of a region that has too many corners for all to be aimed at. Otherwise none."""
    region = None if problem.task.region is None else Region.of(problem.task.region, model)
    if region is None or not region.has_many_corners:
        return np.zeros((0, model.n))
    return region.probes(problem.learning.seed, _PROBES)


def _missed(controller: Controller, states: Array) -> Array:
    return np.asarray(
        states[controller.model.X.contains(states) & is_infeasible(controller, states)]
    )


def explored_start(aim: Aim, furthest: float | None, margin: float) -> Array:
    """The furthest feasible start, pulled in from the feasible set's edge by the share `margin`."""
    if furthest is None and aim.corner is None:
        raise InfeasibleError(
            "task.direction: every start on this line through the origin is infeasible. "
            "Choose a direction that passes the goal set, or a fixed task.start."
        )
    if furthest is None:
        raise InfeasibleError(
            "task.region: every start between the origin and a corner is infeasible, as the "
            "disturbance carries the plant away from there. Give a task.target, or a task.start."
        )
    return (furthest - margin * abs(furthest)) * aim.direction + 0.0


def endless_direction() -> InputError:
    return InputError(
        "task.direction: starts are feasible without end along this direction, so none is "
        "the furthest. Limit it in constraints.state, or give a fixed task.start."
    )


def _unit(direction: Array) -> Array:
    scaled = direction / np.abs(direction).max()  # so that squares neither overflow nor vanish
    unit: Array = scaled / np.linalg.norm(scaled)
    return unit


@dataclass(frozen=True)
class Region:
    """The set of starts that a controller is to learn."""

    model: AnyModel
    set: ConvexSet  # of the user's states

    @classmethod
    def of(cls, given: Set, model: AnyModel) -> "Region":
        scaling = model.scaling
        sets.finite_bounds(_KEY, given)
        moved = given.seen_from(scaling.target.state)
        region = cls(model, sets.drawable(_KEY, moved, scaling.state[: scaling.n]))
        region._require_overlap()
        return region

    @property
    def starts(self) -> DrawnStarts:
        return DrawnStarts(uniform_on(self.set, _KEY, "Give it as a box."), self.model.n)

    @property
    def has_many_corners(self) -> bool:
        if isinstance(self.set, Box):
            return bool(2 ** int((self.set.lower < self.set.upper).sum()) > _MOST_CORNERS)
        return len(self.set.listed().vertices) > _MOST_CORNERS

    def corners(self, seed: int) -> Array:
        """The region's corners, or a sample of them if there are many."""
        key = stream_key(seed, Purpose.CORNERS, 0)
        if isinstance(self.set, Box):
            corners = self._box_corners(self.set, key)
        else:
            corners = self.set.listed().vertices
            ranks = uniforms(key, np.arange(len(corners)), 0, 1)[:, 0]
            corners = corners[np.sort(np.argsort(ranks)[:_MOST_CORNERS])]
        return self.model.scaling.padded(corners)

    def probes(self, seed: int, count: int) -> Array:
        """Draws that validation never sees, so that learning from them biases no figure."""
        return self.starts.draw(stream_key(seed, Purpose.PROBES, 0), np.arange(count))[0]

    def _box_corners(self, box: Box, key: int) -> Array:
        if not self.has_many_corners:
            ends = (sorted({low, high}) for low, high in zip(box.lower, box.upper, strict=True))
            return np.array(list(product(*ends)))
        # With each corner its opposite, so that every side of the box is met.
        high = uniforms(key, np.arange(_MOST_CORNERS // 2), 0, box.dimension) > 0.5
        corners = np.where(np.vstack([high, ~high]), box.upper, box.lower)
        return corners[unique_rows(corners, tolerances.FLAT)]

    def _require_overlap(self) -> None:
        H, h = self.model.X.rows
        H = H[:, : self.set.dimension]
        cutting = self.set.support(H) > h + tolerances.INSIDE
        if not cutting.any():
            return
        sides, bounds = self.set.rows
        rows, bounds = np.vstack([sides, H[cutting]]), np.append(bounds, h[cutting])
        if minimise(np.zeros(rows.shape[1]), rows, bounds).status == "optimal":
            return
        key, limit = self.model.constraints.broken_by(self.model.scaling.padded(self.set.centre))
        raise InputError(
            f"{_KEY}: the region lies wholly outside the limits. Its centre breaks {limit} of "
            f"{key}. Move the region within the limits, or widen them."
        )
