"""Roll-outs on the user's own function."""

import json
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import linprog

import lmpc_dist as lmpc
from lmpc_dist.geometry.sets import Box, LinearImage
from lmpc_dist.problem.file import ready_to_simulate
from tests.support import (
    METHODS,
    ONE_STATE,
    assert_identical,
    cart_pole,
    columns,
    exhaustive,
    heater,
    linear_simulator,
    paper,
    report_text,
    tube,
)

A, B = np.array([[1, 1], [0, 1]]), np.array([[0], [1]])
# With the paper's equal weights, several inputs can be optimal.
UNTIED = {"cost.input_weight": 0.8, "learning.settle_steps": 3, "learning.rollouts": 20}
OFF_CENTRE = {
    "system": {"A": [[0.5, 0], [0.4, 0.6]], "B": [5, 0]},
    "disturbance.set.upper": [0.09, 0.05],
    "goal.tolerance": 0.5,
    "task.start": [12, 11],
}
PROBLEM = """
system = { A = [[1, 1], [0, 1]], B = [0, 1] }
constraints = { state = 10, input = 1 }
disturbance = { set = 0.1 }
task = { direction = [-1, 0], simulator = "plant.py:step" }
learning = { method = "tube", iterations = 2, rollouts = 20, validation = 20 }
"""
PLANT = """
import numpy as np
from constants import GAIN

def step(x, u, w):
    return np.column_stack([x[:, 0] + x[:, 1], x[:, 1] + GAIN * u[:, 0]]) + w

if __name__ == "__main__":
    raise SystemExit("this is no import")
"""


def linear(x, u, w):
    return x @ A.T + u @ B.T + w


def weak(x, u, w):
    return linear(x, 0.95 * u, w)


def small(method, settings=None):
    return tube(settings=settings) if method == "tube" else paper(settings, method=method)


@pytest.fixture
def project(tmp_path):
    folder = tmp_path / "project"
    folder.mkdir()
    (folder / "mine.toml").write_text(PROBLEM)
    (folder / "plant.py").write_text(PLANT)
    (folder / "constants.py").write_text("GAIN = 1.0")
    return folder


@pytest.fixture(scope="module")
def built_in(tmp_path_factory):
    """The paper's problem with no simulator."""
    return lmpc.run(paper(rollouts=200), tmp_path_factory.mktemp("built-in"), workers=0)


