"""A small cart, for tests of sampled margins."""

import numpy as np

import lmpc_dist as lmpc

SAMPLED = {"learning.margins": "sampled"}
NORMAL = {"disturbance.distribution": "normal", "disturbance.std": 0.05}
A, B = np.array([[1, 0.2], [0, 1]]), np.array([[0.02], [0.2]])


def cart(settings=None, **learning):
    problem = lmpc.Problem(
        system={"A": A, "B": B, "E": B, "continuous": False, "sampling_time": 0.2},
        constraints={"state": [10, 2], "input": 1},
        disturbance={"set": 0.1},
        cost={"state_weight": 1, "input_weight": 1},
        task={"start": [-8, 0]},
        learning={"validation": 200},
    )
    return problem.replace(
        (settings or {}) | {f"learning.{key}": it for key, it in learning.items()}
    )


def with_drag(x, u, w):
    return x @ A.T + (u + w - 0.02 * x[:, 1:] * np.abs(x[:, 1:])) @ B.T
