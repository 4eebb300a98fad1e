"""A linear model of a plant whose state cannot be set, from its outputs after pulses.

Those are the Markov parameters C A^k B. The SVD of their Hankel matrix gives a balanced model (Ho
and Kalman). Its order is the number of singular values that stand out of the pulses' own errors.
"""

from dataclasses import dataclass

import numpy as np

from lmpc_dist import limits
from lmpc_dist.errors import InputError, SimulatorError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.loop.user.derivatives import Verdict
from lmpc_dist.loop.user.plant import LostError
from lmpc_dist.loop.user.trial import Trial, typed
from lmpc_dist.text import percent

_TINY = 5e-4  # of a signal's size
_STEPS, _FEWEST_STEPS = 240, 8
_LINEAR, _SETTLED = 1e-3, 0.05  # shares by which two sizes of tiny pulse may disagree
_WORST_FIT = 0.4
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Responses:
    outputs: Array  # (steps + 1, outputs), with no pulse
    markov: Array  # (steps, outputs, inputs and then w), in the user's units
    second: Array  # the same, from pulses of another size

    @classmethod
    def of(cls, trial: Trial, u: Array) -> tuple["Responses", Verdict]:
        """The responses under the input `u`: to tiny pulses, unless working ones belie those."""
        sizes, moves = trial.sizes, trial.moves
        tiny = cls._after(trial, u, np.outer([_TINY, 2 * _TINY], sizes))
        tiny = tiny._while_linear(
            sizes / typed(trial.problem, "output", tiny.outputs[0]).sizes[:, None]
        )
        try:
            heights = np.outer([1, 0.5], np.where(moves > 0, moves, _TINY * sizes))
            working = cls._after(trial, u, heights)
        except LostError:
            raise
        except SimulatorError:  # an unstable plant may not survive them
            working = tiny
        steps = min(len(tiny.markov), len(working.markov))
        ours, theirs = (np.array([it.markov, it.second])[:, :steps] for it in (tiny, working))
        size, error = np.linalg.norm([ours[0], ours[0] - ours[1]], axis=1)
        verdict = Verdict.of(error < _SETTLED * size, ours[0] * moves, *theirs * moves)
        if not verdict.replaced.any():
            return tiny, verdict
        is_taken = ~verdict.fading.any(axis=0)  # noise spoils the tiny pulses of every signal
        return cls(tiny.outputs[: steps + 1], *np.where(is_taken, theirs, ours)), verdict

    @classmethod
    def _after(cls, trial: Trial, u: Array, heights: Array) -> "Responses":
        """The responses to pulses of two `heights`, either way, until one leaves its range."""
        sizes, d = trial.sizes, len(u)
        each = heights[:, None] * np.eye(len(sizes))
        pulses = np.vstack([0 * sizes, *each, *-each])
        held = np.tile(u, (len(pulses), 1))
        with trial.begun(None, held) as batch:
            seen, ranges = [batch.first], typed(trial.problem, "output", batch.first[0]).sizes
            for time in range(_STEPS):
                seen.append(batch.step(None, time, None, held + pulses[:, :d], pulses[:, d:]))
                pulses = 0 * pulses
                if time >= _FEWEST_STEPS and (np.abs(seen[-1] - seen[0]) > ranges).any():
                    break
        paths = np.array(seen)
        up, down = paths[1:, 1:].reshape(len(paths) - 1, 2, *heights.shape, -1).swapaxes(0, 1)
        first, second = ((up - down) / (2 * heights[..., None])).transpose(1, 0, 3, 2)
        return cls(paths[:, 0], first, second)

    def _while_linear(self, weights: Array) -> "Responses":
        """The steps in which the two sizes agree, as those of an unstable plant soon do not."""
        peaks, gaps = (
            np.maximum.accumulate(np.abs(it * weights).max(axis=(1, 2)))
            for it in (self.markov, self.markov - self.second)
        )
        allowed = max(_LINEAR, 2 * (gaps / peaks.clip(min=_ROUNDING))[_FEWEST_STEPS])
        steps = max(int(np.flatnonzero(gaps <= allowed * peaks).max(initial=0)) + 1, _FEWEST_STEPS)
        return Responses(self.outputs[: steps + 1], self.markov[:steps], self.second[:steps])

    @property
    def noise(self) -> Array:
        """How far apart noise alone may put two values of each output, whatever its trend."""
        return np.asarray(1.5 * np.median(np.abs(np.diff(self.outputs, 4, axis=0)), axis=0))

    def model(self, sizes: Array, names: list[str]) -> tuple[Array, Array, Array]:
        """A, (B, E) and C. `sizes` are of (u, w), and `names` of the outputs."""
        peaks = np.abs(self.markov * sizes).max(axis=(0, 2))
        if not peaks.all():
            raise InputError(
                f"system.linearise: no pulse of working size moves {names[peaks.argmin()]!r} "
                f"within {len(self.markov)} steps. Leave that output out, take any rounding or "
                "dead band out of the FMU, or use a longer sampling time."
            )
        first, second = (it * sizes / peaks[:, None] for it in (self.markov, self.second))
        half, (p, m) = len(first) // 2, first.shape[1:]
        ages = np.add.outer(np.arange(half), np.arange(half))

        def hankel(blocks: Array, shift: int = 0) -> Array:
            return np.asarray(blocks[ages + shift].swapaxes(1, 2).reshape(half * p, half * m))

        # A dead band gives the two sizes different gains, which says nothing against a mode.
        gains = (first * second).sum(axis=(0, 1)) / np.square(first).sum(axis=(0, 1)).clip(
            _ROUNDING
        )
        left, values, right = np.linalg.svd(hankel(first), full_matrices=False)
        noise = max(np.linalg.norm(hankel(second - gains * first), 2), _ROUNDING * values[0])
        order = int(np.clip(np.count_nonzero(values > 2 * noise), 1, limits.STATES))
        left, roots, right = (
            left[:, :order],
            np.sqrt(values[:order].clip(min=_ROUNDING)),
            right[:order],
        )
        A = (left / roots).T @ hankel(first, 1) @ (right.T / roots)
        BE, C = roots[:, None] * right[:, :m], left[:p] * roots
        predicted = np.array([C @ np.linalg.matrix_power(A, k) @ BE for k in range(len(first))])
        # Their sums are step responses, in which noise averages out and a wrong gain shows.
        missed, size = np.abs(np.cumsum([predicted - second, first], axis=1)).max(axis=(1, 3))
        if (misfit := missed / size).max() > _WORST_FIT:
            raise InputError(
                f"system.linearise: the model from one size of pulse misses the response of "
                f"{names[misfit.argmax()]!r} to another by {percent(misfit.max())}. The FMU is too "
                "noisy, too coarsely rounded or too far from linear at its rest. Take that out of "
                "it, use a longer sampling time, or give `lmpc identify` a log of its step tests."
            )
        return A, BE / sizes, peaks[:, None] * C
