"""What `lmpc_control` does, against Python and against plants that are simulated here."""

import re
import shutil
from itertools import pairwise, product

import numpy as np
import pytest

import lmpc_dist as lmpc
from lmpc_dist.codegen.precision import DOUBLE
from lmpc_dist.codegen.probes import beside
from scripts import export_check
from tests.codegen.c_programs import (
    INFEASIBLE,
    INVALID,
    OPTIMAL,
    UNSOLVED,
    corners,
    excess,
    loaded,
)
from tests.support import columns, exhaustive, linear_simulator

pytestmark = pytest.mark.xdist_group("exported C")
OTHER_TUBES = [
    *("room", "cruise", "fast-servo", "cart-pole", "nonlinear-cart-pole"),
    *("aircraft", "tanks", "masses", "quadcopter"),
]


@pytest.mark.parametrize("name", ["paper", "room", "diamond", exhaustive("cart-pole")])
def test_a_loop_under_corner_disturbances_keeps_every_limit(in_c, name):
    run, _, figures, control = in_c(name)
    assert [figures[key] for key in ("failed_vectors", "disagreements", "violations")] == [0, 0, 0]
    step, controller, limits = (
        linear_simulator(run.problem),
        run.controller(),
        run.problem.constraints,
    )
    for start, w in product(columns(run.starts().to_pandas(), "x"), corners(run)):
        x, last, calls = start, run.target_input, []
        for _ in range(70):
            status, u = control(x, last)
            assert status == OPTIMAL
            calls.append((x, last, u))
            x = step(x, u, w)
            for value, limit in (
                (x, limits.state),
                (u, limits.input),
                (u - last, limits.input_rate),
            ):
                assert excess(value, limit) < 1e-9
            last = u
        states, previous, inputs = map(np.array, zip(*calls, strict=True))
        assert inputs == pytest.approx(controller(states, previous), abs=1e-6)
        H, h = run.goal_halfspaces
        assert (H @ x <= h + 1e-9).all()


@pytest.mark.parametrize("name", ["paper", "room", "diamond"])
def test_the_loop_in_python_gives_the_same_inputs_and_statuses(in_c, name):
    """The plant is knocked about, and the actuator with it, often out of the feasible set."""
    run, _, _, control = in_c(name)
    loop, step, generator = run.loop(), linear_simulator(run.problem), np.random.default_rng(0)
    W, start = run.problem.disturbance.set, columns(run.starts().to_pandas(), "x")[0]
    x, last, statuses = start, run.target_input, []
    loop.reset(x)
    for time in range(1, 201):
        status, u = control(x, last)
        assert loop.step(x, applied=last) == pytest.approx(u, abs=1e-6)
        assert loop.status == status
        statuses.append(status)
        x, last = step(x, u, generator.uniform(W.lower, W.upper)), u
        if time % 20 == 0:
            x = run.target + np.abs(start - run.target).max() * generator.normal(size=len(x))
            last = u + generator.normal(size=len(u))
    assert {(OPTIMAL, INFEASIBLE), (INFEASIBLE, OPTIMAL)} < set(pairwise(statuses))


@pytest.mark.parametrize(
    ("name", "float32"),
    [("paper", False), ("paper", True), ("room", False), ("room", True), ("diamond", False)],
)
def test_a_bad_state_gets_a_status_and_an_input_within_the_limits(in_c, name, float32):
    run, _, _, control = in_c(name, float32)
    controller, limits, last = run.controller(), run.problem.constraints, run.target_input + 0.25
    generator, rounding = np.random.default_rng(0), 1e-6 if float32 else 1e-14
    far = [run.target + size * generator.choice([-1, 1], 2) for size in np.geomspace(30, 1e14, 40)]
    faulty = [None, [np.nan, 0], [0, np.inf], [-np.inf, np.nan], [3e38 if float32 else 1e300, 0]]
    for expected, states in ((INFEASIBLE, far), (INVALID, faulty)):
        for x in states:
            status, u = control(x, last)
            assert status == expected
            if status == INFEASIBLE and not float32:
                assert u == pytest.approx(controller(x, last, fallback=True), abs=1e-6)
            assert excess(u, limits.input) <= (0 if limits.input.is_box else rounding)
            assert excess(u - last, limits.input_rate) <= rounding


def test_a_missing_previous_input_is_the_targets_and_is_reported(in_c):
    run, _, _, control = in_c("room")
    status, expected = control([15, 15], run.target_input)
    assert status == OPTIMAL
    for previous in (None, [np.nan]):
        status, u = control([15, 15], previous)
        assert (status, u.tolist()) == (INVALID, expected.tolist())
    status, u = control([15, 15], [9])  # the heater gives 4 at most, which wins over the rate
    assert (status, u.tolist()) == (INFEASIBLE, [4])


def test_just_beyond_the_feasible_set_its_best_effort_is_pythons(in_c):
    run, _, _, control = in_c("cart-pole")
    controller, x = run.controller(), np.array([0, 0, 0.1, 0.0])
    while np.isfinite(controller.value(x)):
        x = beside(x, 0, 0.005)
    status, u = control(x)
    assert status == INFEASIBLE
    assert u == pytest.approx(controller(x, fallback=True), abs=1e-6)


