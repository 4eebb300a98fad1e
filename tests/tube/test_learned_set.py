"""Tube learning with a W that comes from a simulator's residuals."""

import shutil
from itertools import product

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import lmpc_dist as lmpc
from lmpc_dist import report
from tests.support import (
    assert_identical,
    cart_pole,
    clearances,
    columns,
    exhaustive,
    linear_simulator,
    paper,
    report_text,
    tube,
)


def learning(problem, simulator=None):
    simulator = simulator or linear_simulator(problem)
    return problem.replace({"task.simulator": simulator, "disturbance.learn": True})


def residuals(run, last):
    steps = (run.trajectories(j).to_pandas().dropna(subset="u1") for j in run.iterations[:last])
    return columns(pd.concat(steps), "w")


def dragging(strength):
    """The paper's plant, with a push along its speed that the model knows nothing of."""
    model = linear_simulator(paper())
    return lambda x, u, w: model(x, u, w) + strength * x[:, 1:] ** 3 * [0, 1]


@pytest.fixture(scope="module")
def learned(tmp_path_factory):
    problem = cart_pole(iterations=4, rollouts=200, validation=200, keep="all")
    return lmpc.run(problem, tmp_path_factory.mktemp("learned"), workers=0)


@pytest.mark.xdist_group("learned W")
def test_the_guess_breaks_limits_and_the_learned_W_reaches_the_end_of_the_track(cli, learned):
    first, last = learned.summary.iloc[0], learned.summary.iloc[-1]
    assert first.violation_probability > 0.2
    assert last.start_x1 < -0.95 * 2
    assert lmpc.validate(learned, 2000, workers=0)["validation_violations"] == 0
    assert last.residuals_outside < 1e-3 < first.residuals_outside
    assert not learned.summary.certified.any()
    assert "ertified:" not in cli("status", learned.path).out + report_text(learned)


@pytest.mark.xdist_group("learned W")
def test_the_report_shows_W_growing_from_the_guess(learned):
    ax = Figure().add_subplot()
    report.plot_disturbance_set(ax, learned)
    guess = 0.2 * linear_simulator(learned.problem)(np.zeros((1, 4)), np.zeros((1, 1)), np.eye(1))
    box = learned.disturbance_set(4).to_pandas()
    corners = np.array([*product(*zip(box.lower, box.upper, strict=True))])
    last = np.ptp(np.linalg.solve(columns(box, "a"), corners.T), axis=1)
    shares = np.array([line.get_ydata() for line in ax.lines])
    assert (np.diff(shares[:, :2]) > 0).all()
    assert shares[:, -1] == pytest.approx(100)
    assert shares[:, 0] == pytest.approx(100 * guess[0] / last)


@pytest.mark.xdist_group("learned W")
def test_W_holds_every_residual_so_far_and_is_about_the_box_along_their_principal_axes(learned):
    for j in learned.iterations:
        box, seen = learned.disturbance_set(j), residuals(learned, j)
        widths = np.subtract(box["upper"], box["lower"])
        assert (clearances(box, seen) > -1e-12).all()
        assert (clearances(box, seen) < 0.1 * widths).all()
        rows = columns(box.to_pandas(), "a")
        units = 1 / np.linalg.norm(rows, axis=0)
        axes = np.linalg.svd((seen - seen.mean(axis=0)) / units, full_matrices=False)[2]
        reference = np.abs(axes.T) @ np.ptp(seen / units @ axes.T, axis=0)
        assert (np.abs(rows * units).T @ widths < 1.15 * reference).all()


@pytest.mark.xdist_group("learned W")
def test_lqr_breaks_limits_and_learning_matches_a_long_horizon(cli, learned, tmp_path):
    stored = lmpc.open_run(shutil.copytree(learned.path, tmp_path / "run"))
    result = cli("compare", stored.path, "-R", 6, "--workers", 0)
    table = stored.comparisons.set_index("controller")
    assert table.index.tolist() == [
        "learned",
        "first iteration",
        "saturated LQR",
        "long-horizon tube",
    ]
    assert table.violations.drop("first iteration").tolist() == [0, 6, 0]
    assert table.violations["first iteration"] > 0  # under the guessed W
    assert -0.01 < table.extra_cost_low["long-horizon tube"] <= 0.01
    assert table.variables["long-horizon tube"] > 2 * table.variables["learned"]
    assert (table.step_seconds > 0).all()
    for text in (result.out, report_text(stored)):
        assert "Saturated LQR broke a limit in 6 of 6 roll-outs" in text
        assert "gained nothing" not in text


