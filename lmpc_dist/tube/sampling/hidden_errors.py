"""The errors that a log does not show, judged by its innovations. They too are estimates.

A *cause* is one entry of w or of a sensor's error. The model says how much of each goes into the
innovations and how much into the estimate's error, but a log does not say which cause was at work.
So each is taken to be as large as the innovations allow, and the worst counts.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.sets import Box
from lmpc_dist.loop.windows import Paths, Windows, parts, response
from lmpc_dist.plant.model import AnyModel
from lmpc_dist.plant.prediction_errors import JointErrors, Source

_LEAST = 1e-9  # a standard deviation, and the push on each state where the model has no w
_FAINT = 0.1  # of the innovations' variance. A cause that shows less is not taken to be larger


@dataclass(frozen=True)
class Causes:
    """The steady variances that each cause leaves, at the size that the model gives it."""

    on_rows: Array  # (causes, rows): of the estimate's error
    on_innovations: Array  # (causes, readings)

    @classmethod
    def of(cls, model: AnyModel, rows: Array) -> "Causes":
        errors, n, C = model.errors, model.n, model.sensing
        if not isinstance(errors, JointErrors):
            return cls(np.zeros((1, len(rows))), np.ones((1, len(C))))
        sources, own = list(errors.sources), np.eye(n, model.scaling.n)
        if model.W.is_point:
            pushes = np.full(model.scaling.n, _LEAST)
            sources[0] = Source.of_plant(errors.estimator, own, Box(-pushes, pushes))
        effects = np.hstack(
            [
                np.vstack([it.on_errors[:n], it.on_innovation]) * np.ptp(it.set.bounds, axis=0)
                for it in sources
            ]
        )
        seen, found = np.vstack([rows, C @ model.A]), []
        for effect in effects.T[effects.any(axis=0)]:
            P = solve_discrete_lyapunov(errors.motion[:n, :n], np.outer(effect[:n], effect[:n]))
            found.append(((seen @ P) * seen).sum(axis=1) + np.pad(effect[n:] ** 2, (len(rows), 0)))
        return cls(*np.split(np.clip(found, 0, None), [len(rows)], axis=1))

    @property
    def deviations(self) -> Array:
        """The innovations' standard deviations, but for a common factor."""
        return np.asarray(np.sqrt(self.on_innovations.sum(axis=0)).clip(min=_LEAST))

    def largest_errors(self, innovations: Array) -> Array:
        """The error of each row that may go with these innovations (readings, samples).

        It lies as many deviations out as the furthest innovation, or a normal one's furthest.
        """
        variances = np.square(innovations).mean(axis=1).clip(min=_LEAST**2)
        furthest = (np.square(innovations).max(axis=1) / variances).max()
        furthest = max(furthest, 2 * np.log(innovations.shape[1]))
        shares = self.on_innovations / variances
        least = _FAINT * (self.deviations**2 / variances).max()
        errors = self.on_rows / shares.max(axis=1, keepdims=True).clip(min=least)
        return np.asarray(np.sqrt(furthest * errors.max(axis=0)))


def switching_on(model: AnyModel, windows: Windows, noise: Array) -> Array:
    """The windows (lags, signals) that first readings cause, which are off by up to this `noise`.

    The loop begins from one reading, where a log's estimate begins from the best of all states.
    """
    found, n, C = np.zeros((len(windows.lags), windows.signals)), model.n, model.sensing
    if model.estimator is None or model.estimator.sensors.is_state:
        return found
    prior, strayed, y = parts(n, n, len(C))  # of a plant that stays at 0
    innovation = y - C @ prior
    estimate, stray = (it + model.correction @ innovation for it in (prior, strayed))
    outputs = windows.outputs(-estimate, stray, 0 * prior, innovation)
    matrix = np.vstack([model.A @ estimate, windows.closed_loop @ stray, outputs])
    first = np.pad(model.estimator.resting_prior(model.dynamics)[:, : len(C)], ((0, n), (0, 0)))
    readings = np.zeros((2 * windows.lags[-1] + 1, len(C), len(C)))
    readings[0] = np.diag(noise)
    values, lengths = response(matrix, first * noise, readings)
    for sensor in range(len(C)):
        found += windows.summary(Paths(values[sensor : sensor + 1], lengths[:1]))[:2].max(axis=0)
    return found
