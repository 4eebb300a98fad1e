"""A refusal of sensors, delays or transfer functions names its cause, and its remedy works."""

import control
import numpy as np
import pytest

import lmpc_dist as lmpc
from lmpc_dist.tube.model import quadratic_model
from scripts.random_sensors import remedy

LAG = {"gain": 2, "lags": [5]}
SHARED = {"disturbance": {"set": 0.02}, "learning": {"method": "tube"}}
OVEN = lmpc.Problem(
    system={"transfer": LAG, "sampling_time": 1, "input_names": "power", "output_names": "heat"},
    constraints={"input": 1, "output": 3},
    measurement={"noise": 0.01},
    **SHARED,
)
MOTOR = lmpc.Problem(
    system={"A": [[1, 0.3], [0, 0.7]], "B": [0, 0.3], "state_names": ["angle", "speed"]},
    constraints={"input": 1, "state": 3},
    measurement={"signals": ["angle"], "noise": 0.01},
    reference={"signals": ["angle"]},
    **SHARED,
)


def with_two_outputs(transfer, **sections):
    system = {"transfer": transfer, "sampling_time": 1, "output_names": ["top", "level"]}
    return lmpc.Problem(system=system, constraints={"input": 1, "output": 3}, **SHARED, **sections)


def refusal(problem, settings=None):
    with pytest.raises(lmpc.InputError) as caught:
        quadratic_model(problem.replace(settings or {}))
    return str(caught.value)


def assert_remedy_works(problem, message):
    """`remedy` confirms the cause by a calculation of its own, and reads the way out."""
    quadratic_model(problem.replace(remedy(problem, message)[1]))


@pytest.mark.parametrize(
    ("pole", "mode"),
    [(1, "an integrator (eigenvalue 1)"), (1.05, "unstable mode (eigenvalue 1.05)")],
)
def test_an_unseen_mode_is_named_with_the_sensor_that_would_see_it(pole, mode):
    problem = MOTOR.replace({"system.A": [[pole, 0.3], [0, 0.7]], "measurement.signals": "speed"})
    message = refusal(problem)
    assert mode in message
    assert "shows most in 'angle'" in message
    assert_remedy_works(problem, message)


def test_a_transfer_models_unseen_mode_is_named_by_an_output():
    problem = with_two_outputs([[LAG, 0], [LAG, {"den": [5, 0]}]], measurement={"signals": "top"})
    message = refusal(problem)
    assert "an integrator" in message
    assert "shows most in 'level'" in message
    assert_remedy_works(problem, message)


@pytest.mark.parametrize("transfer", [[[LAG], [{"lags": [3]}]], [[LAG, LAG], [LAG, LAG]]])
def test_more_tracked_signals_than_the_inputs_can_hold(transfer):
    problem = with_two_outputs(transfer)
    message = refusal(problem)
    assert "hold 'level' at a set-point apart from 'top'" in message
    assert_remedy_works(problem, message)


def test_a_tracked_signal_that_is_zero_at_every_rest():
    problem = MOTOR.replace({"reference.signals": "speed"})
    message = refusal(problem)
    assert "no steady state can hold 'speed'" in message
    assert_remedy_works(problem, message)


def test_noise_that_leaves_no_room():
    problem = MOTOR.replace({"measurement.noise": 2, "disturbance.set": 0.1})
    assert_remedy_works(problem, refusal(problem))


def entry(value, **settings):
    return {"system.transfer": [[value]], **settings}


