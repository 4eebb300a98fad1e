"""The sampled model's step responses, against formulas."""

from math import factorial

import control
import numpy as np
import pytest
from numpy import cos, exp, sin
from scipy import signal

import lmpc_dist as lmpc
from lmpc_dist.plant.signals import signals
from lmpc_dist.plant.state_model import StateModel

PERIOD, STEPS = 0.5, 60
TIMES = PERIOD * np.arange(STEPS)
# Entries, each with its response to a unit step at the time 0.
RESPONSES = {
    "lag": ({"gain": 2, "lags": [5]}, lambda t: 2 * (1 - exp(-t / 5))),
    "two lags": ({"lags": [5, 2]}, lambda t: 1 - (5 * exp(-t / 5) - 2 * exp(-t / 2)) / 3),
    "repeated pole": ({"gain": -3, "lags": [4, 4]}, lambda t: -3 + 3 * (1 + t / 4) * exp(-t / 4)),
    "eight lags": (
        {"lags": [2] * 8},
        lambda t: 1 - exp(-t / 2) * sum((t / 2) ** k / factorial(k) for k in range(8)),
    ),
    "ringing": (
        {"num": [5], "den": [1, 2, 5]},
        lambda t: 1 - exp(-t) * (cos(2 * t) + sin(2 * t) / 2),
    ),
    "undamped": ({"den": [1, 0, 1]}, lambda t: 1 - cos(t)),
    "lead": ({"lags": [5, 2], "leads": [8]}, lambda t: 1 + exp(-t / 5) - 2 * exp(-t / 2)),
    "inverse": ({"lags": [2, 1], "leads": [-3]}, lambda t: 1 - 5 * exp(-t / 2) + 4 * exp(-t)),
    "cancelled lag": ({"lags": [5, 2], "leads": [2]}, lambda t: 1 - exp(-t / 5)),
    "integrator": ({"gain": 0.3, "den": [1, 0]}, lambda t: 0.3 * t),
    "integrator and lag": ({"den": [1, 0], "lags": [3]}, lambda t: t - 3 * (1 - exp(-t / 3))),
    "two integrators": ({"den": [1, 0, 0]}, lambda t: t**2 / 2),
    "unstable": ({"den": [10, -1]}, lambda t: exp(t / 10) - 1),
    "feed-through": ({"gain": 2, "lags": [4], "leads": [1]}, lambda t: 2 - 1.5 * exp(-t / 4)),
    "stiff": (
        {"lags": [5, 1e-4]},
        lambda t: 1 - (5 * exp(-t / 5) - 1e-4 * exp(-t / 1e-4)) / 4.9999,
    ),
}
LAG, OF_LAG = RESPONSES["lag"]


def problem_of(**system):
    return lmpc.Problem(system=system, reference={"range": 1})


def step_responses(problem, readings=False):
    """The outputs (steps, outputs, sources), for a unit step of each input and then of each w."""
    model = StateModel.of(problem)
    A, B, E = model.dynamics.A, model.dynamics.B, model.dynamics.disturbance_matrix
    pushes, found = np.hstack([B, E]), []
    z, u = 0 * pushes, np.eye(B.shape[1], pushes.shape[1])
    for _ in range(STEPS):
        found.append(model.readings @ z if readings else model.outputs @ np.vstack([z, u]))
        z = A @ z + pushes
    return np.array(found)


def delayed(response, delay):
    times = np.round(TIMES - delay, 12)
    return np.where(times >= 0, response(times.clip(min=0)), 0)


def assert_equal(found, expected):
    assert np.abs(found - expected).max() <= 1e-9 * np.abs(expected).max()


@pytest.mark.parametrize("name", RESPONSES)
def test_an_entrys_step_response_is_the_analytic_one(name):
    entry, response = RESPONSES[name]
    for own, before in [(0, 0), (1.5, 0), (0.2, 0), (0, 1.15), (0.35, 0.65), (2.4, 0.3)]:
        transfer = [[entry | {"delay": own}]]
        found = step_responses(
            problem_of(transfer=transfer, sampling_time=PERIOD, input_delay=before)
        )
        assert_equal(found[:, 0, 0], delayed(response, own + before))
        # w adds to u. One that would show at once is drawn a step before it acts.
        early = PERIOD * (name == "feed-through" and not own + before)
        assert_equal(found[:, 0, 1], delayed(response, own + before + early))


