"""The keys that real plants need, the choice of method, and refusals whose remedies work."""

import json
import re
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import lmpc_dist as lmpc
from lmpc_dist.learning.preparation import prepare
from tests.support import ONE_STATE, columns, exhaustive, paper, tube

FIGURES = ["start_x1", "cost_mean", "cost_bound"]
NO_METHOD = {"learning.method": None, "cost.kind": None}
NINE_STATES = {
    "system": {"A": np.eye(9) / 2, "B": np.ones(9)},
    **{"constraints": {"state": 10, "input": 1}, "disturbance": {"set": 0.1}},
    **{"cost": {}, "goal": {}, "task": {"start": np.ones(9)}},
}
BOX = [[1, 0], [-1, 0], [0, 1], [0, -1]]


def figures(result):
    return result.summary[FIGURES].to_numpy()


@pytest.mark.parametrize("method", ["sampled", "certified", "tube"])
def test_e_maps_the_disturbance_into_the_state(run, method):
    make = partial(tube if method == "tube" else paper, method=method, iterations=1)
    through_e = run(make(settings={"system.E": [0, 2], "disturbance.set": 0.05}))
    direct = prepare(make(settings={"disturbance.set": [0, 0.1]}))
    start = direct.method.model.scaling.user_states(direct.setup.start)
    assert columns(through_e.summary, "start_x")[0] == pytest.approx(start)
    w = columns(through_e.trajectories().to_pandas().dropna(), "w")
    assert np.abs(w).max(axis=0) == pytest.approx([0, 0.1], abs=0.005)
    assert through_e.summary.violations.sum() == 0


def test_a_continuous_disturbance_is_held_over_the_step(run):
    system = {"A": [[0, 1], [0, 0]], "B": [0, 1], "E": [0, 1], "continuous": True}
    settings = {"system": {**system, "sampling_time": 0.5}, "disturbance.set": 0.1}
    result = run(tube(settings={**settings, "disturbance.distribution": "vertices"}))
    w = columns(result.trajectories().to_pandas().dropna(), "w")
    assert np.abs(w) == pytest.approx(np.tile([0.1 * 0.5**2 / 2, 0.1 * 0.5], (len(w), 1)))


@pytest.mark.parametrize("method", ["sampled", "certified"])
def test_settling_adds_steps_in_the_goal_set_and_changes_nothing_learned(run, method):
    stopped, settled = (run(paper(method=method, settle_steps=steps)) for steps in (0, 4))
    assert figures(settled) == pytest.approx(figures(stopped), abs=1e-9)
    assert (settled.summary.steps - stopped.summary.steps).tolist() == [4 * 60, 4 * 60]


SAME = {
    "half-widths": {"constraints": {"state": [10, 10], "input": [1]}, "disturbance.set": [0.1] * 2},
    "half-spaces": {"constraints.state": {"H": [*BOX, [1, 1]], "h": [10, 10, 10, 10, 99]}},
    "vertices": {"constraints.state": {"vertices": [[10, 10], [10, -10], [-10, 10], [-10, -10]]}},
    "weight matrices": {"cost.state_weight": np.eye(2), "cost.input_weight": [[1]]},
    "E": {"system.E": 2 * np.eye(2), "disturbance.set": 0.05},
}


WEIGHTS = {"cost.state_weight": 1, "cost.input_weight": 1}


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return lmpc.run(tube(settings=WEIGHTS), tmp_path_factory.mktemp("plain"), workers=0)


@pytest.mark.parametrize("change", SAME)
def test_another_way_to_write_it_gives_the_same(run, plain, change):
    other = run(tube(settings=WEIGHTS | SAME[change]))
    assert figures(other) == pytest.approx(figures(plain), rel=1e-5)


def gusts(rng, size):
    return rng.triangular(-0.1, 0.05, 0.1, (size, 2))


RUNS = {
    "one state": ONE_STATE,
    "no input limit": {"constraints": {"state": [10, 2]}},
    "one-sided input": {"constraints.input": {"lower": -1}},
    "no state limit": {"constraints": {"input": 1}},
    "no limit at all": {"constraints": {}, "task.start": [-5, 0]},
    "zero weights": {"cost.state_weight": [1, 0], "cost.input_weight": 0, "goal": {}},
    "no W": {"disturbance.set": 0},
    "triangle": {"disturbance.set": {"vertices": [[-0.1, -0.1], [0.1, -0.1], [0, 0.1]]}},
    "W without the origin": {
        "disturbance.set": {"lower": [0.02, 0.01], "upper": [0.1, 0.05]},
        "task.target": [0, -0.06],
    },
    "normal draws": {"disturbance.distribution": "truncated-normal"},
    "a sampler": {"disturbance.sampler": gusts},
    "a start in the goal set": {"task.start": [0.05, 0]},
}


