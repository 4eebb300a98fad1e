"""What takes up each limit's room, against sums by hand."""

import numpy as np
import pandas as pd
import pytest

import lmpc_dist as lmpc
from lmpc_dist.api.margins import margin_table
from lmpc_dist.api.results import stored
from lmpc_dist.report import tables
from lmpc_dist.report.run_page import run_page
from lmpc_dist.tube.model import bare_model
from tests.sensed import OVEN, OVEN_FILE, lag, lag_gain

CAUSES = ["disturbance", "noise", "delay"]


def margins(problem):
    return margin_table(problem, bare_model(problem)).set_index("limit")


@pytest.mark.parametrize("steps", [0, 1, 3])
def test_a_delay_is_charged_with_the_steps_in_which_nothing_answers_w(steps):
    table, K = margins(lag({"system.input_delay": steps})), lag_gain()
    answered = 0.02 / (1 - 0.9 - K)
    late = 0.02 * sum(0.9**step for step in range(steps)) + 0.9**steps * answered
    expected = np.array([answered, 0, late - answered, late]) / 10
    assert table.loc["x1 <= 10", [*CAUSES, "total"]].tolist() == pytest.approx(expected, abs=1e-8)
    # By then w has partly died away, so the input needs less. That is no credit to the delay.
    needed = -K * 0.9**steps * answered / 0.5
    assert table.loc["u1 >= -0.5", CAUSES].tolist() == pytest.approx([needed, 0, 0], abs=1e-8)


def test_the_parts_are_the_summed_responses_to_w_and_to_noise_with_half_a_count():
    table = margins(lag({"measurement": {"noise": 0.03, "resolution": 0.02}}))
    P = np.roots([1, 0.19 * 0.04**2 - 0.02**2, -(0.02**2) * 0.04**2]).max()
    L, K = P / (P + 0.04**2), lag_gain()

    def summed(w, v):
        x, prior, total = w, 0, 0
        for step in range(300):
            estimate = prior + L * (x + v * (step == 0) - prior)
            total, x, prior = total + abs(x), 0.9 * x + K * estimate, (0.9 + K) * estimate
        return total / 10

    expected = [summed(0.02, 0), summed(0, 0.04), 0]
    assert table.loc["x1 >= -10", CAUSES].tolist() == pytest.approx(expected, rel=1e-5)


def test_a_dead_time_counts_as_the_same_delay_of_the_input(oven_run):
    system = {"system.transfer": [[{"gain": 2, "lags": [4]}]], "system.input_delay": 2}
    table = oven_run.margins().set_index("limit")
    pd.testing.assert_frame_equal(table, margins(lmpc.Problem(**OVEN).replace(system)), atol=1e-7)
    assert (table.loc["[b]heat$ <= 99", CAUSES] > 0).all()
    assert table.total["[b]heat$ <= 99"] == pytest.approx(2 * table.total["[b]heat$ >= 90"])
    assert table[CAUSES].sum(axis=1).tolist() == pytest.approx(table.total.tolist())


def test_the_totals_are_the_controllers_own_margins(oven_run):
    controller = stored(oven_run).controller(1)
    shares = controller.margins.step.max(axis=1) / controller.rows.bounds
    for total in oven_run.margins().total:
        assert np.isclose(shares, total, rtol=1e-6).any()
    [section] = [it for it in run_page(oven_run).sections if "the room" in it.title]
    assert section.table[0] == ["limit", *CAUSES, "total"]
    assert "-1 <= change of gas <= 1" in [row[0] for row in section.table]


def test_the_encoders_take_a_fifth_of_the_cart_poles_angle():
    table = margins(lmpc.load_problem("cart-pole-encoders"))
    assert table.total.max() == pytest.approx(table.total["angle <= 0.2"])
    assert table.total.max() == pytest.approx(0.21, abs=0.005)


def test_a_delay_that_cannot_be_told_apart_is_left_in_the_others():
    problem = lag({"system.input_delay": 1, "disturbance.learn": True})
    table = margin_table(problem, bare_model(problem))
    assert table.delay.isna().all()
    assert table.disturbance.tolist() == table.total.tolist()
    assert "cannot be told from the others" in " ".join(tables.tightening(table, problem, 8)[0])


def test_a_long_table_keeps_its_tightest_limits_and_no_pinned_input():
    problem = lmpc.Problem(
        system={"A": np.eye(12) / 2, "B": np.eye(12, 2)},
        constraints={"state": np.arange(12, 0, -1), "input": [1, 0]},
        disturbance={"set": 0.1},
        task={"start": np.full(12, 0.1)},
    )
    table = margin_table(problem, bare_model(problem))
    assert not table.limit.str.contains("u2").any()
    sentences, shown = tables.tightening(table, problem, 2)
    assert shown == [
        ["limit", "disturbance"],
        ["-1 <= x12 <= 1", "20.0%"],
        ["-2 <= x11 <= 2", "10.0%"],
    ]
    assert sentences[1] == "11 more limit(s) lose at most 6.7%."


def test_check_shows_the_table_of_the_weights_that_it_refuses(cli, tmp_path):
    (tmp_path / "oven.toml").write_text(OVEN_FILE)
    result = cli("check", "oven.toml", "--set", "disturbance.set=2", "--wait", "--workers", 0)
    assert result.status
    [line] = [line for line in result.out.splitlines() if line.strip().startswith("[b]heat$ <= 99")]
    refused = float(result.err.split("together need ")[1].split("%")[0])
    assert float(line.split()[-1].rstrip("%")) == pytest.approx(refused, rel=0.02)


def test_the_papers_methods_have_no_margins(paper_run):
    with pytest.raises(lmpc.InputError, match="sampled run has no margins"):
        paper_run.margins()
