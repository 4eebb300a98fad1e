"""Seeded programs for the solvers' tests."""

import numpy as np

from lmpc_dist.qp.least_norm import LeastNormProgram


def random_program(random, variables=5, rows=30, parameters=3):
    """Rows repeat and depend on each other, one is fixed, and some have one side only."""
    M, S = random.normal(size=(rows, variables)), random.normal(size=(rows, parameters))
    M[-1], S[-1], M[-2], S[-2], M[-3] = M[0], S[0], M[1] + M[2], S[1] + S[2], 0
    lower, upper = np.full(rows, -3.0), np.full(rows, 3.0)
    lower[3:6], upper[-2] = -np.inf, 6
    return LeastNormProgram.of(M, S, lower, upper)


def double_integrator(period, orders=7, steps=None):
    """One free step and Laguerre sequences, with limits on the input and the speed at each step."""
    A, B = np.array([[1, period], [0, 1]]), np.array([period**2 / 2, period])
    K, pole = np.array([-1.0, -1.7]), np.exp(-period)
    gain, size = 1 - pole**2, 1 + orders
    lags = np.subtract.outer(np.arange(orders), np.arange(orders))
    T = np.tril(gain * (-pole) ** np.maximum(lags - 1, 0), -1) + pole * np.eye(orders)
    sequences = np.sqrt(gain) * (-pole) ** np.arange(orders)
    state, rows = np.eye(2, size + 2, size), []
    for step in range(steps or round(15 / period)):
        u = K @ state
        if step:
            u[1:size] += sequences
            sequences = T @ sequences
        else:
            u[0] += 1
        rows += [u, state[1] / 2]
        state = A @ state + np.outer(B, u)
    M, S = np.split(np.array(rows), [size], axis=1)
    return LeastNormProgram.of(M, S, -np.ones(len(M)), np.ones(len(M)))
