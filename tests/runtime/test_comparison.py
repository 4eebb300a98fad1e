"""The learned controller beside its rivals."""

import pickle
import shutil

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are
from scipy.stats import ttest_rel

import lmpc_dist as lmpc
from lmpc_dist.api.loop import ControlLoop
from lmpc_dist.learning.linear_rivals import SaturatedGain, SaturatedLqg, SaturatedLqr
from lmpc_dist.tube.model import quadratic_model
from tests.sensed import lag, lag_gain
from tests.support import heater, linear_simulator, paper, tube

NAMES = ["learned", "first iteration", "saturated LQR", "long-horizon tube"]


def test_the_figures_are_those_of_a_loop_by_hand(run):
    """The simulator notes each roll-out's disturbances, to which the loop is then exposed."""
    stored = run(tube(settings={"task.start": [-9, 0], "cost.input_weight": 0.1}))
    model, calls = linear_simulator(stored.problem), []

    def noting(x, u, w):
        calls.append(w)
        return model(x, u, w)

    table = lmpc.compare(stored, 25, simulator=noting, workers=0).set_index("controller")
    steps = table.steps.iloc[0]
    draws = np.reshape([w for w in calls if len(w) == 25], (len(table), steps, 25, 2))
    assert (draws == draws[0]).all()
    A, B = np.array(stored.problem.system.A), np.array(stored.problem.system.B)
    P = solve_discrete_are(A, B, np.eye(2), 0.1)
    K = -np.linalg.solve(0.1 + B.T @ P @ B, B.T @ P @ A)

    def costs(control):
        x, total = np.tile([-9.0, 0], (25, 1)), 0
        for w in draws[0]:
            u = control(x)
            total, x = total + (x**2).sum(axis=1) + 0.1 * u[:, 0] ** 2, model(x, u, w)
        return total + ((x @ P) * x).sum(axis=1)

    learned, lqr = costs(stored.controller()), costs(lambda x: np.clip(x @ K.T, -1, 1))
    row = table.loc["saturated LQR"]
    assert [table.cost_mean["learned"], row.cost_mean] == pytest.approx(
        [learned.mean(), lqr.mean()]
    )
    interval = np.array(ttest_rel(lqr, learned).confidence_interval()) / learned.mean()
    assert [row.extra_cost_low, row.extra_cost_high] == pytest.approx(interval)
    assert not row.extra_cost_low <= 0 <= row.extra_cost_high


def test_it_says_when_learning_gained_nothing(run, caplog):
    lmpc.compare(run(tube(settings={"task.start": [-0.5, 0]})), 20, workers=0)
    assert "gained nothing over saturated LQR" in caplog.text


@pytest.mark.parametrize(
    "make",
    [
        lambda: paper(iterations=3),
        lambda: paper(method="certified"),
        lambda: heater({"task.start": [12, 11]}),
        lambda: lmpc.load_problem("nominal", {"learning": {"iterations": 1, "horizon": 2}}),
        lambda: tube("room", rollouts=10, validation=0),
    ],
    ids=["sampled", "certified", "a target", "no disturbance", "rates and a region"],
)
def test_every_kind_of_run_can_be_compared(run, make):
    stored = run(make())
    table = lmpc.compare(stored, 10, workers=0).set_index("controller")
    is_first = stored.iterations[-1] == 1
    assert table.index.tolist() == [it for it in NAMES if not (is_first and it == NAMES[1])]
    assert table.rollouts.nunique() == 1
    assert table.violations[["learned", "long-horizon tube"]].tolist() == [0, 0]
    assert table.extra_cost["learned"] == 0
    assert abs(table.extra_cost["long-horizon tube"]) < 0.5


SET_POINTS = {"reference.range": 2}
LATE = {"system.input_delay": 2, "measurement": {"noise": 0.01, "delay": 1}}


def linear_rivals(settings):
    problem = lag(settings)
    gain = SaturatedGain.lqr(quadratic_model(problem))
    return SaturatedLqr(gain), pickle.loads(pickle.dumps(SaturatedLqg.of(gain, problem)))


def driven(rival, settings, loads, set_point=None, gain=1):
    """The lag's x at each step, in a loop by hand."""
    loop, is_late = ControlLoop(rival), "measurement" in settings
    x, u = [0.0, 0.0], [0.0, 0.0]
    loop.reset([0.0])
    for load in loads:
        u.append(loop.step([x[-1 - is_late]], set_point)[0])
        x.append(0.9 * x[-1] + gain * u[-1 - 2 * is_late] + load)
    assert np.abs(u).max() <= 0.5
    return np.array(x[2:])


def test_lqr_keeps_the_offset_of_its_gain():
    x = driven(linear_rivals(SET_POINTS)[0], SET_POINTS, [0.02] * 60, [1.0])
    assert x[-1] - 1 == pytest.approx(0.02 / (0.1 - lag_gain()))


@pytest.mark.parametrize(
    "settings",
    [SET_POINTS, SET_POINTS | LATE, SET_POINTS | LATE | {"reference.offset_free": False}, LATE],
    ids=["exact", "late", "the learned one keeps its offset", "no set-points"],
)
def test_lqg_leaves_no_offset_under_a_load_and_a_wrong_gain(settings):
    (lqr, lqg), wanted = linear_rivals(settings), float("reference.range" in settings)
    ends = [driven(it, settings, [0.02] * 150, [wanted], 1.15)[-1] for it in (lqr, lqg)]
    assert abs(ends[0] - wanted) > 0.02
    assert ends[1] == pytest.approx(wanted, abs=1e-5)


@pytest.mark.parametrize("settings", [SET_POINTS, SET_POINTS | LATE], ids=["exact", "late"])
def test_the_integrators_neither_spoil_a_move_nor_wind_up(settings):
    lqr, lqg = linear_rivals(settings)
    moves = [driven(rival, settings, [0] * 40, [4.0]) for rival in (lqr, lqg)]
    assert np.diff(moves[0]).max() > 0.4  # the input is at its limit
    assert moves[1] == pytest.approx(moves[0], abs=1e-9)
    # However long a load was too much for the input, the way back is the same.
    ways = [driven(lqg, settings, [0.6] * steps + [0] * 60)[-60:] for steps in (120, 240)]
    assert ways[0][0] > 0.3
    assert ways[1] == pytest.approx(ways[0], abs=1e-3)
    assert abs(ways[1][-1]) < 1e-3


def test_without_set_points_lqg_integrates_only_what_the_input_can_hold():
    problem = lag(
        {
            "system": {"A": [[1, 1], [0, 0.9]], "B": [0, 1]},
            "constraints.state": 10,
            "disturbance.set": 0.02,
            "cost.state_weight": 1,
            "task.start": [1, 0],
            "measurement": {"signals": ["x2", "x1"], "noise": 0.01},
        }
    )
    lqg = SaturatedLqg.of(SaturatedGain.lqr(quadratic_model(problem)), problem)
    assert lqg.on_readings.tolist() == [[0, 1]]  # the position, since a speed rests only at 0


def test_a_transfer_model_is_compared_with_lqg(oven_run, tmp_path, cli):
    out = cli("compare", shutil.copytree(oven_run.path, tmp_path / "oven"), "-R", 4, "--workers", 0)
    table = lmpc.open_run(tmp_path / "oven").comparisons.set_index("controller")
    assert table.index.tolist() == ["learned", "saturated LQR", "saturated LQG", NAMES[-1]]
    assert "Saturated LQG with integral action broke no limit" in out.out
    # No output comes near a limit, so a fair rival does about as well.
    assert abs(table.extra_cost["saturated LQG"]) < 0.02
