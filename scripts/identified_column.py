"""Identifies the column from closed-loop logs, and runs each model's controller on the true one.

python -m scripts.identified_column [SEEDS]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

import lmpc_dist as lmpc
from scripts import logged_plants as plants

SECTIONS = {
    "constraints": plants.LIMITS,
    "cost": {"input_weight": 10},
    "reference": {"range": 1},
    "learning": {"rollouts": 20, "validation": 20},
}


def controller(folder, seed):
    """The model's sections, and its run."""
    plants.column_log(seed).to_csv(log := Path(folder) / "column.csv", index=False)
    model = lmpc.identify(log, inputs=plants.INPUTS, outputs=plants.OUTPUTS)
    return model, lmpc.run(lmpc.Problem(**model, **SECTIONS), Path(folder) / "run", workers=0)


def share_of_limits(run, reach, count, seed=0):
    """Each roll-out's largest use of a limit, with set-points that jump about within `reach`."""
    rng = np.random.default_rng(seed)
    set_points = rng.uniform(-reach, reach, (4, count, 2)).repeat(100, axis=0)
    feeds = rng.uniform(-plants.FEED, plants.FEED, (400, count))
    signals = plants.driven(run.loop(), set_points, feeds, rng)
    shares = [np.abs(it) / limit for it, limit in zip(signals, plants.LIMITS.values(), strict=True)]
    return np.max(shares, axis=(0, 1, 3))


def offset(run, count, seed=0):
    """The largest mean offset, under the largest steady feed."""
    rng = np.random.default_rng(seed)
    set_points = np.tile([0.8, -0.5], (900, count, 1))
    outputs, _ = plants.driven(run.loop(), set_points, np.full((900, count), plants.FEED), rng)
    return float(np.abs((outputs - set_points)[500:].mean(axis=(0, 1))).max())


def main(seeds):
    print("seed  states  step error  offset  broken and worst use, by the set-points' range")
    for seed in range(seeds):
        with tempfile.TemporaryDirectory() as folder:
            model, run = controller(folder, seed)
            error = plants.step_error(model["system"], plants.column_steps(200))
            line = f"{seed:4} {len(model['system']['A']):7} {error:11.1%} {offset(run, 20):7.4f}"
            for reach in (1, 3):
                shares = share_of_limits(run, reach, 1000)
                line += f"  {reach}: {(shares > 1 + 1e-9).sum():4} {shares.max():6.1%}"
            print(line, flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 20)
