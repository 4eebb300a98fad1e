"""Several starts, and regions of them."""

import json

import numpy as np
import pytest
from scipy.stats import binomtest, kstest

import lmpc_dist as lmpc
from lmpc_dist.api.results import stored
from lmpc_dist.geometry.daqp_solver import Answer
from lmpc_dist.learning import risk
from lmpc_dist.learning.preparation import prepare
from lmpc_dist.qp import least_norm
from scripts.audit import audit
from tests.support import METHODS, ONE_STATE, assert_identical, columns, exhaustive, paper, tube

HOVER = np.array([0, 0, 0, 3, 3, 0, 0, 0, 0, 0, 0, 0])
UP = np.eye(12)[5]
FEW = {"rollouts": 40, "validation": 500, "iterations": 5}
REGIONS = {
    "sampled": lambda: paper({"task.region": [6, 1]}, **FEW),
    "certified": lambda: paper({"task.region": [6, 1]}, method="certified", **FEW),
    "cruise": lambda: tube("cruise", **FEW),
    "quadcopter": lambda: tube(
        "quadcopter", {"task.region": {"lower": -HOVER, "upper": HOVER + 3 * UP}}, **FEW
    ),
}


def under(method, settings, **learning):
    return (
        tube(settings=settings, **learning)
        if method == "tube"
        else paper(settings, method=method, **learning)
    )


def draws(result, count):
    region = result.problem.task.region
    return np.random.default_rng(1).uniform(region.lower, region.upper, (count, len(region.lower)))


@pytest.mark.parametrize(
    "name", ["sampled", "cruise", *map(exhaustive, ["certified", "quadcopter"])]
)
def test_a_region_is_learned(run, name):
    result = run(REGIONS[name]())
    assert result.summary.coverage_low.iloc[-1] > 0.99
    assert np.isfinite(result.controller()(draws(result, 2000))).all()
    region, starts = result.problem.task.region, columns(result.starts().to_pandas(), "x")
    assert ((starts == region.lower) | (starts == region.upper)).all()
    assert result.warnings == []
    audit(result.path)


@pytest.mark.parametrize("method", METHODS)
def test_coverage_is_the_feasible_share_and_the_risk_allows_for_the_rest(run, method):
    result = run(under(method, {"task.region": [9, 3]}, iterations=1, validation=1500))
    row, share = result.summary.iloc[0], np.isfinite(result.controller().value(draws(result, 4000)))
    assert 0.05 < row.coverage_low < share.mean() < row.coverage_high < 0.9
    feasible = round(row.coverage * 1500)
    interval = binomtest(feasible, 1500).proportion_ci()
    assert [row.coverage_low, row.coverage_high] == pytest.approx(list(interval))
    assert row.violation_probability_high == pytest.approx(1 - interval.low)
    assert (row.validation, row.validation_violations, row.validation_fallbacks) == (1500, 0, 0)
    assert [warning for warning in result.warnings if "no safe input at" in warning]


@pytest.mark.exhaustive
def test_a_region_with_many_corners_adds_the_draws_that_prove_infeasible(run):
    region = np.append(np.full(6, 1.2), np.full(6, 0.2))
    result = run(tube("masses", {"task.region": region}, horizon=5, iterations=2, validation=100))
    first, last = result.summary.iloc[0], result.summary.iloc[-1]
    assert first.starts > 32
    assert first.rollouts == 60
    assert first.coverage_high < last.coverage


def test_a_corner_that_cannot_be_reached_leaves_the_rest_of_the_region_to_be_learned(run):
    # From (6, 4) no input stops the cart before 10. Long-horizon tube MPC is the best there is.
    result = run(tube(settings={"task.region": [6, 4]}, iterations=10, validation=0))
    best = run(tube(settings={"task.region": [6, 4]}, horizon=40, iterations=1, validation=0))
    states = draws(result, 2000)
    ours, most = (np.isfinite(each.controller().value(states)).mean() for each in (result, best))
    assert result.summary.starts.max() > 4
    assert 0.98 * most < ours < 1


@pytest.mark.parametrize(
    "region",
    [
        {"vertices": [[1, 0], [3, 0], [1, 0.5]]},
        {"H": [[-1, 0], [0, -1], [1, 4]], "h": [-1, 0, 3]},
    ],
)
def test_validation_draws_uniformly_from_a_polytope(region):
    preparation = prepare(paper({"task.region": region}))
    drawn, _ = preparation.setup.validating().simulator.starts.draw(7, np.arange(3000))
    x1, x2 = preparation.method.model.scaling.user_states(drawn).T
    assert (x1 + 4 * x2 <= 3).all()
    assert kstest(x1, "triang", args=(0, 1, 2)).pvalue > 0.01


