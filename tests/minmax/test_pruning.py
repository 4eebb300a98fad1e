"""The pruned explicit controller, against the exact one."""

from functools import cache

import numpy as np
import pytest

import lmpc_dist as lmpc
from lmpc_dist.geometry.convex_function import ConvexFunction, pruned_hull
from lmpc_dist.minmax.sampled import SampledLearning
from lmpc_dist.minmax.solvers import recursion
from lmpc_dist.minmax.spec import ControllerSpec
from lmpc_dist.storage.manifest import read_manifest, write_manifest
from tests.support import (
    ONE_STATE,
    assert_identical,
    columns,
    exhaustive,
    learned,
    paper,
    random_problem,
    report_text,
)

pytestmark = pytest.mark.xdist_group("pruning")

SLOW_PLANT = {
    "system": {"A": [[1, 0.1], [0, 1]], "B": [0.005, 0.1]},
    "disturbance.set": 0.005,
}
PROBLEMS = {
    "paper": paper,
    "one state": lambda: paper(ONE_STATE),
    "singular": lambda: paper({"system.A": [[0, 1], [0, 1]], "task.direction": [0, 1]}),
    "no W": lambda: paper({"disturbance.set": 0}),
    "slow": lambda: paper(SLOW_PLANT),
    "three states": lambda: random_problem(5, 3, horizon=1),
    **{f"random {seed}": lambda seed=seed: random_problem(seed) for seed in range(4)},
}


@cache
def setting(name):
    method = SampledLearning.of(PROBLEMS[name]())
    return method.model, learned(method, 8)


@pytest.fixture
def stage_sizes(monkeypatch):
    """The vertices of each G_k that a build meets, from the last step backwards."""
    sizes, minimum = [], recursion.Recursion.minimum

    def recording(self, G, *others):
        sizes.append(len(G.values))
        return minimum(self, G, *others)

    monkeypatch.setattr(recursion.Recursion, "minimum", recording)
    return sizes


def build(name, horizon, pruning=0):
    return ControllerSpec("explicit", horizon, horizon, pruning=pruning).build(*setting(name))


def states_around(controller, count):
    """From the goal set to a little beyond the feasible set."""
    generator = np.random.default_rng(0)
    directions = generator.normal(size=(count, controller.model.n))
    ends = np.array([controller.furthest(direction) or 0 for direction in directions[:20]])
    inner = directions * ends.mean() * generator.uniform(0, 1, (count, 1)) ** 2
    return np.vstack([directions[:20] * ends[:, None] * (1 - 1e-7), inner])


@pytest.mark.parametrize(("n", "rank"), [(1, 1), (2, 2), (3, 3), (3, 2)])
def test_a_pruned_hull_lies_between_the_full_one_and_its_ceilings(n, rank):
    generator = np.random.default_rng(n)
    points = generator.uniform(-1, 1, (3000, rank)) @ generator.normal(size=(rank, n))
    values = (points**2).sum(axis=1) + generator.uniform(0, 0.01, len(points))
    ceilings = 1.1 * values + 0.01
    kept = pruned_hull(points, values, ceilings, np.zeros(0, dtype=np.intp)).vertices
    assert len(kept) < len(ConvexFunction.envelope(points, values).values) * 0.7
    assert (ConvexFunction(points[kept], values[kept])(points) <= ceilings + 1e-9).all()


@pytest.mark.parametrize(
    ("name", "horizon"),
    [
        *((name, 4) for name in ("paper", "one state", "singular", "no W", "random 1")),
        ("three states", 2),
        *(exhaustive(name, 5) for name in ("slow", "random 0", "random 2", "random 3")),
    ],
)
def test_values_are_within_the_tolerance_on_the_same_domain(name, horizon, monkeypatch):
    monkeypatch.setattr(recursion, "_WORTH_PRUNING", 0)
    exact, pruned = build(name, horizon), build(name, horizon, 0.1)
    states = states_around(exact, 2000)
    least, values = exact.values(states), pruned.values(states)
    feasible = np.isfinite(least)
    np.testing.assert_array_equal(np.isfinite(values), feasible)
    assert (values[feasible] >= least[feasible] - 1e-7).all()
    assert (values[feasible] <= 1.1 * least[feasible] + 1e-7).all()

    # The input is feasible, and the value bounds what it leads to.
    model, states, values = exact.model, states[feasible], values[feasible]
    inputs = pruned.inputs(states)
    assert model.U.contains(inputs).all()
    successors = (states @ model.A.T + inputs @ model.B.T)[:, None] + model.W.vertices
    later = build(name, horizon - 1).values(successors.reshape(-1, model.n))
    worst = later.reshape(len(states), -1).max(axis=1)
    assert (model.cost.state(states) + model.cost.input(inputs) + worst <= values + 1e-7).all()


