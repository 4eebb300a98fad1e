"""Controllers behind sensors, in a closed loop that is written apart from the package."""

import numpy as np
import pytest

import lmpc_dist as lmpc
from scripts import machines, random_sensors
from scripts.compiled_loop import CompiledLoop
from scripts.sensor_plant import Plant
from scripts.sensor_twin import at_corners
from tests.support import exhaustive

FEW = {"learning.rollouts": 8, "learning.validation": 8}


@pytest.fixture(scope="module")
def column(tmp_path_factory):
    return lmpc.run(lmpc.load_problem("column", FEW), tmp_path_factory.mktemp("c"), workers=0)


def test_the_twin_has_the_analytic_step_response():
    entry = {"gain": 2, "lags": [4], "leads": [1], "delay": 0.9}
    system = {"transfer": entry, "sampling_time": 0.5, "input_delay": 0.3}
    system["operating_point"] = {"input": 7, "output": 96}
    problem = lmpc.Problem(system=system, measurement={"delay": 0.65}, reference={"range": 1})
    plant, nothing = Plant(problem.to_dict()), np.zeros((1, 1))
    plant.begin(np.zeros((1, 3)))
    for time in np.arange(20) / 2:
        found = plant.readings(nothing, 0), plant.advance(nothing + 8, nothing)[0]
        for y, since in zip(found, (time - 1.85, time - 1.2), strict=True):
            assert y.item() == pytest.approx(96 + (since > 0) * (2 - 1.5 * np.exp(-since / 4)))


@pytest.mark.xdist_group("column twin")
def test_the_column_keeps_its_limits_and_has_no_offset(column):
    findings = at_corners(column, column.loop(), 150)
    assert findings.passed, findings
    assert not findings.declined
    assert min(findings.closest.values()) > 0.97  # so every limit was put to the test
    assert machines.column(column, column.loop())
    assert machines.column_with_wrong_gains(column, column.loop(), [(1, -1, -1, 1)])


@pytest.mark.xdist_group("column twin")
@pytest.mark.parametrize("settings", [{"disturbance.set": 0.12}, {"measurement.noise": 0.2}])
def test_the_twin_notices_a_plant_that_is_worse_than_declared(column, settings):
    worse = column.problem.replace(settings).to_dict()
    assert at_corners(column, column.loop(), 150, sections=worse).broken


def test_a_random_state_space_model_in_python():
    assert random_sensors.outcome(6, in_c=False) == "passed"


def test_a_random_transfer_model_in_single_precision(run):
    learned = run(random_sensors.random_problem(9))
    random_sensors.check_loop(learned, CompiledLoop(learned, float32=True), "float32 C", 9)


@pytest.mark.parametrize("seed", [exhaustive(seed) for seed in range(12)])
def test_a_random_plant_in_python_and_in_c(seed):
    assert random_sensors.outcome(seed).startswith("passed")


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", machines.MACHINES)
def test_a_machine_has_its_figures(name, tmp_path):
    assert machines.measure(name, tmp_path, 1000, ["python", "c"])