def assert_same_results(simulated, built_in, tolerance):
    assert (simulated.summary.residuals_outside == 0).all()
    only_there = ["seconds", *(f"residuals_outside{end}" for end in ("", "_low", "_high"))]
    for ours, theirs in (
        (simulated.summary.drop(columns=only_there), built_in.summary.drop(columns=only_there)),
        (simulated.trajectories().to_pandas(), built_in.trajectories().to_pandas()),
    ):
        pd.testing.assert_frame_equal(ours, theirs, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize(
    "make",
    [
        *(lambda method=method: small(method, UNTIED) for method in METHODS),
        lambda: heater(OFF_CENTRE, rollouts=20, settle_steps=3),
        lambda: tube("room", iterations=1, rollouts=10, validation=10, settle_steps=3),
        lambda: tube("tanks", iterations=1, rollouts=10, validation=10, settle_steps=3),
        lambda: tube(settings={"system.E": [[1, 0, 1], [0, 1, 1]], "disturbance.set": 0.04}),
    ],
    ids=[*METHODS, "off-centre W", "rates and a region", "operating point", "wide E"],
)
def test_the_linear_model_as_a_simulator_gives_the_built_in_results(run, make):
    problem = make()
    simulated = run(problem.replace({"task.simulator": linear_simulator(problem)}))
    assert_same_results(simulated, run(problem), 1e-10)


def test_among_equally_good_inputs_rounding_moves_the_choice_but_not_the_value(run, built_in):
    simulated = run(paper({"task.simulator": linear}, rollouts=200, settle_steps=0))
    states = columns(built_in.trajectories().to_pandas(), "x")
    values = built_in.controller().value(states)
    assert simulated.controller().value(states) == pytest.approx(values, abs=1e-10)
    assert_same_results(simulated, built_in, 1e-5)


def test_parameters_are_drawn_once_for_each_rollout_and_stored_w_is_the_residual(run):
    def pushed(x, u, w, p):
        return linear(x, u, p)

    settings = {"task.simulator": pushed, "task.parameters": {"lower": [-0.1, 0], "upper": 0.05}}
    result = run(tube(settings=settings, iterations=1, rollouts=400, keep="all"))
    steps = result.trajectories().to_pandas().dropna().groupby("rollout")[["w1", "w2"]]
    assert (steps.max() - steps.min()).max(axis=None) < 1e-12
    assert steps.min().min().tolist() == pytest.approx([-0.1, 0], abs=0.003)
    assert steps.max().max().tolist() == pytest.approx([0.05, 0.05], abs=0.003)
    assert abs(steps.min().corr().w1.w2) < 0.15
    replayed = result.replay(1, 7, simulator=pushed).to_pandas()
    assert replayed.w1[0] == pytest.approx(steps.min().w1[7])
    with pytest.raises(lmpc.InputError, match="Python function, which is not stored"):
        result.replay(1, 7)


def test_a_simulator_may_change_its_arguments(run):
    def in_place(x, u, w):
        x[:], u[:], w[:] = linear(x, u, w), 99, 99
        return x

    problems = (tube(settings={"task.simulator": f}, iterations=1) for f in (linear, in_place))
    assert_identical(*(run(problem).path for problem in problems))


def raising(x, u, w):
    if (w[:, 0] > 0.099).any():
        raise ZeroDivisionError("too windy")
    return linear(x, u, w)


def not_a_number(x, u, w):
    return np.where(w[:, :1] > 0.099, np.nan, linear(x, u, w))


@pytest.mark.parametrize("faulty", [raising, not_a_number])
def test_a_fault_names_the_first_rollout_and_step_that_have_it(run, built_in, faulty):
    rows = built_in.trajectories(1).to_pandas()
    first = rows[rows.w1 > 0.099].sort_values(["step", "rollout"]).iloc[0]
    with pytest.raises(lmpc.InputError) as fault:
        run(paper({"task.simulator": faulty}, iterations=1, rollouts=200, settle_steps=0))
    message = str(fault.value)
    assert message.startswith("In the roll-outs of iteration 1, task.simulator")
    assert f"roll-out {first.rollout:g}, step {first.step:g}, at x = " in message
    assert json.loads(re.search(r"w = (\[.*?\])", message)[1]) == pytest.approx(
        [first.w1, first.w2]
    )
    assert ("ZeroDivisionError: too windy" if faulty is raising else "[nan, nan]") in message
    assert faulty is not raising or re.search(r"test_user_simulator.py, line \d+", message)


@pytest.mark.parametrize(
    ("faulty", "says"),
    [
        (lambda x, u, w: x.T, "the shape (2, 32) for the batch of 32 that begins with roll-out 0"),
        (lambda x, u, w: x[0], "the shape (32, 2)"),
        (lambda x, u, w: x * 1e200, "Make it return finite numbers"),
        (lambda x, u, w: None, "returned None"),
        (lambda x, u, w: x + 1j, "Return real numbers"),
        (lambda x, u, w: [[1], [1, 2]], "Return real numbers"),
        (lambda x, u, w: x if x[:, 0] > 0 else -x, "write it for whole columns"),
        (lambda x, u, w: sys.exit(3), "raised SystemExit: 3"),
        (lambda x, u: x, "Give it the arguments (x, u, w), or give task.parameters"),
    ],
)
def test_what_is_no_next_state_is_refused_and_leaves_no_run(tmp_path, faulty, says):
    with pytest.raises(lmpc.InputError, match=re.escape(says)):
        lmpc.run(paper({"task.simulator": faulty}), tmp_path, workers=0)
    assert not (tmp_path / "run.json").exists()


@pytest.mark.parametrize(
    ("settings", "says"),
    [
        ({"task.simulator": "plant.py"}, 'as in "plant.py:step"'),
        ({"task.simulator": 3}, 'as in "plant.py:step"'),
        ({"task.simulator": "nowhere.py:step"}, "cannot read"),
        ({"task.simulator": "plant.py:stp"}, "Did you mean 'step'?"),
        ({"task.simulator": "mine.toml:step"}, "raised SyntaxError"),
        ({"task.parameters": 1}, "(x, u, w, p), or leave out task.parameters"),
        (
            {"task.parameters": 1, "task.simulator": None},
            "task.parameters: only a simulator takes it",
        ),
        ({"task.parameters.lower": 1, "task.simulator": lambda *given: 0}, "unbounded"),
    ],
)
def test_a_simulator_that_cannot_be_used(project, monkeypatch, settings, says):
    monkeypatch.chdir(project)
    with pytest.raises(lmpc.InputError, match=re.escape(says)):
        lmpc.run(lmpc.load_problem("mine.toml", settings), "out", workers=0)


def test_only_commands_that_simulate_import_it(cli, project, run):
    marker = project / "imported"
    (project / "plant.py").write_text(f"open({str(marker)!r}, 'w').close()\n{PLANT}")
    assert cli("run", project / "mine.toml", "--out", "out", "--workers", 0).status == 0
    marker.unlink()
    logs = run(tube(seed=1)).path / "iterations" / "0002" / "trajectories"
    for command in (["status"], ["learn", "--data", logs], ["report"]):
        assert cli(*command, "out").status == 0
    opened = lmpc.open_run("out")
    assert opened.controller()([-1, 0]) > 0
    assert opened.next_starts[0, 0] < -9
    assert not marker.exists()
    assert "plant.py:step" in cli("validate", "out", "-M", 5, "--workers", 0).out
    assert marker.exists()


def test_a_run_resumes_with_a_moved_simulator_but_not_with_an_edited_one(cli, project):
    def again(folder, *flags):
        return cli("run", folder / "mine.toml", "--out", "out", "--workers", 0, *flags)

    assert again(project, "--iterations", 1).status == 0
    (project / "constants.py").write_text("GAIN = 0.99")
    assert "task.simulator is different in its code" in again(project).err
    assert "is not as it was in the run" in cli("validate", "out", "-M", 5, "--workers", 0).err
    (project / "constants.py").write_text("GAIN = 1.0  # a comment changes nothing")
    moved = project.rename(project.with_name("moved"))
    assert "give its new place with --simulator" in cli("validate", "out").err
    assert again(moved).status == 0
    assert_identical("out", lmpc.run(moved / "mine.toml", "unbroken", workers=0).path)
    with pytest.raises(lmpc.InputError, match="simulator is given only there"):
        lmpc.run(lmpc.load_problem(moved / "mine.toml", {"task.simulator": None}), "out")


@pytest.mark.exhaustive
def test_a_simulator_that_numba_caches_loads_from_that_cache(run, tmp_path):
    (tmp_path / "cached.py").write_text(
        "import numba\n@numba.njit(cache=True)\ndef step(x, u, w):\n    return x + u + w\n"
    )
    problem = paper(ONE_STATE | {"task.simulator": f"{tmp_path}/cached.py:step"}, iterations=1)
    assert_identical(run(problem).path, run(problem).path)
    code = "import cached, numpy; cached.step(*numpy.ones((3, 2, 1))); print(cached.step.stats)"
    later = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True)
    assert b"cache_misses=Counter()" in later.stdout, later.stderr


