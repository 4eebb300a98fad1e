"""The disturbance and the sensor noise that best explain a model's errors.

    x+ = A x + B u + E w,      y = C x + v

The fit gives innovations, in which the two are mixed. A problem needs them apart, so their
covariances are found by expectation maximisation, with the steady Kalman filter and smoother.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov

from lmpc_dist.geometry.arrays import Array
from lmpc_dist.plant.identification.predictor import LEAST_NOISE, Predictor, states

_ROUNDS = 60
_FAINT = 0.02  # a direction of w that is so much weaker than the strongest is dropped


def disturbance_and_noise(
    model: Predictor, errors: Array, fitted: Sequence[Array], held: Sequence[Array]
) -> tuple[Array, Array]:
    """E for a w of unit variance, and each sensor's std. `errors` is the innovations' covariance.

    The fitted spans give their shape, and the held-back ones their size.
    """
    # A load on the inputs is allowed for from the start, as no round adds a direction.
    pushes = model.B * np.sqrt(errors.diagonal().min()) / 2
    Q, R = model.K @ errors @ model.K.T + pushes @ pushes.T, np.diag(errors.diagonal())
    for _ in range(_ROUNDS):
        filtered, S = _kalman(model, Q, R)
        weights, forgetting, K = np.linalg.inv(S), filtered.forgetting, filtered.K
        of_w, of_v = [], []
        for span in fitted:
            weighted = filtered.tracked(span)[1] @ weights
            of_w.append(states(forgetting.T, weighted[::-1] @ model.C)[::-1])
            of_v.append(weighted - of_w[-1] @ K)
        expected = solve_discrete_lyapunov(forgetting.T, model.C.T @ weights @ model.C)
        Q = Q + Q @ (_moments(of_w) - expected) @ Q
        Q = (Q + Q.T) / 2
        change = R @ (_moments(of_v) - weights - K.T @ expected @ K) @ R
        R = np.diag((R + change).diagonal().clip(min=LEAST_NOISE**2))
    variances, directions = np.linalg.eigh(Q)
    is_kept = variances >= _FAINT**2 * variances[-1]
    E = (directions[:, is_kept] * np.sqrt(variances[is_kept]))[:, ::-1]
    filtered, S = _kalman(model, Q, R)
    size = np.sqrt((filtered.covariance(held).diagonal() / S.diagonal()).max())
    return size * E, size * np.sqrt(R.diagonal())


def _kalman(model: Predictor, Q: Array, R: Array) -> tuple[Predictor, Array]:
    """The model with the Kalman gain, and the covariance that it expects of its errors."""
    floor = 1e-6 * R.diagonal().min() * np.eye(len(Q))  # so that an integrator is corrected too
    P = solve_discrete_are(model.A.T, model.C.T, (Q + floor) / R.max(), R / R.max()) * R.max()
    S = model.C @ P @ model.C.T + R
    return replace(model, K=np.linalg.solve(S, model.C @ P @ model.A.T).T), S


def _moments(parts: Sequence[Array]) -> Array:
    rows = np.vstack(parts)
    return np.asarray(rows.T @ rows / len(rows))
