"""The loop behind sensors and delays, against a plant that is simulated here by hand."""

from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pytest

import lmpc_dist as lmpc
from lmpc_dist.api.results import stored
from lmpc_dist.tube import controller
from lmpc_dist.tube.margin_check import margin_excess
from lmpc_dist.tube.model import needed_room, quadratic_model
from tests.support import columns

pytestmark = pytest.mark.xdist_group("sensors")
# A heated block and its case, whose temperature is read a step late. The heater acts a step late.
A, B, LOAD, NOISE = np.array([[0.8, 0], [0.2, 0.7]]), np.array([1.0, 0]), 0.05, 0.02
BLOCK = {
    "system": {"A": A, "B": B, "E": B, "input_delay": 1},
    "measurement": {"signals": ["x2"], "noise": NOISE, "delay": 1},
    "reference": {"signals": ["x2"], "range": 2},
    "constraints": {"state": [4, 2.5], "input": 1},
    "disturbance": {"set": LOAD},
    "learning": {"rollouts": 20, "validation": 20},
}
KINDS = {"sensors": {}, "state": {"measurement": None}}


@pytest.fixture(scope="module")
def block(tmp_path_factory):
    @cache
    def make(kind="sensors", offset_free=None):
        problem = lmpc.Problem(**BLOCK | KINDS[kind])
        problem = problem.replace({"reference.offset_free": offset_free})
        return lmpc.run(problem, tmp_path_factory.mktemp("block"), workers=0)

    return make


class Plant:
    """It rests under the input u and the load w, until it is stepped."""

    def __init__(self, kind="sensors", u=0.0, w=0.0, gain=1.0):
        self.kind, self.arriving, self.w, self.gain = kind, u, w, gain
        self.x = self.earlier = np.linalg.solve(np.eye(2) - A, B * (gain * u + w))

    @property
    def y(self):
        return self.earlier[1:] if self.kind == "sensors" else self.x

    def step(self, u):
        self.earlier, self.x = self.x, A @ self.x + B * (self.gain * self.arriving + self.w)
        self.arriving = u[0]


@pytest.mark.parametrize("kind", KINDS)
def test_it_is_switched_on_without_a_bump_under_an_unknown_load(block, kind):
    loop, plant = block(kind).loop(), Plant(kind, u=0.4, w=0.8 * LOAD)
    loop.reset(plant.y, applied=0.4)
    for _ in range(30):
        u = loop.step(plant.y, reference=plant.x[1])
        assert (u, loop.status) == (pytest.approx([0.4], abs=1e-9), 0)
        plant.step(u)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("w", "gain"), [(LOAD, 1), (0, 0.8), (-LOAD, 1.2)])
def test_a_load_or_a_wrong_gain_leaves_no_offset(block, kind, w, gain):
    def offset(run):
        loop, plant = run.loop(), Plant(kind, gain=gain)
        loop.reset(plant.y)
        plant.w = w
        for _ in range(200):
            plant.step(loop.step(plant.y, 1.5))
        return abs(plant.x[1] - 1.5)

    assert offset(block(kind)) < 1e-8
    assert offset(block(kind, offset_free=False)) > 0.02


def test_the_estimate_follows_overrides_and_bridges_missed_samples(block):
    loop, plant, applied = block().loop(), Plant(), None
    loop.reset(plant.y)
    for time in range(60):
        is_missed = time % 7 in (3, 4)
        u = loop.step(np.nan * plant.y if is_missed else plant.y, 2, applied)
        assert (loop.status, loop.unexplained) == (3 * is_missed, False)
        assert loop.estimate == pytest.approx(plant.x, abs=1e-12)
        applied = np.array([-0.1]) if time < 20 else u  # an operator has it at first
        plant.step(applied)
    assert plant.x[1] == pytest.approx(2, abs=1e-6)  # so nothing has wound up


def test_a_moving_plant_is_told_its_state_though_its_sensor_shows_an_earlier_one(block):
    loop, plant = block().loop(), Plant()
    plant.x, plant.earlier = np.array([3.0, -1.0]), np.array([3.75, -2.5])
    loop.reset(plant.y, state=plant.x)
    for _ in range(10):
        u = loop.step(plant.y)
        assert loop.estimate == pytest.approx(plant.x, abs=1e-12)
        plant.step(u)


