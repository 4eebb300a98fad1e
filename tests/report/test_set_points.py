"""What a user sees of set-points and of the search for a basis, on a plant solved by hand.

x+ = 0.9 x + u + w with |u| <= 0.5 can rest at no more than |x| = 5, less what w takes.
"""

import re
import shutil
import tomllib

import numpy as np
import pytest
from matplotlib.figure import Figure

import lmpc_dist as lmpc
from lmpc_dist import report
from lmpc_dist.api.results import stored
from lmpc_dist.api.warnings import run_warnings
from lmpc_dist.claim.risks import risk
from lmpc_dist.storage.summary import Row
from tests.report.pages import drawn, pictures, section
from tests.support import report_text, tube

FEW = {"rollouts": 4, "validation": 4}
LAG_FILE = """
system = { A = 0.9, B = 1, continuous = false, sampling_time = 0.5, state_names = ["level"] }
constraints = { state = 10, input = 0.5 }
disturbance = { set = 0.001 }
reference = { range = 2, schedule = [[1, 2], [10, -8]] }
learning = { rollouts = 4, validation = 4 }
"""
LAG = tomllib.loads(LAG_FILE)
NOT_HERE = r"(?i)goal set|ended early|N = |(?<!long-)horizon|plan comes to|(the|first) start|tails"


@pytest.fixture(scope="module")
def lag(tmp_path_factory):
    return lmpc.run(lmpc.Problem(**LAG), tmp_path_factory.mktemp("lag"), workers=0)


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    """Two such lags about an operating point, whose named outputs are the states exchanged."""
    system = {"A": 0.9 * np.eye(2), "B": np.eye(2), "C": [[0, 1], [1, 0]]}
    system |= {"output_names": ["b", "a"], "operating_point": {"state": [3, 4], "input": 0}}
    problem = lmpc.Problem(**LAG | {"system": system, "reference": {"range": 7}})
    return lmpc.run(problem, tmp_path_factory.mktemp("pair"), workers=0)


def lines(ax):
    return {line.get_label(): np.asarray(line.get_ydata()) for line in ax.lines}


def test_the_scenario_follows_the_schedule_to_the_nearest_safe_rest(lag):
    table = lag.scenario().to_pandas()
    x, u, w, r = (table[name].to_numpy() for name in ("x1", "u1", "w1", "r1"))
    assert x[1:] == pytest.approx((0.9 * x + u + w)[:-1])
    assert w[:-1].std() > 1e-4
    assert r[:-1].tolist() == [0] * 2 + [2] * 18 + [-8] * (len(r) - 21)
    assert table.time[20] == 10
    assert [table.rest1[19], x[20]] == pytest.approx([2, 2], abs=0.005)
    assert -5 < table.rest1[20] < -4.9
    # That is far beyond the range, and takes many times as long as any move within it.
    assert x[-1] == pytest.approx(table.rest1[20], abs=0.02)


def test_a_scenario_takes_another_schedule_and_plant(lag, pair):
    table = pair.scenario(schedule=[[0, 5, 1]], rollouts=2).to_pandas()
    assert table.groupby("rollout")[["x1", "x2"]].last().to_numpy() == pytest.approx(
        np.array([[1, 5], [1, 5]]), abs=0.01
    )
    pushed = lag.scenario(simulator=lambda x, u, w: 0.9 * x + u + 0.0005).to_pandas()
    assert pushed.w1.dropna().to_numpy() == pytest.approx(0.0005)
    # With none, each goes half way to the end of its range that is further from the target (4, 3).
    assert pair.scenario().to_pandas()[["r1", "r2"]].iloc[0].tolist() == [-3.5, -3.5]


def test_the_report_does_without_the_runs_own_functions(run):
    functions = {
        "task.simulator": lambda x, u, w: 0.9 * x + u + w,
        "disturbance.sampler": lambda _, size: np.zeros((size, 1)),
    }
    page = drawn(run(lmpc.Problem(**LAG).replace(functions)).path)
    assert "linear model, under uniform draws in place of" in section(page, "The scenario").text
    assert "signal-x1" in pictures(page)  # of the stored roll-outs, which did run on the simulator


def test_the_schedule_is_plotted_with_its_set_points_rests_and_limits(lag):
    report.plot_scenario(ax := Figure().add_subplot(), lag, "x1")
    found = lines(ax)
    assert set(found["set-point"]) == {0, 2, -8}
    assert np.isnan(found["nearest safe rest"][:20]).all()
    assert found["nearest safe rest"][20:] == pytest.approx(-4.95, abs=0.05)
    assert found["limit"][0] == -10
    report.plot_scenario(ax := Figure().add_subplot(), lag, "x1", lag.scenario(schedule=[0, 500]))
    assert "off the plot: set-point 500" in lines(ax)
    assert list(pictures(drawn(lag.path))) == ["scenario-x1", "scenario-u1"]


def test_with_no_schedule_drawn_set_points_are_plotted_on_their_own_signals(pair):
    report.plot_signal(ax := Figure().add_subplot(), pair, "y1")
    first = pair.trajectories().to_pandas().query("rollout == 0")
    assert ax.lines[0].get_ydata() == pytest.approx(first.x2.to_numpy())
    np.testing.assert_array_equal(lines(ax)["set-point"], first.r1)
    assert lines(ax)["limit"][0] == -10  # which is the state's
    assert list(pictures(drawn(pair.path))) == [f"scenario-{it}" for it in ("y1", "y2", "u1", "u2")]


