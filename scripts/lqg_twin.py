"""An LQR and a Kalman filter for a plant of `sensor_plant`, and the room that they need at worst.

It confirms the causes of refusals. Nothing here imports lmpc_dist.
"""

from copy import copy

import numpy as np
from scipy.linalg import block_diag

from scripts.sensor_plant import spanned

_EXACT = 1e-4  # of the disturbance's effect: the doubt that keeps the filter's equation regular


def riccati(A, B, Q, R):
    """The discrete Riccati equation's P, by doubling. A Schur method fails on some delay lines."""
    G, P = B @ np.linalg.solve(R, B.T), Q
    for _ in range(24):
        ahead, spread = np.hsplit(np.linalg.solve(np.eye(len(A)) + G @ P, np.hstack([A, G])), 2)
        A, G, P = A @ ahead, G + A @ spread @ A.T, P + A.T @ P @ ahead
    return P


class LqgTwin:
    """z+ = A z + B u + E w, where z is all that the simulator remembers, and the step's own w.

    The matrices are read off one step of the simulator. Parts of z that nothing moves, or that no
    signal shows, are then left out.
    """

    def __init__(self, plant):
        self.plant, probe = plant, copy(plant)
        probe.begin(np.zeros((1, len(plant.A) + plant.d + plant.q)))
        probe.origin, probe.u0, past = 0 * plant.origin, 0 * plant.u0, len(probe.past)
        sizes = [part.shape[1] for part in (probe.x, *probe.past, *probe.on_their_way)]
        sizes += [plant.q, plant.d, plant.q]
        units = np.hsplit(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
        probe.x, *remembered, w, u, next_w = units
        probe.past, probe.on_their_way = remembered[:past], remembered[past:]
        n, change = sum(sizes[:-2]), u - probe.last_input
        readings, signals = probe.exact_readings(w).T[:, :n], probe.advance(u, w)
        step = np.hstack([probe.x, *probe.past, *probe.on_their_way, next_w]).T
        # The signals, u and its change at each instant of a step, as rows on (z, u).
        rows = np.array([np.hstack([part, u, change]).T[:, : n + plant.d] for part in signals])
        A, pushes = np.hsplit(step, [n])
        moved = spanned(A, pushes / np.linalg.norm(pushes, axis=0))
        shown = np.vstack([readings, *rows[..., :n]]) @ moved
        basis = moved @ spanned((moved.T @ A @ moved).T, shown.T)
        self.A, self.C = basis.T @ A @ basis, readings @ basis
        self.B, self.E = np.hsplit(basis.T @ pushes, [plant.d])
        self.rows = rows @ block_diag(basis, np.eye(plant.d))

    def unseen_poles(self):
        """The poles that last and fail the Popov-Belevitch-Hautus test of the sensors."""
        C = self.C / np.linalg.norm(self.C, axis=1, keepdims=True).clip(min=1e-300)
        identity, poles = np.eye(len(self.A)), np.linalg.eigvals(self.A)
        return [
            pole
            for pole in poles[np.abs(poles) > 1 - 1e-6]
            if np.linalg.svd(np.vstack([self.A - pole * identity, C]))[1].min() < 1e-7
        ]

    def gain(self):
        plant, cost, n = self.plant, self.plant.sections["cost"], len(self.A)
        sizes = {"state": plant.states, "output": len(plant.C) - plant.states}
        sizes |= {"input": plant.d, "input_rate": plant.d}
        weights = np.hstack([cost.get(f"{kind}_weight", [0] * n) for kind, n in sizes.items()])
        joint = self.rows[0].T * weights @ self.rows[0]
        Q, R, N = (joint + joint.T)[:n, :n] / 2, joint[n:, n:], joint[:n, n:]
        cross = np.linalg.solve(R, N.T)
        P = riccati(self.A - self.B @ cross, self.B, Q - N @ cross, R)
        return -np.linalg.solve(R + self.B.T @ P @ self.B, self.B.T @ P @ self.A + N.T)

    def worst_case(self):
        """How far w and the noise can ever move each signal, each input and each input's change."""
        plant, A, C, n = self.plant, self.A, self.C, len(self.A)
        pushes = self.E * np.ptp(plant.W, axis=0) / 2
        noise = (np.ptp(plant.noise, axis=0) + plant.resolution) / 2
        size = np.abs(pushes).max() or noise.max()
        doubted = np.maximum(noise / size, _EXACT * np.linalg.norm(C, axis=1).clip(min=_EXACT))
        Q, R = pushes @ pushes.T / size**2 + _EXACT**2 * np.eye(n), np.diag(doubted**2)
        P = riccati(A.T, C.T, Q, R)
        L, K = np.linalg.solve(C @ P @ C.T + R, C @ P).T, self.gain()
        # The loop's state is z, the filter's prediction of it, and the sample's noise.
        z, prior, v = np.split(np.eye(2 * n + len(C)), [n, 2 * n])
        estimate = prior + L @ (C @ z + v - C @ prior)
        u = K @ estimate
        motion = np.vstack([A @ z + self.B @ u, A @ estimate + self.B @ u, 0 * v])
        rows, response = self.rows @ np.vstack([z, u]), np.hstack([z.T @ pushes, v.T * noise])
        total, first = np.zeros(rows.shape[:2]), np.abs(response).max()
        for _ in range(100_000):
            total, response = total + np.abs(rows @ response).sum(axis=-1), motion @ response
            if np.abs(response).max() <= 1e-7 * first:
                break
        return total.max(axis=0)