@pytest.mark.parametrize("name", RESPONSES)
def test_a_late_sensor_reads_the_analytic_response(name):
    entry, response = RESPONSES[name]
    for late in (0.1, 1, 1.2):
        problem = problem_of(transfer=entry | {"delay": 0.3}, sampling_time=PERIOD)
        found = step_responses(problem.replace({"measurement.delay": late}), readings=True)
        assert_equal(found[:, 0, 0], delayed(response, 0.3 + late))


@pytest.mark.parametrize("seed", range(12))
def test_every_entry_of_a_matrix_keeps_its_response_in_any_units(seed):
    generator = np.random.default_rng(seed)
    outputs, inputs, loads = generator.integers(1, 4, 3)
    lasting = ["undamped", "integrator", "integrator and lag", "two integrators", "unstable"]
    stable = [name for name in RESPONSES if name not in [*lasting, "eight lags"]]
    units = np.outer(*(10 ** generator.uniform(-6, 6, n) for n in (outputs, inputs + loads)))
    before = np.append(generator.choice([0, 0.5, 0.7], inputs), np.zeros(loads))
    rows, expected = [[] for _ in units], np.zeros((STEPS, *units.shape))
    for (row, column), unit in np.ndenumerate(units):
        names = stable + ["integrator", "integrator and lag"] * (3 if column < inputs else 0)
        entry, response = RESPONSES[generator.choice(names)]
        delay = generator.choice([0.2, 0.5, 1.35])
        rows[row].append(entry | {"gain": unit * entry.get("gain", 1), "delay": delay})
        expected[:, row, column] = unit * delayed(response, delay + before[column])
    problem = problem_of(
        transfer=[row[:inputs] for row in rows],
        disturbance_transfer=[row[inputs:] for row in rows],
        input_delay=before[:inputs],
        sampling_time=PERIOD,
    )
    assert_equal(step_responses(problem) / units, expected / units)


def test_a_slow_entry_is_kept_beside_a_very_fast_one():
    slow, response = RESPONSES["two lags"]
    found = step_responses(problem_of(transfer=[[{"lags": [1e-7]}, slow]], sampling_time=PERIOD))
    assert found[:, 0, 1] == pytest.approx(response(TIMES), abs=1e-7)


def test_entries_that_share_an_integrator_share_its_state():
    flows = [[{"gain": 2, "den": [1, 0]}, {"gain": -1, "den": [1, 0]}]]
    problem = problem_of(transfer=flows, sampling_time=PERIOD)
    assert len(StateModel.of(problem).dynamics.A) == 1
    assert_equal(step_responses(problem)[:, 0, :2], np.outer(TIMES, [2, -1]))


def test_an_entry_may_be_zero_or_a_bare_gain():
    rows = [[LAG, 0], [{"gain": 3, "delay": 0.7}, LAG]]
    found = step_responses(problem_of(transfer=rows, sampling_time=PERIOD))
    expected = [[OF_LAG(TIMES), 0 * TIMES], [3 * (TIMES > 0.7), OF_LAG(TIMES)]]
    assert_equal(found[..., :2], np.moveaxis(expected, -1, 0))


@pytest.mark.parametrize(
    ("entry", "response"),
    [
        ({"num": [0.4], "den": [1, -0.8]}, lambda k: 2 * (1 - 0.8**k)),
        ({"num": [1, 0], "den": [1, -0.5]}, lambda k: 2 - 0.5**k),
        ({"gain": 3, "den": [1, -1]}, lambda k: 3 * k),
        ({"num": [1, 2], "den": [1, 0, 0]}, lambda k: (k >= 1) + 2.0 * (k >= 2)),
    ],
)
def test_a_discrete_entry_is_in_powers_of_z(entry, response):
    for period in (None, PERIOD):  # without one, a delay is in steps
        transfer = entry | {"delay": 3 * (period or 1)}
        problem = problem_of(transfer=transfer, continuous=False, sampling_time=period)
        expected = delayed(lambda t: response(t / PERIOD), 3 * PERIOD)
        assert_equal(step_responses(problem)[:, 0, 0], expected)


