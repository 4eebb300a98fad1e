"""What sampled margins claim, and what counts as evidence against that."""

import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import binom, binomtest

import lmpc_dist as lmpc
from lmpc_dist.api.results import stored
from lmpc_dist.claim.claim import objections
from lmpc_dist.tube.model import quadratic_model
from lmpc_dist.tube.sampling.scores import Sampling
from tests.claim.noisy import DURATION, LIMIT, NORMAL, SHARE, leaky, tank, write_logs

FEW = 20  # roll-outs, whose margins let some break a limit


def copy_of(run, tmp_path):
    return lmpc.open_run(shutil.copytree(run.path, tmp_path / "copy"))


@pytest.fixture(scope="module")
def pristine(tmp_path_factory):
    return lmpc.run(tank(), tmp_path_factory.mktemp("tank"), workers=0)


@pytest.fixture
def bounded(pristine, tmp_path):
    return copy_of(pristine, tmp_path)


@pytest.fixture(scope="module")
def by_luck(tmp_path_factory):
    """The runs of few roll-outs with the narrowest margins of 100 seeds, and with middling ones."""
    model = quadratic_model(tank())
    problems = [tank(rollouts=FEW, seed=seed, validation=0) for seed in range(100)]
    problems.sort(key=lambda it: Sampling(it, model).quick_margins().by_step[1:4].sum())
    return [lmpc.run(problems[i], tmp_path_factory.mktemp("few"), workers=0) for i in (0, 20)]


def test_a_bound_is_stated_with_its_premises_and_is_no_failure(bounded, cli):
    claim, [row] = bounded.claim(), bounded.summary.itertuples()
    # It is the risk at which as few scores as some count pass with a chance of 5%.
    chances = binom.cdf(np.arange(row.rollouts), row.rollouts, claim.risk_bound)
    assert np.abs(chances - 0.05).min() < 1e-9
    assert claim.risk_bound <= 0.01
    assert not claim.certified
    assert f"at most {100 * claim.risk_bound:.3g}%" in claim.verdict
    assert "R = 1,600 " in claim.verdict
    assert "95% confidence" in claim.verdict
    assert "w normal of std 0.03" in claim.plant
    assert claim.span.startswith(f"For {DURATION} steps from switching on")
    assert bounded.claim(2).risk_bound == claim.risk_bound
    assert bounded.warnings == []
    assert not re.search(r"\bW\b|gamma|Certified|Warning|failed", cli("status", bounded.path).out)


def test_only_roll_outs_in_closed_loop_can_be_replayed(bounded):
    assert bounded.replay(1, 999).num_rows == DURATION + 1
    with pytest.raises(lmpc.InputError, match="expected 0 to 999"):
        bounded.replay(1, 1000)


def test_the_few_broken_roll_outs_that_a_bound_allows_are_no_evidence(by_luck, tmp_path, cli):
    run = copy_of(by_luck[1], tmp_path)
    out = cli("validate", run.path, "-R", 10_000, "--workers", 0).out
    lmpc.compare(run, 20_000, workers=0)
    assert run.validations.validation_violations.item() > 0
    assert run.comparisons.violations[0] > 0
    assert run.claim().risk_bound == pytest.approx(1 - 0.05 ** (1 / FEW))
    assert run.warnings == []
    assert "Warning" not in out


def test_a_validation_that_refutes_the_bound_withdraws_it(by_luck, tmp_path):
    run = copy_of(by_luck[0], tmp_path)
    bound = run.claim().risk_bound
    lmpc.validate(run, 10, workers=0)
    assert run.claim().risk_bound == bound
    row = lmpc.validate(run, 4000, workers=0)
    passed = round(4000 * row["margin_exit_probability"])
    assert binomtest(passed, 4000, bound, "greater").pvalue < 0.025
    for claim in (run.claim(), run.claim(2)):
        assert claim.risk_bound is None
        assert "withdraws its bound of 13.9%" in claim.verdict
        assert "passed a margin, which is above the bound" in claim.against[0]


@pytest.mark.parametrize(
    "changes",
    [
        {"disturbance": {"std": 0.1}},
        {"disturbance": {"correlation_time": 10}},
        {"duration": 50 * DURATION},
        {"simulator": leaky},
    ],
)
def test_other_conditions_are_reported_and_withdraw_nothing(bounded, changes):
    row = lmpc.validate(bounded, 100, workers=0, **changes)
    claim = bounded.claim()
    assert row["margin_exit_probability_low"] > claim.risk_bound
    assert not row["own_conditions"]
    assert not claim.against
    assert "does not speak of these conditions" in claim.risks[-1]


def test_the_terminal_warns_of_what_other_conditions_do(bounded, cli):
    out = cli(
        "validate", bounded.path, "-R", 100, "--set", "disturbance.std=0.1", "--workers", 0
    ).out
    assert re.search(r"Warning: .* passed a margin. The bound is .*other conditions", out)


def test_a_shorter_time_and_another_start_are_the_bounds_own_conditions(bounded):
    assert lmpc.validate(bounded, 10, duration=5, start=[0.5], workers=0)["own_conditions"]


