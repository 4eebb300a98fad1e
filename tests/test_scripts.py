import shutil
import subprocess
import sys
import zipfile

import numpy as np
import pytest

from lmpc_dist.minmax.sampled import SampledLearning
from lmpc_dist.minmax.spec import ControllerSpec
from scripts.benchmark.baselines import full_tree_in_highs, saturated_rollouts
from tests.support import ROOT, learned, paper


def test_the_benchmarks_tree_solves_the_same_problem():
    method = SampledLearning.of(paper())
    Q = learned(method)
    states = np.array([[-0.3, 0.02], [-0.1, 0.05], [-0.25, 0]])
    value = full_tree_in_highs(method.model, Q, 2)
    expected = ControllerSpec("explicit", 2, 2).build(method.model, Q).values(states)
    assert [value(state) for state in states] == pytest.approx(expected, abs=1e-7)


def test_the_benchmarks_floor_draws_the_same_disturbances():
    method, start = SampledLearning.of(paper()), np.array([-0.5, 0])
    model, world = method.model, method.world(method.problem, method.initial())
    states, limit = np.tile(start, (20, 1)), model.U.bounds[1][0]
    for step in range(5):
        inputs = (states @ model.K.T).clip(-limit, limit)
        states, _ = world.step(states, inputs, 3, np.arange(20), step)
    arguments = model.A, model.B, model.K, limit, start, model.W.bounds[1], np.uint64(3), 20, 5
    assert saturated_rollouts(*arguments) == pytest.approx(states.sum())


def test_the_wheel_holds_every_file_of_the_package(tmp_path):
    shutil.copytree(
        ROOT / "lmpc_dist", tmp_path / "lmpc_dist", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    files = {str(path.relative_to(tmp_path)) for path in tmp_path.glob("lmpc_dist/**/*.*")}
    subprocess.run(
        [sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "."],
        cwd=tmp_path,
        check=True,
    )
    [wheel] = tmp_path.glob("*.whl")
    assert {"lmpc_dist/py.typed", "lmpc_dist/examples/paper.toml"} <= files
    assert files <= set(zipfile.ZipFile(wheel).namelist())
