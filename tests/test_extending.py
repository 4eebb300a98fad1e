"""A new method or solver is one module and one line of the registry, in a copy of the package."""

import shutil
import subprocess
import sys

import pandas as pd
import pytest

from tests.support import ROOT

SOLVER = """
from lmpc_dist.minmax.solvers.reference import ReferenceSolver


class Mine(ReferenceSolver):
    @classmethod
    def step_seconds(cls, model):
        return 0.0
"""
METHOD = """
from dataclasses import replace

from lmpc_dist.tube.method import TubeLearning


class Mine(TubeLearning):
    def setup(self, *arguments):
        return replace(super().setup(*arguments), solver="mine")
"""
EXTENSIONS = {
    "solver": ("minmax", SOLVER, "SOLVERS = {", '"mine": "minmax.mine:Mine",', ["paper", "-N1"]),
    "method": (
        "tube",
        METHOD,
        "METHODS = {",
        '"mine": MethodEntry("tube.mine:Mine", _TUBE_DEFAULTS),',
        ["tanks", "--method", "mine"],
    ),
}


@pytest.mark.parametrize("kind", EXTENSIONS)
def test_one_module_and_one_line(tmp_path, kind):
    folder, source, table, line, problem = EXTENSIONS[kind]
    package = shutil.copytree(ROOT / "lmpc_dist", tmp_path / "lmpc_dist")
    (package / folder / "mine.py").write_text(source)
    registry = package / "registry.py"
    registry.write_text(registry.read_text().replace(table, f"{table}\n{line}"))
    small = ["-R3", "-M3", "--iterations=1", "--workers=0", "--out=run"]
    for arguments in (["run", *problem, *small], ["validate", "run", "-M3", "--workers=0"]):
        line = [sys.executable, "-m", "lmpc_dist", *arguments]
        result = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True)
        assert result.returncode == 0, result.stderr
    assert set(pd.read_csv(tmp_path / "run" / "summary.csv").solver) == {"mine"}
