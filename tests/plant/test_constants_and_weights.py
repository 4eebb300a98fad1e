"""W's centre and pinned inputs are made up for, and weights that do not fit are mended."""

import json
import re

import numpy as np
import pytest

import lmpc_dist as lmpc
from lmpc_dist.learning.preparation import prepare
from lmpc_dist.plant.model import time_constant
from scripts.audit import audit
from tests.support import METHODS, columns, offered_target

FEW = {"iterations": 1, "rollouts": 5, "validation": 5}


def pinned(method, settings=None):
    return lmpc.Problem(
        system={"A": 0.9, "B": [1, 1]},
        constraints={"state": 10, "input": {"lower": [-1, 0.3], "upper": [1, 0.3]}},
        disturbance={"set": 0.05},
        task={"start": [5], "target": 1},
        learning={"method": method, **FEW},
    ).replace(settings or {})


def cart(method="tube", unit=1.0, settings=None):
    """A double integrator whose input is given in this unit."""
    timing = {"continuous": True, "sampling_time": 0.2}
    return lmpc.Problem(
        system={"A": [[0, 1], [0, 0]], "B": [0, unit], "E": [0, 1], **timing},
        constraints={"state": [20, 2], "input": 1 / unit},
        disturbance={"set": 0.05},
        task={"start": [-10, 0]},
        learning={"method": method, **FEW},
    ).replace(settings or {})


def offered_weights(message):
    return {key: json.loads(at) for key, at in re.findall(r"(\S+_weight) = (\[.*?\])", message)}


@pytest.mark.parametrize("method", METHODS)
def test_with_no_target_an_off_centre_w_is_made_up_for(method):
    settings = {"disturbance.set": {"lower": 0.1, "upper": 0.2}, "task.start": [-1, 0]}
    model = prepare(cart(method, settings=settings)).method.model
    assert model.scaling.target.input == pytest.approx([-0.15])
    assert model.scaling.user_states(model.rest) == pytest.approx([0, 0], abs=1e-12)


def test_where_the_origin_cannot_be_held_a_target_is_offered():
    drifting = {"system.E": [1, 0], "disturbance.set": {"lower": 0.01, "upper": 0.03}}
    with pytest.raises(lmpc.InputError, match="no constant input holds the default") as refusal:
        prepare(cart(settings=drifting))
    offered = offered_target(str(refusal.value))
    assert offered == {"task.target": [0, -0.02]}
    assert np.isfinite(prepare(cart(settings=drifting | offered)).setup.cost_bound)


@pytest.mark.parametrize("method", METHODS)
def test_a_pinned_input_is_a_constant(run, cli, monkeypatch, method):
    monkeypatch.setenv("CC", "gcc -O0")  # which compiles in half the time
    result = run(pinned(method))
    assert result.target_input == pytest.approx([-0.2, 0.3])
    inputs = columns(result.trajectories().to_pandas().dropna(subset="u1"), "u")
    assert inputs[:, 0].min() == pytest.approx(-1)
    assert (inputs[:, 1] == 0.3).all()
    audit(result.path)
    assert cli("export", result.path, "--out", "c").status == 0


@pytest.mark.parametrize(
    ("settings", "steady"),
    [
        ({"task.target": None}, -0.3),
        ({"constraints.input": {"vertices": [[-1, 0.3], [1, 0.3]]}}, -0.2),
        ({"constraints.input": {"H": [[-1, 0], [0, 3], [0, -1]], "h": [1, 0.9, -0.3]}}, -0.2),
        ({"cost.input_weight": [1, 0], "constraints.input_rate": 0.5}, -0.2),
        ({"goal.gain": [-0.3, -0.3]}, -0.2),
    ],
)
def test_so_it_is_in_any_form(settings, steady):
    preparation = prepare(pinned("tube", settings))
    setup, scaling = preparation.setup, preparation.method.model.scaling
    assert scaling.target.input == pytest.approx([steady, 0.3])
    first = scaling.user_inputs(setup.simulator.controller.solve(setup.starts).inputs)
    assert first[0, 1] == pytest.approx(0.3, abs=1e-15)


def test_with_every_input_pinned_there_is_nothing_to_control():
    with pytest.raises(lmpc.InputError, match="every input is pinned"):
        prepare(pinned("tube", {"constraints.input": {"lower": 0.3, "upper": 0.3}}))


@pytest.mark.parametrize(("method", "section"), [("tube", "cost"), ("sampled", "goal")])
def test_default_weights_that_leave_no_room_are_scaled_by_the_limits(method, section):
    preparation = prepare(cart(method, 1e-3, {"task.start": [-0.5, 0]}))
    weights = {f"{section}.state_weight": [1 / 20**2, 1 / 2**2], f"{section}.input_weight": [1e-6]}
    assert "no room" in preparation.reason
    assert offered_weights(preparation.reason) == weights
    in_newtons = {**weights, f"{section}.input_weight": 1, "task.start": [-0.5, 0]}
    models = (it.method.model for it in (preparation, prepare(cart(method, 1, in_newtons))))
    milli, plain = (model.scaling.user_gain(model.K) for model in models)
    assert milli == pytest.approx(1000 * plain)


def test_the_scaled_weights_are_stored_and_the_run_resumes(tmp_path):
    problem = cart(unit=1e-3)
    assert lmpc.run(problem, tmp_path, workers=0).problem.cost.input_weight == [1e-6]
    resumed = lmpc.run(problem.replace({"learning.iterations": 2}), tmp_path, workers=0)
    assert resumed.problem.cost.input_weight == [1e-6]
    assert resumed.summary.certified.all()


def test_weights_that_do_are_left_alone_and_so_are_the_users_own():
    assert prepare(cart()).reason is None
    assert prepare(cart(unit=1e-3, settings={"cost.state_weight": 4})).method.problem.setting(
        "cost.state_weight"
    ) == [4, 4]
    own = cart(unit=1e-3, settings={"cost.state_weight": 1, "cost.input_weight": 1})
    with pytest.raises(lmpc.InputError, match=r"Shrink W by 63\.5%") as refusal:
        prepare(own)
    assert np.isfinite(prepare(own.replace(offered_weights(str(refusal.value)))).setup.cost_bound)


@pytest.mark.parametrize("limits", [[20, 2], [1e17, 2], np.inf])
def test_default_weights_that_leave_a_slow_mode_are_scaled(limits):
    preparation = prepare(cart(unit=1e-8, settings={"constraints.state": limits}))
    assert "slow mode" in preparation.reason
    assert time_constant(preparation.method.model) < 100


def test_the_users_own_slow_mode_is_named_with_weights_that_mend_it():
    problem = cart(settings={"cost.state_weight": [1.2e-9, 1], "cost.input_weight": 1})
    with pytest.raises(lmpc.InputError, match=r"mostly of x1, with a pole at 0.999993") as refusal:
        prepare(problem)
    mended = prepare(problem.replace(offered_weights(str(refusal.value))))
    assert time_constant(mended.method.model) < 100