@pytest.mark.parametrize("name", ["random 0", "one state"])
def test_a_settled_recursion_stops_within_the_tolerance_of_a_longer_one(name, stage_sizes):
    setting(name)
    stage_sizes.clear()
    settled = build(name, 100, 0.005)
    stages = len(stage_sizes)
    assert stages < 50
    states = states_around(settled, 500)
    least, values = build(name, stages + 5).values(states), settled.values(states)
    assert (values >= least - 1e-6).all()
    assert (values <= 1.005 * least + 1e-6).all()


def test_stages_level_off(stage_sizes):
    exact = build("paper", 5).solver
    fourth_exact = stage_sizes[-2]
    stage_sizes.clear()
    pruned = build("paper", 20, 0.1).solver
    assert len(pruned.arrays()["points"]) < len(exact.arrays()["points"])
    assert max(stage_sizes[:-1]) < fourth_exact


@pytest.mark.exhaustive
def test_coarse_pruning_does_not_hold_a_slow_plant_back(run):
    settings = SLOW_PLANT | {"task.start": [-1, 0]}
    exact, pruned = (
        run(paper(settings, horizon=5, iterations=1, pruning=share)).summary for share in (0, 0.1)
    )
    assert pruned.unfinished.sum() == 0
    assert pruned.cost_mean.tolist() == pytest.approx(exact.cost_mean.tolist(), rel=0.02)


@pytest.fixture(scope="module")
def pruned_run(tmp_path_factory):
    return lmpc.run(paper(horizon=4), tmp_path_factory.mktemp("pruned"), workers=0)


def test_a_pruned_run_says_so_and_rebuilds_and_resumes_its_controller(pruned_run, tmp_path):
    assert "pruned to within 0.5%" in report_text(pruned_run)
    rows = pruned_run.trajectories().to_pandas().dropna()
    assert pruned_run.controller()(columns(rows, "x")) == pytest.approx(
        columns(rows, "u"), abs=1e-12
    )
    for iterations in (1, 2):
        lmpc.run(paper(horizon=4, iterations=iterations), tmp_path / "resumed", workers=0)
    assert_identical(pruned_run.path, tmp_path / "resumed")


def test_a_run_stored_without_a_tolerance_stays_exact(pruned_run, tmp_path):
    exact = lmpc.run(paper(horizon=4, pruning=0), tmp_path / "exact", workers=0)
    assert "pruned" not in report_text(exact)
    older = lmpc.run(paper(horizon=4, pruning=0, iterations=1), tmp_path / "older", workers=0)
    manifest = read_manifest(older.path / "run.json")
    del manifest["pruning"], manifest["build_budget"], manifest["problem"]["learning"]["pruning"]
    write_manifest(older.path / "run.json", manifest)
    lmpc.run(paper(horizon=4), older.path, workers=0)
    assert_identical(exact.path, older.path)
    assert 1 < pruned_run.summary.cost_bound[0] / exact.summary.cost_bound[0] <= 1.005


def test_short_horizons_and_certified_learning_are_exact(run):
    assert SampledLearning.of(paper()).spec.pruning == 0
    certified = run(paper(method="certified", horizon=4, iterations=1))
    assert read_manifest(certified.path / "run.json")["pruning"] == 0
    assert certified.summary.certified.all()
    with pytest.raises(lmpc.InputError, match="Leave pruning out"):
        run(paper(method="certified", pruning=0.01))


@pytest.mark.parametrize("value", [-0.1, 2, float("nan"), True, "tight"])
def test_a_tolerance_must_be_a_share(value):
    with pytest.raises(lmpc.InputError, match=r"learning\.pruning: expected a share from 0 to 1"):
        paper(pruning=value)
