"""A fault in the loop is counted or raised. It never becomes a plausible result."""

import sys
from dataclasses import dataclass, replace

import numpy as np
import pytest

import lmpc_dist as lmpc
from lmpc_dist.api.controller import LearnedController
from lmpc_dist.geometry.sets import Box, Halfspaces, Polytope
from lmpc_dist.learning.preparation import prepare
from lmpc_dist.loop.loop import Loop
from lmpc_dist.loop.rollouts import trajectory_table
from lmpc_dist.loop.world import World
from scripts.audit import audit
from tests.support import paper, tube

PROBLEMS = {"sampled": paper(), "tube": tube()}


@dataclass
class Amplified:
    controller: object
    factor: float
    planner = None

    @property
    def model(self):
        return self.controller.model

    def solve(self, states, warm_start=None):
        found = self.controller.solve(states)
        return replace(found, inputs=self.factor * found.inputs)


@pytest.fixture(scope="module", params=PROBLEMS)
def simulator(request):
    return prepare(PROBLEMS[request.param]).setup.simulator


@pytest.mark.parametrize("n", [1, 2, 3, 6])
def test_no_set_contains_a_point_that_is_not_finite(n):
    box = Box(-np.ones(n), np.ones(n))
    points = np.zeros((1 + 3 * n, n))
    points[1:] = np.vstack([np.diag(np.full(n, odd)) for odd in (np.nan, np.inf, -np.inf)])
    everything = Box(np.full(n, -np.inf), np.full(n, np.inf))
    for kind in (box, everything, Halfspaces(*box.rows), Polytope.from_halfspaces(*box.rows)):
        assert kind.contains(points).tolist() == [True] + [False] * 3 * n


@pytest.mark.parametrize("make", [paper, lambda settings: tube(settings=settings)])
@pytest.mark.parametrize("odd", [np.nan, np.inf, -np.inf])
def test_a_sampler_that_draws_no_number_is_named(run, make, odd):
    def sampler(rng, size):
        return np.tile([0, odd], (size, 1))

    with pytest.raises(lmpc.InputError, match=rf"sampler drew \[0.0, {odd}\] .* not finite"):
        run(make({"disturbance.sampler": sampler}))


def test_a_state_that_is_not_finite_is_an_error_with_its_rollout_and_step(simulator):
    class Faulty(World):
        def step(self, states, inputs, key, rollouts, time):
            following, disturbances = simulator.world.step(states, inputs, key, rollouts, time)
            following[(rollouts == 12) & (time == 1)] = np.nan
            return following, disturbances

    with pytest.raises(lmpc.SolverError, match="next state of roll-out 12 is NaN at step 1"):
        replace(simulator, world=Faulty(simulator.world.distribution)).run(0, np.arange(10, 15))


def test_an_input_beyond_its_limit_is_a_violation_and_is_stored_as_it_was(simulator):
    strong = Amplified(simulator.controller, 50)
    batch = replace(simulator, controller=strong).run(0, np.arange(5))
    scaling = strong.model.scaling
    assert batch.violations == 5
    assert np.nanmax(trajectory_table(batch, strong.model, 5)["u1"]) > 25
    with pytest.raises(lmpc.SolverError, match=r"breaks constraints\.input"):
        LearnedController(Loop(strong))(simulator.starts.points[0] * scaling.state)


def test_only_rounding_is_clipped(simulator):
    model = simulator.controller.model
    limit, first = (
        model.U.bounds[1][0],
        simulator.controller.solve(simulator.starts.points[:1]).inputs[0, 0],
    )
    barely = Amplified(simulator.controller, (1 + 1e-9) * limit / first)
    assert LearnedController(Loop(barely))(simulator.starts.points[0] * model.scaling.state)[0] == 1


@pytest.mark.parametrize("from_the_start", [True, False])
@pytest.mark.parametrize(
    ("fault", "says"),
    [
        (lambda: 1 / 0, r"raised ZeroDivisionError: .*test_faults.py, line \d+"),
        (lambda: sys.exit(0), "raised SystemExit: 0"),
        (lambda: np.full((32, 2), 0.01j), "(?s)returned array.*Return real numbers"),
        (lambda: None, "returned None"),
        (lambda: [[0, 0], [0]], "Return real numbers"),
    ],
)
def test_a_sampler_that_fails_is_named_and_leaves_no_run(tmp_path, fault, says, from_the_start):
    def sampler(rng, size):
        is_trial = not rng.bit_generator.state["state"]["counter"].any()
        return np.zeros((size, 2)) if is_trial and not from_the_start else fault()

    with pytest.raises(lmpc.InputError, match=says) as error:
        lmpc.run(tube(settings={"disturbance.sampler": sampler}), tmp_path, workers=0)
    assert "disturbance.sampler" in str(error.value)
    assert from_the_start or "for roll-out 1," in str(error.value)
    assert not (tmp_path / "run.json").exists()


def gusts(rng, size):
    return rng.uniform(-0.1, 0.1, (size, 2))


@pytest.mark.parametrize("sampler", [None, gusts])
def test_failed_rollouts_beyond_those_kept_can_be_replayed(run, sampler):
    result = run(paper({"disturbance.sampler": sampler}, iterations=1, keep=0, max_steps=3))
    row = result.summary.iloc[0]
    assert 0 < row.unfinished < row.rollouts
    assert any("run.failed_rollouts(j)" in warning for warning in result.warnings)
    for validation, count in ((False, row.unfinished), (True, row.validation_unfinished)):
        failed = result.failed_rollouts(1, validation=validation)
        assert len(failed) == count
        for number in (failed[0], failed[-1], min(set(range(60)) - set(failed))):
            replayed = result.replay(1, number, validation=validation, sampler=sampler)
            assert (replayed["cost_to_go"].null_count > 0) == (number in failed)
    with pytest.raises(lmpc.InputError, match=r"disturbance\.sampler"):
        result.replay(1, 0, sampler=lambda rng, size: gusts(rng, size) / 2)


def test_a_failed_stall_diagnosis_is_counted_and_ends_nothing(run, monkeypatch):
    def fail(*_):
        raise lmpc.SolverError("HiGHS failed")

    monkeypatch.setattr("lmpc_dist.minmax.exploration.has_stalled", fail)
    assert run(paper()).summary.solver_failures.tolist() == [1, 1]


@pytest.mark.parametrize("method", ["sampled", "certified", "tube"])
@pytest.mark.parametrize(
    ("column", "value"), [("validation_violations", 1), ("fallbacks", 1), ("certified", False)]
)
def test_the_audit_fails_where_the_theory_allows_no_trouble(run, method, column, value):
    small = {"iterations": 1, "rollouts": 3, "validation": 3}
    result = run(tube(**small) if method == "tube" else paper(method=method, **small))
    result.summary.assign(**{column: value}).to_csv(result.path / "summary.csv", index=False)
    if (method, column) == ("sampled", "certified"):
        audit(result.path)
    else:
        with pytest.raises(AssertionError, match=r"guaranteed controller|certificate"):
            audit(result.path)
