"""Tube learning as a run like any other: sweeps and stored results."""

import numpy as np
import pyarrow.compute as pc
import pytest
import scipy.spatial

import lmpc_dist as lmpc
from lmpc_dist.geometry import qhull
from tests.support import assert_identical, tube


def test_twelve_states_run_without_qhull(monkeypatch, run):
    def refuse(*arguments, **options):
        raise AssertionError("Qhull was called")

    for module in (qhull, scipy.spatial):
        monkeypatch.setattr(module, "ConvexHull", refuse)
        monkeypatch.setattr(module, "HalfspaceIntersection", refuse)
    with pytest.raises(AssertionError, match="Qhull was called"):
        run("paper")
    result = run(tube("quadcopter", {"disturbance.distribution": "vertices"}))
    assert result.summary.certified.all()
    assert lmpc.validate(result, 20, workers=0)["epsilon"] == 0
    assert result.controller()(np.full(12, 0.1)).shape == (4,)


def test_a_replay_agrees_with_the_stored_rollout_to_rounding(run):
    result = run(tube("tanks", rollouts=42, validation=0))
    kept = result.trajectories(1).filter(pc.field("rollout") == 41).to_pandas()
    replayed = result.replay(1, 41).to_pandas()
    assert replayed.to_numpy() == pytest.approx(kept.to_numpy(), abs=1e-7, nan_ok=True)


def test_a_sweeps_cells_equal_single_runs(run, tmp_path):
    table = lmpc.sweep(tube("tanks"), tmp_path, rollouts=[5, 20], horizon=[4, 8], workers=0)
    assert table.error.isna().all()
    assert set(zip(table.rollouts, table.horizon, strict=True)) == {
        (R, N) for R in (5, 20) for N in (4, 8)
    }
    assert_identical(tmp_path / "R20-N4-seed0", run(tube("tanks", rollouts=20, horizon=4)).path)


def test_a_sweep_that_names_no_method_or_horizon_gets_both(tmp_path):
    problem = tube("tanks", {"learning.method": None, "cost.kind": None})
    table = lmpc.sweep(problem, tmp_path, rollouts=[5], workers=0)
    assert (set(table.solver), set(table.horizon)) == ({"daqp"}, {13})
    wider = lmpc.sweep(problem, tmp_path, rollouts=[5, 9], workers=0)
    assert wider.seconds[: len(table)].tolist() == table.seconds.tolist()


@pytest.mark.parametrize(
    "ask",
    [
        lambda run: run.goal_vertices,
        lambda run: run.hulls(),
        lambda run: run.hyperplanes(),
        lambda run: run.value_function().vertices,
        lambda run: run.value_function().values,
    ],
)
def test_what_a_tube_run_lacks_is_said(random_tube, ask):
    with pytest.raises(lmpc.InputError, match="A tube run has no"):
        ask(random_tube(2))


def test_the_papers_goal_set_has_halfspaces_too(paper_run):
    H, h = paper_run.goal_halfspaces
    assert (H @ paper_run.goal_vertices.T).max(axis=1) == pytest.approx(h)
    assert len(h) == len(paper_run.goal_vertices)


def test_a_sweep_over_a_rate_weight_begins_at_zero_and_tables_the_coverage(tmp_path, cli):
    problem = tube("room", horizon=17, rollouts=4, validation=20, iterations=1)
    table = lmpc.sweep(problem, tmp_path, vary={"cost.input_rate_weight": [0, 5]}, workers=0)
    assert table["cost.input_rate_weight"].tolist() == [0, 5]
    assert table.coverage.between(0.2, 0.95).all()
    assert "coverage %" in cli("status", tmp_path).out