def test_each_margin_is_reached_by_some_disturbance_and_noise(block):
    """Under u = K * estimate, an impulse of each sign at each step gives the exact worst case."""
    model = stored(block()).method.model
    scale, L = model.scaling.state, model.estimator.L * model.scaling.state[:, None]
    L, K = L[:, 0] / model.estimator.sensors.unit, model.scaling.user_gain(model.K)[0]
    # By hand, on (x1, x2, the input on its way, the reading on its way).
    whole = np.array([[0.8, 0, 1, 0], [0.2, 0.7, 0, 0], [0, 0, 0, 0], [0, 1, 0, 0]])
    closed, steps, ages = whole + np.outer([0, 0, 1, 0], K), 4, 150
    worst = np.zeros(steps + 1)
    for (w, v), when in product([(LOAD, 0), (0, NOISE)], range(ages + steps + 1)):
        (z, estimate, planned), errors = np.zeros((3, 4)), []
        for time in range(ages + steps + 1):
            z = whole @ z + [w * (time == when), 0, K @ estimate, 0]
            estimate = closed @ estimate
            estimate = estimate + L * (z[3] + v * (time == when) - estimate[3])
            planned = estimate if time <= ages else closed @ planned
            errors.append(z[1] - planned[1])
        worst += np.abs(errors[ages:])
    row = np.eye(1, 5, 1) * scale[1]
    assert model.errors.margins(row, steps)[:, 0] == pytest.approx(worst, abs=1e-9)


def test_the_certificate_fails_if_a_margin_is_too_small(run, monkeypatch):
    problem = lmpc.Problem(**BLOCK).replace({"disturbance.set": {"lower": -0.02, "upper": 0.07}})
    model = quadratic_model(problem)
    rows, margins = controller.endless_limits(model)
    assert margin_excess(model, rows, margins) == pytest.approx(0, abs=1e-9)
    for place in (0, 0, 0), (1, 3, 1), (0, -1, 2):
        smaller = margins.step.copy()
        smaller[place] -= 1e-4
        excess = margin_excess(model, rows, replace(margins, step=smaller))
        assert excess == pytest.approx(1e-4, abs=1e-9)

    def without_noise(model, rows, steps, found=controller.worst_case_margins):
        sensors = replace(model.estimator.sensors, noise=model.estimator.sensors.errors[1])
        return found(
            replace(model, estimator=replace(model.estimator, sensors=sensors)), rows, steps
        )

    monkeypatch.setattr(controller, "worst_case_margins", without_noise)
    assert not run(problem).claim().certified


def test_stored_readings_are_late_and_noisy(block):
    table = block().trajectories().to_pandas().query("rollout == 0")
    errors = table.y1.to_numpy()[1:-1] - table.x2.to_numpy()[:-2]
    assert 0.8 * NOISE < np.abs(errors).max() <= NOISE


def test_a_simulator_gets_the_input_that_has_arrived(run):
    def step(x, u, w):
        return x @ A.T + (u + w) * B

    problem = lmpc.Problem(**BLOCK | {"task": {"simulator": step}})
    result = run(problem)
    table = result.trajectories().to_pandas().query("rollout == 0")
    x, u = columns(table, "x"), columns(table, "u")
    assert np.abs(x[2:] - step(x[1:-1], u[:-2], 0)).max() <= LOAD
    assert result.claim().certified


def test_it_has_no_function_of_the_state(block):
    delayed = lmpc.Problem(**BLOCK | {"measurement": None, "reference": None, "task": {"start": 1}})
    assert delayed.needs_memory
    with pytest.raises(lmpc.InputError, match=r"run\.loop\(\)"):
        block().controller()
    with pytest.raises(lmpc.InputError, match="measurement of 'x2'"):
        block().loop().reset([0, 0])


def test_an_undisturbed_integrator_is_estimated_and_a_useless_sensor_does_no_harm():
    def margins(signals, noise):
        problem = lmpc.Problem(
            system={"A": [[1, 0], [0, 0.5]], "B": [1, 1]},
            measurement={"signals": signals, "noise": noise},
            constraints={"state": 5, "input": 1, "input_rate": 0.2},
            reference={"signals": ["x1"]},
        )
        model = quadratic_model(problem)
        assert np.abs(np.linalg.eigvals(model.estimator.forgetting @ model.A)).max() < 0.95
        return needed_room(model) / model.constraints.under_gain(model.K)[1]

    assert margins(["x1", "x2"], [0.01, 50]) == pytest.approx(margins(["x1"], 0.01), rel=0.05)


def test_levels_that_share_an_integrator_and_start_apart_are_unexplained(run):
    level = {"gain": 0.1, "den": [1, 0]}
    problem = lmpc.Problem(
        system={"transfer": [[level], [level]], "sampling_time": 1},
        measurement={"noise": 0.01},
        reference={"signals": ["y1"]},
        constraints={"input": 1, "output": 2},
        disturbance={"set": 0.01},
        learning={"rollouts": 2, "validation": 0},
    )
    result = run(problem)
    loop = result.loop()
    loop.reset([[1, 1.01], [0, 1]])
    assert loop.unexplained.tolist() == [False, True]
    assert "could have led to from the operating point" in result.claim().starts
