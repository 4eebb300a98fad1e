"""Input just past each limit is refused before the memory for it is allocated."""

import json
import resource
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from lmpc_dist import limits
from tests.support import ROOT

PROGRAM = """
import contextlib, io, json, sys
from lmpc_dist.cli.main import main

results = []
for arguments in json.load(sys.stdin):
    sys.argv = ["lmpc", *map(str, arguments)]
    with contextlib.redirect_stderr(io.StringIO()) as errors:
        try:
            main()
        except SystemExit as ending:
            results.append([ending.code, errors.getvalue()])
print(json.dumps(results))
"""


def circle(count):
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    return np.column_stack([np.cos(angles), np.sin(angles)])


def changed(*settings, method="sampled"):
    sets = (part for setting in settings for part in ("--set", setting))
    return ["run", "paper", "--method", method, *sets]


def integrators(n):
    A, B = np.eye(n) + np.eye(n, k=1) * (np.arange(n) % 2), np.eye(n)[:, 1::2]
    return changed(
        f"system={{A={A.tolist()}, B={B.tolist()}}}",
        "constraints={state=10, input=1}",
        "disturbance.set=0.1",
        f"task.direction={[1] * n}",
    )


ROWS = limits.SET_ROWS + 1
RANDOM_ROWS = np.random.default_rng(0).normal(size=(40, 8))
CASES = {
    "PROBLEM_FILE_BYTES": ["run", "large.toml"],
    "MODEL_FILE_BYTES": changed("system.file=large.npz"),
    "OUTPUTS": changed(f"system.C={np.ones((limits.OUTPUTS + 1, 2)).tolist()}"),
    "COEFFICIENTS": [
        *("run", "column", "--set"),
        f"system.transfer=[[{{lags={[1] * (limits.COEFFICIENTS + 1)}}}, 0], [0, 1]]",
    ],
    "STARTS": changed(f"task.start={np.ones((limits.STARTS + 1, 2)).tolist()}"),
    "STATES": changed(f"system.A={np.eye(limits.STATES + 1).tolist()}"),
    "INPUTS": changed(f"system.B={np.ones((2, limits.INPUTS + 1)).tolist()}"),
    "SET_ROWS": changed(f"constraints.state={{H={circle(ROWS).tolist()}, h=9}}"),
    "DISTURBANCES": changed(f"system.E={np.ones((2, limits.DISTURBANCES + 1)).tolist()}"),
    "LISTED_ROWS": [
        *integrators(6),
        f"--set=goal.set={{vertices={np.ones((limits.LISTED_ROWS[6] + 1, 6)).tolist()}}}",
    ],
    "TRIANGULATED_VERTICES": [
        *integrators(8),
        "--method=tube",
        "--set=cost.kind=quadratic",
        f"--set=disturbance.set={{H={np.vstack([RANDOM_ROWS, -RANDOM_ROWS]).tolist()}, h=0.001}}",
    ],
    "MINMAX_STATES": integrators(limits.MINMAX_STATES + 2),
    "MINMAX_INPUTS": changed(
        f"system.B={np.ones((2, limits.MINMAX_INPUTS + 1)).tolist()}",
        "constraints.input=1",
        "cost.input_weight=1",
        "goal.input_weight=1",
    ),
    "MINMAX_HORIZON": changed(f"learning.horizon={limits.MINMAX_HORIZON + 1}"),
    "QP_ENTRIES": ["run", "quadcopter", "-N", limits.HORIZON],
    "VARIABLES": ["run", "cart-pole", "--set", f"learning.max_variables={limits.VARIABLES + 1}"],
    "CORRELATION_STEPS": changed(f"disturbance.correlation_time={limits.CORRELATION_STEPS + 1}"),
    "GOAL_VERTICES": integrators(8),
    "DISTURBANCE_VERTICES": changed(
        f"disturbance.set={{vertices={(circle(limits.DISTURBANCE_VERTICES + 1) / 10).tolist()}}}"
    ),
    "HORIZON": ["run", "paper", "-N", limits.HORIZON + 1],
    "ITERATIONS": ["run", "paper", "--iterations", limits.ITERATIONS + 1],
    "ROLLOUTS": ["run", "paper", "-R", limits.ROLLOUTS + 1],
    "KEPT_ROLLOUTS": [*changed("learning.keep=all"), "-R", limits.KEPT_ROLLOUTS + 1],
    "STEPS": changed(f"learning.max_steps={limits.STEPS + 1}"),
    "TREE_LEAVES": ["run", "paper", "--solver", "lp", "-N", 8],
    "EXPLICIT_STATES": ["run", "two-copies", "--solver", "explicit"],
    "SWEEP_CELLS": ["sweep", "paper", "-N", "1,2", "--seeds", limits.SWEEP_CELLS // 2 + 1],
    "WORKERS": ["run", "paper", "--workers", limits.WORKERS + 1],
    "LOCAL_NODES": ["cluster", "up", "--nodes", limits.LOCAL_NODES + 1],
    "DATA_FILE_BYTES": changed("task.data=large.csv"),
    "DATA_ROWS": changed("task.data=long.parquet"),
}


@pytest.fixture(scope="module")
def refusals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("limits")
    (folder / "large.toml").write_text("#" * (limits.PROBLEM_FILE_BYTES + 1))
    for name, size in (("csv", limits.DATA_FILE_BYTES), ("npz", limits.MODEL_FILE_BYTES)):
        with (folder / f"large.{name}").open("wb") as file:
            file.truncate(size + 1)
    pd.DataFrame({"x1": np.zeros(limits.DATA_ROWS + 1)}).to_parquet(folder / "long.parquet")
    program = subprocess.run(
        [sys.executable, "-c", PROGRAM],
        input=json.dumps(list(CASES.values())),
        cwd=folder,
        capture_output=True,
        text=True,
        timeout=300,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (2 * 10**9, 2 * 10**9)),
    )
    assert program.returncode == 0, program.stderr
    assert not (folder / "runs").exists()
    return dict(zip(CASES, json.loads(program.stdout.splitlines()[-1]), strict=True))


def test_every_limit_is_enforced_under_a_memory_cap(refusals):
    # Each of these has a test of its own, with a lower limit.
    slow = {"GOAL_ROWS", "SUCCESSORS", "EXPORTED_NUMBERS"}
    slow |= {"GOAL_STEPS", "SEEDING_HORIZON", "PLAN_STEPS"}  # in tube/test_fast_sampling.py
    assert {*refusals, *slow} == {name for name in vars(limits) if name.isupper()}
    for name, (status, message) in refusals.items():
        assert (name, status) == (name, 2), message
        assert "above the limit of" in message, name


def test_the_limit_on_the_goal_sets_rows(cli, monkeypatch):
    monkeypatch.setattr(limits, "GOAL_ROWS", 50)  # the real one needs a plant of many states
    result = cli("run", "cart-pole")
    assert result.status == 2
    assert "above the limit of 50 rows" in result.err


@pytest.mark.parametrize("name", ["run", "tube"])
def test_the_limit_on_exported_tables(cli, monkeypatch, tmp_path, name):
    monkeypatch.setattr(limits, "EXPORTED_NUMBERS", 50)  # the real one takes a run of minutes
    result = cli("export", ROOT / "tests" / "fixtures" / "format-3" / name, "--out", "c")
    assert result.status == 2
    assert "above the limit of 50" in result.err
    assert not (tmp_path / "c").exists()
