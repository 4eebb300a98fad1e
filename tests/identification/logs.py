"""Logs of small plants whose responses scipy gives."""

import numpy as np
import pandas as pd
from scipy import signal

import lmpc_dist as lmpc


def steps(count, hold, seed=0):
    rng = np.random.default_rng(seed)
    levels = rng.choice([-1, -0.5, 0, 0.5, 1], count)
    return np.repeat(levels, rng.integers(hold // 2, 2 * hold, count))[:count]


def response(u, num=(2,), den=(12, 1), delay=3):
    b, a, _ = signal.cont2discrete((num, den), 1)
    return signal.lfilter(np.append(np.zeros(delay), b), a, u)


def heater(u=None, noise=0.03, drift=0, seed=1, **plant):
    """It rests at 3 kW and 80 degrees, and is logged every 5 s."""
    u, rng = steps(500, 30) if u is None else u, np.random.default_rng(seed)
    errors = noise * rng.normal(size=len(u)) + drift * np.cumsum(rng.normal(size=len(u)))
    y = response(u, **plant) + errors
    return pd.DataFrame({"time [s]": 5 * np.arange(len(u)), "power [kW]": 3 + u, "T [°C]": 80 + y})


def under_feedback(pole, set_points):
    """x+ = pole x + 0.1 (u + a load), with a gain of 3 on the error."""
    rng, x, rows = np.random.default_rng(2), 0, []
    for wanted in set_points:
        y = x + 0.01 * rng.normal()
        rows.append([u := 3 * (wanted - y), y])
        x = pole * x + 0.1 * (u + 0.3 + 0.05 * rng.normal())
    return pd.DataFrame(rows, columns=["power", "T"])


def saved(log, folder, name="log.csv", **options):
    log.to_csv(folder / name, index=False, **options)
    return folder / name


def identified(log, folder, **options):
    return lmpc.identify(saved(log, folder), **{"inputs": "power", "outputs": "T"} | options)
