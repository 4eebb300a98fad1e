"""A linear model of a plant whose state cannot be set, from its outputs after small pulses.

Those are the Markov parameters C A^k B. The SVD of their Hankel matrix gives a balanced model (Ho
and Kalman). Its order is the number of singular values that stand out of the pulses' own errors.
"""

from dataclasses import dataclass

import numpy as np

from lmpc_dist import limits
from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.loop.user.plant import UserPlant

_PULSES = 1e-3 * np.array([1, -1, 0.5, -0.5])  # of an input's size
_STEPS, _FEWEST_STEPS = 240, 8
_LINEAR = 1e-3  # the share by which two sizes of pulse may disagree
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Responses:
    outputs: Array  # (steps + 1, outputs), with no pulse
    markov: Array  # (steps, outputs, inputs and then w), in the user's units
    errors: Array  # of those

    @classmethod
    def of(
        cls, plant: UserPlant, u: Array, p: Array | None, sizes: Array, output_sizes: Array
    ) -> "Responses":
        """The responses under the input `u`, while they are linear. `sizes` are of (u, w)."""
        pulses = np.vstack([0 * sizes, *(_PULSES[:, None, None] * np.diag(sizes))])
        held, count = np.tile(u, (len(pulses), 1)), len(u)
        with plant.begun(
            None, held, None if p is None else np.tile(p, (len(held), 1)), None
        ) as batch:
            seen = [batch.first]
            for time in range(_STEPS):
                seen.append(
                    batch.step(None, time, None, held + pulses[:, :count], pulses[:, count:])
                )
                pulses = 0 * pulses
                if time >= _FEWEST_STEPS and (np.abs(seen[-1] - seen[0]) > output_sizes).any():
                    break
        paths = np.array(seen)
        ends = paths[1:, 1:].reshape(len(paths) - 1, len(_PULSES), len(sizes), -1).swapaxes(2, 3)
        coarse, fine = ((ends[:, i] - ends[:, i + 1]) / (2 * _PULSES[i] * sizes) for i in (0, 2))
        peaks, gaps = (
            np.maximum.accumulate(np.abs(it * sizes / output_sizes[:, None]).max(axis=(1, 2)))
            for it in (fine, fine - coarse)
        )
        is_linear = (
            gaps <= max(_LINEAR, 2 * (gaps / peaks.clip(min=_ROUNDING))[_FEWEST_STEPS]) * peaks
        )
        steps = max(int(np.flatnonzero(is_linear).max(initial=0)) + 1, _FEWEST_STEPS)
        return cls(paths[: steps + 1, 0], fine[:steps], (fine - coarse)[:steps])

    def model(self, sizes: Array) -> tuple[Array, Array, Array]:
        """A, (B, E) and C."""
        scaled = self.markov * sizes
        peaks = np.abs(scaled).max(axis=(0, 2))
        if not peaks.all():
            raise InputError(
                f"system.linearise: no input moves output {peaks.argmin() + 1} within "
                f"{len(scaled)} steps. Leave that output out, or use a longer sampling time."
            )
        half, (p, m) = len(scaled) // 2, scaled.shape[1:]
        ages = np.add.outer(np.arange(half), np.arange(half))

        def hankel(blocks: Array, shift: int = 0) -> Array:
            placed: Array = (blocks / peaks[:, None])[ages + shift]
            return placed.swapaxes(1, 2).reshape(half * p, half * m)

        left, values, right = np.linalg.svd(hankel(scaled), full_matrices=False)
        noise = max(np.linalg.norm(hankel(self.errors * sizes), 2), _ROUNDING * values[0])
        order = int(np.clip(np.count_nonzero(values > 2 * noise), 1, limits.STATES))
        left, roots, right = left[:, :order], np.sqrt(values[:order]), right[:order]
        A = (left / roots).T @ hankel(scaled, 1) @ (right.T / roots)
        return A, roots[:, None] * right[:, :m] / sizes, peaks[:, None] * left[:p] * roots
