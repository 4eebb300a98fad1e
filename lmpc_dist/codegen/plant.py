"""The closed loops in which exported C is checked, in internal units."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from lmpc_dist.codegen.probes import far_set_points, switched_on
from lmpc_dist.geometry.arrays import Array, Indices, Mask
from lmpc_dist.geometry.sets import Box
from lmpc_dist.loop.distributions import Distribution, at_corners
from lmpc_dist.loop.estimation import Belief, first_belief, is_missing, updated
from lmpc_dist.loop.loop import Loop, Memory, Status
from lmpc_dist.loop.planner import StoredPlans
from lmpc_dist.loop.world import World
from lmpc_dist.plant.model import AnyModel
from lmpc_dist.plant.sensors import factors

# A roll-out keeps each corner for one of these many steps. Lasting ones push hardest.
_HELD_FOR = (1, 8, 1_000_000)
_STEPS_IN_GOAL = 10
_JUMPS = 4  # of the set-point in a roll-out, on average
_UPSET = 0.07  # the chance of each kind of upset at a step
_OVERRIDE = 0.3  # units, by which an operator moves the input
_STRAINED_STEPS = 24
# An entry of an innovation is this share of its bound. One in twelve is beyond it.
_CHANCES, _SHARES = (0, 1 / 2, 11 / 12, 1), (0.2, 0.8, 1, 1.2)
_STEADY = 0.95  # the share in every other roll-out, which so keeps its plan where the QP has none

Rows = TypeVar("Rows", bound=tuple[np.ndarray, ...])


class Samples(NamedTuple):
    """What a controller is told at m steps, and what it should make of that."""

    rollouts: Indices
    times: Indices
    states: Array  # the true ones
    is_told: Mask  # where the first of those is given
    readings: Array  # NaN where the sample is missed
    references: Array  # (m, r), with NaN for an entry that stays as it was
    applied: Array  # the input that acted last
    is_overridden: Mask  # where that was not the controller's
    set_points: Array  # in force
    # As in Python's `Belief`.
    estimates: Array
    bias: Array
    surprises: Array

    @property
    def is_missed(self) -> Mask:
        return is_missing(self.readings)

    @property
    def before(self) -> Indices:
        """The position of each step's predecessor. A first step is its own."""
        order, before = np.lexsort((self.times, self.rollouts)), np.arange(len(self.times))
        before[order[1:]] = np.where(self.times[order[1:]] > 0, order[:-1], order[1:])
        return before


class Answers(NamedTuple):
    """What the C gave at m steps."""

    inputs: Array  # (m, d), in the user's coordinates
    statuses: Array
    iterations: Array
    seconds: Array
    # Of its memory afterwards. They have no columns if it has no such thing.
    lives: Array  # (m,): its `has_plan`, which counts down if plans expire
    estimates: Array
    plans: Array  # NaN where it has none
    held: Array

    @property
    def is_safe(self) -> Mask:
        return np.isin(self.statuses, (Status.OPTIMAL, Status.FOLLOWING))


