"""Simulators with a state of their own, against plants that the tests step by themselves."""

import numpy as np
import pytest

import lmpc_dist as lmpc
from lmpc_dist.errors import InputError

LIMIT, START = 52.0, [5.0, 25.0, 5.0, 5.0]


def step(x, u, w):
    """Two lags with a nonlinear gain between them, behind a dead time of two steps."""
    fast, slow, newer, older = x.T
    fast = fast + 0.6 * (older + w[:, 0] - fast)
    return np.column_stack([fast, slow + 0.12 * (25 + 1.1 * np.sinh(fast - 5) - slow), u, newer])


def outputs(x):
    return 2 * x[:, 1]


def sections(**task):
    return {
        "system": {
            "sampling_time": 1,
            "transfer": [[{"gain": 2, "lags": [8], "delay": 2}]],
            "operating_point": {"input": 5, "output": 50},
        },
        "measurement": {"noise": 0.01, "delay": 1},
        "reference": {"range": {"lower": 47, "upper": 53}},
        "constraints": {
            "output": {"lower": 48, "upper": LIMIT},
            "input": {"lower": 3.5, "upper": 6.5},
        },
        "disturbance": {"set": 0.02},
        "cost": {"input_weight": 3},
        "task": {"duration": 80, **task},
        "learning": {"iterations": 3, "rollouts": 100, "validation": 100, "keep": 20},
    }


OWN = {"simulator": step, "simulator_outputs": outputs, "simulator_start": START}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return lmpc.run(lmpc.Problem(**sections(**OWN)), tmp_path_factory.mktemp("own"), workers=0)


def test_stored_outputs_and_late_readings_are_those_of_the_true_plant(tmp_path):
    calm = {"disturbance.set": 0, "measurement.noise": 0, "learning.iterations": 1}
    run = lmpc.run(lmpc.Problem(**sections(**OWN)).replace(calm), tmp_path, workers=0)
    table, broken = run.trajectories().to_pandas(), set()
    for number, rows in table.groupby("rollout"):
        x, true = np.array([START]), [50.0]
        for u in rows["u1"].iloc[:-1]:
            x = step(x, np.array([[u]]), np.zeros((1, 1)))
            true.append(outputs(x)[0])
        np.testing.assert_allclose(rows["output1"], true, rtol=0, atol=1e-10)
        np.testing.assert_allclose(rows["y1"].iloc[:-1], [50, *true[:-2]], rtol=0, atol=1e-10)
        if np.abs(np.array(true) - 50).max() > LIMIT - 50 + 1e-5:
            broken.add(number)
    assert broken  # the first margins know nothing of the model's error
    assert broken == set(run.failed_rollouts()) & set(table["rollout"])


def test_margins_from_its_windows_hold_the_true_limits(run):
    first, last = run.summary.iloc[0], run.summary.iloc[-1]
    assert first["violations"] > 0
    assert last["margins"] == "estimated"
    assert last["validation_violations"] == 0
    assert not last["certified"]
    loop, x, seen = run.loop(), np.array([START]), [50.0, 50.0]
    loop.reset([50.0], applied=[5.0])
    for set_point in [60.0] * 60 + [49.0] * 120:
        x = step(x, np.atleast_2d(loop.step([seen[-2]], [set_point])), np.zeros((1, 1)))
        seen.append(outputs(x)[0])
    assert LIMIT - 1 < max(seen) <= LIMIT
    assert seen[-1] == pytest.approx(49, abs=0.01)


def test_a_roll_out_is_replayed_and_other_outputs_are_another_problem(run):
    stored = run.trajectories().to_pandas().query("rollout == 3")
    again = run.replay(3, 3, simulator=step, simulator_outputs=outputs).to_pandas()
    np.testing.assert_allclose(again["output1"], stored["output1"], atol=1e-7)
    other = sections(**OWN | {"simulator_outputs": lambda x: 2 * x[:, 1] + 0.1})
    with pytest.raises(InputError, match=r"task\.simulator is different in its code"):
        lmpc.run(lmpc.Problem(**other), run.path, workers=0)


def test_a_certified_controller_and_its_c_are_validated_on_it(tmp_path):
    problem = lmpc.Problem(**sections()).replace({"learning.iterations": 1})
    run = lmpc.run(problem, tmp_path / "run", workers=0)
    assert run.summary["certified"].all()
    lmpc.export(run, tmp_path / "c")
    rows = [lmpc.validate(run, 50, code=it, workers=0, **OWN) for it in (None, tmp_path / "c")]
    assert rows[0]["validation_violations"] == rows[1]["validation_violations"] > 0
    assert not any(row["certified"] for row in rows)


def test_a_simulator_that_is_the_model_leaves_no_residual_outside_w(tmp_path):
    """It has the model's states in other coordinates, and a zero outside the unit circle."""
    A, B, C = np.array([[0.8, 0], [1, 0.5]]), np.array([[1.0], [0]]), np.array([[-0.1, 0.3]])
    T, D = np.array([[1e3, 2], [-1e3, 3]]), 0.05
    problem = lmpc.Problem(
        system={"A": A, "B": B, "E": B, "C": C, "D": D, "input_delay": 2},
        measurement={"noise": 0.001},
        reference={"range": 1},
        constraints={"output": 2, "input": 1},
        disturbance={"set": 0.01},
        cost={},
        task={
            "simulator": lambda x, u, w: x @ (T @ A @ np.linalg.inv(T)).T + (u + w) @ (T @ B).T,
            "simulator_outputs": lambda x, u: x @ (C @ np.linalg.inv(T)).T + D * u,
            "simulator_start": [0, 0],
        },
        learning={"iterations": 1, "rollouts": 20, "validation": 20, "margins": "worst-case"},
    )
    row = lmpc.run(problem, tmp_path, workers=0).summary.iloc[-1]
    assert row["outside_W"] == row["validation_outside_W"] == row["violations"] == 0


MATRICES = {"system": {"A": [[0.8, 0], [1, 0.5]], "B": [1, 0], "E": [1, 0], "C": [0, 1]}}
MATRICES |= {"reference.range": 1, "constraints.output": 60, "constraints.input": 1}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"task.simulator_outputs": None}, "task.simulator_outputs: expected a function"),
        ({"task.simulator_start": None}, "task.simulator_start: expected the simulator's own"),
        ({"task.simulator_outputs": lambda: 0}, r"Give it the arguments \(x\) or \(x, u\)"),
        ({"task.simulator_outputs": lambda x: x}, r"simulator_outputs returned the shape \(\d+, 4"),
        ({"task.simulator_outputs": lambda x: x[:, 1]}, r"outputs \(25\), which break .* y1 >= 48"),
        ({"task.simulator_outputs": lambda x: x[:, 7]}, "IndexError.* for roll-out 0, step 0"),
        (MATRICES | {"constraints.state": 9}, "constraints.state: .* only its outputs"),
        (MATRICES | {"measurement": None}, r"Give \[measurement\] with outputs"),
        (MATRICES | {"task.start": [0.1, 0]}, "task.start: .* can only begin at its rest"),
    ],
)
def test_what_cannot_be_simulated_is_refused(settings, message, tmp_path):
    with pytest.raises(InputError, match=message):
        lmpc.run(lmpc.Problem(**sections(**OWN)).replace(settings), tmp_path, workers=0)
