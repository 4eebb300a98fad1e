"""Run tube learning on seeded continuous plants, coarsely sampled, and look between the samples.

    python -m scripts.random_continuous 200          # seeds 0 to 199
    python -m scripts.random_continuous 20 1000      # seeds 1000 to 1019

The learned controller drives a fine simulation, written here, from the edge of its feasible set
and under disturbances at the corners of W. No limit may be passed by more than 0.1%.
"""

import sys
import tempfile
from itertools import product

import numpy as np
from scipy.signal import cont2discrete

import lmpc_dist as lmpc
from scripts import random_tubes
from scripts.audit import audit, require
from scripts.seeds import main, pick

_INSTANTS, _STEPS, _ROLLOUTS = 400, 25, 24


def dynamics(generator, n, d):
    kind = pick(generator, "full", "integrators", "springs", "stiff")
    A, B = generator.normal(size=(n, n)), generator.normal(size=(n, d))
    if kind == "integrators":
        return np.eye(n, k=d), np.eye(n, d)[::-1]
    if kind == "springs":
        return A - A.T - 0.05 * np.eye(n), B
    A -= (np.linalg.eigvals(A).real.max() - generator.uniform(-0.5, 0.2)) * np.eye(n)
    if kind == "stiff":
        A[-1], B[-1] = 50 * (0.2 * A[-1] - 2 * np.eye(n)[-1]), 50 * B[-1]
    return A, B


def random_sections(seed):
    """With open and lopsided limits, and perhaps with outputs, rates, no E or an off-centre W."""
    generator = np.random.default_rng([seed, 2])
    n = int(generator.integers(2, 6))
    d = int(generator.integers(1, 3))
    A, B = dynamics(generator, n, min(d, n - 1))
    d, period = B.shape[1], generator.uniform(0.2, 1)
    x, u = (10 ** (generator.uniform(-2, 2, size) * pick(generator, 0, 1)) for size in (n, d))
    system = {"A": A * x[:, None] / x, "B": B * x[:, None] / u}
    widths = 10 ** generator.uniform(-3, -1.5) * generator.uniform(0.2, 1, n) * x
    if generator.random() < 0.7:
        system["E"] = generator.normal(size=(n, 2)) * widths[:, None]
        widths = np.ones(2)
    centre = widths * generator.uniform(-2, 2, len(widths)) * pick(generator, 0, 0, 1)
    limits = {
        "state": random_tubes.box(generator, x, 0.5, 3, pick(generator, 0, 0, 0.4)),
        "input": random_tubes.box(generator, u, 1, 4, pick(generator, 0, 0, 0.5)),
    }
    if generator.random() < 0.4:
        system["C"] = generator.normal(size=(1, n)) / x
        system["D"] = generator.normal(size=(1, d)) / u * pick(generator, 0, 0.3)
        limits["output"] = random_tubes.box(generator, np.ones(1), 0.5, 2, 0.2)
    if generator.random() < 0.3:
        limits["input_rate"] = generator.uniform(1, 3, d) * u
    return {
        "system": {**system, "continuous": True, "sampling_time": period},
        "constraints": limits,
        "disturbance": {"set": {"lower": centre - widths, "upper": centre + widths}},
        "cost": {"state_weight": 10 ** generator.uniform(-1, 1, n) / x**2, "input_weight": u**-2},
        "task": {"direction": generator.normal(size=(4, n)) * x, "target": 0},
        "learning": {"method": "tube", "iterations": 3, "rollouts": 8, "validation": 20},
    }


def largest_excess(run, starts):
    """The largest share of a limit by which a state or an output passes it, at any time."""
    sections = run.problem.to_dict()
    system, W = sections["system"], sections["disturbance"]["set"]
    A, B = np.array(system["A"]), np.array(system["B"])
    n, d = B.shape
    corners = np.array(list(product(*zip(W["lower"], W["upper"], strict=True))))
    E = np.array(system.get("E", np.zeros((n, n))))
    plant = A, np.hstack([B, E]), np.eye(n), np.zeros((n, d + E.shape[1]))
    A, B, *_ = cont2discrete(plant, system["sampling_time"] / _INSTANTS)
    signals = {"state": np.eye(n, n + d)}
    if "output" in sections["constraints"]:
        signals["output"] = np.hstack([system["C"], system.get("D", np.zeros((1, d)))])

    generator, controller = np.random.default_rng(0), run.controller()
    x = np.repeat(np.atleast_2d(starts), _ROLLOUTS, axis=0)
    u, visited = np.tile(run.target_input, (len(x), 1)), []
    w = corners[np.arange(len(x)) % len(corners)]
    for _ in range(_STEPS):
        u = controller(x, previous_input=u)
        # Some roll-outs stay at one corner for long, and others keep changing.
        changes = generator.random(len(x)) < np.resize([0, 0.2, 1], len(x))
        w = np.where(changes[:, None], generator.choice(corners, len(x)), w)
        visited.append(np.hstack([x, u]))
        for _ in range(_INSTANTS):
            x = x @ A.T + np.hstack([u, w]) @ B.T
            visited.append(np.hstack([x, u]))
        x = x if "E" in system else x + w
    visited, shares = np.vstack(visited), [-1.0]
    for name, matrix in signals.items():
        for sign, end in ((1, "upper"), (-1, "lower")):
            limits = np.array(sections["constraints"][name][end], float)
            excess = (sign * (visited @ matrix.T - limits)).max(axis=0)
            shares += list(excess[np.isfinite(limits)] / np.abs(limits[np.isfinite(limits)]))
    return max(shares)


def outcome(seed):
    """What happened, in a few words. Raises if a result or a remedy is wrong."""
    with tempfile.TemporaryDirectory() as folder:
        run, _ = random_tubes.run_with_remedies(lmpc.Problem(**random_sections(seed)), folder)
        starts = run.starts().to_pandas().filter(regex=r"^x\d").to_numpy()
        excess = largest_excess(run, starts)
        require(excess <= 1e-3, f"a limit is passed by {excess:.2%}")
        require(not run.warnings, f"it reports trouble: {run.warnings}")
        audit(run.path)
    return "passed, within 1% of a limit" if excess > -0.01 else "passed"


if __name__ == "__main__":
    sys.exit(main(outcome, *map(int, sys.argv[1:])))
