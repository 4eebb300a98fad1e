"""Problems and commands that many tests share."""

import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from scipy.linalg import expm

import lmpc_dist as lmpc
from lmpc_dist.loop.tally import StartTally
from lmpc_dist.minmax.sampled import SampledLearning
from lmpc_dist.minmax.samples import Samples
from lmpc_dist.report.run_page import run_page

ROOT = Path(__file__).parents[1]
LMPC = [sys.executable, "-m", "lmpc_dist"]
SMALL = {"learning.iterations": 2, "learning.rollouts": 60, "learning.validation": 60}
ONE_STATE = {
    "system": {"A": 1, "B": 1},
    "constraints": {"state": 10, "input": 1},
    "disturbance.set": 0.1,
    "task.direction": 1,
}
HEATER = {
    "system": {"A": [[0.9, 0], [0.1, 0.9]], "B": [1, 0]},
    "constraints": {"state": {"lower": 2, "upper": 22}, "input": {"lower": 0, "upper": 3}},
    "disturbance": {"set": 0.05},
    "task": {"target": [10, 10], "start": [20, 20]},
    "learning": {"method": "sampled"},
}
METHODS = ["sampled", "certified", "tube"]


def heater(settings=None, **learning):
    """A plant whose limits exclude the origin, made small."""
    learning = {f"learning.{key}": value for key, value in learning.items()}
    return lmpc.Problem(**HEATER).replace({**SMALL, **(settings or {}), **learning})


def exhaustive(*values):
    """A case of a parametrised test that is left to `make test-all`."""
    return pytest.param(*values, marks=pytest.mark.exhaustive)


def paper(settings=None, **learning):
    """The paper's problem, made small, with dotted `settings` and keys of [learning] changed."""
    learning = {f"learning.{key}": value for key, value in learning.items()}
    return lmpc.load_problem("paper", {**SMALL, **(settings or {}), **learning})


def tube(name="paper", settings=None, **learning):
    """A bundled problem under tube learning, made small."""
    learning = {f"learning.{key}": value for key, value in learning.items()}
    method = {"learning.method": "tube", "cost.kind": "quadratic"}
    return lmpc.load_problem(name, {**SMALL, **method, **(settings or {}), **learning})


def chain(masses, actuators):
    """Sprung masses in a row, each actuator pulling between two, with a box for W in all states."""
    springs = np.eye(masses, k=1) + np.eye(masses, k=-1) - 2 * np.eye(masses)
    A = np.block([[0 * springs, np.eye(masses)], [springs, 0 * springs]])
    B = np.zeros((2 * masses, actuators))
    for actuator, first in enumerate(np.linspace(0, masses - 2, actuators).round().astype(int)):
        B[masses + first : masses + first + 2, actuator] = 1, -1
    return lmpc.Problem(
        system={"A": A, "B": B, "continuous": True, "sampling_time": 0.5},
        constraints={"state": 4, "input": 0.5},
        disturbance={"set": 0.001, "distribution": "vertices"},
        task={"direction": np.append(np.cos(1.3 * np.arange(masses)), np.zeros(masses))},
        learning={"iterations": 3, "rollouts": 10, "validation": 10},
    )


def columns(table, letter):
    """x1, x2, ... of a DataFrame, as an array."""
    return table.filter(regex=rf"^{letter}\d+$").to_numpy()


def reaches(run):
    return np.linalg.norm(columns(run.summary, "start_x"), axis=1)


def centred(points):
    return points - points.mean(axis=0)