@dataclass(frozen=True)
class Plant:
    """The linear model, which applies any input as it is.

    Disturbance and noise are at corners, but under sampled margins they are drawn as in the run.
    """

    loop: Loop
    world: World
    key: int
    max_steps: int

    @property
    def model(self) -> AnyModel:
        return self.loop.controller.model

    def strained(self) -> "StrainedPlant":
        return StrainedPlant(self.loop, self.world, self.key, _STRAINED_STEPS)

    def visited(self, starts: Array) -> Array:
        """The states (m, n) of roll-outs under Python's inputs, up to any that is infeasible."""
        stored: StoredPlans | None = None
        last = np.arange(len(starts))

        def control(now: Samples) -> Array:
            nonlocal stored, last
            kept = stored and stored.take(np.searchsorted(last, now.rollouts))
            memory = Memory(stored=kept, held=held_at(self.model, now))
            solution = self.loop.solve(now.estimates, memory)
            stored, last = solution.stored, now.rollouts
            return solution.inputs

        return self.roll_out(control, starts)[0].states

    def roll_out(
        self, control: Callable[[Samples], Array], starts: Array, kicks: Array | None = None
    ) -> tuple[Samples, Array]:
        """The steps that `control` was asked about, and each roll-out's worst excess over a limit.

        Any set-points jump at random times. Without them, a roll-out ends soon after it reaches the
        goal set. It also ends where `control` gives no input.

        With `kicks`, it is also upset: samples are missed, inputs are overridden, and the plant is
        thrown to one of those states.
        """
        model, count, random = self.model, len(starts), np.random.default_rng(self.key)
        now, belief = self._first(random, starts, is_noisy=kicks is not None)
        excess, in_goal = np.zeros(count), np.zeros(count, dtype=np.intp)
        steps: list[Samples] = []
        while len(now.rollouts) and len(steps) < self.max_steps:
            steps.append(now)
            inputs = control(now)
            acting = np.flatnonzero(np.isfinite(inputs).all(axis=1))
            now, inputs = taken(now, acting), inputs[acting]
            following, belief = self._next(random, now, belief.take(acting).after(inputs), kicks)
            found = self.excess(now.states, following.applied, following.states)
            excess[now.rollouts] = np.maximum(excess[now.rollouts], found)
            if model.set_points is None and kicks is None:
                in_goal[now.rollouts] += model.goal.reached(now.states)
            # A whole unit beyond a limit, the plant is lost.
            going = np.flatnonzero((in_goal[now.rollouts] < _STEPS_IN_GOAL) & (found < 1))
            now, belief = taken(following, going), belief.take(going)
        return joined(steps), excess

    def worst_excess(self, states: Array, inputs: Array) -> Array:
        """The most that one step passes any limit by, under the worst disturbance. Shape (m,)."""
        model, (H, h) = self.model, self.model.X.rows
        undisturbed = states @ model.A.T + inputs @ model.B.T
        pushed = (undisturbed @ H.T + model.W.support(H) - h).max(axis=1, initial=-np.inf)
        others = self.excess(states, inputs, undisturbed + model.W.centre)
        return np.asarray(np.maximum(pushed, others))

    def _first(
        self, random: np.random.Generator, starts: Array, is_noisy: bool
    ) -> tuple[Samples, Belief]:
        """The first samples. Noise could make a start at the feasible set's edge look beyond it."""
        model, members = self.model, np.arange(len(starts))
        states, applied, is_told = switched_on(model, starts)
        readings = self._read(states, members, 0) if is_noisy else states @ model.sensing.T
        told = np.where(is_told[:, None], states[:, : model.scaling.n], np.nan)
        belief = updated(model, first_belief(model, applied, told), readings)
        references = self._references(random, len(starts), 1)
        first = Samples(
            rollouts=members,
            times=0 * members,
            states=states,
            is_told=is_told,
            readings=readings,
            references=references,
            applied=applied,
            is_overridden=members < 0,
            set_points=np.nan_to_num(references),
            estimates=belief.states,
            bias=belief.bias,
            surprises=belief.surprises,
        )
        return first, belief

    def _next(
        self, random: np.random.Generator, now: Samples, belief: Belief, kicks: Array | None
    ) -> tuple[Samples, Belief]:
        """The samples one step later, after the `belief`'s inputs."""
        model, count = self.model, len(now.times)
        is_missed, is_overridden, is_kicked = random.random((3, count)) < _UPSET * (
            kicks is not None
        )
        moves = np.where(belief.inputs > model.U.centre, -_OVERRIDE, _OVERRIDE)
        inputs = belief.inputs + moves * is_overridden[:, None]
        thrown = now.states[:0] if kicks is None else random.choice(kicks, is_kicked.sum())
        states, readings = self._moved(now, inputs, belief.steps, is_kicked, thrown)
        readings = np.where(is_missed[:, None], np.nan, readings)
        belief = updated(model, belief, readings, inputs)
        references = self._references(random, count, _JUMPS / self.max_steps)
        following = now._replace(
            times=now.times + 1,
            states=states,
            readings=readings,
            references=references,
            applied=inputs,
            is_overridden=is_overridden,
            set_points=np.where(np.isnan(references), now.set_points, references),
            estimates=belief.states,
            bias=belief.bias,
            surprises=belief.surprises,
        )
        return following, belief

    def _moved(
        self, now: Samples, inputs: Array, time: int, is_kicked: Mask, thrown: Array
    ) -> tuple[Array, Array]:
        """The states and the readings at the next `time`. Kicked plants are `thrown` elsewhere."""
        states, n = np.empty_like(now.states), self.model.scaling.n
        for own, held in self._groups(now.rollouts):
            states[own] = self.world.step(
                now.states[own], inputs[own], self.key, now.rollouts[own], (time - 1) // held
            )[0]
        states[is_kicked, :n] = thrown[:, :n]
        return states, self._read(states, now.rollouts, time)

    def _groups(self, rollouts: Indices, at_corners: bool = False) -> Iterator[tuple[Mask, int]]:
        """Those of the roll-outs that keep each draw equally long, and for how many steps."""
        held_for = _HELD_FOR if at_corners or self.model.sampled is None else (1,)
        for group, held in enumerate(held_for):
            if (own := rollouts % len(held_for) == group).any():
                yield own, held

    def _read(self, states: Array, rollouts: Indices, time: int) -> Array:
        readings, readout = states @ self.model.sensing.T, self.world.readout
        if readout is not None:
            for own, held in self._groups(rollouts):
                readings[own] = readout.read(states[own], self.key, rollouts[own], time // held)
        return np.asarray(readings)

    def _references(self, random: np.random.Generator, count: int, chance: float) -> Array:
        """New set-points with this chance, and else NaN. Some lack an entry, or lie far out."""
        set_points = self.model.set_points
        if set_points is None:
            return np.zeros((count, 0))
        drawn, is_new = (
            np.full((count, len(set_points.drift)), np.nan),
            random.random(count) < chance,
        )
        if is_new.any():
            shape = is_new.sum(), drawn.shape[1]
            inside = random.uniform(*set_points.signals.range.bounds, shape)
            far = random.choice(far_set_points(set_points), shape[0])
            either = np.where(random.random((shape[0], 1)) < 1 / 3, far, inside)
            drawn[is_new] = np.where(random.random(shape) < _UPSET, np.nan, either)
        return drawn

    def excess(self, states: Array, inputs: Array, following: Array) -> Array:
        """The most by which each step passes a hard limit. X is tested at the `following` state."""
        X, mixed = self.model.constraints.hard
        apart = np.maximum(X.excess(following), self.model.U.excess(inputs))
        return np.maximum(apart, mixed.excess(np.hstack([states, inputs])))


@dataclass(frozen=True)
class StrainedPlant(Plant):
    """A plant whose innovations lie near the corners of their bounds, on either side.

    Under the problem's own w, a controller with sampled margins seldom follows or drops a plan.
    This needs no w, so it also tests margins that came from a simulator, a sampler or logs.
    """

    @cached_property
    def _corners(self) -> tuple[Array, Distribution, Array]:
        """An innovation at its bounds is this matrix times a draw, less this centre."""
        model, given = self.model, self.model.sampled
        if model.estimator is None and not (given and given.innovations.size):
            matrix, source = factors(model.W)
            return model.sensing @ matrix, at_corners(source), source.centre
        (H, h), p = model.innovation_bounds, len(model.sensing)
        expected = model.W.centre if model.estimator is None else model.sensing @ model.W.centre
        upper, below = np.split(h - H @ expected, 2)
        return np.eye(p), at_corners(Box(-below[:p], upper[:p])), np.zeros(p)

    def _moved(
        self, now: Samples, inputs: Array, time: int, is_kicked: Mask, thrown: Array
    ) -> tuple[Array, Array]:
        model, (matrix, corners, centre) = self.model, self._corners
        drawn = np.empty((len(inputs), len(centre)))
        for own, held in self._groups(now.rollouts, at_corners=True):
            drawn[own] = corners.draw(self.key, now.rollouts[own], time // held) - centre
        chances = np.random.default_rng([self.key, time]).random(drawn.shape)
        shares = np.where(now.rollouts[:, None] % 2, _STEADY, np.interp(chances, _CHANCES, _SHARES))
        innovations = (shares * drawn) @ matrix.T
        prior = model.dynamics.advance(now.estimates, inputs, model.W.centre)
        return prior + innovations @ model.correction.T, prior @ model.sensing.T + innovations


def held_at(model: AnyModel, now: Samples) -> Array:
    """The s that is aimed at. It has no entries if the set-point never changes."""
    if model.set_points is None:
        return now.set_points
    return model.set_points.nearest(now.set_points, now.bias)


def taken(rows: Rows, chosen: Mask | Indices) -> Rows:
    """Some rows of each array in a named tuple."""
    return type(rows)(*(part[chosen] for part in rows))


def joined(parts: Sequence[Rows]) -> Rows:
    """Named tuples of arrays, end to end."""
    return type(parts[0])(*map(np.concatenate, zip(*parts, strict=True)))
