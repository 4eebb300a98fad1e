"""Limits and weights on y = C x + D u and on the input's rate."""

import numpy as np
import pytest
from scipy.signal import StateSpace

import lmpc_dist as lmpc
from lmpc_dist.learning.preparation import prepare
from lmpc_dist.tube import exploration
from scripts import random_tasks
from scripts.audit import audit
from scripts.tube_twin import TubeTwin
from tests.support import METHODS, columns, exhaustive, heater, paper, tube

CORNERS = {"disturbance.distribution": "vertices"}
# A cart that must move 8 m, while a limit on its rate and one on speed plus input both bind.
CART = {
    "system": {"A": [[1, 0.5], [0, 1]], "B": [0.125, 0.5], "C": [[0, 1], [1, 0]], "D": [0.5, 0]},
    "constraints": {"input": 1, "input_rate": 0.3, "output": {"upper": [1.4, 10.6]}},
    "disturbance.set": [0.005, 0.02],
    "cost": {"state_weight": 0, "output_weight": [0.2, 1], "input_rate_weight": 2},
    "task": {"target": [10, 0], "start": [2, 0]},
    **CORNERS,
}


def rates(result, rows):
    inputs = columns(rows, "u")
    last = np.where(
        (rows.step == 0).to_numpy()[:, None], result.target_input, np.roll(inputs, 1, 0)
    )
    return inputs - last


@pytest.fixture(scope="module")
def cart(tmp_path_factory):
    problem = tube(settings=CART, horizon=12, iterations=10, rollouts=200, keep="all")
    return lmpc.run(problem, tmp_path_factory.mktemp("cart"), workers=0)


def test_corner_disturbances_reach_the_limits_and_never_pass_them(cart):
    for iteration in cart.iterations:
        rows = cart.trajectories(iteration).to_pandas()
        assert 1.4 - 1e-6 < (rows.x2 + 0.5 * rows.u1).max() < 1.4 + 1e-9
        assert 0.3 - 1e-6 < np.nanmax(np.abs(rates(cart, rows))) < 0.3 + 1e-12
        assert rows.x1.max() <= 10.6
    assert cart.warnings == []
    audit(cart.path)


@pytest.mark.parametrize("name", ["cart", "room", exhaustive("tanks")])
def test_costs_are_those_of_the_problem_as_users_state_it(cart, run, monkeypatch, name):
    monkeypatch.setattr(exploration, "_COST_GAIN", 0)  # so that learning goes on to the optimum
    result = (
        cart if name == "cart" else run(tube(name, CORNERS, horizon=17, iterations=10, rollouts=8))
    )
    twin = TubeTwin(result.problem.to_dict())
    for start in result.starts().to_pandas().itertuples():
        state = [getattr(start, f"x{axis + 1}") for axis in range(len(result.target))]
        assert start.cost_bound == pytest.approx(twin.literal_cost(state, 300), rel=1e-5)
    audit(result.path)


def test_the_last_input_is_in_no_table(cart):
    assert cart.trajectories().column_names == [
        *("rollout", "step", "x1", "x2", "u1", "w1", "w2", "stage_cost", "cost_to_go")
    ]
    assert list(cart.summary.filter(like="start_x")) == ["start_x1", "start_x2"]
    assert "x3" not in cart.starts().column_names
    assert (cart.gain.shape, cart.goal_halfspaces[0].shape[1]) == ((1, 2), 2)


def test_the_controller_takes_the_previous_input(cart):
    controller, rows = cart.controller(), cart.trajectories().to_pandas().head(400)
    previous = (columns(rows, "u") - rates(cart, rows))[rows.u1.notna()]
    rows = rows.dropna()
    assert controller(columns(rows, "x"), previous_input=previous) == pytest.approx(
        columns(rows, "u"), abs=1e-8
    )
    near, last = np.array([10.02, 0.01]), np.array([0.03])
    law = cart.gain @ (near - cart.target) + cart.previous_input_gain @ last
    assert controller(near, previous_input=last) == pytest.approx(law)
    solve = TubeTwin(cart.problem.to_dict()).controller(60, idle_steps=100)
    expected, value = solve(np.array([8.0, 0.5]), np.array([-0.4]))
    assert controller([8, 0.5], previous_input=-0.4) == pytest.approx(expected, abs=1e-5)
    assert controller.value([8, 0.5], previous_input=-0.4) == pytest.approx(value, rel=1e-5)


