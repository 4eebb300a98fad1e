"""run.loop(), against closed loops that are written out here."""

import numpy as np
import pytest

import lmpc_dist as lmpc
from tests.support import columns, heater, linear_simulator, tube

OPTIMAL, INFEASIBLE, INVALID = 0, 1, 3
PROBLEMS = {
    "explicit": heater({"task.direction": [1, 1]}, rollouts=30, validation=0),
    "tube": heater({"task.direction": [1, 1]}, method="tube", horizon=3, rollouts=30, validation=0),
    "rates": tube("room", rollouts=30, validation=0),
}


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    return {
        name: lmpc.run(problem, tmp_path_factory.mktemp(name), workers=0)
        for name, problem in PROBLEMS.items()
    }


@pytest.fixture(params=PROBLEMS)
def result(runs, request):
    return runs[request.param]


def stored_steps(result, steps):
    """x and u of the last iteration's roll-outs that are this long, as (steps, roll-outs, size)."""
    rows = result.trajectories().to_pandas().dropna().query(f"step < {steps}")
    rows = rows.groupby("rollout").filter(lambda rollout: len(rollout) == steps)
    rows = rows.sort_values(["step", "rollout"])
    return [columns(rows, letter).reshape(steps, len(rows) // steps, -1) for letter in "xu"]


def test_it_gives_the_inputs_of_the_stored_rollouts(result):
    states, inputs = stored_steps(result, 5)
    batch, single = result.loop(), result.loop()
    batch.reset(states[0])
    single.reset(states[0, 0])
    assert len(states[0]) > 12  # enough to share active sets
    for x, u in zip(states, inputs, strict=True):
        assert batch.step(x) == pytest.approx(u, abs=1e-7)
        assert single.step(x[0]) == pytest.approx(u[0], abs=1e-7)
        assert (batch.status.tolist(), single.status) == ([OPTIMAL] * len(x), OPTIMAL)
        assert batch.estimate == pytest.approx(x)
        assert single.estimate == pytest.approx(x[0])


def test_with_no_memory_it_is_the_controller_at_any_state(result):
    generator, reach = np.random.default_rng(0), result.summary.reach.max()
    sizes = reach * np.geomspace(0.001, 3, 60)[:, None]
    states = result.target + sizes * generator.uniform(-1, 1, (60, 2))
    last = result.target_input + generator.uniform(-0.2, 0.2, (60, 1))
    loop, controller = result.loop(), result.controller()
    loop.reset(states, last)
    assert (loop.step(states) == controller(states, last, fallback=True)).all()
    expected = np.where(np.isinf(controller.value(states, last)), INFEASIBLE, OPTIMAL)
    assert loop.status.tolist() == expected.tolist()
    assert set(expected) == {OPTIMAL, INFEASIBLE}


def test_the_rate_is_limited_from_the_input_that_was_really_applied(runs):
    room, cold = runs["rates"], [14, 13]
    loop, [rest] = room.loop(), room.target_input
    loop.reset(cold)
    assert [loop.step(cold)[0], loop.step(cold)[0]] == pytest.approx([rest + 0.5, rest + 1])
    assert loop.step(cold, applied=[0.25]) == pytest.approx([0.75])
    assert loop.step(cold, applied=[np.nan]) == pytest.approx([1.25])
    assert loop.status == INVALID
    loop.reset(cold, applied=[0])
    assert loop.step(cold) == pytest.approx([0.5])


@pytest.mark.parametrize("missed", [np.nan, np.inf, 1e200])
def test_a_missed_sample_is_predicted(result, missed):
    plant, (states, _) = linear_simulator(result.problem), stored_steps(result, 1)
    x, loop, twin = states[0, :2], result.loop(), result.loop()
    loop.reset(x)
    twin.reset(x)
    given = result.problem.disturbance.set
    centre = (np.array(given.lower) + given.upper) / 2
    for time in range(4):
        y = x.copy()
        y[0, 1] = missed if time else y[0, 1]
        u = loop.step(y)
        assert u == pytest.approx(twin.step(x), abs=1e-7)
        assert loop.estimate == pytest.approx(x)
        assert loop.status.tolist() == [INVALID if time else OPTIMAL, OPTIMAL]
        x = plant(x, u, centre)


def test_a_known_state_stands_in_for_the_first_sample(result):
    x, nothing = stored_steps(result, 1)[0][0, 0], [np.nan, np.nan]
    loop = result.loop()
    loop.reset(nothing, state=x)
    assert loop.status is None
    assert loop.step(nothing) == pytest.approx(result.controller()(x, result.target_input))


def test_the_target_is_the_only_set_point(result):
    loop, target = result.loop(), result.target
    loop.reset(target)
    for reference in (None, target, [np.nan, np.nan]):
        assert loop.step(target, reference) == pytest.approx(result.target_input)
    with pytest.raises(lmpc.InputError, match=r"reference: .* one set-point.* \[reference\]"):
        loop.step(target, target + 1)


def test_an_earlier_iteration_reaches_less_far(runs):
    result = runs["tube"]
    furthest, statuses = columns(result.summary, "start_x")[-1], []
    for loop in (result.loop(1), result.loop(2)):
        loop.reset(furthest)
        loop.step(furthest)
        statuses.append(loop.status)
    assert statuses == [INFEASIBLE, OPTIMAL]


@pytest.mark.parametrize(
    ("call", "says"),
    [
        (lambda loop: loop.reset([1, 2, 3]), r"y: expected the shape \(2,\)"),
        (lambda loop: loop.reset([1, np.nan]), "y: expected finite numbers"),
        (lambda loop: loop.reset([1, 2], [1, 2]), r"applied: expected the shape \(1,\)"),
        (lambda loop: loop.reset([[1, 2]] * 3, [[1], [2]]), "one row, or 3 to give each"),
        (lambda loop: loop.step("hot"), "y: expected numbers"),
        (lambda loop: loop.step([[20, 20]] * 2), "reset for 1 plant.*found 2"),
        (lambda loop: loop.step([20, 20], [20]), r"reference: expected the shape \(2,\)"),
    ],
)
def test_a_bad_argument_is_named_and_the_memory_stays(runs, call, says):
    loop = runs["rates"].loop()
    with pytest.raises(lmpc.InputError, match="Call reset"):
        loop.step([14, 13])
    loop.reset([14, 13], applied=[0])
    with pytest.raises(lmpc.InputError, match=says):
        call(loop)
    assert loop.step([14, 13]) == pytest.approx([0.5])
