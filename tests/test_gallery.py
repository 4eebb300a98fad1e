"""The bundled problems, and other plants with known answers."""

import cvxpy as cp
import numpy as np
import pytest

import lmpc_dist as lmpc
from lmpc_dist.learning.preparation import prepare
from lmpc_dist.minmax.model import polytopic_model
from lmpc_dist.problem.file import examples
from scripts import random_plants, random_tubes
from scripts.audit import audit, hull_gap
from scripts.benchmark.tubes import ONE_START
from tests.support import chain, columns, exhaustive, paper, reaches

# Of tube MPC with a horizon of 400, in cvxpy: `python -m scripts.benchmark optima` finds them.
# It keeps the limits at 15 instants inside each step too.
BEST_COSTS = {"cruise": 6385.87, "cart-pole": 1684.08, "aircraft": 98_129.4, "tanks": 280.48}
BEST_REACHES = {"fast-servo": 19.998, "masses": 6.0793, "quadcopter": 23.152}
TUBE_PLANTS = BEST_COSTS | BEST_REACHES
# How far the first min-max controller gets, as docs/performance.md gives it.
FIRST_REACHES = {"servo": 0.98, "two-copies": 1.23, "two-masses": 0.79, "rendezvous": 4.06}
TESTED_BY_NAME = [
    "paper",
    "paper-cost",
    "nominal",
    "room",
    "nonlinear-cart-pole",
    "cart-pole-moves",
    "cart-pole-encoders",
    "column",
    "khz-servo",
    "building",
    "reactor",
]
SLOW = ["fast-servo", "masses", "quadcopter", "rendezvous", "two-masses"]
SMALL = {"iterations": 2, "rollouts": 8, "validation": 4, "max_vertices": 40}
PASSED, NO_ROOM = "passed the audit", "W leaves no room"
# What the paper's methods and tube learning do with each seed. 262 has a state that nothing moves.
# 275 has a certificate that rests on the input in a very thin simplex. 359 is unstable.
OUTCOMES = {
    0: (PASSED, PASSED),
    1: (f"{PASSED}, and reported fallbacks", PASSED),
    2: ("refused: W is too large for the constraints", NO_ROOM),
    3: ("refused: W is too large for the constraints", NO_ROOM),
    69: ("refused: no furthest start", "no start is the furthest"),
    137: ("refused: (A, B) is not stabilisable", "refused: (A, B) is not stabilisable"),
    262: (PASSED, "no start is the furthest"),
    275: (PASSED, PASSED),
    359: ("refused: the start is infeasible", "the start is out of reach"),
}
REMEDIES = {105: "the target cannot be held", 110: "no target has room"}


def quick_cases(names):
    return [exhaustive(name) if name in SLOW else name for name in sorted(names)]


def loss_to_the_optimum(run, name, horizon):
    """The share of cost or reach that a sound run of a bundled plant gives up."""
    few = {"learning.rollouts": 2, "learning.validation": 0, "disturbance.distribution": "vertices"}
    settings = few | ONE_START.get(name, {}) | {"learning.horizon": horizon}
    result = run(lmpc.load_problem(name, settings))
    assert result.summary.steps.iloc[-1] > 0
    assert not result.summary[["violations", "unfinished", "fallbacks"]].any(axis=None)
    assert result.warnings == []
    assert result.summary.certified.all()
    if name in BEST_COSTS:
        return result.summary.cost_bound.iloc[-1] / BEST_COSTS[name] - 1
    return 1 - reaches(result)[-1] / BEST_REACHES[name]


@pytest.mark.parametrize("name", quick_cases(TUBE_PLANTS))
def test_the_smallest_basis_comes_near_the_long_horizon_optimum(run, name):
    assert -1e-3 < loss_to_the_optimum(run, name, None) < 0.02


@pytest.mark.parametrize(
    "name", [it if it in ("cart-pole", "tanks") else exhaustive(it) for it in sorted(TUBE_PLANTS)]
)
def test_a_given_horizon_ends_at_the_long_horizon_optimum(run, name):
    # The masses swing against their limits between samples, where our rows are up to 1% cautious.
    assert abs(loss_to_the_optimum(run, name, 30)) < (4e-3 if name == "masses" else 1e-3)


# The cheaper input gives the longer chain a faster gain, whose goal set takes half the time.
@pytest.mark.parametrize(
    ("masses", "actuators", "input_weight"),
    [exhaustive(7, 5, 0.1), exhaustive(10, 8, 0.1), exhaustive(15, 7, 1), exhaustive(25, 20, 0.1)],
)
def test_a_long_chain_of_masses_reaches_ever_further(run, masses, actuators, input_weight):
    settings = {"cost.input_weight": input_weight, "learning.horizon": 10}
    result = run(chain(masses, actuators).replace(settings))
    assert result.iterations == [1, 2, 3]
    assert (np.diff(reaches(result)) > 0.1).all()
    assert result.warnings == []
    assert result.summary.certified.all()


