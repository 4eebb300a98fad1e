"""Run tube learning on seeded random plants of 1 to 12 states, under corner disturbances.

    python -m scripts.random_tubes 300          # seeds 0 to 299
    python -m scripts.random_tubes 20 1000      # seeds 1000 to 1019

A run must pass the audit, see no trouble and agree with the cvxpy twin. A basis that was searched
for must come within 2% of the twin with a long horizon. A remedy must work.
"""

import json
import re
import sys
import tempfile

import numpy as np
import pandas as pd
from scipy.linalg import expm

import lmpc_dist as lmpc
from scripts.audit import AuditError, audit, inside, require
from scripts.seeds import main, pick
from scripts.tube_twin import TubeTwin

_LONG = {"horizon": 150, "tails": None}


def dynamics(generator, n, d):
    kind = pick(generator, "full", "full", "singular", "finely sampled", "integrators")
    A, B = generator.normal(size=(n, n)), generator.normal(size=(n, d))
    if kind == "integrators":
        step = generator.uniform(0.1, 1)
        return np.eye(n) + step * np.eye(n, k=d), step * np.eye(n, d)[::-1]
    if kind == "finely sampled":
        A -= (np.linalg.eigvals(A).real.max() - generator.uniform(-0.5, 0.3)) * np.eye(n)
        return expm(0.05 * A), 0.05 * B
    if kind == "singular":
        A[:, 0] = 0
    return A * generator.uniform(0.6, 1.15) / max(np.abs(np.linalg.eigvals(A)).max(), 0.5), B


def box(generator, units, low, high, open_share):
    lower, upper = (generator.uniform(low, high, len(units)) * units for _ in range(2))
    for side in (lower, upper):
        side[generator.random(len(units)) < open_share] = np.inf
    return {"lower": -lower, "upper": upper}


def weight(generator, units, least):
    if len(units) > 1 and generator.random() < 0.4:
        root = generator.normal(size=(len(units), len(units))) / units
        return root.T @ root + least * np.diag(units**-2.0)
    return 10 ** generator.uniform(-1, 1, len(units)) / units**2


