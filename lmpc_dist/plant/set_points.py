"""The nearest safe rest to a set-point r.

A constant correction c = holding @ s brings the plant to rest under u = K z + c. The s of r solves

    min   |signals at that rest - r|^2 + a very small price * the rest's steady cost
    subject to   every limit at that rest, less its steady margin.

Each signal is measured by how far its range reaches. Where r is within reach, this is the cheapest
rest that holds it.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from lmpc_dist.errors import SolverError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.plant.modes import mode_time
from lmpc_dist.plant.reference import TrackedSignals
from lmpc_dist.qp.active_set import solve_each
from lmpc_dist.qp.least_norm import Bands, LeastNormProgram

FURTHEST = 1e3  # units. A set-point is clipped to this, or rounding would decide its rest
_SPARE_INPUTS = 1000  # times as cheap to move as the signals. They miss by about 1 in its square
# The bias's time constant, as a share of the closed loop's, and in steps. A shorter one passes more
# noise on to the input.
_FILTER, _SHORTEST_FILTER = 0.5, 3
_UNMOVED = 1e-9  # a limited signal that rests move by less than this share, such as a speed


class OffsetRemoval(NamedTuple):
    """bias+ = bias + rate * (gain @ innovation - bias). The loop aims at the set-point less that.

    A steady load or a wrong gain leaves a steady innovation, and gain @ that is the offset which it
    causes. Any set-point is safe, so the bias needs no margin. It cannot wind up, since no limit
    or override has a part in an innovation.
    """

    gain: Array  # (r, p)
    rate: float

    @classmethod
    def of(
        cls, signals: TrackedSignals, units: Array, closed_loop: Array, K: Array, L: Array, C: Array
    ) -> "OffsetRemoval | None":
        """For readings C z that correct the estimate by L. The `units` are those of (y, u)."""
        if signals.from_readings is None:
            return None
        # How far a steady innovation moves the estimate, and so the readings and the input.
        estimate = np.linalg.solve(np.eye(len(L)) - closed_loop, L)
        moved = np.vstack([C @ (estimate - L) + np.eye(len(C)), K @ estimate])
        weights = signals.from_readings * units / signals.unit[:, None]
        return cls(weights @ moved, 1 / max(_FILTER * mode_time(closed_loop), _SHORTEST_FILTER))


@dataclass(frozen=True, kw_only=True)
class SetPoints:
    """s = direct @ (r - drift) + detour @ v, where v solves the program at r - drift."""

    signals: TrackedSignals
    holding: Array  # (d, free inputs). A step's cost of the correction is |s|^2
    steady: Array  # (n + d, free inputs): the rest (z, u) of s
    drift: Array  # of the signals at rest, under a W whose centre is not 0
    direct: Array
    detour: Array
    program: LeastNormProgram
    offset_removal: OffsetRemoval | None = None
    allowed: Array | None = None  # (2, r): a set-point is clipped to this before its bias comes off

    @classmethod
    def of(
        cls, signals: TrackedSignals, holding: Array, steady: Array, drift: Array, safe: Bands
    ) -> "SetPoints":
        """The set-points whose rests lie within the `safe` limits on (z, u).

        `drift` is the rest with no correction under W's centre, which those limits allow for.
        """
        effects = signals.rows @ steady
        direct, (lower, upper) = np.asarray(np.linalg.pinv(effects)), signals.range.bounds
        widths = np.where(upper > lower, upper - lower, (upper - lower).max() or 1)
        moving = direct * widths / widths.max()
        spare = _SPARE_INPUTS * np.linalg.norm(moving, 2) * null_space(effects)
        detour, limited = np.hstack([moving, spare]), safe.rows @ steady
        is_moved = np.abs(limited).max(axis=1) > _UNMOVED * np.abs(steady).max()
        limited, lower, upper = limited[is_moved], safe.lower[is_moved], safe.upper[is_moved]
        return cls(
            signals=signals,
            holding=holding,
            steady=steady,
            drift=signals.rows @ drift,
            direct=direct,
            detour=detour,
            program=LeastNormProgram.of(limited @ detour, limited @ direct, lower, upper),
        )

    @property
    def size(self) -> int:
        """The number of entries of s."""
        return int(self.holding.shape[1])

    def within(self, safe: Bands) -> "SetPoints":
        """These set-points, each clipped to what `safe` allows its signal whatever the others do.

        The bias then keeps the true plant at that limit, where it would else keep only the model.
        Limits on inputs alone do not count, as the true plant may need less input than the model.
        """
        effects, n = self.signals.rows @ self.steady, len(self.steady) - len(self.holding)
        allowed = np.outer([-FURTHEST, FURTHEST], np.ones(len(effects)))
        for row, *bounds in zip(safe.rows, safe.lower, safe.upper, strict=True):
            limited = row @ self.steady
            size = np.linalg.norm(limited)
            if not row[:n].any() or size <= _UNMOVED * np.abs(self.steady).max():
                continue
            ratios = effects @ limited / size**2
            gaps = np.linalg.norm(effects - np.outer(ratios, limited), axis=1)
            for i in np.flatnonzero(gaps < _UNMOVED * np.abs(ratios) * size):
                ends = np.sort(ratios[i] * np.array(bounds)) + self.drift[i]
                allowed[:, i] = allowed[:, i].clip(*ends)
        return replace(self, allowed=allowed)

    def nearest(self, set_points: Array, bias: Array | float = 0.0) -> Array:
        """The s (m, size) of the nearest safe rest to each internal set-point (m, r) less bias."""
        if self.allowed is not None:
            set_points = set_points.clip(*self.allowed)
        wanted = (set_points - bias).clip(-FURTHEST, FURTHEST) - self.drift
        found = solve_each(self.program, wanted)
        if not np.isfinite(found.squares).all():
            raise SolverError(
                "The solver found no rest for a set-point. Look for limits or matrix entries that "
                "differ by many orders of magnitude."
            )
        return np.asarray(wanted @ self.direct.T + found.v @ self.detour.T)