def test_a_square_stays_a_square_though_its_principal_axes_are_arbitrary(run):
    result = run(learning(tube(iterations=4, rollouts=300)))
    box = result.disturbance_set().to_pandas()
    assert columns(box, "a")[[0, 1], [1, 0]].tolist() == [0, 0]
    half_widths = box.upper.to_numpy() / np.diag(columns(box, "a"))
    assert half_widths == pytest.approx([0.1, 0.1], rel=0.01)


@pytest.mark.parametrize("name", [exhaustive("room"), "tanks"])
def test_a_flat_W_is_found_again_around_a_target_and_with_rates(run, name):
    known = tube(name, rollouts=40, validation=40, keep="all")
    result = run(learning(known))
    assert (clearances(result.disturbance_set(), residuals(result, 9)) > -1e-12).all()
    assert result.summary.residuals_outside.iloc[-1] < 0.01
    assert result.summary.cost_bound.iloc[-1] == pytest.approx(
        run(known).summary.cost_bound.iloc[-1], rel=0.05
    )


def test_the_share_outside_falls_as_R_grows(tmp_path):
    problem = learning(tube(validation=3000, settle_steps=5), dragging(0.01))
    table = lmpc.sweep(problem, tmp_path, rollouts=[3, 30, 300], seeds=3, workers=0)
    shares = table[table.iteration == 2].groupby("rollouts").residuals_outside.mean()
    assert (shares.to_numpy()[1:] < 0.4 * shares.to_numpy()[:-1]).all()
    assert shares[300] > 0


def test_an_extended_run_equals_an_unbroken_one(tmp_path, run):
    problem = learning(tube(iterations=3, settle_steps=5), dragging(0.01))
    lmpc.run(problem.replace({"learning.iterations": 2}), tmp_path, workers=0)
    extended = lmpc.run(problem, tmp_path, workers=0)
    assert_identical(tmp_path, run(problem).path)
    assert extended.disturbance_set(3) != extended.disturbance_set(2)


def test_a_fixed_start_that_a_larger_W_puts_out_of_reach_is_seeded_again(run):
    model = linear_simulator(paper())
    guess = {"task.start": [-9.5, 0], "disturbance.set": 0.01, "task.direction": None}
    problem = tube(settings=guess, horizon=1, iterations=3)
    result = run(learning(problem, lambda x, u, w: model(x, u, 20 * w)))
    assert np.isfinite(result.summary.cost_bound).all()
    assert result.summary.violations[result.summary.iteration > 1].sum() == 0


def test_a_W_that_leaves_no_room_stops_the_run_and_keeps_its_iterations(cli, tmp_path):
    model = linear_simulator(paper())

    def wrong_far_out(x, u, w):
        return model(x, u, w) + np.where(x[:, :1] < -7, [0, 1], 0)

    problem = learning(tube(iterations=6, horizon=1, settle_steps=5), wrong_far_out)
    for _ in range(2):
        with pytest.raises(lmpc.InfeasibleError, match=r"leaves no room.*constraints\.") as stop:
            lmpc.run(problem, tmp_path / "run", workers=0)
    kept = lmpc.open_run(tmp_path / "run")
    assert (kept.summary.room_used[:-1] < 1).all()
    assert 1 < len(kept.iterations) < 6
    assert f"{kept.summary.room_used.iloc[-1]:.3g} times" in str(stop.value)
    assert kept.controller()([-1, 0]) > 0
    assert "Stopped, as the learned W leaves no room" in cli("status", kept.path).out
    assert "leaves no room" in report.write_report(kept).read_text()


def test_only_tube_learning_learns_W(run):
    problem = learning(paper({"cost.kind": None}))
    with pytest.raises(lmpc.InputError, match=r'disturbance\.learn.*method = "tube"'):
        run(problem)
    assert run(problem.replace({"learning.method": None})).problem.learning.method == "tube"
    assert paper({"disturbance.learn": False}) == paper()
