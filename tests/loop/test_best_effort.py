"""What controllers do where they have no optimum, on plants that are simulated here."""

import numpy as np
import pytest

import lmpc_dist as lmpc
from tests.codegen.c_programs import INFEASIBLE, loaded
from tests.support import linear_simulator, paper, tube

TINY = {"iterations": 1, "rollouts": 2, "validation": 0}


def motor(method):
    """In a step of 0.1 s, 12 V change the speed by 30 rad/s. Its limit is 150."""
    return lmpc.Problem(
        system={"A": [[1, 0.1], [0, 1]], "B": [0, 2.5]},
        constraints={"state": [2000, 150], "input": 12},
        disturbance={"set": [0, 0.5]},
        task={"start": [-100, 0] if method == "tube" else [-8, 0]},
        learning={"method": method, **TINY},
    )


@pytest.mark.parametrize("method", ["tube", "sampled"])
def test_a_motor_past_its_speed_limit_brakes_however_far_its_target(run, tmp_path, method):
    result = run(motor(method))
    lmpc.export(result, tmp_path)
    controller, control, step = (
        result.controller(),
        loaded(tmp_path),
        linear_simulator(motor(method)),
    )
    for angle in (-100, -1900):
        x, speeds = np.array([angle, 200.0]), []
        assert control(x)[0] == INFEASIBLE
        for _ in range(200):
            u = controller(x, fallback=True)
            assert control(x)[1] == pytest.approx(u, abs=1e-5)
            x = step(x, u, np.array([0, 0.5]))
            speeds.append(x[1])
        assert speeds[0] == pytest.approx(200 - 30 + 0.5)
        assert max(speeds[1:]) <= 150 + 1e-6
        assert np.isfinite(controller.value(x))


UNSTABLE = {
    # It holds the pole at the limit of its angle, unless it sees where that leads.
    "cart-pole": (lambda: tube("cart-pole", **TINY), [[0, 0, 1, 0], [1, 1, 0, 0], [0, -1, 0, 1]]),
    # x1 doubles at each step and is lost beyond 1, but it is all that moves x2.
    "a fast pole": (
        lambda: lmpc.Problem(
            system={"A": [[2, 0], [0.1, 1]], "B": [1, 0]},
            constraints={"state": 5, "input": 1},
            disturbance={"set": 0.005},
            task={"start": [0, 4.5]},
            learning={"method": "tube", **TINY},
        ),
        [[0, 1], [0, -1]],
    ),
}


@pytest.mark.parametrize("name", UNSTABLE)
def test_an_unstable_plant_is_brought_back_from_beyond_the_feasible_set(run, name):
    make, directions = UNSTABLE[name]
    result = run(make())
    controller, step = result.controller(), linear_simulator(result.problem)
    calm = np.zeros(result.problem.disturbance.set.dimension)
    for direction in directions:
        ray = np.outer(np.geomspace(0.01, 10, 200), direction)
        x = 1.05 * ray[np.isinf(controller.value(ray)).argmax()]
        assert controller.value(x) == np.inf
        for _ in range(300):
            x = step(x, controller(x, fallback=True), calm)
        assert np.abs(x).max() < 0.01


@pytest.mark.parametrize("solver", ["tube", "explicit", "lp"])
@pytest.mark.parametrize("far", [[1e20, 0], [1e12, 0], [-1e90, 1e90]])
def test_a_far_state_in_a_batch_changes_no_other_answer(run, solver, far):
    result = run(
        tube(**TINY) if solver == "tube" else paper(method="sampled", solver=solver, **TINY)
    )
    controller = result.controller()
    states = np.random.default_rng(0).uniform(-1, 1, (40, 2)) * [result.summary.reach.max(), 1.5]
    functions = controller.value, result.value_function(), lambda x: controller(x, fallback=True)
    for function in functions:
        alone = np.array([function(x) for x in states])
        assert function(np.vstack([far, states]))[1:] == pytest.approx(alone, abs=1e-8)
