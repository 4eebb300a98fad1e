"""A small plant with sampled margins, and its logs, for the tests of what users read of them."""

import numpy as np
import pandas as pd

import lmpc_dist as lmpc

A, B, LIMIT, DURATION = 0.8, 0.5, 1.0, 20
NORMAL = {"distribution": "normal", "std": 0.03}
SHARE = {
    "constraints.share_of_time": {"level": 0.2},
    "reference.range": {"lower": [2], "upper": [2]},
}


def tank(settings=None, disturbance=NORMAL, **learning):
    """x+ = A x + B u + w, whose set-points go beyond its limits."""
    problem = lmpc.Problem(
        system={"A": [[A]], "B": [B], "state_names": ["level"]},
        constraints={"state": LIMIT, "input": 2},
        disturbance=disturbance,
        cost={},
        reference={"signals": ["level"], "range": 2, "schedule": [[0, 2]]},
        task={"duration": DURATION},
        learning={"margins": "sampled", "validation": 200, "max_variables": 2, **learning},
    )
    return problem.replace(settings or {})


def leaky(x, u, w):
    return (A + 0.1) * x + B * u + w


def write_logs(path, run, std, count=4, steps=DURATION):
    """Logs of the run's loop on its own model, at the set-point 0."""
    generator, loop, x, rows = np.random.default_rng(0), run.loop(), np.zeros((count, 1)), []
    loop.reset(x)
    for step in range(steps):
        u = loop.step(x)
        columns = {"rollout": range(count), "step": step, "level": x[:, 0], "u1": u[:, 0]}
        rows.append(pd.DataFrame(columns))
        x = A * x + B * u + std * generator.standard_normal(x.shape)
    pd.concat(rows).sort_values(["rollout", "step"]).to_csv(path, index=False)
    return path
