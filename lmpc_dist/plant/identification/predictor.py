"""A model in innovations form, and its refinement by least prediction errors.

    x+ = A x + B u + c + K e,      y = C x + d + e

A *span* is an array of consecutive rows (u, y), scaled, with the inputs already delayed. Each span
begins from the state that explains it best.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.signal import lfilter

from lmpc_dist.geometry.arrays import Array, Mask, kernel
from lmpc_dist.plant.modes import slowest_eigenvalue

LEAST_NOISE = 1e-5  # of an output's spread
_UNRESOLVED = 0.01  # of an output's moves in a step. No state is spent on smaller errors
_SETTLED = 0.5  # a gain in twice the log-likelihood that is not worth a further step
_FORGOTTEN, _FAR_OFF = 1e-6, 1e6
_SLOW_POLE, _DRIVEN = 0.97, 0.25  # a mode is a load if the inputs add less than this share to it
_AHEAD = 30  # steps, over which a state's effect on the outputs is judged
_FIRST_DAMPING, _MOST_DAMPING = 1e-4, 1e3


@kernel
def _run(A: Array, first: Array, pushes: Array) -> Array:
    steps, n, count = pushes.shape
    states = np.empty((steps + 1, n, count))
    states[0] = first
    for step in range(steps):
        states[step + 1] = pushes[step]
        for row in range(n):
            for column in range(n):
                for case in range(count):
                    states[step + 1, row, case] += A[row, column] * states[step, column, case]
    return states[:-1]


def states(A: Array, pushes: Array, first: Array | float = 0.0) -> Array:
    """x of x+ = A x + push, shaped like the pushes: (steps, n), or (steps, n, cases)."""
    cases = pushes.reshape(*pushes.shape[:2], -1)
    start = (np.zeros(pushes.shape[1:]) + first).reshape(cases.shape[1:])
    return _run(np.array(A, order="C"), start, np.ascontiguousarray(cases)).reshape(pushes.shape)


def _radius(A: Array) -> float:
    return abs(slowest_eigenvalue(A)) if np.isfinite(A).all() else np.inf


class Trial(NamedTuple):
    """A span to simulate, after first rows that only give its state."""

    span: Array
    lead: int


@dataclass(frozen=True, kw_only=True)
class Predictor:
    A: Array
    B: Array
    c: Array
    K: Array
    C: Array
    d: Array
    drifts: int = 0  # last states that only add the sum of past errors to the outputs
    is_disturbed: bool = True  # if not, K stays 0

    @property
    def order(self) -> int:
        return len(self.A) - self.drifts

    @property
    def radius(self) -> float:
        """The largest size of a pole of its response to the inputs."""
        return _radius(self.A[: self.order, : self.order])

    @property
    def parameters(self) -> int:
        """Their number, less those that a change of the state's coordinates makes up for."""
        return int(self._is_free.sum()) - self.order * (self.order + 1)

    def undisturbed(self) -> "Predictor":
        """The same response to the inputs, as if only the sensors erred."""
        return replace(self, K=0 * self.K, is_disturbed=False)

    def drifting(self, gain: float) -> "Predictor":
        """The same response to the inputs, under a load that wanders on each output."""
        count = len(self.C)
        return Predictor(
            A=block_diag(self.A, np.eye(count)),
            B=np.pad(self.B, ((0, count), (0, 0))),
            c=np.pad(self.c, (0, count)),
            K=np.vstack([0 * self.K, gain * np.eye(count)]),
            C=np.hstack([self.C, np.eye(count)]),
            d=self.d,
            drifts=count,
        )

    @cached_property
    def forgetting(self) -> Array:
        return np.asarray(self.A - self.K @ self.C)

    @cached_property
    def _memory(self) -> float:
        return _radius(self.forgetting)

    def tracked(self, span: Array, lead: int | None = None) -> tuple[Array, Array]:
        """The predicted states and the errors e. Any `lead` rows alone give the first state."""
        u, y = np.split(span, [self.B.shape[1]], axis=1)
        x = states(self.forgetting, u @ self.B.T + self.c + (y - self.d) @ self.K.T)
        free = self._free_states(len(span))
        errors = (y - self.d - x @ self.C.T)[: len(free[:lead])].ravel()
        effects = (self.C @ free[:lead]).reshape(len(errors), -1)
        x[: len(free)] += free @ np.linalg.lstsq(effects, errors, 1e-6)[0]
        return x, y - self.d - x @ self.C.T

    def _free_states(self, steps: int) -> Array:
        """How the predictions depend on the first state until it is forgotten, (steps, n, n)."""
        if self._memory < 1:
            steps = min(
                steps, len(self.A) + int(np.log(_FORGOTTEN) / np.log(max(self._memory, 0.5)))
            )
        return states(self.forgetting, np.zeros((steps, *self.A.shape)), np.eye(len(self.A)))

    def reduced(self, spans: Sequence[Array]) -> "Predictor":
        """The model without the direction of its state that did least to the outputs here."""
        n, inputs = self.order, self.B.shape[1]
        tracked = [self.tracked(span) for span in spans]
        x, following = (np.vstack([it[rows, :n] for it, _ in tracked]) for rows in np.s_[:-1, 1:])
        u = np.vstack([it[:-1, :inputs] for it in spans])
        e = np.vstack([it[:-1] for _, it in tracked])
        A = self.A[:n, :n] / max(self.radius, 1)
        seen = (self.C[:, :n] @ states(A, np.zeros((_AHEAD, n, n)), np.eye(n))).reshape(-1, n)
        kept = np.linalg.svd(seen @ np.cov(x.T) @ seen.T, hermitian=True)[2][: n - 1] @ seen
        kept /= (x @ kept.T).std(axis=0)[:, None] + LEAST_NOISE
        z, one = x @ kept.T, np.ones((len(x), 1))
        gains = np.linalg.lstsq(np.hstack([z, u, one, e]), following @ kept.T)[0].T
        A, B, c, K = np.split(gains, np.cumsum([n - 1, inputs, 1]), axis=1)
        y = x @ self.C[:, :n].T + self.d
        read = np.asarray(np.linalg.lstsq(np.hstack([z, one]), y)[0].T, float)
        return Predictor(A=A, B=B, c=c[:, 0], K=K, C=read[:, :-1], d=read[:, -1])

    def driven_part(self, spans: Sequence[Array]) -> "Predictor":
        """The model without the slow modes that moved by themselves: drifts, ramps and hums.

        No controller could hasten those. They are held at their latest level.
        """
        poles, right = np.linalg.eig(self.A)
        left, tracked = np.linalg.inv(right), [self.tracked(span)[0] for span in spans]
        by_inputs, by_others = np.zeros((2, len(poles)))
        with np.errstate(all="ignore"):  # an unstable mode overflows, and stays
            for span, x in zip(spans, tracked, strict=True):
                u = span[:, : self.B.shape[1]]
                for mode, (pole, row) in enumerate(zip(poles, left, strict=True)):
                    driven = lfilter([0, 1], [1, -pole], (u - u.mean(axis=0)) @ (row @ self.B))
                    by_inputs[mode] += len(u) * driven.var()
                    by_others[mode] += len(u) * (x @ row - driven).var()
        is_load = (np.abs(poles) > _SLOW_POLE) & (by_inputs <= _DRIVEN * by_others)
        is_load &= not is_load.all()
        loads = (right[:, is_load] @ left[is_load]).real  # the projection on those modes
        kept = np.linalg.svd(np.eye(len(poles)) - loads)[0][:, : len(poles) - is_load.sum()]
        kept = kept if is_load.any() else np.eye(len(poles))
        onto, latest = kept.T - kept.T @ loads, tracked[-1][-len(tracked[-1]) // 10 :].mean(axis=0)
        A, C, d = onto @ self.A @ kept, self.C @ kept, self.d + self.C @ loads @ latest
        return Predictor(A=A, B=onto @ self.B, c=onto @ self.c, K=onto @ self.K, C=C, d=d)

    def covariance(self, spans: Sequence[Array]) -> Array:
        errors = np.vstack([self.tracked(span)[1] for span in spans])
        moves = np.vstack([np.diff(span[:, -len(self.C) :], axis=0) for span in spans])
        least = np.hypot(_UNRESOLVED * moves.std(axis=0), LEAST_NOISE)
        return np.asarray(errors.T @ errors / len(errors) + np.diag(least**2))

    def loss(self, spans: Sequence[Array]) -> float:
        """Twice the negative log-likelihood of a sample, but for a constant."""
        if self._memory >= 1:
            return np.inf
        return float(np.linalg.slogdet(self.covariance(spans))[1])

    def simulated(self, trial: Trial, horizon: int) -> Array:
        """The outputs from the inputs alone. Every `horizon` steps, the state is the predicted."""
        x, u = self.tracked(*trial)[0][trial.lead :], trial.span[trial.lead :, : self.B.shape[1]]
        horizon, n = min(horizon, len(u)), len(self.A)
        pushes = np.pad(u @ self.B.T + self.c, ((0, -len(u) % horizon), (0, 0)))
        found = states(self.A, pushes.reshape(-1, horizon, n).transpose(1, 2, 0), x[::horizon].T)
        return np.asarray(found.transpose(2, 0, 1).reshape(-1, n)[: len(u)] @ self.C.T + self.d)

    def misses(self, trials: Sequence[Trial], horizon: int) -> Array:
        """The errors of `simulated`, as shares of each output's spread in these trials."""
        y = np.vstack([span[lead:, -len(self.C) :] for span, lead in trials])
        with np.errstate(all="ignore"):  # an unstable model overflows
            errors = (y - np.vstack([self.simulated(it, horizon) for it in trials])) / y.std(axis=0)
        return np.asarray(np.nan_to_num(errors, nan=_FAR_OFF).clip(-_FAR_OFF, _FAR_OFF))

    def refined(self, spans: Sequence[Array], iterations: int) -> "Predictor":
        """A model of lower loss, by the Levenberg-Marquardt method."""
        model, loss, damping = self, self.loss(spans), _FIRST_DAMPING
        for _ in range(iterations if loss < np.inf else 0):
            curvature, slope = model._normal_equations(spans)
            scale = np.diag(curvature.diagonal() + 1e-7 * curvature.diagonal().max())
            while damping < _MOST_DAMPING:
                moved = model._moved(np.linalg.solve(curvature + damping * scale, slope))
                if (lower := moved.loss(spans)) < loss:
                    break
                damping *= 10
            else:
                break
            model, gain, loss, damping = moved, loss - lower, lower, max(damping / 10, 1e-8)
            if gain * sum(map(len, spans)) < _SETTLED:
                break
        return model

    @cached_property
    def _is_free(self) -> Mask:
        """Which entries of [A B c K] and then of [C d] are fitted."""
        n, outputs = self.order, len(self.C)
        of_states = np.ones((len(self.A), len(self.A) + self.B.shape[1] + 1 + outputs), dtype=bool)
        of_states[n:, :-outputs] = of_states[:, n : len(self.A)] = False
        of_states[:, -outputs:] = self.is_disturbed
        of_outputs = np.ones((outputs, len(self.A) + 1), dtype=bool)
        of_outputs[:, n:-1] = False
        return np.append(of_states, of_outputs)

    def _moved(self, step: Array) -> "Predictor":
        n, inputs = self.B.shape
        change = np.zeros(len(self._is_free))
        change[self._is_free] = step
        of_states, of_outputs = np.split(change, [len(change) - len(self.C) * (n + 1)])
        A, B, c, K = np.split(of_states.reshape(n, -1), np.cumsum([n, inputs, 1]), axis=1)
        C, d = np.split(of_outputs.reshape(-1, n + 1), [n], axis=1)
        changes = {"A": A, "B": B, "c": c[:, 0], "K": K, "C": C, "d": d[:, 0]}
        return replace(self, **{key: getattr(self, key) + it for key, it in changes.items()})

    def _normal_equations(self, spans: Sequence[Array]) -> tuple[Array, Array]:
        """J'J and J'e, for the Jacobian J of the whitened predictions."""
        whitening = np.linalg.inv(np.linalg.cholesky(self.covariance(spans)))
        C, total, n = whitening @ self.C, np.zeros(()), len(self.A)
        for span in spans:
            (x, e), one = self.tracked(span), np.ones((len(span), 1))
            signals, read = np.hstack([x, span[:, : self.B.shape[1]], one, e]), np.hstack([x, one])
            rows = np.empty((len(span), len(C), len(self._is_free) + 1))
            split, rows[..., -1] = n * signals.shape[1], e @ whitening.T
            for output, row in enumerate(C):
                # One run of the transposed filter gives a signal's effect through every state.
                through = states(self.forgetting.T, row[:, None] * signals[:, None])
                fed_back = self.K.T @ through[..., [*range(n), n + self.B.shape[1]]]
                direct = whitening[output, :, None] * read[:, None] - fed_back
                rows[:, output, :split] = through.reshape(len(span), -1)
                rows[:, output, split:-1] = direct.reshape(len(span), -1)
            both = rows.reshape(-1, rows.shape[2])
            # The first state is fitted too.
            free = (C @ self._free_states(len(span))).reshape(-1, n)
            both[: len(free)] -= free @ (np.linalg.pinv(free, 1e-6) @ both[: len(free)])
            total = total + both.T @ both
        kept = np.flatnonzero(self._is_free)
        return total[np.ix_(kept, kept)], total[kept, -1]