def test_a_best_effort_saves_a_pole_that_saturated_feedback_drops(in_c):
    run, _, _, control = in_c("cart-pole")
    step, start = linear_simulator(run.problem), np.array([-2.3, 0, 0, 0])  # beyond the track
    assert control(start)[0] == INFEASIBLE

    def last_state(law):
        x = start
        for _ in range(400):
            x = step(x, law(x), np.zeros(1))
        return np.abs(x).max()

    assert last_state(lambda x: control(x)[1]) < 0.01
    assert last_state(lambda x: (run.gain @ x).clip(-5, 5)) > 1


def test_with_open_limits_the_tables_reach_the_start_and_say_where_they_end(in_c):
    run, folder, figures, control = in_c("open")
    assert "#define TABLES 1" not in (folder / "lmpc.c").read_text()
    assert figures["failed_vectors"] == figures["fallbacks"] == 0
    controller = run.controller()
    for x in np.geomspace(0.2, run.summary.start_x1[0], 30):
        status, u = control([x])
        assert status == OPTIMAL
        assert u == pytest.approx(controller([x]), abs=1e-6)
    assert control([1e9])[0] == UNSOLVED


@pytest.mark.parametrize(
    ("sound", "faulty", "status"),
    [
        ("#define SLACK .*", "#define SLACK 0.1", OPTIMAL),
        (r"= inverse \* bound", "= bound", UNSOLVED),
    ],
    ids=["a loose tolerance", "active rows that are not met"],
)
def test_a_plan_that_breaks_a_row_is_never_called_optimal(in_c, tmp_path, sound, faulty, status):
    run, folder, _, control = in_c("cart-pole")
    copy, start = shutil.copytree(folder, tmp_path / "c"), run.problem.task.points[0]
    careless, count = re.subn(sound, faulty, (copy / "lmpc.c").read_text())
    (copy / "lmpc.c").write_text(careless)
    found, u = loaded(copy)(start)
    assert (count, control(start)[0], found) == (1, OPTIMAL, status)
    if status == OPTIMAL:  # the tolerance is capped at what the bounds leave room for
        assert u == pytest.approx(control(start)[1], abs=1e-6)


def test_the_iterations_are_bounded(in_c):
    run, folder, _, _ = in_c("cart-pole")
    status, u = loaded(folder, flags=["-DLMPC_MAX_ITERATIONS=1"])(run.problem.task.points[0])
    assert status == UNSOLVED
    assert abs(u[0]) <= 5


def test_single_precision_stays_near_python(in_c):
    run, _, figures, control = in_c("room", True)
    assert figures["failed_vectors"] == figures["disagreements"] == figures["fallbacks"] == 0
    status, u = control([14, 13], [2])
    assert status == OPTIMAL
    assert u == pytest.approx(run.controller()([14, 13], [2]), abs=1e-4)


@pytest.mark.parametrize("name", ["speed limit", *map(exhaustive, ["far start", *OTHER_TUBES])])
def test_in_single_precision_a_controller_that_rides_its_limits_keeps_them(in_c, name):
    figures = in_c(name, True)[2]
    assert figures["largest_excess"] == figures["fallbacks"] == figures["unsafe_steps"] == 0


def test_single_precision_promises_a_given_start_as_it_stands(in_c):
    claim = str(in_c("far target", True)[2]["claim"])
    assert "That includes the start of iteration 1.\n" in claim


@pytest.mark.parametrize("float32", [False, True])
def test_a_far_target_does_not_round_a_limit_away(in_c, float32):
    """A float near 1000 is good to 6e-5. The plant rides its speed and rate limits."""
    run, _, _, control = in_c("far target", float32)
    step = linear_simulator(run.problem)
    x, last, fastest = np.array([990.0, 0]), run.target_input, 0
    for _ in range(60):
        status, u = control(x, last)
        assert status == OPTIMAL
        assert abs(u[0] - last[0]) <= 0.3 + 1e-14
        x, last = step(x, u, np.array([0, 0.01])), u
        fastest = max(fastest, x[1])
    assert 0.69 < fastest <= 0.7 + 1e-14


@pytest.mark.parametrize("gap", [1e-4, 1e-6, 1e-8, 0])
def test_inputs_that_nearly_cancel_are_optimal_only_where_python_says_so(run, tmp_path, gap):
    """From many of these states, only two opposite inputs of about 1 / gap keep the limits."""
    problem = lmpc.Problem(
        system={"A": [[1, 4], [0, 1]], "B": [[0.5 + gap, 0.5], [1, 1]]},
        constraints={"state": [10, 3]},
        disturbance={"set": 0.01},
        task={"start": [-5, 0]},
        learning={"method": "tube", "horizon": 3, "iterations": 1, "rollouts": 2, "validation": 0},
    )
    result = run(problem)
    export_check.exported(result, DOUBLE)[0].write(tmp_path)
    control, states = loaded(tmp_path), np.random.default_rng(0).uniform(-1, 1, (300, 2)) * [10, 3]
    is_optimal = [control(x)[0] == OPTIMAL for x in states]
    assert is_optimal == np.isfinite(result.controller().value(states)).tolist()
    assert all(is_optimal) == (gap > 0)