def test_nothing_speaks_of_a_start_a_goal_set_or_a_horizon(lag, cli, tmp_path):
    run = lmpc.open_run(shutil.copytree(lag.path, tmp_path / "lag"))
    lmpc.validate(run, 4, duration=3, workers=0)
    lmpc.compare(run, 4, workers=0)
    (tmp_path / "lag.toml").write_text(LAG_FILE)
    checked, status = cli("check", "lag.toml", "--wait", "--workers", 0), cli("status", run.path)
    for text in (checked.out, status.out, report_text(run)):
        assert not re.search(NOT_HERE, text)
    assert "kept" in checked.out
    assert "-8 at 10 s is out of reach, and its nearest safe rest is -4.9" in checked.out
    assert "Finished: 1 of 1" in status.out
    claim, steps = run.claim(), run.summary.validation_steps.item() // 4
    assert f"over {steps} steps ({steps / 2:g} s)." in claim.risks[0]
    assert "with set-points drawn at" in claim.risks[0]
    assert "over 6 steps (3 s)." in claim.risks[1]
    assert claim.set_points.startswith("Any set-point of 'level', changed at any time")
    assert "FOLLOWING" in claim.plan
    rivals = ["saturated LQR", "saturated LQG", "long-horizon tube"]
    assert run.comparisons.controller.tolist() == ["learned", *rivals]
    assert run.comparisons.variables.iloc[-1] == run.bases().variables.max()


def test_steps_that_followed_the_stored_plan_are_shown(lag):
    [row] = stored(lag).directory.rows()
    for share in (0, 0.25):
        row = Row(row | {"following": share})
        for told in (
            run_warnings([row], lag.problem),
            [risk(row, lag.problem)],
        ):
            assert any("25%" in it and "stored plan" in it for it in told) == bool(share)


def test_a_loop_keeps_each_last_set_point_until_it_is_reset(pair):
    loop, x = pair.loop(), np.tile([3.0, 4], (2, 1))

    def settled(x, reference):
        for step in range(40):
            x = [3, 4] + 0.9 * (x - [3, 4]) + loop.step(x, None if step else reference)
        return x

    loop.reset(x)
    x = settled(settled(x, [5, 1]), [[np.nan, 2], [6, np.nan]])
    assert x == pytest.approx(np.array([[2, 5], [1, 6]]), abs=1e-3)
    loop.reset(x)
    assert settled(x, None) == pytest.approx(np.array([[3, 4], [3, 4]]), abs=1e-3)
    for wrong in (1, [1, 2, 3], np.ones((3, 2)), "up"):
        with pytest.raises(lmpc.InputError, match=r"^reference: .* each of 'b', 'a'"):
            loop.step(x, wrong)


def test_one_signal_takes_a_number_or_one_for_each_plant(lag):
    loop, x = lag.loop(), np.zeros((3, 1))
    loop.reset(x)
    assert np.sign(loop.step(x, [1, np.nan, -1]).round(9)).ravel().tolist() == [1, 0, -1]
    assert (loop.step(x, -1) < 0).all()


def test_a_cap_says_what_it_costs_and_the_cap_that_it_offers_mends_it(run, cli):
    task = {
        "task.start": [-9, -0.5],
        "constraints.input": 0.5,
        "disturbance.set": 0.01,
        "learning.horizon": None,
    }
    capped = run(tube(settings=task, max_variables=2, **FEW))
    bases, screen = capped.bases().set_index("variables"), cli("status", capped.path).out
    assert list(capped.bases()) == ["variables", "kind", "pole", "reach", "extra_cost", "kept"]
    assert bases.index[bases.kept].tolist() == capped.summary.variables.tolist() == [2]
    exact = run(tube(settings=task | {"learning.horizon": 30}, **FEW)).summary.cost_bound.iloc[-1]
    extra = capped.summary.cost_bound.item() / exact - 1
    assert bases.extra_cost[2] == pytest.approx(extra, abs=0.002)
    assert f"costs up to {100 * bases.extra_cost[2]:.3g}% more" in screen
    cap = int(screen.split("A cap of ")[1].split()[0])
    mended = run(tube(settings=task, max_variables=cap, horizon=3, **FEW))
    assert mended.summary.cost_bound.item() < 1.012 * exact
    screen = cli("status", mended.path).out
    assert "A cap of" not in screen
    assert "learning.horizon has no effect" in screen


@pytest.mark.exhaustive
def test_a_sweep_shows_no_horizon_or_reach_that_it_lacks(cli, tmp_path):
    vary = {"learning.max_variables": [2, 9]}
    table = lmpc.sweep(lmpc.Problem(**LAG), tmp_path / "s", vary=vary, workers=0)
    assert table.iteration.tolist() == [1, 1]
    headings = cli("status", "s").out.splitlines()[3].split()
    assert headings[:6] == ["R", "learning.max_variables", "j", "seeds", "variables", "cost"]
