"""Run tube learning with a [reference] on seeded random plants of 1 to 12 states.

    python -m scripts.random_set_points 100          # seeds 0 to 99
    python -m scripts.random_set_points 20 1000      # seeds 1000 to 1019

In a closed loop that is simulated here, with jumping set-points and corner disturbances, no limit
may break. Once calm, the plant must rest where a cvxpy twin says. With exact rows the twin must
give the same inputs. With thinned rows its values must enclose ours.
"""

import sys
import tempfile

import cvxpy as cp
import numpy as np

import lmpc_dist as lmpc
from scripts import random_tasks, random_tubes
from scripts.audit import require
from scripts.seeds import main, pick
from scripts.tube_twin import TubeTwin

PULL_IN = 0.005
PLANTS, STEPS = 12, 150


def random_sections(seed):
    """A plant of `random_tasks` whose first outputs are tracked, often beyond their limits."""
    generator = np.random.default_rng([seed, 2])
    sections = random_tasks.random_sections(seed, 1 + seed % 12)
    system, target = sections["system"], sections["task"]["target"]
    count = int(generator.integers(1, min(*system["D"].shape, len(target)) + 1))
    # The limits of the outputs are of order 1 about the target.
    limits = sections["constraints"]["output"]
    ends = np.array([limits["lower"], limits["upper"]])[:, :count]
    centre = np.array(
        [end[np.isfinite(end)].sum() / max(np.isfinite(end).sum(), 1) for end in ends.T]
    )
    width = pick(generator, 0.3, 1, 3)
    sections["reference"] = {
        "signals": [f"y{output + 1}" for output in range(count)],
        "range": {"lower": centre - width, "upper": centre + width},
    }
    sections["task"] = {"target": target}
    sections["learning"] |= {"compact": pick(generator, True, True, False), "rollouts": 8}
    sections["learning"] |= {"validation": 8, "horizon": None, "settle_steps": None}
    return sections


class SetPointTwin:
    """The controller of a run's stored basis, with every row of every step written out."""

    def __init__(self, run):
        self.twin = twin = TubeTwin(run.problem.to_dict())
        self.C, self.T, self.constants, self.price = random_tubes.stored_basis(run)
        self.plans = random_tubes.sequences(self.C, self.T, twin.Phi)
        self.under_gain = twin.F + twin.G @ twin.K
        self.room = twin.h - twin.margins(self.under_gain, len(self.plans))
        self.pull_in = np.minimum(PULL_IN * twin.h, self.room[-1] / 2)
        state = np.linalg.solve(np.eye(twin.n) - twin.Phi, twin.B)
        self.steady = np.vstack([state, twin.K @ state + np.eye(twin.d)])  # (z, u) of a constant c
        matrix, at_target = twin.signals["output"]
        count, span = len(run.problem.reference.signals), run.problem.reference.range
        self.tracked, self.origin = matrix[:count], at_target[:count]
        self.lower, self.upper = np.array(span.lower), np.array(span.upper)

    def rest(self, set_point):
        """The c of the nearest safe rest, and of several the cheapest."""
        twin = self.twin
        v = cp.Variable(twin.d)
        c = np.linalg.inv(np.linalg.cholesky(twin.Psi)).T @ v
        limited = np.hstack([twin.F, twin.G]) @ self.steady / twin.h[:, None]
        safe = [limited @ c <= (self.room[-1] - self.pull_in) / twin.h]
        signals = self.tracked @ self.steady @ c
        cp.Problem(cp.Minimize(cp.norm(signals + self.origin - set_point)), safe).solve(cp.CLARABEL)
        nearest = cp.abs(signals - signals.value) <= 1e-6
        cp.Problem(cp.Minimize(cp.sum_squares(v)), [*safe, nearest]).solve(cp.CLARABEL)
        return c.value

    def solve(self, x, c, pulled_from=np.inf):
        """The input and the value at x, for the rest of c. Rows are pulled in from a step on."""
        twin, size = self.twin, len(self.T)
        centre = np.zeros(size)
        centre[size - self.constants :] = np.linalg.solve(self.C[:, size - self.constants :], c)
        start = twin.deviation(x)
        effect, drift, rows, bounds = np.zeros((twin.n, size)), start, [], []
        for step, plan in enumerate(self.plans):
            M = self.under_gain @ effect + twin.G @ plan
            is_pulled = step >= min(pulled_from, len(self.plans) - 1)
            room = self.room[step] - is_pulled * self.pull_in * M.any(axis=1)
            rows.append(M / twin.h[:, None])
            bounds.append((room - self.under_gain @ drift - M @ centre) / twin.h)
            effect, drift = twin.Phi @ effect + twin.B @ plan, twin.Phi @ drift
        v = cp.Variable(size)
        limits = np.vstack(rows) @ v <= np.concatenate(bounds).clip(max=1e3)
        length = cp.Problem(cp.Minimize(cp.norm(v)), [limits]).solve(cp.CLARABEL)
        if v.value is None:
            return None, np.inf
        u = twin.target_input + twin.K @ start + self.C @ (centre + v.value)
        return u, start @ twin.P @ start + self.price * length**2


