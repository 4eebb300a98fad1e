"""Trying a basis on the task: how far it reaches, and what its moves cost."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lmpc_dist import activity, limits, tolerances
from lmpc_dist.geometry.arrays import Array, Mask
from lmpc_dist.geometry.maximal_invariant import dying_steps
from lmpc_dist.learning.starts import Aim
from lmpc_dist.plant.model import time_constant
from lmpc_dist.qp.active_set import solve_each
from lmpc_dist.tube.basis import Basis, after_free_steps, free_steps, with_constant
from lmpc_dist.tube.controller import TubeController, controller_on, endless_limits, qp_entries
from lmpc_dist.tube.margins import ARTIFICIAL_BOUND, Margins, Rows
from lmpc_dist.tube.model import QuadraticModel
from lmpc_dist.tube.moves import Moves
from lmpc_dist.tube.selection import spaced_steps, trial_rows

FURTHEST = ARTIFICIAL_BOUND / 2  # that a direction is explored
INSET = 0.005  # of a start from the feasible set's edge, where plans are costly
_FASTEST_STRETCH, _STRETCH_RATIO = 7 / 3, 1.35  # the first is that of the pole 0.4
FEW_VARIABLES, MANY_VARIABLES = 32, 150  # of a basis that is quick to try, and of a slow one
_PATIENCE = 4  # poles that do worse, as a small basis may have several good ones
_FIRST_ORDER, _HIGHEST_ORDER = 4, 1024
_FIRST_SPAN = 3  # time constants
_LARGE_PLANT = 5000  # limits times states squared
_SLOW_PLANT = 3_000_000  # limits times states times the steps in which the gain's response dies
_MOST_PROVEN = 40  # variables. The LPs of a proof slow down as their cube
_TIE = 1e-6  # in merit
_REACH_WEIGHT = 100  # a share of the reach counts for so many times that share of the cost


class Shape(NamedTuple):
    """One free step, and then `order` Laguerre sequences for each input."""

    order: int
    slowness: int  # counts the poles that are tried. The first is 0, which gives free steps

    @property
    def stretch(self) -> float:
        """The steps that each order adds to a plan."""
        return _FASTEST_STRETCH * _STRETCH_RATIO ** (self.slowness - 1) if self.slowness else 1

    @property
    def pole(self) -> float:
        return (self.stretch - 1) / (self.stretch + 1)

    @classmethod
    def spanning(cls, order: int, steps: float) -> "Shape":
        """The slowest shape of an order whose plans take no more than these steps."""
        stretch = max(steps, 1) / max(order, 1) / _FASTEST_STRETCH
        return cls(order, max(1 + math.floor(math.log(stretch, _STRETCH_RATIO)), 0))


@dataclass(frozen=True)
class Trial:
    """What a controller makes of some aims, and of any moves between set-points."""

    shape: Shape
    controller: TubeController
    reaches: Array  # (aims,): the distance along each, up to its corner
    starts: Array  # (aims, n): the corners, or points just short of the reaches
    costs: Array  # (aims + moves,)
    steps: int  # of the longest move in closed loop, or 0 if none was simulated

    def has_arrived(self, aims: Sequence[Aim]) -> Mask:
        """Which of these, the first of its aims, it reaches in full."""
        return self.reaches[: len(aims)] >= np.array([aim.distance for aim in aims])

    def merit(self, least: Array | None = None) -> float:
        """One figure that is higher for a better basis.

        Where the `least` costs are known, only the cost that lies furthest above its own counts.
        """
        distances = np.linalg.norm(self.starts, axis=1).clip(min=tolerances.ZERO)
        costs = _logarithms(self.costs)
        cost = costs.sum() if least is None else len(costs) * (costs - _logarithms(least)).max()
        return float(_REACH_WEIGHT * np.log(distances).sum() - cost)


@dataclass(frozen=True)
class Trials:
    """Makes trials on one model. Their rows are quick to find, and carry no proof."""

    model: QuadraticModel
    thinned: bool
    most_steps: float  # of a plan
    has_only_free_steps: bool = False

    def basis(self, shape: Shape, tails: Array | None = None) -> Basis:
        """The shape's basis, or that of some `tails` of its plans in place of whole orders."""
        model = self.model
        steps = free_steps(model, shape.order) if tails is None else Basis.spanning(model, tails)
        basis = after_free_steps(model, 1, steps.slowed(shape.pole))
        return basis if model.set_points is None else with_constant(model, basis)

    def variables(self, order: int) -> int:
        blocks = 1 + order + (self.model.set_points is not None)
        return blocks * int(self.model.constraints.free.sum())

    @property
    def first_guess(self) -> Shape:
        order = max(_FIRST_ORDER, self.model.n // self.model.d)
        return Shape.spanning(order, min(_FIRST_SPAN * time_constant(self.model), self.most_steps))

    def fits(self, shape: Shape) -> bool:
        """Whether a shape's QP is within the limits on size."""
        size = self.variables(shape.order)
        if size > limits.VARIABLES or shape.order > min(self.most_steps, _HIGHEST_ORDER):
            return False
        if self._keeps_to_free_steps:
            return qp_entries(self.model, shape.order + 1) <= limits.QP_ENTRIES
        steps = spaced_steps(shape.order * shape.stretch + self._limits[1].step.shape[1])
        return len(steps) * len(self._limits[0].step.rows) * size <= limits.QP_ENTRIES

    def is_better_as_free_steps(self, basis: Basis, most_variables: int) -> bool:
        """Whether a basis's rows would take minutes to prove, and free steps can stand in."""
        fits = basis.steps <= limits.SEEDING_HORIZON
        fits = fits and self.variables(2 * basis.steps) <= most_variables
        return fits and not (self._needs_proof or basis.ends) and basis.variables > _MOST_PROVEN

    def controller(self, shape: Shape, tails: Array | None = None) -> TubeController:
        basis = self.basis(shape, tails)
        if self._keeps_to_free_steps:
            return controller_on(self.model, basis)
        rows, margins = self._limits
        selection = trial_rows(self.model, rows, basis, self.thinned)
        return TubeController(self.model, rows, basis, margins, selection)

    def best(
        self, guess: Shape, aims: Sequence[Aim], sample: Sequence[Aim], least: Array | None = None
    ) -> Trial:
        """The guess's order on all aims, with a nearby pole that suits a sample of them best.

        With the sample's `least` costs it looks further, for the pole that comes nearest to all.
        """
        size, tried = self.variables(guess.order), dict[int, Trial]()
        activity.working_on(f"trying a basis of {size} variables")

        def merit(slowness: int) -> float:
            if slowness not in tried:
                tried[slowness] = self.of(Shape(guess.order, slowness), sample)
            return tried[slowness].merit(least)

        slowest = self._slowest(guess.order)
        if size > MANY_VARIABLES:  # then the pole matters little
            return self.of(Shape(guess.order, min(guess.slowness, slowest)), aims)
        patience = _PATIENCE if least is not None and size <= FEW_VARIABLES else 1
        best = tried[_climb(merit, min(guess.slowness, slowest), slowest, patience)]
        return best if len(sample) == len(aims) else self.on(best.shape, best.controller, aims)

    def _slowest(self, order: int) -> int:
        if not order or self._keeps_to_free_steps:
            return 0
        return Shape.spanning(order, self.most_steps).slowness

    def of(self, shape: Shape, aims: Sequence[Aim]) -> Trial:
        return self.on(shape, self.controller(shape), aims)

    def on(self, shape: Shape, controller: TubeController, aims: Sequence[Aim]) -> Trial:
        """The trial of a controller that has been built already."""
        found = [_reach(controller, aim) for aim in aims]
        reaches = np.array([reach for reach, _ in found])
        starts = np.reshape([start for _, start in found], (len(aims), self.model.n))
        return Trial(shape, controller, reaches, starts, *self.costs(controller, starts))

    def costs(self, controller: TubeController, starts: Array) -> tuple[Array, int]:
        """The cost from each start to the target, then of each move; and `Trial.steps`."""
        if self.model.set_points is None:
            squares = solve_each(controller.qp, starts).squares
            return self.model.cost.final(starts) + controller.basis.price * squares, 0
        return self._moves.after(starts).run(controller)[:2]

    def plans(self, controller: TubeController, states: Array) -> Array:
        """The optimal v of any moves, and of each of these states that is feasible."""
        if self.model.set_points is None or controller.planner is None:
            found = solve_each(controller.qp, states)
        else:
            moves = self._moves.after(states)
            found = solve_each(controller.planner.program, np.hstack([moves.states, moves.held]))
        return np.asarray(found.v[np.isfinite(found.squares)])

    @cached_property
    def _limits(self) -> tuple[Rows, Margins]:
        return endless_limits(self.model)

    @cached_property
    def _moves(self) -> Moves:
        return Moves.typical(self.controller(self.first_guess))

    @property
    def _needs_proof(self) -> bool:
        """Whether every basis needs LPs for its rows. Else free steps end in the goal set."""
        return self.thinned or self.model.set_points is not None or not self.model.has_robust_goal

    @cached_property
    def _keeps_to_free_steps(self) -> bool:
        """Whether exact rows would take long to prove."""
        model, count = self.model, len(Rows.endless(self.model).step.rows)
        if self._needs_proof:
            return False
        steps = dying_steps(model.A + model.B @ model.K, tolerances.DIED_AWAY)
        is_large = count * model.n**2 > _LARGE_PLANT or steps * count * model.n > _SLOW_PLANT
        return is_large or self.has_only_free_steps


def _logarithms(costs: Array) -> Array:
    bounded = np.nan_to_num(costs, nan=np.inf).clip(tolerances.ZERO, tolerances.LARGEST_ARGUMENT)
    return np.asarray(np.log(bounded))


def _climb(merit: Callable[[int], float], best: int, highest: int, patience: int) -> int:
    """The best of 0 to `highest`, sought from `best` in both directions until so many do worse."""
    first = best
    for step in (-1, 1):
        slowness, worse = first + step, 0
        while 0 <= slowness <= highest and worse < patience:
            # Faster poles have fewer rows, so they win a tie.
            is_better = merit(slowness) - merit(best) > step * _TIE
            best, worse = (slowness, 0) if is_better else (best, worse + 1)
            slowness += step
    merit(best)
    return best


def _reach(controller: TubeController, aim: Aim) -> tuple[float, Array]:
    """How far a controller gets along an aim, and a start there."""
    if aim.corner is not None and controller.is_feasible(aim.corner[None])[0]:
        return aim.distance, aim.corner
    most = FURTHEST if aim.corner is None else aim.distance
    reach = max(controller.qp.furthest(aim.direction, most=most) or 0, 0)
    return reach, (1 - INSET) * reach * aim.direction
