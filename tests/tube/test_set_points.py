"""Set-points that change while the controller runs, on plants that are simulated here."""

from dataclasses import replace

import numpy as np
import pytest

import lmpc_dist as lmpc
from lmpc_dist.api.results import stored
from lmpc_dist.learning.preparation import prepare
from lmpc_dist.loop import planner
from lmpc_dist.loop.loop import Status
from scripts import random_set_points
from tests.support import exhaustive, tube

A, B, W = np.array([[1, 0.1], [0, 1]]), np.array([0.005, 0.1]), 0.05


def cart(**reference):
    """A double integrator on a track from 0 to 10, pushed by an error in its force."""
    return lmpc.Problem(
        system={"A": A, "B": B, "E": B, "state_names": ["position", "speed"]},
        constraints={"state": {"lower": [0, -2], "upper": [10, 2]}, "input": 1},
        disturbance={"set": W, "distribution": "vertices"},
        reference={"signals": ["position"], **reference},
        task={"target": [4, 0]},
        learning={"rollouts": 40, "validation": 40},
    )


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return lmpc.run(cart(range={"lower": -2, "upper": 12}), tmp_path_factory.mktemp("c"), workers=0)


def drive(loop, x, set_point, steps, w=0):
    """The states after each step, and the statuses."""
    states, statuses = [], []
    for _ in range(steps):
        u = loop.step(x, set_point)
        assert np.abs(u).max() <= 1
        x = x @ A.T + (u + w) * B
        states.append(x)
        statuses.append(loop.status)
    return np.array(states), np.array(statuses)


def begun(result, x=(4.0, 0.0)):
    loop = result.loop()
    loop.reset(x)
    return loop, np.array(x)


def test_roll_outs_change_their_set_points_in_mid_move_and_break_no_limit(result):
    rows, last = result.trajectories().to_pandas(), result.summary.iloc[-1]
    changes = rows[(rows.groupby("rollout").r1.diff().abs() > 0)]
    assert (changes.x2.abs() > 1).any()
    assert (changes.x2.abs() < 0.1).any()
    assert -2 < rows.r1.min() < 0 < 10 < rows.r1.max() < 12
    assert (rows.groupby("rollout").step.max() == last.duration).all()
    assert set(rows.status.dropna()) == {0}
    assert 0 <= rows.x1.min() < 0.2
    assert 1.98 < rows.x2.abs().max() <= 2 + 1e-9
    assert last.certified
    assert last.violations == last.fallbacks == last.epsilon == last.gamma == last.following == 0


def test_a_roll_outs_cost_is_about_its_set_point(result):
    rows = result.trajectories().to_pandas().query("0.5 < r1 < 9.5")
    expected = (rows.x1 - rows.r1) ** 2 + rows.x2**2 + rows.u1**2
    assert rows.stage_cost.to_numpy() == pytest.approx(expected, abs=1e-9)


def test_a_roll_out_is_replayed_by_its_number(result):
    kept = result.trajectories().to_pandas().query("rollout == 7")
    assert result.replay(1, 7).to_pandas().to_numpy() == pytest.approx(kept, abs=1e-8, nan_ok=True)


@pytest.mark.parametrize("set_point", [9.0, 30.0, 1e12, -1e12])
def test_the_plant_rests_at_a_set_point_or_as_near_as_is_safe(result, set_point):
    # Under the gain, the disturbance can move the cart by the sum of its responses.
    closed_loop = A + np.outer(B, result.gain)
    margin = W * sum(abs((np.linalg.matrix_power(closed_loop, k) @ B)[0]) for k in range(500))
    nearest = np.clip(set_point, 0.005 * 4 + margin, 10 - 0.005 * 6 - margin)
    assert drive(*begun(result), set_point, 300)[0][-1] == pytest.approx([nearest, 0], abs=1e-5)
    pushed = drive(*begun(result), set_point, 300, w=np.sign(set_point) * W)[0]
    assert 0 <= pushed[:, 0].min() <= pushed[:, 0].max() <= 10


def test_a_set_point_that_is_nan_keeps_the_last(result):
    loop, x = begun(result)
    x = drive(loop, x, 7, 5)[0][-1]
    states, statuses = drive(loop, x, np.nan, 200)
    assert states[-1] == pytest.approx([7, 0], abs=1e-5)
    assert not statuses.any()


@pytest.fixture
def failing(monkeypatch):
    """Makes every later solve fail, as one does that runs out of iterations."""
    solve = planner.solve_each

    def unsolved(*arguments):
        found = solve(*arguments)
        return found._replace(v=found.v * np.nan, squares=found.squares * np.nan)

    return lambda: monkeypatch.setattr(planner, "solve_each", unsolved)


def test_a_failed_solve_follows_the_stored_plan_and_keeps_the_limits(result, failing):
    loop, x = begun(result)
    x = drive(loop, x, 30, 25, w=W)[0][-1]
    assert x[1] > 1.5
    failing()
    states, statuses = drive(loop, x, 0, 300, w=W)
    assert set(statuses) == {Status.FOLLOWING}
    assert states[:, 1].max() <= 2
    assert 9 < states[-1, 0] <= states[:, 0].max() <= 10


