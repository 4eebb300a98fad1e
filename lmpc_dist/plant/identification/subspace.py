"""Predictor-based subspace identification (PBSID), which stays consistent under feedback.

The outputs are regressed on their own past and on that of the inputs. The coefficients give what
that past says of the future, whose leading singular vectors are the states. A second regression
gives the matrices. All of it needs only the covariance of the lagged signals.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from lmpc_dist.geometry.arrays import Array, Indices
from lmpc_dist.plant.identification.predictor import LEAST_NOISE, Predictor


@dataclass(frozen=True)
class Lagged:
    """The moments of the signals (u, y) now and at each lag, with the present first."""

    mean: Array
    covariance: Array
    count: int
    inputs: int
    signals: int

    @classmethod
    def of(cls, spans: Sequence[Array], inputs: int, lags: int) -> "Lagged":
        signals, total = spans[0].shape[1], np.zeros(())
        for span in (span for span in spans if len(span) > lags):
            rows = sliding_window_view(span, lags + 1, axis=0)[..., ::-1].transpose(0, 2, 1)
            rows = np.column_stack([rows.reshape(len(rows), -1), np.ones(len(rows))])
            total = total + rows.T @ rows
        mean = total[-1, :-1] / total[-1, -1]
        covariance = total[:-1, :-1] / total[-1, -1] - np.outer(mean, mean)
        covariance += LEAST_NOISE**2 * np.eye(len(mean))
        return cls(mean, covariance, round(total[-1, -1]), inputs, signals)

    def columns(self, signals: Sequence[int], lags: Sequence[int]) -> Indices:
        return np.array([lag * self.signals + it for lag in lags for it in signals], np.intp)

    @property
    def lags(self) -> int:
        return len(self.mean) // self.signals - 1

    @property
    def outputs(self) -> range:
        return range(self.inputs, self.signals)

    def unexplained(self, targets: Sequence[int], given: Indices) -> Array:
        """The covariance of some columns, less what a regression on others explains."""
        cross = self.covariance[given][:, targets]
        explained = cross.T @ np.linalg.solve(self.covariance[np.ix_(given, given)], cross)
        return np.asarray(self.covariance[targets][:, targets] - explained)

    def loss(self, given: Indices) -> float:
        """That of `Predictor.loss`, for a regression of the outputs on these columns."""
        return float(np.linalg.slogdet(self.unexplained(self.outputs, given))[1])

    def predictors(self, past: int, orders: Sequence[int]) -> list[Predictor]:
        """A model of each order that a past of so many samples allows."""
        S, size, count = self.covariance, self.signals, len(self.outputs)
        every = np.eye(len(S))
        before, u, y = every[size : size * (past + 1)], every[: self.inputs], every[self.outputs]

        def regressed(targets: Array, given: Array) -> Array:
            return np.asarray(np.linalg.solve(given @ S @ given.T, given @ S @ targets.T).T)

        # What the past says of each later output, with the samples between them fed back as
        # predicted. Without that weight, fast modes of the noise would outrank slow ones.
        coefficients, future = regressed(y, before), list[Array]()
        of_outputs = coefficients.reshape(count, past, size)[..., self.inputs :]
        for step in range(past):
            row = np.pad(coefficients[:, step * size :], ((0, 0), (0, step * size)))
            future.append(row + sum(of_outputs[:, lag] @ it for lag, it in enumerate(future[::-1])))
        root = np.linalg.cholesky(before @ S @ before.T)
        directions = np.linalg.svd(np.vstack(future) @ root, full_matrices=False)[2]
        found = []
        for order in (order for order in orders if order <= past * count):
            weights = np.linalg.solve(root.T, directions[:order].T).T
            x, following = weights @ before, weights @ every[: size * past]
            C = regressed(y, x)
            gains = regressed(following, np.vstack([x, u, y - C @ x]))
            A, B, K = np.split(gains, [order, order + self.inputs], axis=1)
            c, d = (following - A @ x - B @ u) @ self.mean, (y - C @ x) @ self.mean
            found.append(Predictor(A=A, B=B, c=c, K=K, C=C, d=d))
        return found