def random_sections(seed, n=None, biased=False):
    """If `biased`, W may be off centre, and the target then other than x = 0 with u = 0."""
    generator = np.random.default_rng(seed)
    n = n or int(generator.integers(1, 13))
    d = int(generator.integers(1 + n // 5, min(n, 4) + 1))
    A, B = dynamics(generator, n, d)
    x, u = (10 ** (generator.uniform(-2, 2, size) * pick(generator, 0, 1)) for size in (n, d))
    system = {"A": A * x[:, None] / x, "B": B * x[:, None] / u}
    widths = 10 ** generator.uniform(-3.5, -1.5) * generator.uniform(0, 1, n) * x
    if generator.random() < 0.4:
        columns = int(generator.integers(1, n + 3))
        system["E"], widths = (
            generator.normal(size=(n, columns)) * widths[:, None],
            np.ones(columns),
        )
    widths *= pick(generator, 0, 1, 1, 1, 1, 1)
    centre = widths * generator.uniform(-1.5, 1.5, len(widths)) * pick(generator, 0, 0, biased)
    point = generator.normal(size=n) * x
    return {
        "system": system,
        "constraints": {
            "state": box(generator, x, 3, 10, pick(generator, 0, 0, 0.3)),
            "input": box(generator, u, 0.3, 2, pick(generator, 0, 0, 0.3)),
        },
        "disturbance": {
            "set": {"lower": centre - widths, "upper": centre + widths},
            "distribution": "vertices",
        },
        "cost": {
            "state_weight": weight(generator, x, 0),
            "input_weight": weight(generator, u, 0.1),
        },
        "task": pick(generator, {"direction": point}, {"direction": point}, {"start": point}),
        "learning": {
            "method": "tube",
            "horizon": pick(generator, None, None, 1, 3),
            "iterations": 4,
            "rollouts": 20,
            "validation": 40,
            "settle_steps": 5,
            "seed": seed,
        },
    }


def stored_tails(run, iteration):
    """(count, steps, d), read without the package. None before anything is stored."""
    if iteration not in run.iterations:
        return None
    table = pd.read_parquet(run.path / "iterations" / f"{iteration:04}" / "tails.parquet")
    if table.empty:
        return None
    return (
        table.filter(regex=r"^c\d").to_numpy().reshape(table["tail"].nunique(), -1, len(run.gain))
    )


def stored_basis(run):
    """C and T of the last controller's c_k = C T^k v, its constants, and the price of |v|^2.

    They are read without the package, and are in the user's units.
    """
    folder = run.path / "iterations" / f"{run.iterations[-1]:04}"
    table = pd.read_parquet(folder / "controller.parquet")
    arrays = {name: np.reshape(values, shape) for name, shape, values in table.to_numpy()}
    units = json.loads((run.path / "run.json").read_text())["units"]
    C, price = np.diag(units["input"]) @ arrays["basis.C"], units["cost"] * arrays["basis.price"]
    return C, arrays["basis.T"], int(arrays["basis.constants"]), float(price)


def sequences(C, T, *others):
    """C T^k, shape (steps, d, variables), until the powers of T and the `others` have settled."""
    found, powers = [], [np.eye(len(A)) for A in (T, *others)]
    limits = [np.linalg.matrix_power(A, 2**30) for A in (T, *others)]
    while not found or max(np.abs(P - L).max() for P, L in zip(powers, limits, strict=True)) > 1e-8:
        found.append(C @ powers[0])
        powers = [power @ A for power, A in zip(powers, (T, *others), strict=True)]
    return np.array(found)


def last_plans(run):
    """The last controller's free steps, and the tails (count, steps, d) that follow them."""
    if run.problem.learning.max_variables is None:
        return run.problem.learning.horizon, stored_tails(run, run.iterations[-1] - 1)
    return 0, sequences(*stored_basis(run)[:2]).transpose(2, 0, 1)


def check_run(run):
    summary, sections = run.summary, run.problem.to_dict()
    trouble = [text for text in run.warnings if "numerical range" not in text]
    require(not trouble, f"it reports trouble: {trouble}")
    audit(run.path)
    twin, last, (horizon, tails) = TubeTwin(sections), summary.iloc[-1], last_plans(run)
    plan = {"horizon": horizon, "tails": tails, "goal": run.goal_halfspaces}
    start = last.filter(like="start_x").to_numpy(float) - run.target
    # A searched basis is measured against a long horizon, and a given horizon against itself.
    yardstick, tolerance = (plan, 2e-4) if horizon else (plan | _LONG, 0.02)
    if "direction" in sections["task"] and not last.out_of_range:
        reach, best = np.linalg.norm(start), twin.reach(sections["task"]["direction"], **yardstick)
        is_near = reach > (1 - tolerance) * best and (not horizon or reach < (1 + tolerance) * best)
        require(is_near, f"the reach is {reach}, and the twin's {best}")
    if not horizon:
        best = twin.controller(**yardstick)(run.target + start)[1]
        require(last.cost_bound < 1.02 * best, f"it costs {last.cost_bound}, and the twin {best}")
    state = run.target + 0.9 * start
    value, expected = run.controller().value(state), twin.controller(**plan)(state)[1]
    require(abs(value / expected - 1) < 1e-5, f"a value is {value}, and the twin's {expected}")


def remedy(problem, message):
    """The cause of a refusal, and the settings that its message offers."""
    if "Shrink W" not in message and (found := re.search(r"task.target = (\[.*?\])", message)):
        return "the target cannot be held", {"task.target": json.loads(found[1])}
    if "No target can be held" in message:
        W = problem.to_dict()["disturbance"]["set"]
        return "no target has room", {"disturbance.set": {end: np.divide(W[end], 30) for end in W}}
    if found := re.search(r"to under (\S+) of its size", message):
        W = problem.to_dict()["disturbance"]["set"]
        centre = np.mean(W.get("vertices") or [W["lower"], W["upper"]], axis=0)
        smaller = {end: centre + 0.999 * float(found[1]) * (W[end] - centre) for end in W}
        return "W leaves no room", {"disturbance.set": smaller}
    if found := re.search(r"such as (\[.*\])", message):
        return "the start is out of reach", {"task.start": json.loads(found[1])}
    if "breaks constraints.state" in message:
        start, X = np.array(problem.task.start), problem.to_dict()["constraints"]["state"]
        while not inside(X, start[None], 0 * start)[0]:
            start /= 2
        return "the start breaks a limit", {"task.start": start}
    if "without end" in message:
        return "no start is the furthest", {"task.start": problem.task.points[0]}
    raise AuditError(f"an unexpected refusal: {message}")


def run_with_remedies(problem, folder, remedy=remedy, repeatable=()):
    """The run, and the causes of the refusals whose remedies it took to get one.

    Only the `repeatable` causes may come again after their remedy.
    """
    causes = []
    while True:
        try:
            return lmpc.run(problem, folder, workers=0), causes
        except lmpc.InputError as error:
            cause, settings = remedy(problem, str(error))
            require(cause not in causes or cause in repeatable, f"the remedy did not work: {error}")
            problem, causes = problem.replace(settings), [*causes, cause]


def outcome(seed):
    """What happened, in a few words. Raises if a result or a remedy is wrong."""
    with tempfile.TemporaryDirectory() as folder:
        run, causes = run_with_remedies(lmpc.Problem(**random_sections(seed, biased=True)), folder)
        check_run(run)
    return f"passed after the remedy for: {causes[0]}" if causes else "passed"


if __name__ == "__main__":
    sys.exit(main(outcome, *map(int, sys.argv[1:])))
