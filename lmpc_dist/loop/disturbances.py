"""The disturbance that a problem asks for, which may be the user's own, or correlated in time."""

import math
from dataclasses import dataclass, field

import numpy as np

from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array, Indices, take
from lmpc_dist.geometry.sets import ConvexSet
from lmpc_dist.loop.distributions import (
    Distribution,
    Normal,
    TruncatedNormal,
    at_corners,
    uniform_on,
)
from lmpc_dist.loop.random import RENEWALS, uniforms
from lmpc_dist.problem.disturbance import Disturbance, Sampler, sampler_draws
from lmpc_dist.problem.problem import Problem

_STEPS_PER_CALL = 32  # of the user's sampler


def make_distribution(problem: Problem, W: ConvexSet, units: Array) -> Distribution:
    """The distribution of w on W, measured in `units`. It never lists the corners of a `Box`."""
    steps = _STEPS_PER_CALL
    if problem.samples_margins and problem.task.duration is not None:
        # One call serves a whole roll-out, so a sampler may correlate its draws as it likes.
        steps = problem.system.steps_in(problem.task.duration) + 1
    fresh = _at_one_step(problem.disturbance, W, units, steps)
    correlation = problem.disturbance.correlation(problem.system)
    return Correlated(fresh, correlation) if correlation else fresh


def _at_one_step(given: Disturbance, W: ConvexSet, units: Array, steps: int) -> Distribution:
    lower, upper = W.bounds
    if given.distribution == "custom":
        return UserSampler(given.sampler, None if given.set is None else W, units, steps)
    if given.distribution == "normal":
        return Normal(np.array(given.mean) / units, np.array(given.std) / units)
    if given.distribution == "vertices" or W.is_point:
        return at_corners(W)
    if given.distribution == "truncated-normal":
        mean = W.centre if given.mean is None else np.array(given.mean) / units
        std = (upper - lower) / 4 if given.std is None else np.array(given.std) / units
        return TruncatedNormal.of(W, mean, std)
    remedy = 'Set disturbance.distribution = "vertices", or enclose it in a box.'
    return uniform_on(W, "disturbance.set", remedy)


@dataclass(frozen=True)
class UserSampler(Distribution):
    """The user's `sampler(rng, size)`, which gives one roll-out's next `size` disturbances."""

    has_density = False  # for all we know

    sampler: Sampler | None
    W: ConvexSet | None  # unless w is unbounded
    units: Array
    size: int
    _drawn: dict[tuple[int, int], tuple[Indices, Array]] = field(default_factory=dict)

    def draw(self, key: int, rollouts: Indices, step: int) -> Array:
        call, row = divmod(step, self.size)
        known, draws = self._drawn.get((key, call), (rollouts[:0], np.zeros(0)))
        if (places := _places(rollouts, known)) is None:
            self._drawn.clear()
            draws, places = self._called(key, rollouts, call), np.arange(len(rollouts))
            self._drawn[key, call] = rollouts, draws
        return self._checked(draws[row][:, places].T, rollouts, step)

    def _called(self, key: int, rollouts: Indices, call: int) -> Array:
        """The draws of one call for each roll-out, shape (size, dimension, roll-outs)."""
        if self.sampler is None:
            raise InputError(
                "disturbance.sampler: this problem draws from a Python sampler, which is not "
                "stored. Pass the sampler again, or choose another distribution."
            )
        shape = self.size, len(self.units)
        draws = np.empty((*shape, len(rollouts)))
        for index, rollout in enumerate(rollouts.tolist()):
            bits = np.random.Philox(key=key, counter=[0, 0, call, rollout])
            place = f"for roll-out {rollout}, from step {call * self.size}"
            draws[..., index] = sampler_draws(self.sampler, np.random.Generator(bits), shape, place)
        return draws / self.units[:, None]

    def _checked(self, points: Array, rollouts: Indices, step: int) -> Array:
        is_sound = np.isfinite(points).all(axis=1) if self.W is None else self.W.contains(points)
        if is_sound.all():
            return points
        i = is_sound.argmin()
        fault = "is outside disturbance.set. Truncate the sampler or enlarge the set"
        if not np.isfinite(points[i]).all():
            fault = "is not finite. Make the sampler return numbers within disturbance.set"
        raise InputError(
            f"disturbance.sampler drew {(points[i] * self.units).tolist()} for roll-out "
            f"{rollouts[i]}, step {step}, which {fault}."
        )


@dataclass(frozen=True)
class Correlated(Distribution):
    """A first-order process, each of whose steps has the distribution of `fresh`.

    A normal w is filtered. Any other would lose its distribution and its bounds by that, so it
    keeps its last value with the chance `correlation`, and is drawn anew otherwise.
    """

    has_density = False

    fresh: Distribution
    correlation: float
    _last: dict[tuple[int, int], tuple[Indices, Array]] = field(default_factory=dict)

    def draw(self, key: int, rollouts: Indices, step: int) -> Array:
        known, points = self._last.get((key, step - 1), (rollouts[:0], np.zeros(0)))
        if (places := _places(rollouts, known)) is not None:  # a batch that goes on
            fresh = self.fresh.draw(key, rollouts, step)
            points = self._mixed(take(points, places), fresh, key, rollouts, step)
        else:
            points = self.paths(key, rollouts, step + 1)[-1].T
        self._last.clear()
        self._last[key, step] = rollouts, points
        return points

    def paths(self, key: int, rollouts: Indices, steps: int) -> Array:
        paths = self.fresh.paths(key, rollouts, steps)
        for step in range(1, steps):
            paths[step] = self._mixed(paths[step - 1].T, paths[step].T, key, rollouts, step).T
        return paths

    def _mixed(self, last: Array, fresh: Array, key: int, rollouts: Indices, step: int) -> Array:
        if not isinstance(self.fresh, Normal):
            is_kept = uniforms(key ^ RENEWALS, rollouts, step, 1) < self.correlation
            return np.where(is_kept, last, fresh)
        mean, share = self.fresh.mean, math.sqrt(1 - self.correlation**2)
        return mean + self.correlation * (last - mean) + share * (fresh - mean)


def _places(rollouts: Indices, known: Indices) -> Indices | None:
    """Where the roll-outs stand among the `known`, if all of them do."""
    places = np.searchsorted(known, rollouts).clip(max=len(known) - 1)
    return places if len(known) and np.array_equal(known[places], rollouts) else None
