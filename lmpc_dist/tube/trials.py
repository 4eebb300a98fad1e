"""Trying a basis on the task: how far it reaches, and what its moves cost."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lmpc_dist import activity, limits, tolerances
from lmpc_dist.geometry.arrays import Array, Mask
from lmpc_dist.learning.starts import Aim
from lmpc_dist.plant.cost import quadratic_form
from lmpc_dist.plant.model import time_constant
from lmpc_dist.plant.reference import diagonals
from lmpc_dist.qp.active_set import solve_each
from lmpc_dist.tube.basis import Basis, after_free_steps, free_steps, with_constant
from lmpc_dist.tube.controller import TubeController, endless_limits
from lmpc_dist.tube.margins import ARTIFICIAL_BOUND, Margins, Rows
from lmpc_dist.tube.model import QuadraticModel
from lmpc_dist.tube.predictions import Predictions
from lmpc_dist.tube.selection import spaced_steps, trial_rows

FURTHEST = ARTIFICIAL_BOUND / 2  # that a direction is explored
INSET = 0.005  # of a start from the feasible set's edge, where plans are costly
_FASTEST_STRETCH, _STRETCH_RATIO = 7 / 3, 1.35  # the first is that of the pole 0.4
FEW_VARIABLES = 32  # of a basis that is quick to try
_PATIENCE = 4  # poles that do worse, as a small basis may have several good ones
_HIGHEST_ORDER = 1024
# Limits times states squared. Beyond it, exact rows take long to prove, and free steps need none.
_LARGE_PLANT = 5000
_TIE = 1e-6  # in merit
_REACH_WEIGHT = 100  # a share of the reach counts for so many times that share of the cost
_SOLVES_IN_A_TIME_CONSTANT, _MOST_SOLVES = 40, 3000  # of a trial in closed loop
_ARRIVED = 1e-4  # the share of a move's cost that may be left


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


@dataclass(frozen=True, kw_only=True)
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

    @property
    def merit(self) -> float:
        """One figure that is higher for a better basis."""
        distances = np.linalg.norm(self.starts, axis=1).clip(min=tolerances.ZERO)
        costs = np.nan_to_num(self.costs, nan=np.inf).clip(
            tolerances.ZERO, tolerances.LARGEST_ARGUMENT
        )
        return float(_REACH_WEIGHT * np.log(distances).sum() - np.log(costs).sum())


@dataclass(frozen=True)
class Trials:
    """Makes trials on one model. Their rows are quick to find, and carry no proof."""

    model: QuadraticModel
    thinned: bool
    most_steps: float  # of a plan

    def basis(self, shape: Shape, tails: Array | None = None) -> Basis:
        """The shape's basis, or that of some `tails` of its plans in place of whole orders."""
        model = self.model
        steps = free_steps(model, shape.order) if tails is None else Basis.spanning(model, tails)
        basis = after_free_steps(model, 1, steps.slowed(shape.pole))
        return basis if model.set_points is None else with_constant(model, basis)

    def variables(self, order: int) -> int:
        blocks = 1 + order + (self.model.set_points is not None)
        return blocks * int(self.model.constraints.free.sum())

    def fits(self, shape: Shape) -> bool:
        """Whether a shape's QP is within the limits on size."""
        size, rows = self.variables(shape.order), len(self._limits[0].step.rows)
        steps = len(spaced_steps(shape.order * shape.stretch + 10 * time_constant(self.model)))
        is_small = size <= limits.VARIABLES and steps * rows * size <= limits.QP_ENTRIES
        return is_small and shape.order <= min(self.most_steps, _HIGHEST_ORDER)

    def controller(self, shape: Shape, tails: Array | None = None) -> TubeController:
        (rows, margins), basis = self._limits, self.basis(shape, tails)
        selection = trial_rows(self.model, rows, basis, self.thinned)
        return TubeController(self.model, rows, basis, margins, selection)

    def best(
        self, guess: Shape, aims: Sequence[Aim], sample: Sequence[Aim], thorough: bool = False
    ) -> Trial:
        """The guess's order on all aims, with a nearby pole that suits a sample of them best."""
        size, tried = self.variables(guess.order), dict[int, Trial]()
        activity.working_on(f"trying a basis of {size} variables")

        def merit(slowness: int) -> float:
            if slowness not in tried:
                tried[slowness] = self.of(Shape(guess.order, slowness), sample)
            return tried[slowness].merit

        slowest = self._slowest(guess.order)
        patience = _PATIENCE if thorough and size <= FEW_VARIABLES else 1
        best = tried[_climb(merit, min(guess.slowness, slowest), slowest, patience)]
        return best if len(sample) == len(aims) else self.of(best.shape, aims)

    def _slowest(self, order: int) -> int:
        is_large = len(self._limits[0].step.rows) * self.model.n**2 > _LARGE_PLANT
        if not order or (is_large and not self.thinned):
            return 0
        return Shape.spanning(order, self.most_steps).slowness

    def of(self, shape: Shape, aims: Sequence[Aim], tails: Array | None = None) -> Trial:
        controller = self.controller(shape, tails)
        found = [_reach(controller, aim) for aim in aims]
        reaches = np.array([reach for reach, _ in found])
        starts = np.reshape([start for _, start in found], (len(aims), self.model.n))
        costs, steps = self.costs(controller, starts)
        return Trial(
            shape=shape,
            controller=controller,
            reaches=reaches,
            starts=starts,
            costs=costs,
            steps=steps,
        )

    def costs(self, controller: TubeController, starts: Array) -> tuple[Array, int]:
        """The cost from each start to the target, then of each move; and `Trial.steps`."""
        if self.model.set_points is None:
            squares = solve_each(controller.program.tightened, starts).squares
            return self.model.cost.final(starts) + controller.basis.price * squares, 0
        # A plan may stop short of its set-point, so only the closed loop shows the cost.
        firsts, held = self._moves
        to_target = np.zeros((len(starts), held.shape[1]))
        return _closed_loop_costs(
            controller, np.vstack([starts, firsts]), np.vstack([to_target, held])
        )

    def plans(self, controller: TubeController, states: Array) -> Array:
        """The optimal v of any moves, and of each of these states that is feasible."""
        program, parameters = controller.program.tightened, states
        if self.model.set_points is not None and controller.planner is not None:
            program, moves = controller.planner.program, np.hstack(self._moves)
            parameters = np.vstack(
                [moves, np.pad(states, ((0, 0), (0, self.model.set_points.size)))]
            )
        found = solve_each(program, parameters)
        return np.asarray(found.v[np.isfinite(found.squares)])

    @cached_property
    def _limits(self) -> tuple[Rows, Margins]:
        return endless_limits(self.model)

    @cached_property
    def _moves(self) -> tuple[Array, Array]:
        """The first state and the last s of moves from rest: across the range, and shorter."""
        set_points = self.model.set_points
        assert set_points is not None, "only then are there moves"
        lower, upper = set_points.signals.range.bounds
        one, other = map(set_points.nearest, diagonals(lower, upper).swapaxes(0, 1))
        middle, across = (one + other)[:1] / 2, (one - other)[:1]
        firsts = np.vstack([one, other, 0 * middle, other[:1] + across / 4, middle])
        lasts = np.vstack([other, one, one[:1], other[:1], middle + across / 16])
        return firsts @ set_points.steady[: self.model.n].T, lasts


