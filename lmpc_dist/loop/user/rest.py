"""The rest of a simulator that is nearest to a point, and whether the user meant that one."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import lsq_linear

from lmpc_dist.errors import SimulatorError
from lmpc_dist.geometry.arrays import Array, Mask
from lmpc_dist.loop.user.plant import LostError

# Gives what moves in a step from a point, and that motion's Jacobian.
Motion = Callable[[Array], tuple[Array, Array]]

_DIGITS = 3  # to which a rest must be typed
_LEAST_SLACK, _MOST_SLACK, _NO_SLACK = 1e-3, 0.05, 1e-9  # shares of a signal's size
_WORKING, _GUESSED = 0.5, 0.1  # moves, as shares of half a range, or of a signal that has none
_CLEARANCE = 0.05  # of a range, which an offered rest keeps from its limits
_PRIORITY = 1e7  # of being at rest, over being near
_AT_REST, _NEARLY = 1e-7, 1e-2  # in slacks. The second is for a simulator that cannot do better
_APPROACHES, _ITERATIONS, _HALVINGS = 8, 30, 6


@dataclass(frozen=True)
class Typed:
    """Some signals as the user typed them, with their limits."""

    values: Array
    lower: Array
    upper: Array

    def beside(self, other: "Typed") -> "Typed":
        return Typed(*np.hstack([[it.values, it.lower, it.upper] for it in (self, other)]))

    @property
    def has_range(self) -> Mask:
        return np.asarray(np.isfinite(self.upper - self.lower) & (self.upper > self.lower))

    @property
    def sizes(self) -> Array:
        """How far each may go: half its range, or else its own size, or else 1."""
        own = np.where(self.values, np.abs(self.values), 1)
        return np.where(self.has_range, (self.upper - self.lower) / 2, own)

    @property
    def moves(self) -> Array:
        """Moves of working size, which keep within the limits either way."""
        room = np.minimum(self.upper - self.values, self.values - self.lower).clip(min=0)
        return (np.where(self.has_range, _WORKING, _GUESSED) * self.sizes).clip(max=room)

    @property
    def slack(self) -> Array:
        """How far each may lie from what was meant: by its rounding, unless its range is narrow."""
        powers = np.floor(np.log10(np.abs(self.values).clip(min=np.finfo(float).tiny)))
        least = np.where(self.has_range, _LEAST_SLACK, _NO_SLACK) * self.sizes
        return np.asarray((10 ** (powers + 1 - _DIGITS) / 2).clip(least, _MOST_SLACK * self.sizes))

    def stands_for(self, values: Array) -> bool:
        return bool(np.square((values - self.values) / self.slack).mean() <= 1)

    def shortened(self, values: Array) -> list[float]:
        """Values with few digits, but enough to stand for themselves."""
        found = []
        for value, slack in zip(values, self.slack, strict=True):
            texts = (f"{value:.{digits}g}" for digits in range(2 * _DIGITS, 18))
            near = next(float(it) for it in texts if abs(float(it) - value) <= _NEARLY * slack)
            found.append(near if abs(value) > _NEARLY * slack else 0.0)
        return found

    def meant_rest(self, motion: Motion, inputs: int) -> Array | None:
        """The rest that these values are a rounding of, if any. The last few are `inputs`.

        Those stay as typed if the states alone can make up for the rounding.
        """
        free, reach = self.lower < self.upper, np.sqrt(len(self.values)) * self.slack
        for movable in (free & (np.arange(len(free)) < len(free) - inputs), free):
            box = self.values - reach, self.values + reach
            found = self._rest(motion, self.slack * movable, box, approaches=0)
            if found is not None and self.stands_for(found):
                return found
        return None

    def nearest_rest(self, motion: Motion) -> Array | None:
        """The nearest rest by the `sizes`, among those within the limits if there are any."""
        weights, room = self.sizes * (self.lower < self.upper), _CLEARANCE * self.sizes
        anywhere = np.full(len(room), np.inf)
        for box in (self.lower + room, self.upper - room), (-anywhere, anywhere):
            if (found := self._rest(motion, weights, box, _APPROACHES)) is not None:
                return found
        return None

    def _rest(
        self, motion: Motion, weights: Array, box: tuple[Array, Array], approaches: int
    ) -> Array | None:
        """Newton's method. Its first steps also approach the typed point, for the nearest."""
        point, moves = self.values, weights > 0
        moved, slopes = motion(point)
        for iteration in range(_ITERATIONS):
            if self._distance(moved, slopes) <= _AT_REST and not 0 < iteration < approaches:
                return point
            if not moves.any():
                break
            rows = (slopes * weights)[:, moves]
            lengths = np.linalg.norm(slopes * np.where(moves, weights, self.slack), axis=1)
            lengths[lengths == 0] = 1
            anchor = self.values if iteration < approaches else point
            wanted, *bounds = ((it - point)[moves] / weights[moves] for it in (anchor, *box))
            matrix = np.vstack([_PRIORITY * rows / lengths[:, None], np.eye(len(wanted))])
            target = np.append(-_PRIORITY * moved / lengths, wanted)
            step = np.zeros(len(point))
            step[moves] = weights[moves] * lsq_linear(matrix, target, bounds, "bvls").x
            before = float(np.linalg.norm(moved / lengths))
            if np.linalg.norm((moved + slopes @ step) / lengths) > before / 2 and not approaches:
                break  # there is none within the box
            if (np.abs(step) <= self.slack).all():
                approaches = min(approaches, iteration + 1)
            allowed = max(before, _NEARLY) if iteration < approaches else before
            if (better := _damped(motion, point, step, lengths, allowed)) is None:
                break
            point, moved, slopes = better
        return point if self._distance(moved, slopes) <= _NEARLY else None

    def _distance(self, moved: Array, slopes: Array) -> float:
        """About how many slacks it would take to stop this motion."""
        reach = (np.abs(slopes) @ self.slack).clip(min=np.finfo(float).tiny)
        with np.errstate(over="ignore"):
            return float((np.abs(moved) / reach).max())


def _damped(
    motion: Motion, point: Array, step: Array, lengths: Array, allowed: float
) -> tuple[Array, Array, Array] | None:
    """The first of ever shorter steps that leaves less than the `allowed` motion, with that."""
    for share in 0.25 ** np.arange(_HALVINGS):
        try:
            moved, slopes = motion(point + share * step)
        except LostError:
            raise
        except SimulatorError:  # the step has left the simulator's domain
            continue
        if np.linalg.norm(moved / lengths) < allowed:
            return point + share * step, moved, slopes
    return None
