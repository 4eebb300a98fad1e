"""The learned controller beside its rivals."""

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are
from scipy.stats import ttest_rel

import lmpc_dist as lmpc
from tests.support import cart_pole, heater, linear_simulator, paper, report_text, tube

NAMES = ["learned", "first iteration", "saturated LQR", "long-horizon tube"]


def test_on_the_cart_pole_lqr_breaks_limits_and_learning_matches_a_long_horizon(cli, run):
    stored = run(cart_pole(iterations=5, rollouts=20, validation=0))
    result = cli("compare", stored.path, "-R", 6, "--workers", 0)
    table = stored.comparisons.set_index("controller")
    assert table.index.tolist() == NAMES
    assert table.violations.drop("first iteration").tolist() == [0, 6, 0]
    assert table.violations["first iteration"] > 0  # under the guessed W
    assert -0.01 < table.extra_cost_low["long-horizon tube"] <= 0.01
    assert table.variables["long-horizon tube"] > 2 * table.variables["learned"]
    assert (table.step_seconds > 0).all()
    for text in (result.out, report_text(stored)):
        assert "Saturated LQR broke a limit in 6 of 6 roll-outs" in text
        assert "gained nothing" not in text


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
