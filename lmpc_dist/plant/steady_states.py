"""The states that a constant input can hold while w stays at its set's centre.

In deviations e = (x, u) from the operating point they solve (I - A) x - B u = E w. For a
stabilisable plant that is an affine set with a dimension for each input.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array, Mask
from lmpc_dist.geometry.daqp_solver import DaqpSolver
from lmpc_dist.plant.dynamics import Dynamics

_LEAST_PRICE = 1e-3  # of a move that changes no signal, beside the move that changes them most


@dataclass(frozen=True, kw_only=True)
class SteadyStates:
    """e = units * (nearest + basis @ t), for any t."""

    units: Array
    nearest: Array  # to the operating point
    basis: Array  # orthonormal

    @classmethod
    def of(cls, dynamics: Dynamics, drift: Array, pinned: Mask) -> "SteadyStates":
        """`drift` is the term E w. The `pinned` inputs stay at the operating point."""
        leak = _leak(dynamics)
        effects = np.abs(dynamics.B).max(axis=0)
        inputs = (np.abs(leak).max() or 1) / np.where(effects > 0, effects, 1)
        rows = np.hstack([leak, -dynamics.B * inputs])
        lengths = _lengths(rows)
        rows = np.vstack([rows / lengths[:, None], np.eye(len(rows.T))[len(leak) :][pinned]])
        sides = np.pad(drift / lengths, (0, pinned.sum()))
        return cls(
            units=np.append(np.ones(len(leak)), inputs),
            nearest=np.linalg.lstsq(rows, sides)[0].astype(float),
            basis=null_space(rows),
        )

    def holding(self, signal: Array, wanted: Array, H: Array, h: Array) -> Array | None:
        """The e with H e <= h that is nearest to the operating point, among those at which
        `signal` @ e comes as near to `wanted` as any does. None if all of them break a row.
        """
        lengths = _lengths(signal * self.units)
        point, directions, sizes = self._fit(signal / lengths[:, None], wanted / lengths)
        return self._nearest_within(point, directions[:, sizes == 0], H, h)

    def approaching(self, signal: Array, wanted: Array, H: Array, h: Array) -> Array | None:
        """The e with H e <= h at which `signal` @ e is nearest to `wanted`, if there is any."""
        point, directions, sizes = self._fit(signal, wanted)
        prices = np.maximum(sizes / (sizes.max() or 1), _LEAST_PRICE)
        return self._nearest_within(point, directions / prices, H, h)

    def _fit(self, signal: Array, wanted: Array) -> tuple[Array, Array, Array]:
        """The least-squares point, the directions from it, and how fast each moves `signal`."""
        signal = signal * self.units
        left, sizes, right = np.linalg.svd(signal @ self.basis)
        sizes = sizes[sizes > tolerances.ZERO * np.abs(signal).max()]
        rank, directions = len(sizes), self.basis @ right.T
        inverse = directions[:, :rank] @ (left[:, :rank] / sizes).T
        point = self.nearest + inverse @ (wanted - signal @ self.nearest)
        return point, directions, np.pad(sizes, (0, directions.shape[1] - rank))

    def _nearest_within(self, point: Array, moves: Array, H: Array, h: Array) -> Array | None:
        """point + moves @ v with the least |v| that meets the rows, in the user's units."""
        lengths = _lengths(H * self.units)
        H, h = H * self.units / lengths[:, None], h / lengths
        slack = h - H @ point + tolerances.ROUNDING * np.abs(point).max()
        if (slack >= 0).all():
            return point * self.units
        rows = H @ moves
        rates = np.linalg.norm(rows, axis=1)
        moved = rates > tolerances.FLAT * np.abs(moves).max(initial=0)
        if (slack[~moved] < 0).any():
            return None
        distances = slack[moved] / rates[moved]
        size = -distances.min()
        answer = DaqpSolver(rows[moved] / rates[moved, None]).nearest(
            np.full(len(distances), -np.inf), distances / size
        )
        if answer.status != "optimal":
            return None
        found: Array = (point + size * moves @ answer.point) * self.units
        return found


def refined_input(dynamics: Dynamics, drift: Array, state: Array, guess: Array) -> Array:
    """The input near `guess` that holds the state best. A distant state leaves errors in e."""
    missing = _leak(dynamics) @ state - drift - dynamics.B @ guess
    effects = _lengths(dynamics.B.T)
    refined: Array = guess + np.linalg.lstsq(dynamics.B / effects, missing)[0] / effects
    return refined


def is_held(dynamics: Dynamics, drift: Array, state: Array, by: Array, rounding: Array) -> bool:
    """Whether the input `by` holds the state, but for that `rounding` of it and the sums' own."""
    leak, B = _leak(dynamics), dynamics.B
    terms = np.abs(leak) @ np.abs(state) + np.abs(drift) + np.abs(B) @ np.abs(by)
    allowed = tolerances.ZERO * terms + np.abs(leak) @ rounding
    return bool((np.abs(leak @ state - drift - B @ by) <= allowed).all())


def _leak(dynamics: Dynamics) -> Array:
    """I - A. An integrator's entry is 0, even if sampling left a rounding error there."""
    leak = np.eye(len(dynamics.A)) - dynamics.A
    np.fill_diagonal(
        leak, np.where(abs(leak.diagonal()) < tolerances.NEGLIGIBLE, 0, leak.diagonal())
    )
    return leak


def _lengths(rows: Array) -> Array:
    """With 1 for a row of zeros."""
    lengths = np.linalg.norm(rows, axis=1)
    return np.where(lengths > 0, lengths, 1)