def is_feasible(controller: TubeController, states: Array) -> Mask:
    return np.isfinite(solve_each(controller.program.tightened, states).squares)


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
    program = controller.program.tightened
    if aim.corner is not None and is_feasible(controller, aim.corner[None])[0]:
        return aim.distance, aim.corner
    most = FURTHEST if aim.corner is None else aim.distance
    reach = max(program.furthest(aim.direction, most=most) or 0, 0)
    return reach, (1 - INSET) * reach * aim.direction


def _closed_loop_costs(controller: TubeController, states: Array, held: Array) -> tuple[Array, int]:
    """The cost of going from each state to the rest of an s with no disturbance, and the steps.

    A finely sampled plant follows each plan for several steps.
    """
    model, basis, planner = controller.model, controller.basis, controller.planner
    assert model.set_points is not None, "only then is the closed loop needed"
    assert planner is not None, "set-points need one"
    stride = math.ceil(time_constant(model) / _SOLVES_IN_A_TIME_CONSTANT)
    leap = np.linalg.matrix_power(Predictions.of(model, basis).A, stride - 1)
    later_costs, C = np.zeros_like(basis.T), basis.C
    for _ in range(stride - 1):
        later_costs, C = later_costs + C.T @ model.cost.Psi @ C, C @ basis.T
    costs = model.cost.final(states - held @ model.set_points.steady[: model.n].T)
    holding, at_rest, stored = held @ model.set_points.holding.T, held @ planner.G.T, None
    steps = 0
    for _ in range(_MOST_SOLVES):
        found = planner.replan(states, held, stored)
        if not np.isfinite(found.costs).all():
            return np.full(len(states), np.inf), 0
        if (found.costs <= _ARRIVED * costs + tolerances.ZERO).all():
            break
        stored, steps = found.stored, steps + stride
        costs += quadratic_form(model.cost.Psi, found.inputs - states @ model.K.T - holding)
        costs += quadratic_form(later_costs, stored.plans - at_rest)
        plans, states = np.split(
            np.hstack([stored.plans, stored.foretold]) @ leap.T, [len(basis.T)], 1
        )
        stored = replace(stored, plans=plans, foretold=states - model.W.centre)
    return costs + found.costs, steps