# The nearer start is seeded by the lp solver, and the further one by DAQP.
@pytest.mark.parametrize(
    ("method", "far"),
    [
        ("sampled", -9),
        ("sampled", -95),
        ("tube", -9),
        ("tube", -95),
        ("certified", -9),
        exhaustive("certified", -95),
    ],
)
def test_each_start_has_its_share_and_its_own_sets(run, method, far):
    starts = [[2, 0], [far, 0], [0, 0]]
    settings = {"task.start": starts, "constraints.state": [100, 2.5]}
    result = run(under(method, settings, iterations=1, rollouts=31, validation=12))
    table, row = result.starts().to_pandas(), result.summary.iloc[-1]
    assert columns(table, "x").tolist() == starts
    assert table.rollouts.tolist() == [11, 10, 10]
    assert (row.start_x1, row.starts, row.cost_bound) == (far, 3, table.cost_bound[1])
    rows = result.trajectories().to_pandas().query("step == 0")
    by_start = rows.groupby("x1", sort=False).cost_to_go.agg(["mean", "max"])
    np.testing.assert_allclose(table[["cost_mean", "cost_max"]], by_start, atol=1e-9)
    if method != "tube":
        first_sets = result.hulls().to_pandas().query("step == 0")
        assert first_sets[["start", "x1"]].to_numpy().tolist() == [[0, 2], [1, far], [2, 0]]
    audit(result.path)


def test_several_directions_grow_the_safe_set_both_ways(run):
    result = run(paper({"task.direction": [[-1, 0], [1, 0]]}, iterations=3))
    reach = np.array([result.starts(j)["x1"].to_numpy() for j in result.iterations])
    assert (np.diff(reach * [-1, 1], axis=0) > 0.5).all()
    assert np.isfinite(result.value_function()([[-4, 0], [4, 0]])).all()


def test_with_one_state_a_flat_list_is_several_starts(run):
    result = run(paper(ONE_STATE | {"task.direction": None, "task.start": [-2, 3]}, rollouts=1))
    assert result.starts()["x1"].to_pylist() == [-2, 3]
    assert result.summary.rollouts.tolist() == [2] * len(result.iterations)


def test_the_hull_bound_holds_for_all_starts_together(run):
    result = run(
        paper({"task.start": [[-1.5, 0], [1, 0.5]]}, iterations=1, rollouts=400, keep="all")
    )
    rows, hulls = result.trajectories().to_pandas(), result.hulls().to_pandas()
    # All roll-outs share their first state, which counts for the costliest.
    owners = rows.merge(hulls, on=["step", "x1", "x2"]).sort_values("cost_to_go", ascending=False)
    owners = owners.drop_duplicates(["start", "step", "x1"])
    supports = owners.groupby("start").rollout.nunique()
    bounds = [risk.hull_risk_bound(support, 200, True, claims=2) for support in supports]
    assert result.summary.hull_risk_bound[0] == pytest.approx(max(bounds))
    assert max(bounds) > risk.hull_risk_bound(supports.max(), 200, True)


def test_validation_picks_listed_starts_independently():
    starts = (
        prepare(paper({"task.start": [[-1, 0], [1, 0], [0, 1]]}))
        .setup.validating()
        .simulator.starts
    )
    chosen = starts.draw(3, np.arange(9000))[1]
    pairs = np.bincount(3 * chosen[:-1] + chosen[1:])
    assert pairs == pytest.approx(np.full(9, 1000), rel=0.12)
    assert starts.draw(3, np.array([77, 5]))[1].tolist() == chosen[[77, 5]].tolist()


