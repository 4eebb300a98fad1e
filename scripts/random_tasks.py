"""Run tube learning on seeded random plants with targets, outputs, rates and several starts.

    python -m scripts.random_tasks 300          # seeds 0 to 299
    python -m scripts.random_tasks 20 1000      # seeds 1000 to 1019

Disturbances are at the corners of W. A run must pass the audit, which tests every limit on every
stored step, and its value near a start must be that of an independent twin. A remedy must work.
"""

import sys
import tempfile

import numpy as np
from scipy.optimize import nnls

import lmpc_dist as lmpc
from scripts import random_tubes
from scripts.audit import audit, require
from scripts.seeds import main, pick
from scripts.tube_twin import TubeTwin, sampled

_IDLE_STEPS = 300  # after a plan's last correction, in place of the goal set


def moved(box, offset):
    return {end: bound + offset for end, bound in box.items()}


def half_widths(box):
    """Of the nearer side, or 1 where both are open."""
    nearer = np.minimum(-box["lower"], box["upper"])
    return np.where(np.isfinite(nearer), nearer, 1)


def random_sections(seed, n=None):
    """A plant of `random_tubes`, with its limits laid around a steady state away from 0."""
    generator = np.random.default_rng([seed, 1])
    sections = random_tubes.random_sections(seed, n or int(generator.integers(1, 7)), biased=True)
    system, limits, cost = (sections[name] for name in ("system", "constraints", "cost"))
    (A, B, E), W = sampled(system), sections["disturbance"]["set"]
    x, u = half_widths(limits["state"]), half_widths(limits["input"])
    n, d = B.shape

    point = np.append(x, u) * generator.normal(size=n + d) * 10
    system["operating_point"] = {"state": point[:n], "input": point[n:]}
    steady = np.hstack([np.eye(n) - A, -B]) * np.append(x, u) / x[:, None]
    free, drift = generator.normal(size=n + d), E @ (W["lower"] + W["upper"]) / 2 / x
    target = point + np.append(x, u) * (free + np.linalg.lstsq(steady, drift - steady @ free)[0])
    limits["state"], limits["input"] = (
        moved(limits["state"], target[:n]),
        moved(limits["input"], target[n:]),
    )

    outputs = int(generator.integers(1, 4))
    system["C"] = generator.normal(size=(outputs, n)) / x
    system["D"] = generator.normal(size=(outputs, d)) / u * pick(generator, 0, 0.5)
    at_target = np.hstack([system["C"], system["D"]]) @ target
    limits["output"] = moved(random_tubes.box(generator, np.ones(outputs), 0.3, 1, 0.2), at_target)
    cost["output_weight"] = random_tubes.weight(generator, np.ones(outputs), 0) * pick(
        generator, 0, 1
    )
    if generator.random() < 0.8:
        limits["input_rate"] = random_tubes.box(generator, u, 0.1, 0.6, 0.1)
    cost["input_rate_weight"] = random_tubes.weight(generator, u, 0) * pick(generator, 0, 1)

    spans = x * generator.uniform(0, 0.6, (2, n))
    region = {"lower": target[:n] - spans[0], "upper": target[:n] + spans[1]}
    directions = generator.normal(size=(3, n)) * x
    starts = pick(generator, {"region": region}, {"direction": directions})
    sections["task"] = {"target": target[:n], **starts}
    sections["learning"]["iterations"] = 3
    return sections


def optimal_value(twin, state, horizon, tails):
    """The twin's problem as min |v|^2 over M v <= b, by non-negative least squares.

    cvxpy's interior-point solvers miss it by up to a fifth on plants with very uneven units.
    """
    tails = np.zeros((0, 0, twin.d)) if tails is None else tails
    free, (count, steps, _) = horizon * twin.d, tails.shape
    plans = np.zeros((horizon + steps + _IDLE_STEPS, twin.d, free + count))
    plans[:horizon, :, :free] = np.eye(free).reshape(horizon, twin.d, free)
    plans[horizon : horizon + steps, :, free:] = tails.transpose(1, 2, 0)
    prices = np.einsum("tik,til->kl", plans, twin.Psi @ plans)
    plans = plans @ np.linalg.inv(np.linalg.cholesky(prices)).T

    under_gain, start = twin.F + twin.G @ twin.K, twin.deviation(state)
    effect, drift, rows = np.zeros((twin.n, free + count)), start, []
    for plan, margin in zip(plans, twin.margins(under_gain, len(plans)), strict=False):
        M, b = under_gain @ effect + twin.G @ plan, twin.h - margin - under_gain @ drift
        rows.append(np.column_stack([M, b]) / twin.h[:, None])
        effect, drift = twin.Phi @ effect + twin.B @ plan, twin.Phi @ drift
    dual, unit = -np.vstack(rows).T, np.eye(free + count + 1)[-1]
    residual = dual @ nnls(dual, unit, maxiter=10**6)[0] - unit
    return start @ twin.P @ start + np.sum((residual[:-1] / residual[-1]) ** 2)


def check_run(run):
    troubles = [warning for warning in run.warnings if "starts drawn from" not in warning]
    require(not troubles, f"it reports trouble: {troubles}")
    audit(run.path)
    twin, (horizon, tails) = TubeTwin(run.problem.to_dict()), random_tubes.last_plans(run)
    start = run.summary.iloc[-1].filter(like="start_x").to_numpy(float)
    state = run.target + 0.9 * (start - run.target)
    value = run.controller().value(state)
    expected = optimal_value(twin, state, horizon, tails)
    require(abs(value / expected - 1) < 1e-6, f"a value is {value}, and the twin's {expected}")


def outcome(seed):
    """What happened, in a few words. Raises if a result or a remedy is wrong."""
    with tempfile.TemporaryDirectory() as folder:
        problem = lmpc.Problem(**random_sections(seed))
        run, causes = random_tubes.run_with_remedies(problem, folder)
        check_run(run)
    return f"passed after the remedy for: {causes[0]}" if causes else "passed"


if __name__ == "__main__":
    sys.exit(main(outcome, *map(int, sys.argv[1:])))
