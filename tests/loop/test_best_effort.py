"""What controllers do where they have no optimum, on plants that are simulated here."""

import numpy as np
import pytest

import lmpc_dist as lmpc
from lmpc_dist.api.results import stored
from lmpc_dist.codegen.program import CProgram
from lmpc_dist.loop.best_effort import BestEffort
from lmpc_dist.loop.loop import Loop
from lmpc_dist.tube.model import quadratic_model
from tests.codegen.c_programs import INFEASIBLE, loaded
from tests.support import exhaustive, linear_simulator, paper, tube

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


@pytest.mark.parametrize("method", ["tube", exhaustive("sampled")])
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


@pytest.mark.parametrize("name", [exhaustive("cart-pole"), "a fast pole"])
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


@pytest.mark.parametrize("name", [exhaustive("cart-pole"), "a fast pole"])
def test_a_tiny_controller_has_a_tiny_best_effort_that_still_brings_it_back(run, name):
    make, directions = UNSTABLE[name]
    tiny = {"task.start": 0, "learning.compact": True, "learning.max_variables": 3}
    result = run(make().replace(tiny))
    assert Loop(stored(result).controller(1)).best_effort.program.variables == 3 + 2
    loop, step = result.loop(), linear_simulator(result.problem)
    for direction in directions:
        ray = np.outer(np.geomspace(0.01, 10, 200), direction)
        loop.reset(ray)
        loop.step(ray)
        x = 1.05 * ray[(loop.status == INFEASIBLE).argmax()]
        loop.reset(x)
        for _ in range(300):
            x = step(x, loop.step(x), np.zeros(result.problem.disturbance.set.dimension))
        assert np.abs(x).max() < 0.01


@pytest.mark.parametrize("solver", ["tube", "explicit", "lp"])
@pytest.mark.parametrize("far", [[1e20, 0], exhaustive([1e12, 0]), exhaustive([-1e90, 1e90])])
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


def closed_loop(problem, start, steps, set_point=None):
    """The user's states and unclipped inputs under the best effort alone, with no disturbance."""
    model, step = quadratic_model(problem), linear_simulator(problem)
    scaling, calm = model.scaling, np.zeros(problem.disturbance.set.dimension)
    holding, s = None, []
    if set_point is not None:  # of x1, which must rest anywhere with no input
        holding, s = -model.K[:, :1], [set_point / scaling.state[0]]
    effort, states, inputs = BestEffort.of(model, 1, holding), [np.array(start, float)], []
    for _ in range(steps):
        z = scaling.internal_states(states[-1], inputs[-1] if inputs else None)
        inputs.append(scaling.user_inputs(effort.inputs(np.append(z, s)[None])[0]))
        states.append(step(states[-1], inputs[-1], calm))
    return np.array(states), np.array(inputs)


@pytest.mark.parametrize(
    ("name", "variables", "rows", "size"),
    [("cart-pole", 8, 40, 2300), ("fast-servo", 8, 40, 2300), ("quadcopter", 26, 150, 20_000)],
)
def test_it_fits_a_microcontroller(name, variables, rows, size):
    model = quadratic_model(tube(name))
    effort = BestEffort.of(model, 100, holding=np.ones((model.d, 1)))
    table = CProgram.with_slacks("effort", effort.program).table
    assert effort.program.variables <= variables
    assert len(effort.program.M) <= rows
    assert 4 * (table.size + effort.first_step.size + effort.gain.size) <= size


@pytest.mark.parametrize("position", [0.51, 0.6, 1])
def test_a_cart_at_rest_beyond_a_short_track_returns(position):
    """It must first roll further out, so a plan that only lessens the next excess never leaves."""
    short = {"constraints.state": [0.5, 2, 0.3, 3], "task.start": [0.4, 0, 0, 0]}
    states, _ = closed_loop(tube("cart-pole", short), [position, 0, 0, 0], 150)
    assert np.abs(states[75:, 0]).max() < 0.5


def test_near_a_far_set_point_it_brakes_and_stays_there():
    states, _ = closed_loop(motor("tube"), [1500, -200], 150, set_point=1450)
    assert states[1, 1] == pytest.approx(-200 + 30)
    assert states[:, 0].min() > 1400
    assert states[-1] == pytest.approx([1450, 0], abs=0.01)


def test_a_set_point_beyond_a_limit_is_not_followed_there():
    states, _ = closed_loop(motor("tube"), [1800, 0], 150, set_point=2100)
    assert states[:, 0].max() <= 2000
    assert states[-1, 0] > 1900


def test_where_no_plan_keeps_the_hard_limits_the_set_points_feedback_stands_in():
    model = quadratic_model(UNSTABLE["a fast pole"][0]())
    lost, holding, s = np.array([50.0, 0]), np.array([[0.5, -2]]), np.array([1, 3])
    [u] = BestEffort.of(model, 1, holding).inputs(np.append(lost, s)[None])
    assert u == pytest.approx(model.K @ lost - 5.5)


def test_a_pinned_input_takes_no_variable_and_the_other_keeps_its_rate():
    problem = motor("tube").replace(
        {
            "system.B": [[0, 0], [1, 2.5]],
            "constraints.input": {"lower": [0, -12], "upper": [0, 12]},
            "constraints.input_rate": 4,
        }
    )
    assert BestEffort.of(quadratic_model(problem), 1).program.variables == 8
    states, inputs = closed_loop(problem, [-1000, 220], 30)
    assert inputs[:3] == pytest.approx(np.array([[0, -4], [0, -8], [0, -12]]))
    assert np.abs(np.diff(inputs, axis=0)).max() <= 4 + 1e-6
    assert states[4:, 1].max() <= 150


def test_with_no_limits_it_is_the_gain():
    model = quadratic_model(
        tube(settings={"constraints.state": np.inf, "constraints.input": np.inf})
    )
    states = np.random.default_rng(0).normal(size=(5, 2)) * 100
    assert BestEffort.of(model, 1).inputs(states) == pytest.approx(states @ model.K.T)
