"""Sampled margins in the table, the plot and `lmpc check`."""

import re

import numpy as np
import pytest
from matplotlib.figure import Figure

import lmpc_dist as lmpc
from lmpc_dist.cli.forecast import error_seconds
from lmpc_dist.learning.preparation import prepare
from lmpc_dist.report import plot_margins
from tests.claim.noisy import LIMIT, A, B, tank
from tests.report.pages import drawn, pictures

W = 0.05
FILE = f"""
system = {{ A = [[{A}]], B = [{B}] }}
constraints = {{ state = {LIMIT}, input = 2 }}
disturbance = {{ distribution = "normal", std = 0.03 }}
cost = {{}}
reference = {{ signals = ["x1"], range = 2 }}
task = {{ duration = 20 }}
"""


@pytest.fixture(scope="module")
def uniform(tmp_path_factory):
    problem = tank(disturbance={"set": W}, rollouts=50, validation=20)
    return lmpc.run(problem, tmp_path_factory.mktemp("uniform"), workers=0)


def worst_case(run, steps):
    """The state's margin at each step, as a share of its limit."""
    pole = A + B * run.gain.item()
    return W * (1 - pole**steps) / (1 - pole) / LIMIT


def test_the_table_has_the_sampled_share_beside_the_worst_case(uniform):
    table = uniform.margins().set_index("limit")
    assert table.worst_case["level <= 1"] == pytest.approx(worst_case(uniform, np.inf))
    assert (table.total < table.worst_case).all()
    assert table.total.max() == pytest.approx(uniform.summary.room_used.item())
    assert table[["disturbance", "noise", "delay"]].isna().all(axis=None)
    # A set-point beyond the limit rests a margin away from it, and the rows' pull-in.
    rest = uniform.scenario()["rest1"][0].as_py()
    assert rest == pytest.approx(LIMIT * (1 - table.total["level <= 1"] - 0.005))


def test_the_page_plots_both_along_a_plan(uniform):
    page = drawn(uniform.path, lay_out=True)
    assert "margins" in pictures(page)
    plot_margins(ax := Figure().add_subplot(), uniform)
    (steps, sampled), (_, worst) = (line.get_data() for line in ax.lines[:2])
    assert worst == pytest.approx(100 * worst_case(uniform, steps))
    assert (sampled <= worst + 1e-9).all()
    assert sampled[-1] == pytest.approx(100 * uniform.margins().total.max(), rel=0.02)


def test_a_correlated_normal_w_has_no_worst_case_and_no_gain_on_x_alone(run):
    found = run(tank({"disturbance.correlation_time": 3}, rollouts=50, validation=0))
    assert found.margins().worst_case.isna().all()
    assert "correlated over 3 step(s). The state is measured exactly" in found.claim().plant
    with pytest.raises(lmpc.InputError, match="the estimate of w"):
        _ = found.gain


@pytest.fixture
def check(cli, tmp_path):
    (tmp_path / "tank.toml").write_text(FILE)
    return lambda *arguments: cli("check", "tank.toml", "--wait", *arguments)


def test_check_gives_the_risk_that_R_buys_and_no_worst_case_of_a_normal_w(check):
    out = check("-R", 300).out
    assert f"at most {100 * (1 - 0.05 ** (1 / 300)):.3g}% that a roll-out passes a margin" in out
    assert "R = 300 " in out
    assert "lasts 20 steps" in out
    assert not re.search("worst case|Provisional|invariant", out)


def test_check_says_what_is_provisional_and_times_it(check):
    settings = "learning.risk=1e-5", "task.duration=100", "constraints.share_of_time={x1=0.2}"
    out = check(*(f"--set={it}" for it in settings)).out
    assert re.search(r"from a trial of [\d,]+ roll-outs. Those of all 1,600,000 may", out)
    assert "The margins of 'x1' are a guess" in out
    assert "for the search, 1,600,000 roll-outs of the errors, tuning and" in out


def test_check_shows_the_sampled_margins_that_leave_no_room(check):
    result = check("--set", "disturbance.std=0.5")
    [needed] = re.findall(r"need (\d+)% of the room", result.err)
    shown = re.findall(r"-1 <= x1 <= 1 +([\d.]+)%", result.out)[-1]  # of the last weights tried
    assert float(shown) == pytest.approx(float(needed), abs=0.6)


def test_the_time_of_the_errors_is_scaled_up_to_R_and_shared_by_the_cores():
    preparation, ticks = prepare(tank(rollouts=2000)), iter(range(100))
    alone, shared = (error_seconds(preparation, 10**6, it, lambda: next(ticks)) for it in (0, 2))
    assert alone == pytest.approx(10**6 / 512, rel=0.01)  # a tick for each batch of that size
    assert shared == pytest.approx(alone / 2, rel=0.01)
