"""Slopes of a simulator by central differences, whatever the units of its signals.

No one step suits every entry: rounding or a solver's tolerance spoils a short one, and curvature a
long one. So a ladder of steps is tried at once, and each entry is taken where neighbours agree.
Rounding, noise, a dead band or friction can mislead them all, so moves of working size check it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lmpc_dist.errors import SimulatorError
from lmpc_dist.geometry.arrays import Array, Indices, Mask
from lmpc_dist.loop.user.plant import LostError

Function = Callable[[Array], Array]  # from a row for each point, to a row for each

# The ratio is irrational, or differences of a few rounding steps could agree by chance.
_LADDER = 0.03 * np.exp(-2.0 * np.arange(16))
_FEWEST_RUNGS = 5
_CLOSE, _ROUGH = 1e-4, 3e-2  # relative errors
# Halving a move takes away at least half of what curvature adds to its slope.
_CURVATURE = 3
_MATTERS, _ROUNDING = 0.05, 1e-6  # of a slope, and of the largest effect on the same value


class Verdict(NamedTuple):
    """What moves of working size say of slopes from tiny ones, as masks (values, signals)."""

    replaced: Mask
    fading: Mask  # as at a saturation. These stand, since they are right within it

    @classmethod
    def of(
        cls, is_settled: Mask, tiny: Array, full: Array, half: Array, still: Array | float = 0
    ) -> "Verdict":
        """Compares slopes (steps, values, signals), each times its signal's working move.

        `still` are those of states that never change, from which a slow one differs only a little.
        """

        def size(slopes: Array) -> Array:
            return np.asarray(np.linalg.norm(slopes, axis=0))

        allowed = _CURVATURE * size(full - half) + _MATTERS * size(full - still)
        is_off = size(full - tiny) > allowed + _ROUNDING * size(full).max(axis=1, keepdims=True)
        chatters = (still * tiny).sum(axis=0) < 0  # as under friction that is smoothed too little
        fading = is_off & is_settled & ~chatters & (size(full) < size(tiny))
        # A saturation of a sum bends several slopes, which are right only together.
        is_off &= ~(fading.any(axis=0) | fading.any(axis=1, keepdims=True))
        return cls(is_off | (full.any(axis=0) & ~tiny.any(axis=(0, 1))), fading)


class Expansion(NamedTuple):
    value: Array
    slopes: Array
    verdict: Verdict


def expanded(function: Function, point: Array, sizes: Array, moves: Array) -> Expansion:
    """The function near a point. `sizes` scale the ladder, and `moves` are of working size."""
    ladder = np.vstack([moves, moves / 2, np.outer(_LADDER, sizes)])
    for dropped in (0, *range(2, len(ladder))):  # the longest may leave the simulator's domain
        steps = ladder[dropped:, None] * np.eye(len(point))
        sides = np.array([point + steps, point - steps])
        try:
            values = function(np.vstack([point, sides.reshape(-1, len(point))]))
            break
        except SimulatorError as error:
            if isinstance(error, LostError) or len(steps) <= _FEWEST_RUNGS:
                raise
            if not dropped:
                function(point[None])  # which raises if the fault is at the point itself
    above, below = values[1:].reshape(2, len(steps), len(point), -1)
    spans = np.diagonal(sides[0] - sides[1], axis1=1, axis2=2)[..., None]
    slopes = ((above - below) / np.where(spans > 0, spans, np.nan)).swapaxes(1, 2)
    tiny, is_settled = _agreed(slopes[-len(_LADDER) :])
    full, half = (tiny, tiny) if dropped else np.where(moves > 0, slopes[:2], tiny)
    effects = moves * np.array([tiny, full, half, np.eye(*tiny.shape)])
    verdict = Verdict.of(is_settled, *effects[:, None])
    return Expansion(values[0], np.where(verdict.replaced, full, tiny), verdict)


def _agreed(slopes: Array) -> tuple[Array, Mask]:
    """The best of each entry's estimates, which run from the longest step, and if it is precise."""
    gaps = np.nan_to_num(np.abs(np.diff(slopes, axis=0)), nan=np.inf)
    errors, slopes = np.maximum(gaps[:-1], gaps[1:]), np.nan_to_num(slopes[1:-1])
    # Steps whose effect is lost in rounding agree on 0 or I, so those count only as a last resort.
    is_telling = (slopes != 0) & (slopes != np.eye(*slopes.shape[1:]))
    shares = np.divide(errors, np.abs(slopes), out=np.full(errors.shape, np.inf), where=is_telling)

    def at(rungs: Indices) -> Array:
        return np.asarray(np.take_along_axis(slopes, rungs[None], axis=0)[0])

    # Long steps may agree on another slope, as beyond a saturation, so the shortest decide.
    is_close = shares < _CLOSE
    is_settled = np.asarray(is_close.any(axis=0))
    local = at(len(slopes) - 1 - is_close[::-1].argmax(axis=0))
    shares[is_settled & (np.abs(slopes - local) > 10 * _CLOSE * np.abs(local))] = np.inf
    is_found = shares.min(axis=0) < _ROUGH
    return at(np.where(is_found, shares.argmin(axis=0), errors.argmin(axis=0))), is_settled
