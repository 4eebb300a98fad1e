"""Plants with sensors and delays that are small enough to solve by hand."""

import tomllib

import numpy as np

import lmpc_dist as lmpc

OVEN_FILE = """
disturbance = { set = 0.1 }
measurement = { noise = 0.05, resolution = 0.1, delay = 1 }
reference = { range = { lower = 94, upper = 98 }, schedule = [[0, 97]] }
learning = { rollouts = 4, validation = 4 }

[system]
sampling_time = 1
time_unit = "min"
transfer = [[{ gain = 2, lags = [4], delay = 2 }]]
operating_point = { input = [2], output = [96] }
input_names = ["gas"]
output_names = ["[b]heat$"]

[constraints]
output = { lower = 90, upper = 99 }
input = { lower = 0, upper = 5 }
input_rate = 1
"""
OVEN = tomllib.loads(OVEN_FILE)


def lag(settings=None):
    """x+ = 0.9 x + u + w, with weights of 1."""
    return lmpc.Problem(
        system={"A": 0.9, "B": 1},
        constraints={"state": 10, "input": 0.5},
        disturbance={"set": 0.02},
        cost={"state_weight": 1, "input_weight": 1},
        task={"start": [1]},
        learning={"rollouts": 4, "validation": 4},
    ).replace(settings or {})


def lag_gain():
    """Its LQR gain, from P^2 - 0.81 P - 1 = 0."""
    P = np.roots([1, -0.81, -1]).max()
    return -0.9 * P / (1 + P)
