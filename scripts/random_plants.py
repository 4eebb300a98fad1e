"""Run seeded random problems of one to three states, and audit each result or refusal.

Each goes through sampled or certified learning, and then through tube learning.

python -m scripts.random_plants 500         # seeds 0 to 499
python -m scripts.random_plants 20 1000     # seeds 1000 to 1019
"""

import sys
import tempfile

import numpy as np
from scipy.spatial import ConvexHull

import lmpc_dist as lmpc
from lmpc_dist.learning.preparation import prepare
from scripts.audit import audit, require
from scripts.random_tubes import run_with_remedies
from scripts.refusals import confirm_refusal, unstabilisable
from scripts.seeds import main, pick


def dynamics(generator, n):
    A, d = generator.normal(size=(n, n)), pick(generator, 1, 1, 2)
    B, kind = (
        generator.normal(size=(n, d)),
        pick(generator, "full", "full", "singular", "chain", "diagonal"),
    )
    if kind == "chain":
        return np.eye(n) + generator.uniform(0.3, 1) * np.eye(n, k=1), np.eye(n, d)[::-1]
    if kind == "singular":
        A[:, 0] = 0
    if kind == "diagonal":
        A, B[0] = np.diag(np.diag(A)), B[0] * pick(generator, 0, 1)
    return A * generator.uniform(0.4, 1.3) / max(np.abs(np.linalg.eigvals(A)).max(), 0.5), B


def constraint(generator, units, low, high, may_be_open):
    n, kind = len(units), pick(generator, "box", "box", "cut", "open" if may_be_open else "box")
    lower, upper = -generator.uniform(low, high, n), generator.uniform(low, high, n)
    if kind == "open":
        upper[generator.random(n) < 0.5], lower[generator.random(n) < 0.5] = np.inf, -np.inf
    if kind != "cut":
        return {"lower": lower * units, "upper": upper * units}
    H = np.vstack([np.eye(n), -np.eye(n), generator.normal(size=(3, n))])
    return {"H": H / units, "h": np.concatenate([upper, -lower, generator.uniform(low, high, 3)])}


def disturbance(generator, units, push):
    """Its centre lies along an input's `push`, so that the origin can be held."""
    n, size = len(units), 10 ** generator.uniform(-2.5, -0.3)
    kind = pick(generator, "box", "box", "cloud", "shifted", "one axis", "segment", "none")
    widths = size * generator.uniform(0.2, 1, n) * units * (kind != "none")
    if kind == "cloud":
        points = generator.uniform(-1, 1, (n + 3, n)) * widths
        corners = ConvexHull(points).vertices if n > 1 else [points.argmin(), points.argmax()]
        return {"vertices": points - points[corners].mean(axis=0)}
    if kind == "segment":
        return {"vertices": [widths, -widths]}
    if kind == "one axis":
        widths[:-1] = 0
    centre = push * (widths / units).max() * generator.uniform(-2, 2, n)[0] * (kind == "shifted")
    return {"lower": centre - widths, "upper": centre + widths}


def random_sections(seed):
    generator = np.random.default_rng(seed)
    n = pick(generator, 1, 2, 2, 2, 3)
    A, B = dynamics(generator, n)
    x, u = (10 ** (generator.uniform(-3, 3, size) * pick(generator, 0, 1)) for size in B.shape)
    kind = "quadratic" if generator.random() < 0.1 else "l1"
    power, point = 2 if kind == "quadratic" else 1, generator.normal(size=n) * x
    learning = {
        "horizon": int(generator.integers(1, 5 if n < 3 else 3)),
        "iterations": 3 if n < 3 else 2,
        "rollouts": pick(generator, 1, 3, 30, 30) if kind == "l1" else 3,
        "validation": 5,
        "solver": pick(generator, "auto", "auto", "lp"),
        "method": "certified" if n < 3 and kind == "l1" and generator.random() < 0.2 else "sampled",
        "seed": seed,
    }
    if learning["solver"] == "lp":
        shorter = pick(generator, None, 0, 1)
        learning["robust_horizon"] = shorter if learning["method"] == "sampled" else None
    return {
        "system": {"A": A * x[:, None] / x, "B": B * x[:, None] / u},
        "constraints": {
            "state": constraint(generator, x, 2, 10, may_be_open=True),
            "input": constraint(generator, u, 0.3, 2, may_be_open=False),
        },
        "disturbance": {
            "set": disturbance(generator, x, B[:, 0] * x),
            "distribution": pick(generator, "uniform", "uniform", "vertices", "truncated-normal"),
        },
        "cost": {
            "kind": kind,
            "state_weight": 10 ** generator.uniform(-1, 1, n) / x**power,
            "input_weight": 10 ** generator.uniform(-1, 1, len(u)) / u**power,
        },
        "goal": {"state_weight": 1 / x**2, "input_weight": 1 / u**2},
        "task": pick(generator, {"direction": point}, {"direction": point}, {"start": 2 * point}),
        "learning": learning,
    }


def for_tube_learning(sections):
    """The same plant, limits and task, with a quadratic cost of the same proportions."""
    cost, learning = sections["cost"], sections["learning"]
    power = 1 if cost["kind"] == "quadratic" else 2
    return sections | {
        "cost": {key: cost[key] ** power for key in ("state_weight", "input_weight")},
        "learning": {key: learning[key] for key in ("horizon", "iterations", "rollouts", "seed")}
        | {"method": "tube", "validation": 20, "settle_steps": 3},
    }


def paper_outcome(seed):
    """What sampled or certified learning did. Raises if a result or a refusal is wrong."""
    problem = lmpc.Problem(**random_sections(seed))
    with tempfile.TemporaryDirectory() as folder:
        try:
            summary = lmpc.run(problem, folder, workers=0).summary
        except lmpc.InputError as error:
            return f"refused: {confirm_refusal(problem, str(error))}"
        audit(folder)
    troubles = ["violations", "unfinished", "fallbacks", "solver_failures"]
    seen = [name for name in troubles if summary[[name, f"validation_{name}"]].any(axis=None)]
    return f"passed the audit, and reported {' and '.join(seen)}" if seen else "passed the audit"


def tube_outcome(seed):
    """The same for tube learning, which may have no trouble at all."""
    problem = lmpc.Problem(**for_tube_learning(random_sections(seed)))
    if unstabilisable(problem):
        require(is_refused(problem), "a plant that is not stabilisable was accepted")
        return "refused: (A, B) is not stabilisable"
    with tempfile.TemporaryDirectory() as folder:
        run, causes = run_with_remedies(problem, folder)
        audit(folder)
        troubles = [text for text in run.warnings if "numerical range" not in text]
        require(not troubles, f"it reports trouble: {troubles}")
    return "passed the audit" + (f" after the remedy for: {causes[0]}" if causes else "")


def is_refused(problem):
    try:
        prepare(problem)
    except lmpc.InputError as error:
        return "not stabilisable" in str(error)
    return False


if __name__ == "__main__":
    failed = []
    for heading, outcome in (("Sampled or certified", paper_outcome), ("Tube", tube_outcome)):
        print(f"{heading} learning", flush=True)
        failed.append(main(outcome, *map(int, sys.argv[1:])))
    sys.exit(any(failed))