@pytest.mark.parametrize("change", RUNS)
def test_tube_learning_serves_it(run, change):
    result = run(tube(settings=RUNS[change]))
    assert result.warnings == []
    assert result.summary.certified.all()
    assert not result.summary[["epsilon", "gamma"]].any(axis=None)


@pytest.mark.parametrize(
    ("name", "settings", "cause"),
    [
        ("paper", NINE_STATES, "states: 9 is above the limit of 8"),
        exhaustive("quadcopter", {}, "states: 12 is above the limit of 8"),
        ("paper", {"cost.state_weight": [1, 0]}, "a weight is 0"),
        ("paper", {"cost.state_weight": [[2, 1], [1, 2]]}, "it is a matrix"),
        ("paper", {"constraints": {"state": 10}}, "the set is unbounded"),
        ("paper", {"learning.horizon": 150}, "150 is above the limit of 100"),
    ],
)
def test_what_is_beyond_the_papers_methods_is_sent_to_the_default(name, settings, cause):
    preparation = prepare(lmpc.load_problem(name, NO_METHOD | settings))
    assert preparation.method.problem.learning.method == "tube"
    with pytest.raises(lmpc.InputError, match=f'{cause}.* Or use method = "tube"'):
        prepare(lmpc.load_problem(name, NO_METHOD | settings | {"learning.method": "sampled"}))


def refusal(cli, name, *settings):
    result = cli("run", name, *(f"--set={setting}" for setting in settings))
    [error] = [line for line in result.err.splitlines() if not line.endswith(" s so far)")]
    assert result.status == 2
    assert not list(Path().iterdir())
    return error


def accepted(cli, name, *settings):
    small = ["-R", 3, "-M", 0, "--iterations", 1, "--workers", 0]
    result = cli("run", name, *small, *(f"--set={setting}" for setting in settings))
    return result.status == 0 and "Warning" not in result.out + result.err


def test_a_w_that_leaves_no_room(cli):
    lopsided = "learning.method=tube", "cost.kind=quadratic", "constraints.input.lower=-0.75"
    message = refusal(cli, "paper", *lopsided, "disturbance.set=0.5")
    assert "u1 >= -0.75" in message
    share = float(re.search(r"to under (\S+) of its size", message)[1])
    refusal(cli, "paper", *lopsided, f"disturbance.set={0.5 * share * 1.01}")
    assert accepted(cli, "paper", *lopsided, f"disturbance.set={0.5 * share}")


def test_weights_that_give_no_stabilising_gain(cli):
    message = refusal(cli, "cart-pole", "cost.state_weight=[0, 1, 10, 1]")
    assert "no stabilising gain. Give every state and input a weight above 0" in message
    assert "goal.gain" in message
    gain = {"cost.state_weight": [0, 1, 10, 1], "goal.gain": [8.5, 8.9, -41, -8]}
    for remedy in ({"cost.state_weight": [1, 1, 10, 1]}, gain):
        assert np.isfinite(prepare(lmpc.load_problem("cart-pole", remedy)).setup.cost_bound)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("cart-pole", ["task.start=[0, 0, 0.19, 2.5]"]),
        # It falls over, but never at a limit, for there is none on the state.
        exhaustive("cart-pole", ["task.start=[0, 0, 1, 0]", "constraints.state=inf"]),
        exhaustive("masses", [f"task.start={[3.9, -3.9] * 3 + [3] * 6}"]),
    ],
)
def test_a_start_that_no_horizon_can_save(cli, name, settings):
    message = refusal(cli, name, *settings)
    assert re.search("whatever the horizon|for every horizon", message)
    nearer = json.loads(re.search(r"such as (\[.*\])", message)[1])
    assert accepted(cli, name, *settings, f"task.start={nearer}")


def test_settings_of_other_methods_are_all_named_with_the_way_out(cli):
    message = refusal(cli, "paper", "learning.method=tube", "learning.solver=lp")
    assert 'cost.kind: tube learning has a quadratic cost. Set it to "quadratic"' in message
    assert 'learning.solver: tube learning has its own solver. Set it to "auto"' in message
    assert accepted(cli, "paper", "learning.method=tube", "cost.kind=quadratic")
