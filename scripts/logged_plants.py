"""Plants of known responses that write logs. They share no code with the package."""

import numpy as np
import pandas as pd

# Wood and Berry's column: a gain, a lag and a dead time from each input to each output.
GAINS = np.array([[12.8, -18.9], [6.6, -19.4]])
LAGS = np.array([[16.7, 21], [10.9, 14.4]])
DELAYS = np.array([[1, 3], [7, 3]])
FEED_GAINS, FEED_LAGS = np.array([3.8, 4.9]), np.array([14.9, 13.2])
FEED, NOISE = 0.1, 0.05  # the bounds of `lmpc example column`
INPUTS, OUTPUTS = ["reflux", "steam"], ["top", "bottom"]
LIMITS = {"output": 2, "input": 0.5}


class Columns:
    """Many columns that begin at rest, in deviations."""

    def __init__(self, count):
        self.paths, self.fed = np.zeros((count, 2, 2)), np.zeros((count, 2))
        self.past = np.zeros((count, DELAYS.max() + 1, 2))

    @property
    def outputs(self):
        return self.paths.sum(axis=2) + self.fed

    def step(self, u, feed):
        self.past = np.concatenate([u[:, None], self.past[:, :-1]], axis=1)
        self.paths += (1 - np.exp(-1 / LAGS)) * (GAINS * self.past[:, DELAYS, [0, 1]] - self.paths)
        self.fed += (1 - np.exp(-1 / FEED_LAGS)) * (FEED_GAINS * feed[:, None] - self.fed)


def column_log(seed, rows=2000, set_points=1.0):
    """A log under two PI loops with Luyben's tuning. Each set-point jumps about once an hour."""
    rng, column, found = np.random.default_rng(seed), Columns(1), np.empty((rows, 4))
    wanted, integral = np.zeros(2), np.zeros(2)
    for row in found:
        wanted = np.where(rng.random(2) < 1 / 60, set_points * rng.uniform(-1, 1, 2), wanted)
        y = column.outputs[0] + rng.uniform(-NOISE, NOISE, 2)
        integral += wanted - y
        u = ([0.375, -0.075] * (wanted - y + integral / [8.29, 23.6])).clip(-0.5, 0.5)
        row[:] = *u, *y
        column.step(u[None], rng.uniform(-FEED, FEED, 1))
    log = pd.DataFrame(found, columns=INPUTS + OUTPUTS)
    return log.assign(time=pd.date_range("2026-03-01", periods=rows, freq="min"))


def column_steps(count):
    """Its step responses, shape (steps, outputs, inputs)."""
    elapsed = (np.arange(count)[:, None, None] - DELAYS).clip(min=0)
    return GAINS * (1 - np.exp(-elapsed / LAGS))


def step_responses(system, count):
    """Those of a problem's section `system`."""
    A, B, C = (np.array(system[key]) for key in "ABC")
    delays = np.array(system["input_delay"]) / system.get("sampling_time", 1)
    x, found = 0 * B, []
    for step in range(count):
        found.append(C @ x)
        x = A @ x + B * (step >= delays.round())
    return np.array(found)


def step_error(system, true):
    """The largest error of any response at any time, as a share of that response's largest size."""
    errors = np.abs(step_responses(system, len(true)) - true).max(axis=0)
    return float((errors / np.abs(true).max(axis=0)).max())


def driven(loop, set_points, feeds, rng):
    """The true outputs and the inputs, for `set_points` of shape (steps, plants, 2)."""
    columns, outputs, inputs = Columns(set_points.shape[1]), [], []
    for step, (wanted, feed) in enumerate(zip(set_points, feeds, strict=True)):
        y = columns.outputs + rng.uniform(-NOISE, NOISE, wanted.shape)
        if not step:
            loop.reset(y, applied=0 * y)
        outputs.append(columns.outputs)
        inputs.append(loop.step(y, wanted))
        columns.step(inputs[-1], feed)
    return np.array(outputs), np.array(inputs)
