"""A new method or solver is one module and one line of the registry, in a copy of the package."""

import shutil
import subprocess
import sys

import pandas as pd
import pytest

from tests.support import ROOT, paper, reaches, tube

# It explores only half as far as it could.
SOLVER = """
from lmpc_dist.minmax.solvers.lp import LpSolver


class Mine(LpSolver):
    def furthest(self, direction):
        return super().furthest(direction) / 2
"""
# It stores no tail, so its second iteration is its first again.
METHOD = """
from dataclasses import replace

from lmpc_dist.tube.method import TubeLearning


class Mine(TubeLearning):
    def update(self, previous, setup, residuals=None):
        return replace(super().update(previous, setup), Q=previous, tables=previous.tables())
"""
COMMANDS = """
import sys
import lmpc_dist as lmpc

for name, settings in eval(sys.argv[1]).items():
    lmpc.run(lmpc.load_problem("paper", settings), name, workers=0)
    assert lmpc.validate(name, 3, workers=0)["validation_violations"] == 0
"""
SMALL = {"learning.rollouts": 3, "learning.validation": 3, "learning.iterations": 2}
OWN_METHOD = {"learning.method": "mine", "cost.kind": "quadratic", "learning.horizon": 1}
RUNS = {"solver": SMALL | {"learning.solver": "mine"}, "method": SMALL | OWN_METHOD}
ENTRIES = {
    "SOLVERS = {": '"mine": "minmax.mine:Mine",',
    "METHODS = {": '"mine": MethodEntry("tube.mine:Mine", _TUBE_DEFAULTS),',
}

pytestmark = pytest.mark.xdist_group("extending")


@pytest.fixture(scope="module")
def summaries(tmp_path_factory):
    """The summaries of the paper's problem, run and validated by a package with both extensions."""
    folder = tmp_path_factory.mktemp("extended")
    package = shutil.copytree(ROOT / "lmpc_dist", folder / "lmpc_dist")
    (package / "minmax/mine.py").write_text(SOLVER)
    (package / "tube/mine.py").write_text(METHOD)
    registry = package / "registry.py"
    for table, line in ENTRIES.items():
        registry.write_text(registry.read_text().replace(table, f"{table}\n{line}"))
    command = [sys.executable, "-c", COMMANDS, repr(RUNS)]
    result = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return {name: pd.read_csv(folder / name / "summary.csv") for name in RUNS}


def test_a_solver(summaries, run):
    summary = summaries["solver"]
    assert summary.solver.tolist() == ["mine", "mine"]
    assert summary.reach[0] == pytest.approx(reaches(run(paper(iterations=1)))[0] / 2)


def test_a_method(summaries, run):
    first, second = reaches(run(tube(horizon=1)))
    assert summaries["method"].reach.tolist() == pytest.approx([first, first])
    assert second > 1.1 * first