@pytest.mark.parametrize(
    ("previous", "message"),
    [(None, "needs the last input"), ([1, 2], r"shape \(1,\)"), ([[0], [0]], "found 2")],
)
def test_a_missing_or_misshapen_previous_input_is_refused(cart, previous, message):
    with pytest.raises(lmpc.InputError, match=f"previous_input: .*{message}"):
        cart.controller()([2, 0], previous_input=previous)


def test_a_fallback_keeps_the_rate_and_its_violations_are_counted(cart):
    with pytest.raises(lmpc.InfeasibleError, match=r"after the input \[1.0\]"):
        cart.controller()([10, 3], previous_input=1)
    assert cart.controller()([10, 3], previous_input=1, fallback=True) == pytest.approx([0.7])
    gusts = {"set": [0.005, 0.25], "distribution": "vertices"}
    assert lmpc.validate(cart, 20, disturbance=gusts, workers=0)["validation_violations"] > 0


@pytest.mark.parametrize("method", METHODS)
def test_a_limit_on_c_x_is_the_same_as_that_limit_on_the_state(run, method):
    make, rows = tube if method == "tube" else paper, [[1, 0], [-1, 0], [0, 1], [0, -1], [1, 2]]
    common = {"learning.method": method, "task.direction": [1, 0], "learning.iterations": 3}
    output = {"system.C": [2, 4], "constraints.output.upper": 5}
    state = {"constraints.state": {"H": rows, "h": [10, 10, 10, 10, 2.5]}}
    first, second = (run(make(settings=common | given)) for given in (output, state))
    figures = ["start_x1", "cost_mean", "cost_bound"]
    np.testing.assert_allclose(first.summary[figures], second.summary[figures], rtol=1e-5)
    assert first.summary.start_x1.iloc[-1] == pytest.approx(2.5, rel=1e-3)


@pytest.mark.parametrize(
    "settings",
    [
        {"constraints.input_rate": 0.5},
        {"cost.input_rate_weight": 1},
        {"system.C": [0, 1], "cost.output_weight": 1},
        {"system.C": [0, 1], "system.D": 1, "constraints.output.upper": 25},
    ],
)
def test_what_only_a_tube_serves_gets_one(settings):
    assert prepare(heater(settings, method=None)).method.problem.learning.method == "tube"
    with pytest.raises(lmpc.InputError, match='Or use method = "tube"'):
        prepare(heater(settings, method="certified"))


def test_keys_that_say_nothing_change_nothing():
    idle = {"cost.input_rate_weight": 0, "cost.output_weight": 0, "constraints.input_rate": np.inf}
    preparation = prepare(paper(idle | {"system.C": [0, 1], "system.D": 3}, method=None))
    assert preparation.method.problem.learning.method == "sampled"
    assert preparation.setup.cost_bound == prepare(paper()).setup.cost_bound


def test_a_state_space_brings_its_outputs_and_unused_ones_do_not_stop_a_resume(run):
    model = StateSpace([[1, 1], [0, 1]], [[0], [1]], [[1, 2]], [[3]], dt=True)
    problem = paper({"system": model})
    assert (problem.system.C, problem.system.D) == ([[1, 2]], [[3]])
    assert paper({"system": {"model": model, "C": np.eye(2)}}).system.D is None
    other = problem.replace({"system.model": StateSpace(model.A, model.B, [[0, 1]], 0, dt=True)})
    assert (other.system.C, other.system.D) == ([[0, 1]], None)

    stored = run(paper({"system.continuous": False}, iterations=1))
    assert lmpc.run(problem, stored.path, workers=0).iterations == [1, 2]
    with pytest.raises(lmpc.InputError, match="holds a different problem"):
        lmpc.run(problem.replace({"task.target_output": 0}), stored.path, workers=0)


@pytest.mark.parametrize("seed", [1, 2, 3, *map(exhaustive, (0, 4, 5))])
def test_a_random_task_keeps_its_limits_and_agrees_with_its_twin(seed):
    assert random_tasks.outcome(seed).startswith("passed")
