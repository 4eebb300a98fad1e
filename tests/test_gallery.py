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
from tests.support import chain, exhaustive, paper, reaches

# Of tube MPC with a horizon of 400, in cvxpy: `python -m scripts.benchmark optima` finds them.
# It keeps the limits at 15 instants inside each step too.
BEST_COSTS = {"cruise": 6385.87, "cart-pole": 1684.08, "aircraft": 98_129.4, "tanks": 280.48}
BEST_REACHES = {"fast-servo": 19.998, "masses": 6.0793, "quadcopter": 23.152}
TUBE_PLANTS = BEST_COSTS | BEST_REACHES
TESTED_ELSEWHERE = ["paper", "nominal", "room", "nonlinear-cart-pole"]
SLOW = ["fast-servo", "masses", "rendezvous"]


def quick_cases(names):
    return [exhaustive(name) if name in SLOW else name for name in sorted(names)]


@pytest.mark.parametrize("name", quick_cases(TUBE_PLANTS))
def test_a_real_plant_ends_at_the_long_horizon_optimum(run, name):
    few = {"learning.rollouts": 2, "learning.validation": 0, "disturbance.distribution": "vertices"}
    result = run(lmpc.load_problem(name, few | ONE_START.get(name, {})))
    found = result.summary.cost_bound.iloc[-1] if name in BEST_COSTS else reaches(result)[-1]
    # The masses swing against their limits between samples, where our rows are up to 1% cautious.
    assert found == pytest.approx(TUBE_PLANTS[name], rel=4e-3 if name == "masses" else 1e-3)
    assert result.warnings == []
    assert result.summary.certified.all()


# The cheaper input gives the longer chain a faster gain, whose goal set takes half the time.
@pytest.mark.parametrize(
    ("masses", "actuators", "input_weight"),
    [(10, 8, 0.1), exhaustive(15, 7, 1), exhaustive(25, 20, 0.1)],
)
def test_a_long_chain_of_masses_reaches_ever_further(run, masses, actuators, input_weight):
    result = run(chain(masses, actuators).replace({"cost.input_weight": input_weight}))
    assert (np.diff(reaches(result)) > 0.1).all()
    assert result.warnings == []
    assert result.summary.certified.all()


@pytest.mark.parametrize("name", quick_cases(set(examples()) - {*TESTED_ELSEWHERE, *TUBE_PLANTS}))
def test_an_example_improves_and_passes_the_audit(run, name):
    small = {"learning.iterations": 2, "learning.rollouts": 8, "learning.validation": 4}
    result = run(lmpc.load_problem(name, {**small, "learning.max_vertices": 40}))
    first, last = result.summary.iloc[0], result.summary.iloc[-1]
    reach = [np.abs(row.filter(like="start_x")).sum() for row in (first, last)]
    assert reach[1] > 1.01 * reach[0] or last.cost_bound < 0.99 * first.cost_bound
    assert not result.summary[["violations", "unfinished", "solver_failures"]].any(axis=None)
    audit(result.path)


def test_two_uncoupled_copies_start_where_one_does():
    both, one = (
        preparation.setup.start * preparation.method.model.scaling.state
        for preparation in map(prepare, (lmpc.load_problem("two-copies"), paper(horizon=2)))
    )
    assert both == pytest.approx([one[0], 0, 0, 0], abs=0.03)
    assert one[0] == pytest.approx(-1.2, abs=0.01)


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
    assert not run(lmpc.load_problem("nominal", slow)).summary.unfinished.any()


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


# 262 has a state that nothing moves; 359 is unstable, with a start that no horizon reaches.
# 275 has a certificate that rests on the input in a very thin simplex.
@pytest.mark.parametrize(
    "seed", [*range(5), 69, 137, 262, 275, 359, *map(exhaustive, range(5, 16))]
)
def test_a_random_problem_passes_the_audit_or_is_rightly_refused(seed):
    assert random_plants.paper_outcome(seed).startswith(("passed the audit", "refused"))
    assert random_plants.tube_outcome(seed).startswith(("passed the audit", "refused"))


@pytest.mark.parametrize("seed", [*range(100, 106), *map(exhaustive, range(106, 112))])
def test_a_random_tube_run_agrees_with_its_twin_or_its_remedy_works(seed):
    assert random_tubes.outcome(seed).startswith("passed")