@pytest.mark.parametrize(
    "model",
    [
        signal.TransferFunction([2], [5, 1]),
        signal.ZerosPolesGain([], [-0.2], 0.4),
        signal.TransferFunction([2 - 2 * exp(-0.1)], [1, -exp(-0.1)], dt=PERIOD),
        control.tf([2], [5, 1]),
        control.zpk([], [-0.2], 0.4),
        control.tf([2], [5, 1]).sample(PERIOD),
    ],
    ids=["scipy", "scipy zpk", "scipy discrete", "control", "control zpk", "control discrete"],
)
def test_objects_of_scipy_and_python_control(model):
    for keys in [{"model": model}, {"transfer": model}, {"transfer": [[model]]}]:
        found = step_responses(problem_of(**keys, sampling_time=PERIOD, input_delay=1))
        assert_equal(found[:, 0, 0], delayed(OF_LAG, 1))
    problem = problem_of(transfer=model, disturbance_transfer=model, sampling_time=PERIOD)
    assert_equal(step_responses(problem)[:, 0, 1], OF_LAG(TIMES))


def test_objects_with_several_signals():
    ramp, ringing = RESPONSES["integrator"][1], RESPONSES["ringing"][1]
    model = control.tf([[[2], [0.3]], [[0], [5]]], [[[5, 1], [1, 0]], [[1], [1, 2, 5]]])
    expected = np.moveaxis([[OF_LAG(TIMES), ramp(TIMES)], [0 * TIMES, ringing(TIMES)]], -1, 0)
    mixed = [[model[0, 0], signal.lti([0.3], [1, 0])], [control.tf(0, 1), RESPONSES["ringing"][0]]]
    for transfer in (model, mixed):
        found = step_responses(problem_of(transfer=transfer, sampling_time=PERIOD))
        assert_equal(found[..., :2], expected)
    two_outputs = signal.TransferFunction([[0, 2], [5, 0]], [5, 1])
    found = step_responses(problem_of(model=two_outputs, sampling_time=PERIOD))
    assert_equal(found[..., 0], np.column_stack([OF_LAG(TIMES), exp(-TIMES / 5)]))


@pytest.mark.parametrize("delays", [[0, 1], [0.2, 1.45]])
def test_a_state_space_models_inputs_are_delayed_but_not_its_w(delays):
    matrices = {"A": [[-0.2, 0], [0, 0]], "B": [[0.4, 0], [0, 0.3]], "E": [0.4, 0]}
    matrices |= {"C": [[1, 1]], "D": [[0, 0.5]]}
    problem = problem_of(**matrices, continuous=True, sampling_time=PERIOD, input_delay=delays)
    expected = delayed(OF_LAG, delays[0]), delayed(lambda t: 0.5 + 0.3 * t, delays[1])
    assert_equal(step_responses(problem)[:, 0], np.column_stack([*expected, OF_LAG(TIMES)]))


def test_a_discrete_models_input_is_delayed_by_whole_steps():
    found = step_responses(problem_of(A=exp(-0.1), B=2 - 2 * exp(-0.1), C=1, input_delay=3))
    assert_equal(found[:, 0, 0], delayed(OF_LAG, 3 * PERIOD))


@pytest.mark.parametrize(
    "system",
    [
        {"transfer": RESPONSES["feed-through"][0]},
        {"A": -0.25, "B": 0.25, "C": 1.5, "D": 0.5, "continuous": True},
    ],
)
def test_outputs_are_as_given_at_the_operating_point(system):
    point = {"input": 7, "output": 96}
    problem = problem_of(**system, sampling_time=PERIOD, input_delay=0.2, operating_point=point)
    output = signals(problem)["output"]
    assert output.at(np.zeros(output.steady.shape[1] - 1), np.array([7])) == pytest.approx([96])
