"""Derivatives of a simulator by central differences, whatever the units of its signals.

No one step suits every entry: rounding or a solver's tolerance spoils a short one, and curvature a
long one. So a ladder of steps is tried at once, and each entry is taken where neighbours agree.
"""

from collections.abc import Callable

import numpy as np

from lmpc_dist.errors import SimulatorError
from lmpc_dist.geometry.arrays import Array, Indices
from lmpc_dist.loop.user.fmu_plant import FmuLostError

Function = Callable[[Array], Array]  # from a row for each point, to a row for each

# The ratio is irrational, or differences of a few rounding steps could agree by chance.
_LADDER = 0.03 * np.exp(-2.0 * np.arange(16))
_FEWEST_RUNGS = 5
_CLOSE, _ROUGH = 1e-4, 3e-2  # relative errors


def value_and_slopes(function: Function, point: Array, sizes: Array) -> tuple[Array, Array]:
    """The function's value (k,) and its Jacobian (k, n). `sizes` say how far each entry may go."""
    ladder = _LADDER
    while True:
        steps = ladder[:, None, None] * np.diag(sizes)
        sides = np.array([point + steps, point - steps])
        try:
            values = function(np.vstack([point, sides.reshape(-1, len(point))]))
            break
        except SimulatorError as error:
            if isinstance(error, FmuLostError) or len(ladder) <= _FEWEST_RUNGS:
                raise
            if ladder is _LADDER:
                function(point[None])  # which raises if the fault is at the point itself
            ladder = ladder[1:]  # the longest steps may leave the simulator's domain
    above, below = values[1:].reshape(2, len(ladder), len(point), -1)
    spans = np.diagonal(sides[0] - sides[1], axis1=1, axis2=2)[..., None]
    return values[0], _agreed((above - below) / np.where(spans > 0, spans, np.nan)).T


def _agreed(slopes: Array) -> Array:
    """The best of each entry's estimates, which run along the first axis from the longest step."""
    gaps = np.nan_to_num(np.abs(np.diff(slopes, axis=0)), nan=np.inf)
    errors, slopes = np.maximum(gaps[:-1], gaps[1:]), np.nan_to_num(slopes[1:-1])
    # Steps whose effect is lost in rounding agree on 0 or 1, so those count only as a last resort.
    is_telling = (slopes != 0) & (slopes != 1)
    shares = np.divide(errors, np.abs(slopes), out=np.full(errors.shape, np.inf), where=is_telling)

    def at(rungs: Indices) -> Array:
        return np.asarray(np.take_along_axis(slopes, rungs[None], axis=0)[0])

    # Long steps may agree on another slope, as beyond a saturation, so the shortest decide.
    is_close = shares < _CLOSE
    local = at(len(slopes) - 1 - is_close[::-1].argmax(axis=0))
    shares[is_close.any(axis=0) & (np.abs(slopes - local) > 10 * _CLOSE * np.abs(local))] = np.inf
    is_found = shares.min(axis=0) < _ROUGH
    return at(np.where(is_found, shares.argmin(axis=0), errors.argmin(axis=0)))