@pytest.mark.parametrize("method", [exhaustive("certified"), "tube"])
def test_nothing_says_certified_once_a_residual_has_left_W(cli, run, method):
    def claims(stored):
        return "Certified" in cli("status", stored.path).out, "Certified" in report_text(stored)

    def wrong_far_out(x, u, w):
        return np.where(x[:, :1] < first_start - 0.1, weak(x, u, w), linear(x, u, w))

    exact = run(small(method))
    first_start = exact.summary.start_x1[0]
    assert claims(exact) == (True, True)
    row = lmpc.validate(exact, 50, simulator=weak, workers=0)
    assert row["residuals_outside"] > 0
    assert not row["certified"]
    assert claims(exact) == (False, False)
    assert not pd.read_csv(exact.path / "summary.csv").certified.any()
    assert row["settle_steps"] > 0 < row["worst_offset_x1"]

    wrong = run(small(method, {"task.simulator": wrong_far_out}))
    assert wrong.summary.outside_W.astype(bool).tolist() == [False, True]
    assert not pd.read_csv(wrong.path / "summary.csv").certified.any()
    assert claims(wrong) == (False, False)
    assert "Not certified" not in report_text(wrong)
    assert any("left W" in warning for warning in wrong.warnings)


def test_the_share_outside_W_is_that_of_a_count_by_hand(run):
    result = run(tube(settings={"task.simulator": weak}, iterations=1, validation=8))
    steps = pd.concat(
        result.replay(1, number, validation=True, simulator=weak).to_pandas().dropna()
        for number in range(8)
    )
    outside = (np.abs(columns(steps, "w")) > 0.1).any(axis=1)
    assert 0 < outside.mean() == pytest.approx(result.summary.residuals_outside[0])


