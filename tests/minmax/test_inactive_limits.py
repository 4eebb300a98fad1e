"""The scale comes from the task, so neither an inactive limit nor an artificial bound matters."""

import numpy as np
import pytest

import lmpc_dist as lmpc
from lmpc_dist.learning.preparation import prepare
from tests.support import columns, exhaustive, paper, tube

FIGURES = ["cost_mean", "cost_max", "cost_bound", "steps", "violations", "fallbacks", "gamma"]
WAYS = {
    "explicit": {"learning.solver": "explicit"},
    "lp": {"learning.solver": "lp", "learning.rollouts": 4},
    "reference": {"learning.solver": "reference", "learning.rollouts": 1, "learning.horizon": 1},
    "certified": {"learning.method": "certified"},
    "tube": {"learning.method": "tube", "cost.kind": "quadratic"},
}
HALVING = {"system": {"A": 0.5, "B": 1}, "disturbance.set": 0.1, "task.direction": 1}


def with_limits(seed, way, factor):
    """A seeded plant with one input limit that binds. The others grow by `factor`."""
    generator = np.random.default_rng(seed)
    A, point = generator.normal(size=(2, 2)), generator.normal(size=2)
    A *= generator.uniform(0.7, 1.1) / np.abs(np.linalg.eigvals(A)).max()
    state = {"lower": -100 * factor, "upper": [100, 100 * factor]}
    if generator.random() < 0.5:
        H = np.vstack([np.eye(2), -np.eye(2), generator.normal(size=(2, 2))])
        state = {"H": H, "h": 100 * np.array([1, *[factor] * 5])}
    explores = generator.random() < 0.5
    problem = lmpc.Problem(
        system={"A": A, "B": generator.normal(size=(2, 1))},
        constraints={
            "state": state,
            "input": 0.5 if explores else {"lower": -0.5, "upper": 30 * factor},
        },
        disturbance={"set": generator.uniform(0.002, 0.01, 2)},
        cost={"state_weight": generator.uniform(0.2, 2, 2)},
        task={"direction": point} if explores else {"start": 0.2 * point},
        learning={"horizon": 2, "iterations": 2, "rollouts": 10, "validation": 0},
    )
    return problem.replace(WAYS[way])


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    ("seed", "exponent"), [(1, 20), exhaustive(0, 7.3), exhaustive(2, 1.5), exhaustive(3, 12)]
)
def test_widening_an_inactive_limit_changes_nothing(run, way, seed, exponent):
    tight, wide = (run(with_limits(seed, way, factor)) for factor in (1, 10**exponent))
    rows = tight.trajectories().to_pandas()
    assert np.abs(columns(rows, "x")).max() < 90, "the limit must be inactive"
    names = [*FIGURES, "start_x1", "start_x2"]
    error = 2e-7 if way == "reference" else 1e-7  # an interior-point method stops just short
    expected = pytest.approx(tight.summary[names].to_numpy(), rel=1e-6, abs=error, nan_ok=True)
    assert wide.summary[names].to_numpy() == expected


@pytest.mark.parametrize("solver", ["explicit", "lp", "reference"])
@pytest.mark.parametrize("limit", [1e3, 1e17])
def test_limits_written_as_huge_numbers_give_the_unconstrained_bound(solver, limit):
    changes = {"constraints": {"state": limit, "input": limit}, "task.start": [-5, 0]}
    preparation = prepare(paper(changes, solver=solver))
    bound = preparation.setup.cost_bound * preparation.method.model.scaling.cost
    assert bound == pytest.approx(19.98984, abs=1e-5)


def test_a_controller_answers_far_beyond_its_task(run):
    changes = {"constraints": {"state": 1e17, "input": 1e17}, "task.start": [-5, 0]}
    near = run(paper(changes, iterations=1, rollouts=1)).controller(1)
    far = run(paper(changes | {"task.start": [-5000, 0]}, iterations=1, rollouts=1))
    assert near.value([-5000, 0]) == pytest.approx(far.summary.cost_bound[0], rel=1e-7)
    with pytest.raises(lmpc.InfeasibleError, match="too far beyond the task"):
        near([-1e12, 0])


@pytest.mark.parametrize("method", ["sampled", "tube", exhaustive("certified")])
def test_starts_go_on_to_the_users_limit_or_say_that_they_stop_at_ours(run, method):
    def explore(task, limit):
        changes = HALVING | {"constraints": {"state": limit, "input": 1}}
        small = {"iterations": 8, "rollouts": 5, "validation": 0}
        if method == "tube":
            return run(tube(settings=changes, **small).replace(task))
        return run(
            paper(changes, method=method, **small | {"iterations": 4}, horizon=6).replace(task)
        )

    reached, cut_short = explore({}, 1e6), explore({}, 1e9)
    assert reached.summary.start_x1.iloc[-1] == pytest.approx(1e6, rel=2e-4)
    assert reached.warnings == []
    assert 1e6 < cut_short.summary.start_x1.iloc[-1] < 1e8
    [warning] = cut_short.warnings
    assert "not at a limit of the problem" in warning
    assert "give it as task.start" in warning
    further = explore({"task.start": 1e8, "learning.iterations": 1}, 1e9)
    assert not further.summary[["violations", "unfinished"]].any(axis=None)