def random_problem(seed, n=2, **learning):
    """A seeded plant that passes the checks, with a simplex for W."""
    generator = np.random.default_rng([seed, n])
    while True:
        A, d = generator.normal(size=(n, n)), generator.integers(1, 3)
        A *= generator.uniform(0.6, 1.15) / np.abs(np.linalg.eigvals(A)).max()
        problem = lmpc.Problem(
            system={"A": A, "B": generator.normal(size=(n, d))},
            constraints={
                "state": {
                    "lower": -generator.uniform(3, 9, n),
                    "upper": generator.uniform(3, 9, n),
                },
                "input": {
                    "lower": -generator.uniform(0.5, 2, d),
                    "upper": generator.uniform(0.5, 2, d),
                },
            },
            disturbance={"set": {"vertices": centred(generator.uniform(-0.06, 0.06, (n + 1, n)))}},
            cost={"state_weight": generator.uniform(0.2, 2, n)},
            goal={"tolerance": 0.05 if n < 3 else 1},
            task={"direction": generator.normal(size=n)},
            learning={"method": "sampled", **learning},
        )
        try:
            SampledLearning.of(problem).preparation()
        except lmpc.InputError:
            continue
        return problem


def learned(method, rollouts=30):
    """Q after one small iteration."""
    samples, tally = Samples.empty(method.model.n, 1), StartTally.empty(1)
    batch = method.preparation().setup.simulator.run(1, np.arange(rollouts))
    samples.add_rollouts(batch)
    tally.add_rollouts(batch)
    return method.update(method.initial(), samples, tally).Q


def command(*arguments, **options):
    """Run `lmpc` as a user would."""
    return subprocess.run(
        [*LMPC, *map(str, arguments)], capture_output=True, text=True, timeout=300, **options
    )


def started(*arguments, **options):
    """`lmpc` in the background, in a process group of its own as under a shell."""
    return subprocess.Popen(
        [*LMPC, *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        **options,
    )


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the awaited condition never came true"
        time.sleep(0.02)
    return result


def alive(processes):
    def is_alive(process):
        try:
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return [process for process in processes if is_alive(process)]


def contents(folder):
    """The bytes of every file below a folder."""
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {os.fspath(path.relative_to(folder)): path.read_bytes() for path in files}


def assert_identical(first, second):
    """Bit for bit, but for the time taken."""
    tables = [
        {name: data for name, data in contents(path).items() if name.endswith(".parquet")}
        for path in (first, second)
    ]
    assert tables[0]
    assert sorted(tables[0]) == sorted(tables[1])
    assert [name for name in tables[0] if tables[0][name] != tables[1][name]] == []
    summaries = [lmpc.open_run(path).summary.drop(columns="seconds") for path in (first, second)]
    pd.testing.assert_frame_equal(*summaries, check_exact=True)


def offered_target(message):
    """The setting that a refusal offers in place of a target."""
    key, value = re.search(r"(task\.target\w*) = (\[.*?\])", message).groups()
    return {key: json.loads(value)}


def linear_simulator(problem):
    """The problem's own model as a function in the user's coordinates, sampled here by hand."""
    system = problem.system
    A, B = np.array(system.A), np.array(system.B)
    n, d = B.shape
    E = np.eye(n) if system.E is None else np.array(system.E)
    if system.continuous:
        rates = np.vstack([np.hstack([A, B, E]), np.zeros((d + len(E.T), n + d + len(E.T)))])
        A, B, held = np.split(expm(rates * system.sampling_time)[:n], [n, n + d], axis=1)
        E = E if system.E is None else held
    point = system.operating_point
    x0, u0 = (np.array(point.state), np.array(point.input)) if point else (0, 0)
    return lambda x, u, w: x0 + (x - x0) @ A.T + (u - u0) @ B.T + w @ E.T


def cart_pole(settings=None, **learning):
    """The bundled nonlinear cart-pole, made small."""
    return tube("nonlinear-cart-pole", settings, **{"settle_steps": 20} | learning)


def clearances(box, residuals):
    """How far inside each row of `run.disturbance_set()` the residuals stay, below and above."""
    box = box.to_pandas()
    heights = residuals @ columns(box, "a").T
    return np.array([heights.min(axis=0) - box.lower, box.upper - heights.max(axis=0)])


def report_text(run):
    """What the report says, without the time that its pictures take."""
    page = run_page(run)
    tables = [section.table for section in page.sections]
    return repr([page.subtitle, str(page.claim), page.verdict, page.warnings, tables])