@pytest.mark.parametrize("method", METHODS)
def test_a_stored_controller_is_validated_from_other_starts(run, cli, method):
    result = run(under(method, {"task.start": [-9.9, 0]}, iterations=1))
    near = lmpc.validate(result, 50, start=[[-5, 0], [1, 0]], workers=0)
    assert (near["validation"], near["validation_violations"], near["validation_fallbacks"]) == (
        50,
        0,
        0,
    )
    assert json.loads(near["task"]) == {"start": [[-5, 0], [1, 0]]}
    seeded = lmpc.validate(result, 20, iteration=0, start=[1, 0], workers=0)
    assert seeded["validation_violations"] == seeded["validation_fallbacks"] == 0

    shown = cli("validate", result.path, "-M200", "--workers=0", "--set", "task.region=[9, 3]")
    assert "from random starts in the box from (-9, -3) to (9, 3)" in shown.out
    assert 0 < result.validations.coverage.max() < 1
    nowhere = lmpc.validate(result, 20, region={"lower": 9, "upper": 10}, workers=0)
    assert nowhere["coverage"] == 0
    assert np.isnan(nowhere["violation_probability"])
    refused = cli("validate", result.path, "--workers=0", "--set", "task.start=[9, 9]")
    assert refused.status == 2
    assert "no safe input at the start [9.0, 9.0]" in refused.err


@pytest.mark.exhaustive
@pytest.mark.starts_ray
def test_a_region_gives_the_same_results_on_workers_and_after_a_resume(run, tmp_path):
    problem = paper(
        {"task.region": [6, 1], "task.target": [0.3, 0]}, rollouts=9000, validation=9000
    )
    lmpc.run(problem.replace({"learning.iterations": 1}), tmp_path, workers=0)
    lmpc.run(problem, tmp_path, workers=2)
    assert_identical(run(problem).path, tmp_path)


def test_a_region_gives_the_same_results_after_a_resume(run, tmp_path):
    problem = paper({"task.region": [6, 1], "task.target": [0.3, 0]})
    lmpc.run(problem.replace({"learning.iterations": 1}), tmp_path, workers=0)
    lmpc.run(problem, tmp_path, workers=0)
    assert_identical(run(problem).path, tmp_path)


def test_a_state_is_found_infeasible_even_if_daqp_cycles(run):
    class Cycling:
        def nearest(self, lower, upper):
            return Answer("failed", np.full(program.variables, np.nan), np.zeros(len(lower)))

    setup = stored(run(tube(iterations=1))).setup(1)
    program = setup.simulator.controller.qp
    assert np.isinf(least_norm.solve(program, Cycling(), 1.05 * setup.start)).all()
    assert np.isnan(least_norm.solve(program, Cycling(), 0.95 * setup.start)).all()


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("task.region={lower=[0,0,0],upper=1}", ["task.region.lower", "expected 2 number(s)"]),
        ("task.region={lower=2,upper=1}", ["task.region", "empty", "lower <= upper"]),
        ("task.region={H=[[1,0],[-1,0]],h=[1,-2]}", ["task.region", "empty", "check the signs"]),
        ("task.region={lower=1}", ["task.region", "unbounded", "finite limits"]),
        ("task.region={lower=[11,0],upper=12}", ["wholly outside", "x1 <= 10", "Move the region"]),
        ("task.region={vertices=[[9,12],[12,9]]}", ["task.region", "wholly outside"]),
        ("task.start=[[1,0,0],[2,0,0]]", ["task.start", "2 column(s)"]),
        ("task.start=[[1,0],[11,0]]", ["[11.0, 0.0] is infeasible", "x1 <= 10"]),
        ("task.start=[[1,0],[9,9]]", ["[9.0, 9.0] is infeasible", "a nearer start"]),
        ("task.direction=[[1,0],[0,0]]", ["task.direction", "all zeros"]),
        ("task={start=[1,0],region=1}", ["found start and region"]),
        ("task.target=[1,0,0]", ["task.target", "expected 2 number(s)"]),
        ("task.target_output=1", ["task.target_output", "Give system.C"]),
        ("task={start=[1,0],target=0,target_output=0}", ["found both"]),
        ("system.C=[1,0,0]", ["system.C", "2 column(s)"]),
        ("system.D=1", ["system.C", "is missing"]),
        ("system.operating_point.input=[1,2]", ["operating_point.input", "expected 1 number(s)"]),
        ("constraints.output=1", ["constraints.output", "Give system.C"]),
        ("constraints.input_rate=[1,1]", ["constraints.input_rate", "expected 1 number(s)"]),
        ("cost.input_rate_weight=-1", ["cost.input_rate_weight", "at or above 0"]),
    ],
)
def test_bad_input_gets_its_cause_and_status_2(cli, setting, words):
    result = cli("run", "paper", "--workers=0", "--out=run", "--set", setting)
    assert result.status == 2
    assert [word for word in words if word not in result.err] == []
