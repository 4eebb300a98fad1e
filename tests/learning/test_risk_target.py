"""learning.risk: the counts that it chooses, and how often its verdict is wrong."""

import numpy as np
import pytest
from scipy.stats import binom

import lmpc_dist as lmpc
from lmpc_dist.learning.risk import trials_to_show
from scripts.risk_target import failing, hull_risks, share_met
from tests.support import assert_identical, paper


@pytest.mark.parametrize("risk", [0.3, 1e-2, 1e-5, 1e-9])
def test_the_count_is_the_least_that_can_show_it(risk):
    count = trials_to_show(risk)
    assert binom.cdf(0, count, risk) <= 0.025 < binom.cdf(0, count - 1, risk)


@pytest.mark.parametrize("method", ["sampled", "certified", "tube"])
def test_a_target_is_shown_and_said_to_be(cli, method):
    flags = ["--method", method, "--set", "cost.kind=quadratic"][: 4 if method == "tube" else 2]
    flags += ["--iterations", 2, "--set", "learning.risk=2e-3", "--workers", 0, "--out", "out"]
    assert "The risk target is shown" in cli("run", "paper", *flags).out
    summary = lmpc.open_run("out").summary
    assert summary.risk_met.tolist() == [True, True]
    assert (summary.validation == 1843).all()
    assert (summary.violation_probability_high <= 2e-3).all()
    if method == "sampled":
        assert summary.hull_risk_bound.between(1e-3, 2e-3).all()
        last = lmpc.open_run("out").replay(2, summary.rollouts[1] - 1)
        assert last["rollout"][0].as_py() > 20_000
    else:
        assert (summary.rollouts == 1000).all()


def test_adding_rollouts_gives_what_that_many_at_once_do(run, tmp_path):
    grown = run(paper(risk=0.05, iterations=1))
    at_once = run(paper(rollouts=int(grown.summary.rollouts[0]), iterations=1))
    assert grown.summary.rollouts[0] > 1000
    assert grown.trajectories() == at_once.trajectories()
    assert grown.summary.support_rollouts[0] == at_once.summary.support_rollouts[0]
    assert grown.summary.hull_risk_bound[0] > at_once.summary.hull_risk_bound[0]
    lmpc.run(paper(risk=0.05), grown.path, workers=0)
    assert_identical(grown.path, run(paper(risk=0.05)).path)


@pytest.mark.parametrize("method", ["sampled", "tube"])
def test_a_target_that_the_plant_misses_ends_and_says_so(run, method):
    result = run(failing(0.02, method=method, risk=1e-3))
    assert result.summary.risk_met.tolist() == [False]
    assert result.summary.rollouts[0] < 1e5
    assert any("risk target was not shown" in warning for warning in result.warnings)


@pytest.mark.exhaustive
def test_a_chance_just_above_the_target_is_called_met_no_more_often_than_stated():
    assert 0 < share_met(0.0501, 0.05, seeds=300) <= 0.05
    assert share_met(0.001, 0.05, seeds=20) > 0.7


def test_the_hull_bound_holds_wherever_the_count_stops():
    risks, counts, met = hull_risks(0.2, seeds=40)
    assert met.all()
    assert len(set(counts)) > 1
    assert np.mean(risks > 0.2) <= 0.05
    assert np.mean(risks) > 0.02


@pytest.mark.parametrize("risk", [0, 1.0, "low", True, [0.1]])
def test_what_is_no_probability_is_refused(risk):
    with pytest.raises(lmpc.InputError, match=r"learning\.risk: expected a probability"):
        paper(risk=risk)