def closed_loop(run, twin, generator):
    """The states, and the last inputs and set-points, of plants that are left calm in the end."""
    plant, loop = twin.twin, run.loop()
    z, count = np.zeros((PLANTS, plant.n)), len(plant.target)
    set_points, visited = np.tile(twin.origin, (PLANTS, 1)), []
    loop.reset(plant.target + z[:, :count])
    for step in range(STEPS + 4 * len(twin.plans)):
        w = np.zeros((PLANTS, len(plant.w_lower)))
        if step < STEPS:
            drawn = generator.uniform(twin.lower, twin.upper, set_points.shape)
            set_points = np.where(generator.random((PLANTS, 1)) < 0.1, drawn, set_points)
            held = np.random.default_rng(step // 20).random(w.shape) < 0.5
            is_high = np.where(
                np.arange(PLANTS)[:, None] % 2, held, generator.random(w.shape) < 0.5
            )
            w = np.where(is_high, plant.w_upper, plant.w_lower)
            visited.append(plant.target + z[0, :count])
        u = loop.step(plant.target + z[:, :count], set_points) - plant.target_input
        require(np.isin(loop.status, (0, 4)).all(), f"the statuses {loop.status} at step {step}")
        excess = ((z @ plant.F.T + u @ plant.G.T) / plant.h).max() - 1
        require(excess < 1e-6, f"a limit is passed by {excess} of itself at step {step}")
        last, z = z, z @ plant.A.T + u @ plant.B.T + w @ plant.E.T
        if step > STEPS and np.abs((z - last) @ plant.F.T / plant.h).max() < 1e-9:
            break
    return visited, np.hstack([z, u]) @ twin.tracked.T, set_points


def check_run(run, seed):
    require(not run.warnings, f"it reports trouble: {run.warnings}")
    require(run.summary.certified.all(), "it is not certified")
    twin, generator = SetPointTwin(run), np.random.default_rng([seed, 3])
    visited, signals, set_points = closed_loop(run, twin, generator)
    for found, set_point in zip(signals[:3], set_points, strict=False):
        expected = twin.tracked @ twin.steady @ twin.rest(set_point)
        require(np.abs(found - expected).max() < 3e-3, f"it rests at {found}, not {expected}")
    away = run.target + 0.7 * (visited[-1] - run.target)
    if run.problem.is_compact:
        value, no_correction = run.value_function()(away), np.zeros(twin.twin.d)
        least, most = (twin.solve(away, no_correction, first)[1] for first in (np.inf, 2))
        require(
            least * (1 - 1e-5) <= value <= most * (1 + 1e-5), f"{value} is not in {least, most}"
        )
        return
    loop = run.loop()
    for x in (run.target, away):
        loop.reset(x)
        u, expected = loop.step(x, set_points[0]), twin.solve(x, twin.rest(set_points[0]))[0]
        require((expected is None) == (loop.status == 1), f"only one of the two is feasible at {x}")
        if expected is not None:
            miss = np.abs(twin.twin.G @ (u - expected) / twin.twin.h).max()
            require(miss < 3e-3, f"an input is {u}, and the twin's {expected}")


def outcome(seed):
    """What happened, in a few words. Raises if a result or a remedy is wrong."""
    with tempfile.TemporaryDirectory() as folder:
        run, causes = random_tubes.run_with_remedies(lmpc.Problem(**random_sections(seed)), folder)
        check_run(run, seed)
    return f"passed after the remedy for: {causes[0]}" if causes else "passed"


if __name__ == "__main__":
    sys.exit(main(outcome, *map(int, sys.argv[1:])))
