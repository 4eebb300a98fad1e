import shutil
import subprocess
import sys
import zipfile

import cvxpy as cp
import numpy as np
import pytest

import lmpc_dist as lmpc
from lmpc_dist.minmax.sampled import SampledLearning
from lmpc_dist.minmax.spec import ControllerSpec
from scripts import margin_coverage, random_sampled, time_shares
from scripts.benchmark.baselines import full_tree_in_highs, saturated_rollouts
from scripts.cortex_m4 import board
from scripts.cortex_m4.ordinary_mpc import FREE_REST, NO_TERMINAL_SET, OrdinaryMPC, of_version
from scripts.cortex_m4.rests import Rests
from scripts.cortex_m4.tasks import TASKS
from tests.support import ROOT, exhaustive, learned, paper


def test_the_benchmarks_tree_solves_the_same_problem():
    method = SampledLearning.of(paper())
    Q = learned(method)
    states = np.array([[-0.3, 0.02], [-0.1, 0.05], [-0.25, 0]])
    value = full_tree_in_highs(method.model, Q, 2)
    expected = ControllerSpec("explicit", 2, 2).build(method.model, Q).values(states)
    assert [value(state) for state in states] == pytest.approx(expected, abs=1e-7)


def test_the_benchmarks_floor_draws_the_same_disturbances():
    method, start = SampledLearning.of(paper()), np.array([-0.5, 0])
    model, world = method.model, method.world(method.problem, method.initial())
    states, limit = np.tile(start, (20, 1)), model.U.bounds[1][0]
    for step in range(5):
        inputs = (states @ model.K.T).clip(-limit, limit)
        states, _ = world.step(states, inputs, 3, np.arange(20), step)
    arguments = model.A, model.B, model.K, limit, start, model.W.bounds[1], np.uint64(3), 20, 5
    assert saturated_rollouts(*arguments) == pytest.approx(states.sum())


@pytest.mark.skipif(
    not all(map(shutil.which, [board.COMPILER[0], board.EMULATOR[0]])),
    reason="needs gcc-arm-none-eabi and qemu-system-arm",
)
def test_the_emulated_cortex_m4_counts_a_known_loop_exactly():
    board.check_counter(rounds=(1, 2, 12_345))  # which raises an error otherwise


def test_the_peers_on_the_cortex_m4_solve_the_twins_problem():
    task, horizon = TASKS["fast-servo"], 5
    twin, mpc = task.twin, OrdinaryMPC(task, Rests(task), horizon)
    state, reference = np.array([-10, 9.6, 2]), np.zeros(1)
    # The twin limits x_0 to x_{N-1}, and the rows of a goal at x_N.
    on_state = ~twin.G.any(axis=1)
    expected, _ = twin.controller(horizon, goal=(twin.F[on_state], twin.h[on_state]))(state)
    assert abs(expected) < 5.9 < twin.K @ state  # a later limit decides, and not that on u_0
    assert mpc.controller()(state, reference) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("version", [NO_TERMINAL_SET, exhaustive(FREE_REST)])
def test_the_peers_sparse_and_condensed_problems_agree(version):
    rests = Rests(TASKS["quadcopter"])
    mpc = of_version(version, TASKS["quadcopter"], rests, horizon=3)
    state, reference, program = np.linspace(0.1, 0.5, 12), np.array([1, -0.5, 2]), mpc.sparse
    lower, upper = program.lower.copy(), program.upper.copy()
    lower[:12] = upper[:12] = program.of_state @ state
    y, P = cp.Variable(program.P.shape[0]), program.P.toarray()
    cost = cp.quad_form(y, P + np.triu(P, 1).T, assume_PSD=True) / 2
    cost += program.linear @ np.append(state, reference) @ y
    cp.Problem(cp.Minimize(cost), [lower <= program.A @ y, program.A @ y <= upper]).solve(
        cp.CLARABEL
    )
    expected = mpc.controller()(state, reference)
    assert y.value[:4] * rests.sizes[:4] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("noise", "shrink"),
    [("normal", 1), ("normal", 0.8), *(exhaustive(it, 1) for it in ("uniform", "heavy-tailed"))],
)
def test_the_risk_bound_covers_the_true_risk_unless_the_margins_are_shrunk(noise, shrink):
    problem = margin_coverage.problem_of(noise, 0.3)
    assert margin_coverage.is_covered(noise, problem, 10, 2000, shrink) == (shrink == 1)


@pytest.mark.exhaustive
@pytest.mark.parametrize("noise", ["correlated normal", "heavy-tailed"])
def test_the_risk_bound_holds_in_closed_loop(noise):
    assert margin_coverage.holds_in_closed_loop(noise, margin_coverage.problem_of(noise, 2), 600)


@pytest.mark.parametrize("case", ["relative degree 2", *map(exhaustive, ["two rooms", "1%"])])
def test_a_signal_is_outside_for_its_share_of_the_time(run, case):
    problem = lmpc.load_problem("building", {"task.duration": 12}).replace(time_shares.CASES[case])
    learned = run(problem)
    assert time_shares.keeps_its_shares(learned, time_shares.measured(learned, problem, 1000))
    gustier = problem.replace({"disturbance.std": 4})
    assert not time_shares.keeps_its_shares(learned, time_shares.measured(learned, gustier, 300))


@pytest.mark.parametrize("seed", [6, *map(exhaustive, [0, 9, 11, 13, 17, 18])])
def test_a_random_plant_with_sampled_margins(seed):
    assert random_sampled.outcome(seed).startswith("passed")


def test_the_wheel_holds_every_file_of_the_package(tmp_path):
    shutil.copytree(
        ROOT / "lmpc_dist", tmp_path / "lmpc_dist", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    files = {str(path.relative_to(tmp_path)) for path in tmp_path.glob("lmpc_dist/**/*.*")}
    subprocess.run(
        [sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "."],
        cwd=tmp_path,
        check=True,
    )
    [wheel] = tmp_path.glob("*.whl")
    assert {"lmpc_dist/py.typed", "lmpc_dist/examples/paper.toml"} <= files
    assert files <= set(zipfile.ZipFile(wheel).namelist())