@pytest.mark.parametrize(("push", "status"), [(0.99 * W, 4), (1.01 * W, 2), (-1.01 * W, 2)])
def test_the_plan_is_dropped_after_a_push_or_an_input_that_W_does_not_cover(
    result, failing, push, status
):
    loop, x = begun(result)
    x = drive(loop, x, 8, 1, w=push)[0][-1]
    failing()
    loop.step(x)
    assert loop.status == status


def test_an_infeasible_step_stores_no_plan_even_where_every_shift_is_zero(run):
    tiny = {"task.start": [-0.1, 0], "learning.compact": True, "learning.max_variables": 1}
    controller = stored(run(tube(settings=tiny, rollouts=2, validation=0))).controller(1)
    assert controller.basis.T.tolist() == [[0]]
    found = controller.planner.replan(np.array([[0.0, 0], [1e3, 0]]), np.zeros((2, 0)), None)
    assert found.inputs[:, 0].tolist() == [0, np.inf]
    assert np.isnan(found.stored.plans[:, 0]).tolist() == [False, True]


def test_a_plant_beyond_its_limit_is_brought_back_to_its_set_point(result):
    states, statuses = drive(*begun(result, (8.0, 2.5)), 9, 300)
    assert statuses[0] == Status.INFEASIBLE
    assert states[0, 1] == pytest.approx(2.4)
    assert statuses[-1] == Status.OPTIMAL
    assert states[-1] == pytest.approx([9, 0], abs=1e-4)


def test_a_second_input_is_used_where_the_cheaper_one_runs_out(run):
    problem = lmpc.Problem(
        system={"A": 0.9, "B": [0.1, 0.1]},
        constraints={"input": [1, 5]},
        cost={"input_weight": [0.01, 10]},
        reference={"range": 4},
        learning={"rollouts": 2, "validation": 0},
    )
    loop, x = run(problem).loop(), np.zeros(1)
    loop.reset(x)
    for _ in range(300):
        u = loop.step(x, 4)
        x = 0.9 * x + 0.1 * u.sum()
    assert x == pytest.approx(4, abs=1e-3)
    assert u == pytest.approx([0.995, 3.005], abs=1e-3)


def test_the_same_roll_outs_come_from_any_batch(result):
    simulator = stored(result).setup(1).simulator
    together = simulator.run(5, np.arange(6)).costs
    alone = [replace(simulator).run(5, np.array([number])).costs[0] for number in (0, 5)]
    assert together[[0, 5]] == pytest.approx(alone, rel=1e-9)


def test_a_controller_with_a_memory_is_no_function_of_the_state(result):
    with pytest.raises(lmpc.InputError, match=r"\[reference\] needs a memory.*run\.loop\(\)"):
        result.controller()


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        ({"signals": ["speed"]}, r"no steady state can hold 'speed' at another value"),
        ({"signals": None}, r"hold 'speed'.*The inputs can hold signals = \['position'\]"),
        ({"signals": ["postion"]}, r"Did you mean 'position'"),
        ({"signals": ["x1", "Position"]}, r"'position' is named twice"),
        ({"range": [1, 2]}, r"range.lower: expected 1 number.*one for each of 'position'"),
        ({"range": {"lower": 0}}, r"reference.range: the set is unbounded"),
        ({"schedule": [[0, 1, 2]]}, r"schedule: .*1 set-point.*one for each of 'position'"),
        ({"schedule": [[3, 1], [2, 2]]}, r"schedule: expected times that rise"),
    ],
)
def test_a_faulty_reference_is_refused_by_name(reference, message):
    with pytest.raises(lmpc.InputError, match=message):
        prepare(cart(**reference))


def test_two_signals_that_one_input_moves_together_are_refused():
    problem = lmpc.Problem(
        system={"A": [[0.9, 0], [0.1, 0.9]], "B": [1, 0]}, reference={"range": 1}
    )
    with pytest.raises(lmpc.InputError, match="hold 'x2' at a set-point apart from 'x1'"):
        prepare(problem)


def test_steps_to_settle_are_refused_beside_a_duration():
    with pytest.raises(lmpc.InputError, match=r"settle_steps: .* give a longer task\.duration"):
        prepare(cart().replace({"learning.settle_steps": 10}))


def test_the_other_methods_refuse_a_reference():
    with pytest.raises(lmpc.InputError, match=r'reference: sampled learning.*method = "tube"'):
        prepare(cart().replace({"learning.method": "sampled"}))


@pytest.mark.parametrize("seed", [1, 4, *map(exhaustive, [0, 2, 3, 5, 6, 7, 8, 9, 10, 11, 106])])
def test_a_random_plant_keeps_its_limits_and_agrees_with_its_twin(seed):
    assert random_set_points.outcome(seed).startswith("passed")
