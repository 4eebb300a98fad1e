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

run = lmpc.run(lmpc.load_problem("paper", eval(sys.argv[1])), "run", workers=0)
assert lmpc.validate("run", 3, workers=0)["validation_violations"] == 0
"""
SMALL = {"learning.rollouts": 3, "learning.validation": 3, "learning.iterations": 2}


def summary_with(folder, module, source, table, line, settings):
    """The summary of the paper's problem, run and validated by a package with this extension."""
    package = shutil.copytree(ROOT / "lmpc_dist", folder / "lmpc_dist")
    (package / module).write_text(source)
    registry = package / "registry.py"
    registry.write_text(registry.read_text().replace(table, f"{table}\n{line}"))
    command = [sys.executable, "-c", COMMANDS, repr(SMALL | settings)]
    result = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return pd.read_csv(folder / "run" / "summary.csv")


def test_a_solver(tmp_path, run):
    line, settings = '"mine": "minmax.mine:Mine",', {"learning.solver": "mine"}
    summary = summary_with(tmp_path, "minmax/mine.py", SOLVER, "SOLVERS = {", line, settings)
    assert summary.solver.tolist() == ["mine", "mine"]
    assert summary.reach[0] == pytest.approx(reaches(run(paper(iterations=1)))[0] / 2)


def test_a_method(tmp_path, run):
    line = '"mine": MethodEntry("tube.mine:Mine", _TUBE_DEFAULTS),'
    settings = {"learning.method": "mine", "cost.kind": "quadratic", "learning.horizon": 1}
    summary = summary_with(tmp_path, "tube/mine.py", METHOD, "METHODS = {", line, settings)
    first, second = reaches(run(tube(horizon=1)))
    assert summary.reach.tolist() == pytest.approx([first, first])
    assert second > 1.1 * first