def test_how_well_the_target_is_held(run):
    stored = run(heater({"task.start": [12, 11], "disturbance.set": 0.05}, method="tube"))
    model, bias = linear_simulator(stored.problem), np.array([0.02, 0.0])
    row = lmpc.validate(
        stored, 20, simulator=lambda x, u, w: model(x, u, 0 * w + bias), settle_steps=300, workers=0
    )
    system = stored.problem.system
    rest = np.linalg.solve(np.eye(2) - system.A - system.B @ stored.gain, bias)
    assert [row["offset_x1"], row["offset_x2"]] == pytest.approx(rest, rel=1e-6)
    assert [row["worst_offset_x1"], row["worst_offset_x2"]] == pytest.approx(abs(rest), rel=1e-6)
    assert row["goal_exit_probability"] == 0

    calm = run(paper(iterations=1))
    gusty = lmpc.validate(calm, 50, disturbance={"set": 0.4}, settle_steps=30, workers=0)
    assert gusty["goal_exit_probability"] > 0.9


@pytest.mark.parametrize("shape", [(3, 1), (3, 3), (2, 5), (4, 6)])
def test_membership_of_an_image_agrees_with_a_linear_program(shape):
    generator = np.random.default_rng(shape)
    E = generator.normal(size=shape)
    points = generator.uniform(-1.7, 1.7, (40, shape[1])) @ E.T
    points[::5] += generator.normal(size=shape[0]) * 1e-4
    inside = [linprog(np.zeros(shape[1]), A_eq=E, b_eq=x, bounds=(-1, 1)).success for x in points]
    assert 0 < sum(inside) < len(points)
    assert (
        LinearImage(E, Box(-np.ones(shape[1]), np.ones(shape[1]))).contains(points).tolist()
        == inside
    )


def test_the_bundled_cart_pole_has_the_model_as_its_slope_and_obeys_newton():
    problem = ready_to_simulate(cart_pole())
    step, nudges = problem.task.simulator.function, 1e-6 * np.eye(6)
    x, u, w = np.split(nudges, [4, 5], axis=1)
    slopes = step(x, u, w, np.full((6, 1), 0.2))
    assert 1e6 * slopes == pytest.approx(1e6 * linear_simulator(problem)(x, u, w), abs=1e-4)

    def motion(_, state, m=0.22):
        _, v, angle, rate = state
        masses = [[0.5 + m, -0.3 * m * np.cos(angle)], [-0.3 * m * np.cos(angle), 0.12 * m]]
        forces = [3 - 0.1 * v - 0.3 * m * rate**2 * np.sin(angle), 9.8 * 0.3 * m * np.sin(angle)]
        cart, pole = np.linalg.solve(masses, forces)
        return v, cart, rate, pole

    state = np.array([[1, -1, 0.6, 2.5]])
    exact = solve_ivp(motion, (0, 0.02), state[0], rtol=1e-12, atol=1e-12).y[:, -1]
    assert step(state, *np.array([[[2.9]], [[0.1]], [[0.22]]]))[0] == pytest.approx(exact, abs=1e-5)