def test_a_sampler_with_no_set_is_known_by_its_draws(run):
    def heavy(generator, size):
        return 0.01 * generator.standard_t(4, size)

    found = run(tank(disturbance={"sampler": heavy}, rollouts=FEW, validation=0))
    assert "with w drawn by a sampler." in found.claim().plant
    for sampler, is_own in ((heavy, True), (lambda *draw: 2 * heavy(*draw), False)):
        row = lmpc.validate(found, 10, disturbance={"sampler": sampler}, workers=0)
        assert row["own_conditions"] == is_own
    assert lmpc.compare(found, 5, sampler=heavy, workers=0).rollouts[0] == 5
    stand_in = found.scenario(rollouts=100).to_pandas()["w1"]
    assert stand_in.std() == pytest.approx(0.01 * np.sqrt(2), rel=0.1)


def test_an_unbounded_w_is_beyond_a_worst_case_and_leaves_its_certificate(run, cli):
    found = run(tank(disturbance={"set": 0.05}, margins="worst-case", validation=0))
    normal = ["--distribution", "normal", "--set", "disturbance.std=0.1"]
    out = cli("validate", found.path, "-R", 50, *normal, "--workers", 0).out
    correlated = lmpc.validate(found, 50, disturbance={"correlation_time": 5}, workers=0)
    assert "Warning: This w has no bound" in out
    assert found.validations.validation_violations.max() > 0
    assert (correlated["beyond_W"], correlated["certified"]) == (False, True)
    assert found.claim().certified


def test_margins_from_a_simulator_are_estimates_that_validation_can_refute(run):
    found = run(tank({"task.simulator": leaky}, iterations=2, rollouts=300, risk=0.05))
    first, second = found.claim(1), found.claim(2)
    assert first.risk_bound is second.risk_bound is None
    assert "only a first guess" in first.verdict
    assert "estimates: the largest errors seen in the simulator" in second.verdict
    assert "also dropped once the QP has been infeasible" in second.plan
    assert "also dropped" not in first.plan
    assert not first.against
    for iteration in (1, 2):
        lmpc.validate(found, 300, iteration=iteration, simulator=leaky, workers=0)
    assert "broke a limit, which is above the risk target of 5%" in found.claim(1).against[0]
    assert not found.claim(2).against
    assert found.summary.risk_met.tolist() == [False, True]


def test_logs_that_pass_the_margins_withdraw_the_bound(bounded, cli, tmp_path):
    logs = write_logs(tmp_path / "rough.csv", bounded, 4 * NORMAL["std"])
    out = cli("learn", bounded.path, "--data", logs).out
    assert "100% of the logged spans passed the margins until then" in out
    assert "estimates: the largest errors seen in logs" in out
    worst = bounded.summary.worst_window[1]
    assert f"prediction was {worst:.1f} times its margin" in out
    assert "or identify it again" in out
    assert "too short" not in out
    assert "without the last 30% of the logs of iteration 2" in bounded.claim().risks[-1]
    assert not bounded.claim().against
    assert bounded.claim(1).risk_bound is None
    assert "100% of the logged spans passed the margins" in bounded.claim(1).against[0]
    assert bounded.summary.withdrawn[0]


def test_logs_within_the_margins_leave_the_bound(bounded, tmp_path):
    lmpc.learn(bounded, write_logs(tmp_path / "calm.csv", bounded, NORMAL["std"] / 2))
    assert bounded.claim(1).risk_bound is not None
    assert ", 0% of the logged spans passed its margins" in bounded.claim(1).risks[-1]


def test_refused_logs_that_pass_the_margins_are_evidence(bounded, tmp_path):
    swings = [f"{step},{0.9 * LIMIT * (-1) ** step},0" for step in range(DURATION)]
    (logs := tmp_path / "wild.csv").write_text("\n".join(["step,level,u1", *swings]))
    with pytest.raises(lmpc.InputError, match="keeps this as evidence"):
        lmpc.learn(bounded, logs)
    assert "refused logs wild.csv, 100% of the logged spans passed" in bounded.claim().against[0]
    assert bounded.claim().risk_bound is None


def test_a_share_of_the_time_is_claimed_compared_and_flagged(run, cli):
    found = run(tank(SHARE))
    levels = found.trajectories().to_pandas().query(f"step < {DURATION}").x1
    [row], [allowance] = found.summary.itertuples(), found.claim().allowances
    assert row.share_of_time1 == pytest.approx((levels.abs() > LIMIT).mean(), abs=0.04)
    assert "'level' may be outside its limits for 20% of the time" in allowance
    assert f"outside for {100 * row.share_of_time1:.3g}% (95% interval" in allowance
    assert "breaks no hard limit" in found.claim().verdict
    assert found.warnings == []

    out = cli("compare", found.path, "-R", 200, "--workers", 0).out
    share = found.comparisons.share_of_time1[0]
    assert share == pytest.approx(row.share_of_time1, abs=0.04)
    assert f"'level' outside for {100 * share:.3g}% of the time (20% is allowed)" in out

    directory = stored(found).directory
    stricter = found.problem.replace({"constraints.share_of_time": {"level": 0.05}})
    [against] = objections(directory, replace(directory.evidence(), problem=stricter), 1)
    assert "which is above the 5% allowed" in against