DISCRETE = {"system.continuous": False}
# The problem, the faulty settings, what the message says, and the settings that it leads to.
FAULTS = {
    "improper": (
        OVEN,
        entry({"leads": [1, 2], "lags": [5]}),
        ["from 'power' to 'heat' is improper", "Add 1 short lag"],
        entry({"leads": [1, 2], "lags": [5, 0.5]}),
    ),
    "improper object": (
        OVEN,
        {"system.transfer": control.tf([2, 3, 1], [5, 1])},
        ["from 'power' to 'heat' is improper"],
        {"system.transfer": control.tf([2, 3, 1], [5, 1]) * control.tf(1, [0.5, 1])},
    ),
    "improper in z": (
        OVEN,
        entry({"num": [1, 0, 0.1], "den": [1, -0.5]}, **DISCRETE),
        ["is improper", "Append 1 zero(s) to den"],
        entry({"num": [1, 0, 0.1], "den": [1, -0.5, 0]}, **DISCRETE),
    ),
    "improper disturbance": (
        OVEN,
        {"system.disturbance_transfer": {"leads": [1]}},
        ["system.disturbance_transfer", "from w1 to 'heat' is improper"],
        {"system.disturbance_transfer": {"leads": [1], "lags": [0.5]}},
    ),
    "a drift that no input stops": (
        OVEN,
        {"system.disturbance_transfer": {"den": [1, 0]}},
        ["w drives an integrator (eigenvalue 1) in 'heat'", "replace it by a lag"],
        {"system.disturbance_transfer": {"lags": [10]}},
    ),
    "ringing at the sampling rate": (
        OVEN,
        entry({"gain": 40, "den": [1, 0, 4 * np.pi**2]}),
        ["system.transfer", "'heat'", "Use another sampling time"],
        entry({"gain": 40, "den": [1, 0, 4 * np.pi**2]}, **{"system.sampling_time": 0.2}),
    ),
    "a lag too short to sample": (
        OVEN,
        entry({"lags": [5, 1e-12]}),
        ["from 'power' to 'heat'", "Leave that lag out"],
        entry({"lags": [5]}),
    ),
    "a formula": (OVEN, entry("2/(5s+1)"), ["'2/(5s+1)'", "{ gain = 2, lags = [5] }"], entry(LAG)),
    "a misspelt key": (
        OVEN,
        entry({"lag": 5}),
        ["transfer(1,1).lag", "'lags'"],
        entry({"lags": 5}),
    ),
    "lags in z": (OVEN, DISCRETE, ["'heat' has lags", "Leave system.continuous out"], {}),
    "a state": (OVEN, {"constraints.state": 1}, ["no states", "constraints.output"], {}),
    "a fraction of a discrete step": (
        MOTOR,
        {"system.input_delay": 1.5},
        ["system.input_delay", "1.5 steps", "Give whole steps"],
        {"system.input_delay": 2},
    ),
    "a delay in another unit": (
        OVEN,
        {"measurement.delay": 500},
        ["measurement.delay", "500 steps", "unit of time"],
        {"measurement.delay": 0.5},
    ),
    "a misspelt sensor": (MOTOR, {"measurement.signals": "angel"}, ["Did you mean 'angle'"], {}),
    "an offset that no sensor shows": (
        MOTOR,
        {"system.A": [[0.9, 0.3], [0, 0.7]], "measurement.signals": "speed"}
        | {"reference.offset_free": True},
        ["no sensor shows 'angle'", "leave offset_free out"],
        {"system.A": [[0.9, 0.3], [0, 0.7]], "measurement.signals": "speed"},
    ),
}


@pytest.mark.parametrize("name", FAULTS)
def test_the_message_names_the_fault_and_its_remedy_works(name):
    problem, faulty, phrases, mended = FAULTS[name]
    message = refusal(problem, faulty)
    assert [phrase for phrase in phrases if phrase not in message] == [], message
    quadratic_model(problem.replace(mended))


@pytest.mark.parametrize(
    ("key", "value", "phrase"),
    [
        ("system.input_delay", -1, "0 or more"),
        ("system.input_delay", [1, 2], "expected 1 number"),
        ("system.input_delay", np.inf, "finite"),
        ("system.transfer", [[LAG], [LAG, LAG]], "rows of equal length"),
        ("system.transfer", {"den": [0]}, "divides by 0"),
        ("system.transfer", control.ss(-1, 1, 1, 0), "system.model"),
        ("system.disturbance_transfer", [[LAG], [LAG]], "a row for each of 1 outputs"),
        ("system.operating_point.state", 1, "operating_point.output"),
        ("measurement", False, "expected a table"),
        ("measurement.signals", ["heat", "y1"], "named twice"),
        ("measurement.noise", [1, 2], "one for each of 'heat'"),
        ("measurement.noise", np.inf, "unbounded"),
        ("measurement.resolution", -1, "0 or more"),
    ],
)
def test_a_bad_value_is_refused_by_its_key(key, value, phrase):
    message = refusal(OVEN, {key: value})
    assert message.startswith(key)
    assert phrase in message