def test_the_reactor_goes_from_its_simulator_to_c_that_breaks_no_limit(run, tmp_path):
    result = run(
        lmpc.load_problem("reactor", {"learning.iterations": 2, "learning.validation": 100})
    )
    assert result.summary.violations[0] > 50  # the linear model's own margins are too narrow
    lmpc.export(result, tmp_path / "c")
    row = lmpc.validate(result, 1000, code=tmp_path / "c", workers=0)
    assert (row["validation"], row["validation_violations"]) == (1000, 0)


def test_every_example_is_tested():
    assert sorted(examples()) == sorted([*TUBE_PLANTS, *FIRST_REACHES, *TESTED_BY_NAME])


def audited(run, name):
    result = run(lmpc.load_problem(name, {f"learning.{key}": it for key, it in SMALL.items()}))
    assert not result.summary[["violations", "unfinished", "solver_failures"]].any(axis=None)
    audit(result.path)
    return result


@pytest.mark.parametrize("name", quick_cases(FIRST_REACHES))
def test_a_min_max_example_reaches_further_and_passes_the_audit(run, name):
    first, second = reaches(audited(run, name))
    assert first == pytest.approx(FIRST_REACHES[name], abs=0.005)
    assert second > 1.1 * first


def test_from_the_papers_fixed_start_the_bound_falls_after_seeding(run):
    summary = audited(run, "paper-cost").summary
    assert summary.start_x1.tolist() == [-9.9] * 3
    assert summary.cost_bound[2] <= summary.cost_bound[1] + 1e-9 < 0.75 * summary.cost_bound[0]
    assert (summary.cost_max <= summary.cost_bound + 1e-6).all()


def test_two_uncoupled_copies_start_where_one_does():
    both, one = (
        preparation.setup.start * preparation.method.model.scaling.state
        for preparation in map(prepare, (lmpc.load_problem("two-copies"), paper(horizon=2)))
    )
    assert both == pytest.approx([one[0], 0, 0, 0], abs=0.03)
    assert one[0] == pytest.approx(-1.2, abs=0.01)


@pytest.mark.exhaustive
def test_nominal_learning_converges_to_the_long_horizon_optimum(run):
    x, u = cp.Variable((201, 2)), cp.Variable(200)
    moves = [x[0] == [-3.95, -0.05], x[1:, 0] == x[:-1, 0] + x[:-1, 1], x[1:, 1] == x[:-1, 1] + u]
    cost = cp.Minimize(cp.sum_squares(x) + 10 * cp.sum_squares(u))
    optimum = cp.Problem(cost, [*moves, cp.abs(x) <= 4, cp.abs(u) <= 1]).solve(cp.CLARABEL)
    result = run("nominal")
    costs = result.summary.cost_mean
    assert costs.iloc[0] > 1.005 * optimum
    assert costs.iloc[-1] == pytest.approx(optimum, rel=1e-5)
    assert (np.diff(costs) < 1e-6).all()
    assert result.warnings == []
    audit(result.path)


def test_a_slow_nominal_plant_still_arrives(run):
    slow = {"cost.state_weight": 0.1, "learning.horizon": 5, "learning.iterations": 2}
    result = run(lmpc.load_problem("nominal", slow))
    assert not result.summary[["violations", "unfinished"]].any(axis=None)
    assert np.abs(columns(result.trajectories().to_pandas(), "x")[-1]).max() < 1e-3


def test_a_three_state_goal_set_is_small_and_invariant():
    A, B = np.array([[1, 0.2, -1], [0, 1, -0.2], [0, 0, 0.6]]), np.array([[0], [0], [0.6]])
    model = polytopic_model(
        lmpc.Problem(
            system={"A": A, "B": B},
            constraints={"state": 1e4, "input": 1e4},
            disturbance={"set": 5},
            task={"direction": [1, 0, 0]},
            learning={"method": "sampled"},
        )
    )
    goal, corners = (
        model.goal.set.vertices * model.scaling.state,
        10 * np.array(list(np.ndindex(2, 2, 2))) - 5,
    )
    assert len(goal) <= 150
    successors = (goal @ (A + B @ model.scaling.user_gain(model.K)).T)[:, None] + corners
    assert (
        max(hull_gap(goal, point, np.abs(goal).max()) for point in successors.reshape(-1, 3)) < 1e-8
    )


@pytest.mark.parametrize("seed", [*OUTCOMES, *map(exhaustive, range(4, 16))])
def test_a_random_problem_passes_the_audit_or_is_rightly_refused(seed):
    by_the_paper, by_a_tube = OUTCOMES.get(seed, (PASSED, PASSED))
    assert random_plants.paper_outcome(seed) == by_the_paper
    found = random_plants.tube_outcome(seed)
    assert found.removeprefix(f"{PASSED} after the remedy for: ") == by_a_tube


@pytest.mark.parametrize(
    "seed", [100, 101, 105, *map(exhaustive, [102, 103, 104, *range(106, 112)])]
)
def test_a_random_tube_run_agrees_with_its_twin_or_its_remedy_works(seed):
    found = random_tubes.outcome(seed)
    assert found.removeprefix("passed after the remedy for: ") == REMEDIES.get(seed, "passed")
