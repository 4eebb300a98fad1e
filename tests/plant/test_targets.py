"""Set-points and operating points, against hand calculations."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lmpc_dist as lmpc
from lmpc_dist.learning.preparation import prepare
from lmpc_dist.plant.target import find_target
from scripts.audit import audit
from tests.support import METHODS, assert_identical, heater, offered_target, paper

# The same steady states as the heater's, reached in few steps, which keeps safe sets small.
A, B = np.array([[0.5, 0], [0.5, 0.5]]), np.array([[5], [0]])
QUICK = {"system.A": A, "system.B": B, "goal.tolerance": 0.5}
OFF_CENTRE = {"disturbance.set": {"lower": [0.15, -0.05], "upper": [0.25, 0.05]}}
TWO_HEATERS = {
    "system.B": [[1, 2], [0, 0]],
    "constraints.input": {"lower": 0, "upper": 3},
    "cost.input_weight": 1,
}
CART = {"system.A": [[1, 1], [0, 1]], "system.B": [0, 1], "constraints": {"input": 1}}


@pytest.mark.parametrize("method", METHODS)
def test_a_heater_that_cannot_cool_settles_with_a_mean_input_of_one(run, method):
    result = run(heater(QUICK, method=method, iterations=1, rollouts=20, settle_steps=30))
    rows = result.trajectories().to_pandas()
    assert rows[rows.step == 0][["x1", "x2"]].eq(20).all(axis=None)
    settled = rows[rows.step > 15].mean()
    assert settled.u1 == pytest.approx(1, abs=0.01)
    assert [settled.x1, settled.x2] == pytest.approx([10, 10], abs=0.05)
    assert (rows.u1.min(), rows.u1.max() <= 3) == (0, True)
    audit(result.path)

    controller, x = result.controller(), np.array([20.0, 20.0])
    for _ in range(40):
        x = A @ x + B @ controller(x)
    assert x == pytest.approx([10, 10], abs=1e-4)
    assert controller(x) == pytest.approx([1], abs=1e-4)


@pytest.mark.parametrize(
    ("settings", "state", "steady_input"),
    [
        ({}, [10, 10], [1]),
        (OFF_CENTRE, [10, 10], [0.8]),
        ({"system.E": [2, 0], "disturbance.set": {"lower": -0.2, "upper": 0}}, [10, 10], [1.2]),
        ({"system.C": [1, 3], "task.target_output": 48}, [12, 12], [1.2]),
        ({"system.C": [0, 1], "system.D": 10, "task.target_output": 30}, [15, 15], [1.5]),
        ({"system.operating_point": {"state": [4, 4], "input": 2}}, [10, 10], [2.6]),
        (
            {"system.operating_point": {"state": [4, 7], "input": 2}, "task.target": None},
            [4, 7],
            [2],
        ),
        (TWO_HEATERS, [10, 10], [0.5, 0.25]),  # each does half the work
        (CART | {"task.target": [1e9, 0]}, [1e9, 0], [0]),
    ],
)
def test_the_input_that_holds_a_target(settings, state, steady_input):
    target = find_target(heater(settings))
    assert target.state == pytest.approx(state, rel=1e-12)
    assert target.input == pytest.approx(steady_input, rel=1e-12, abs=1e-20)


def test_among_several_inputs_that_hold_it_one_within_the_limits_is_taken():
    problem = heater(TWO_HEATERS | {"constraints.input.upper": [3, 0.25]}, method="tube")
    first, second = prepare(problem).method.model.scaling.target.input
    assert first + 2 * second == pytest.approx(1)
    assert 0.1 < second < 0.25


@given(seed=st.integers(0, 10_000))
def test_a_steady_state_is_found_in_any_units_and_stays_as_written(seed):
    generator = np.random.default_rng(seed)
    n, d = generator.integers(2, 7), generator.integers(1, 3)
    x, u = (10 ** generator.uniform(-3, 3, size) for size in (n, d))
    plant, effect = generator.normal(size=(n, n)) / n, generator.normal(size=(n, d))
    steady_input = generator.normal(size=d)
    state = np.linalg.solve(np.eye(n) - plant, effect @ steady_input) * x
    problem = lmpc.Problem(
        system={"A": plant * x[:, None] / x, "B": effect * x[:, None] / u},
        task={"target": state, "start": state},
    )
    target = find_target(problem)
    assert target.state == pytest.approx(state, rel=1e-9)
    assert target.input == pytest.approx(steady_input * u, rel=1e-7)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("settings", "cause", "nearest"),
    [
        ({"task.target": [10, 15]}, "no constant input holds [10.0, 15.0]", 12.5),
        ({"task.target": [40, 40]}, "x1 <= 22 of constraints.state", 21.5),
        ({"task.target": [22, 22]}, "not strictly inside the limit x1 <= 22", 21.5),
        ({"task.target": [21.9, 21.9]}, "Shrink W", 21.5),
        ({"task.target": [20, 20], "constraints.input.upper": 1.5}, "input (2) would hold", 14.3),
        ({"task.target": None}, "the default target", 2.5),
        ({"task.target": None, "system.operating_point.state": 1}, "the operating point", 2.5),
        ({"system.C": [0, 2], "task.target_output": 80}, "task.target_output", 43),
        ({"system.C": [0, 2], "constraints.output.upper": 16}, "y1 <= 16", 7.5),
        ({"disturbance.set": {"lower": [-0.05, 0.1], "upper": [0.05, 0.2]}}, "its centre", 10),
    ],
)
def test_the_nearest_target_is_named_and_can_be_held(method, settings, cause, nearest):
    problem = heater(settings, method=method)
    with pytest.raises(lmpc.InputError) as refusal:
        prepare(problem)
    assert cause in str(refusal.value)
    offered = offered_target(str(refusal.value))
    assert np.mean(*offered.values()) == pytest.approx(nearest, abs=0.15)
    assert prepare(problem.replace(offered | {"task.direction": [1, 1]})).setup.cost_bound > 0


@pytest.mark.parametrize("target", [None, 0])
def test_a_problem_that_names_no_target_has_the_origin(run, target):
    biased = paper({"disturbance.set": {"lower": [0.02, 0.01], "upper": [0.1, 0.05]}})
    with pytest.raises(lmpc.InputError, match=r"w is at its centre \(0.06, 0.03\)"):
        run(biased.replace({"task.target": target}))


@pytest.mark.parametrize("method", METHODS)
def test_a_run_with_a_target_resumes_bit_for_bit(run, method):
    task = {"task.target": [10.1, 10.1], "task.direction": [[1, 1], [-1, 0]]}
    settings = QUICK | OFF_CENTRE | task | {"learning.rollouts": 20, "learning.validation": 10}
    settings["learning.horizon"] = 2
    if method == "tube":  # on a quick plant, or with a longer horizon, learning ends at once
        settings = OFF_CENTRE | task | {"learning.horizon": 2}
    whole, half = (run(heater(settings, method=method, iterations=count)) for count in (2, 1))
    lmpc.run(whole.problem, half.path, workers=0)
    assert whole.iterations == [1, 2]
    assert_identical(whole.path, half.path)
    audit(whole.path)
    rows = whole.trajectories().to_pandas()
    assert rows.w1.mean() == pytest.approx(0.2, abs=0.02)
    again = whole.replay(2, 1).to_pandas()
    assert again.x1.tolist() == pytest.approx(rows[rows.rollout == 1].x1.tolist(), abs=1e-9)


def test_logs_and_a_goal_set_are_in_the_users_coordinates(run):
    problem = heater(QUICK | OFF_CENTRE | {"task.start": [12, 12]}, iterations=1, rollouts=10)
    first = run(problem)
    logs = first.path / "iterations" / "0001" / "trajectories"
    own = {"task.data": logs, "goal.set": {"vertices": first.goal_vertices}}
    second = run(problem.replace(own))
    recorded, logged = second.trajectories(0).to_pandas(), first.trajectories().to_pandas()
    np.testing.assert_allclose(recorded, logged, atol=1e-6)
    assert second.starts(0).num_rows == 0
    audit(second.path)


def test_messages_speak_in_the_users_coordinates(run):
    with pytest.raises(
        lmpc.InfeasibleError, match=r"\[1.0, 10.1\] .* constraints.state, which needs x1 >= 2"
    ):
        run(heater({"task.start": [1, 10.1], "task.target": [10.3, 10.3]}))
    controller = run(heater({"task.start": [10.5, 10.5]}, iterations=1)).controller()
    with pytest.raises(lmpc.InfeasibleError, match=r"state \[21.0, 21.5\] is outside"):
        controller([21, 21.5])


def test_an_input_at_its_limit_is_never_rounded_past_it():
    generator = np.random.default_rng(0)
    limits = heater().constraints.input.model_copy(update={"lower": [0.1], "upper": [2.9]})
    for origin in generator.uniform(0.1, 2.9, (500, 1)):
        seen = limits.seen_from(origin)
        assert 0.1 <= seen.lower + origin <= seen.upper + origin <= 2.9


def test_a_small_task_far_from_zero_is_shown_with_enough_digits(cli, run):
    near = {"system.operating_point": {"state": 101_315}, "task.target": 101_325}
    near |= {"constraints.state": np.inf, "task.start": [101_327.5, 101_325]}
    assert "(101327.5, 101325)" in cli("status", run(heater(QUICK | near, iterations=1)).path).out
