"""Tube learning is the default, but for a problem or a stored run that is the paper's."""

import shutil

import pytest

import lmpc_dist as lmpc
from lmpc_dist.problem.file import examples, parse_toml
from tests.support import ROOT, SMALL, contents

SECTIONS = {
    "system": {"A": [[1, 0.1], [0, 1]], "B": [0.005, 0.1], "E": [0.005, 0.1]},
    "constraints": {"state": [20, 2], "input": 1},
    "disturbance": {"set": 0.05},
    "task": {"direction": [-1, 0]},
}


def unnamed(settings):
    return lmpc.Problem(**SECTIONS).replace(settings)


@pytest.mark.parametrize(
    ("settings", "method"),
    [
        ({}, "tube"),
        ({"cost.kind": "quadratic", "learning.solver": "auto", "learning.horizon": 3}, "tube"),
        ({"cost.kind": "Quadratic", "learning.solver": "AUTO", "learning.pruning": "0"}, "tube"),
        ({"cost.kind": "l1"}, "sampled"),
        ({"learning.solver": "lp"}, "sampled"),
        ({"learning.robust_horizon": 1}, "sampled"),
        ({"learning.max_vertices": 50}, "sampled"),
        ({"learning.pruning": 0.01}, "sampled"),
        ({"goal.set": [1, 1]}, "sampled"),
        ({"cost.kind": "l1", "learning.method": "certified"}, "certified"),
    ],
)
def test_the_keys_alone_choose_the_method(settings, method):
    problem = unnamed(settings)
    assert problem.learning.method == method
    assert problem.cost.kind == ("quadratic" if method == "tube" else "l1")
    assert problem.replace(dict.fromkeys(settings)).learning.method == "tube"


def test_every_bundled_problem_names_its_method():
    methods = {
        name: parse_toml(text, name)["learning"]["method"] for name, text in examples().items()
    }
    assert methods["paper"] == "sampled"


def test_the_default_explores_a_finely_sampled_plant_to_its_limit(run):
    result = run(unnamed({"learning.rollouts": 5, "learning.validation": 5}))
    assert result.summary.reach.iloc[-1] == pytest.approx(20, rel=0.01)
    assert result.claim().certified


@pytest.mark.parametrize("version", ["format-1", "format-3"])
def test_a_stored_run_keeps_its_method(tmp_path, version):
    path = shutil.copytree(ROOT / "tests/fixtures" / version / "run", tmp_path / "run")
    sections, last = lmpc.open_run(path).problem.to_dict(), lmpc.open_run(path).iterations[-1]
    del sections["learning"]["method"], sections["cost"]["kind"]
    sections["learning"]["iterations"] = last + 1
    problem, before = lmpc.Problem(**sections), contents(path / "iterations")
    assert problem.learning.method == "tube"
    longer = lmpc.run(problem, path, workers=0)
    assert (longer.problem.learning.method, longer.iterations[-1]) == ("sampled", last + 1)
    assert contents(path / "iterations").items() > before.items()


def test_the_cells_of_a_sweep_share_one_method(tmp_path):
    problem = lmpc.load_problem("paper", {**SMALL, "learning.method": None, "cost.kind": None})
    problem = problem.replace({"learning.iterations": 1})
    table = lmpc.sweep(problem, tmp_path, vary={"learning.pruning": [0, 0.01]}, workers=0)
    assert table.solver.tolist() == ["explicit", "explicit"]
