"""When `auto` builds an explicit controller for three states, and what happens if that fails."""

import pytest

import lmpc_dist as lmpc
from lmpc_dist.errors import SolverError
from lmpc_dist.minmax import spec
from lmpc_dist.minmax.sampled import SampledLearning
from lmpc_dist.minmax.solvers import recursion
from tests.support import assert_identical, columns, report_text

pytestmark = pytest.mark.xdist_group("auto")

LARGE = {"learning.rollouts": 10**4, "learning.validation": 10**4}
FEW = {"learning.rollouts": 10, "learning.validation": 10}
FOUR_INPUTS = {
    "system.B": [[0, 0, 0, 0], [0, 0, 1, 1], [5, 1, 0, 1]],
    "system.input_names": None,
    "system.input_units": None,
    "constraints.input": 6,
    "cost.input_weight": 1,
    "goal.input_weight": 1,
}


def servo(settings=None, **learning):
    learning = {f"learning.{key}": value for key, value in learning.items()}
    return lmpc.load_problem("servo", {**FEW, **(settings or {}), **learning})


@pytest.fixture
def slow_lp(monkeypatch):
    """So that a few roll-outs repay a build."""
    monkeypatch.setattr(spec, "_LEAF_SECONDS", 1)


@pytest.mark.parametrize(
    ("settings", "solver"),
    [
        (FEW, "lp"),
        (LARGE, "explicit"),
        ({"learning.risk": 1e-4}, "explicit"),
        (LARGE | {"learning.solver": "lp"}, "lp"),
        (LARGE | {"learning.robust_horizon": 0}, "lp"),
        (LARGE | {"cost.kind": "quadratic"}, "lp"),
        (LARGE | {"disturbance": {"set": 0}}, "lp"),
        (LARGE | FOUR_INPUTS, "lp"),
    ],
)
def test_the_choice(settings, solver):
    assert SampledLearning.of(servo(settings)).spec.solver == solver


def test_it_reaches_as_far_as_lp(run, slow_lp):
    chosen, lp = (run(servo(horizon=2, iterations=2, solver=name)) for name in ("auto", "lp"))
    assert set(chosen.summary.solver) == {"explicit"}
    assert chosen.summary.reach.tolist() == pytest.approx(lp.summary.reach.tolist(), rel=2e-3)
    assert 1 - 1e-6 < chosen.summary.cost_bound[0] / lp.summary.cost_bound[0] <= 1.02


def test_a_resumed_run_keeps_its_solver(tmp_path, monkeypatch):
    lmpc.run(servo(horizon=1, iterations=1), tmp_path / "lp", workers=0)
    with monkeypatch.context() as patch:
        patch.setattr(spec, "_LEAF_SECONDS", 1)
        lmpc.run(servo(horizon=1, iterations=1), tmp_path / "explicit", workers=0)
        longer = lmpc.run(servo(horizon=1, iterations=2), tmp_path / "lp", workers=0)
    assert longer.summary.solver.tolist() == ["lp", "lp"]
    longer = lmpc.run(servo(horizon=1, iterations=2), tmp_path / "explicit", workers=0)
    assert longer.summary.solver.tolist() == ["explicit", "explicit"]


def test_lp_takes_over_from_a_build_that_outgrows_its_budget(tmp_path, monkeypatch, slow_lp):
    with monkeypatch.context() as patch:
        patch.setattr(spec, "_HEADROOM", 0)
        patch.setattr(spec, "_MOST_BUDGET", 30_000)
        whole = lmpc.run(servo(horizon=2, iterations=2), tmp_path / "whole", workers=0)
        lmpc.run(servo(horizon=2, iterations=1), tmp_path / "resumed", workers=0)
    assert whole.summary.solver.tolist() == ["explicit", "lp"]
    assert "In iteration(s) 2 the explicit controller was too large" in report_text(whole)
    rows = whole.trajectories().to_pandas().dropna()
    assert whole.controller()(columns(rows, "x")) == pytest.approx(columns(rows, "u"), abs=1e-9)
    lmpc.run(servo(horizon=2, iterations=2), tmp_path / "resumed", workers=0)
    assert_identical(tmp_path / "whole", tmp_path / "resumed")


def fail(*_):
    raise SolverError("Qhull could not compute a hull (in this test).")


def test_a_run_whose_first_build_fails_is_that_of_lp(run, monkeypatch, slow_lp, caplog):
    monkeypatch.setattr(recursion.Recursion, "minimum", fail)
    chosen, lp = (run(servo(horizon=2, iterations=1, solver=name)) for name in ("auto", "lp"))
    assert "The slower lp solver takes over from explicit. Qhull could not" in caplog.text
    assert "lp solver (chosen automatically)" in report_text(chosen)
    assert_identical(chosen.path, lp.path)
    with pytest.raises(SolverError, match="in this test"):
        run(servo(horizon=2, solver="explicit"))
