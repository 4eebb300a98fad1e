import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import brentq

from lmpc_dist.api.results import stored
from lmpc_dist.learning import risk
from lmpc_dist.learning.validation import Validation, count_transitions
from lmpc_dist.loop.rollouts import trajectory_table
from lmpc_dist.minmax.value_function import ValueDecreaseCheck


def share(events, transitions):
    return risk.transition_share(events, transitions, np.ones(len(events)))


@pytest.mark.parametrize(("events", "trials"), [(0, 1), (0, 1000), (7, 50), (50, 50)])
def test_clopper_pearson_matches_scipy(events, trials):
    expected = stats.binomtest(events, trials).proportion_ci(0.95, "exact")
    assert risk.clopper_pearson(events, trials)[1:] == pytest.approx(tuple(expected), abs=1e-9)


def test_with_no_event_the_interval_shrinks_with_rollouts_not_transitions():
    for length in (1, 50):
        value, low, high = share(np.zeros(1000), np.full(1000, length))
        assert (value, low) == (0, 0)
        # Ten times as long, 3.7 roll-outs in 1000 could have gone unseen.
        assert high == pytest.approx(37 / 1037, rel=0.02)


@pytest.mark.parametrize(("events", "trials"), [(0, 1), (0, 1000), (1, 20), (7, 50), (50, 50)])
def test_rollouts_of_one_step_give_clopper_pearson(events, trials, monkeypatch):
    monkeypatch.setattr(risk, "UNSEEN_LENGTH", 1)
    expected = stats.binomtest(events, trials).proportion_ci(0.95, "exact")
    found = share(1.0 * (np.arange(trials) < events), np.ones(trials))
    assert found[1:] == pytest.approx(tuple(expected), rel=0.03)


def test_the_ends_are_quantiles_under_random_weights():
    generator = np.random.default_rng(0)
    transitions = np.append(generator.integers(1, 9, 40), 200)
    events = generator.binomial(transitions, 0.3)
    weights, extra = generator.exponential(size=(40_000, 41)), generator.exponential(200, 40_000)
    total = weights @ transitions + extra
    low = np.quantile(weights @ events / total, 0.025)
    high = np.quantile((weights @ events + extra) / total, 0.975)
    assert share(events, transitions)[1:] == pytest.approx((low, high), rel=0.03)


@pytest.mark.parametrize("expected_long", [0.5, 2, 3.5, 10])
def test_intervals_cover_when_rare_long_rollouts_hold_all_events(expected_long):
    """The coverage is summed exactly, over the number of long roll-outs in the sample."""
    chance, covered = expected_long / 1000, 0
    truth = 100 * chance / (100 * chance + 10 * (1 - chance))
    for long in range(40):
        rows = np.array([[0, 10, 1000 - long], [100, 100, long]], dtype=float)
        _, low, high = risk.transition_share(*rows[rows[:, 2] > 0].T)
        covered += stats.binom.pmf(long, 1000, chance) * (low <= truth <= high)
    assert covered >= 0.95


def test_the_tolerance_on_a_rise_is_relative_and_a_nan_is_an_exit():
    before = np.array([1e7, 1e7, 1e-3, 1e-3, 1, np.inf])
    after = before + np.array([0.5, 2, 5e-8, 2e-7, np.nan, 0])
    counts = np.zeros((3, 6))
    count_transitions(counts, np.arange(6), before, after, np.zeros(6))
    assert counts.tolist() == [[1, 1, 1, 1, 1, 0], [0, 0, 0, 0, 1, 0], [0, 1, 0, 1, 1, 0]]


def test_figures_do_not_depend_on_the_order_of_blocks(paper_run):
    simulator, Q = stored(paper_run).setup(2).simulator, stored(paper_run).value_function(2)
    check, whole, merged = ValueDecreaseCheck.of(Q, 300), Validation(), Validation()
    whole.add_rollouts(simulator.run(9, np.arange(300)), check)
    for numbers in reversed(np.split(np.arange(300), [1, 70])):
        (block := Validation()).add_rollouts(simulator.run(9, numbers), check)
        merged.add_table(block.to_table())
    assert merged.figures() == whole.figures()


def test_unchecked_and_unfinished_rollouts_are_no_evidence_of_safety(paper_run):
    simulator = replace(stored(paper_run).setup(1).simulator, max_steps=3)
    batch, validation = simulator.run(9, np.arange(200)), Validation()
    checked = np.arange(200) < 50
    counts = np.array([checked, np.zeros(200), np.zeros(200)])
    validation.add_rollouts(batch, SimpleNamespace(counts=lambda _: counts))
    figures, cut_short = validation.figures(), int(np.isnan(batch.costs[:50]).sum())
    assert 0 < cut_short < 50
    for name, events, trials in (("exit", cut_short, 50), ("violation", batch.unfinished, 200)):
        expected = stats.binomtest(events, trials).proportion_ci(0.95, "exact").high
        assert figures[f"{name}_probability_high"] == pytest.approx(expected)
    assert figures["epsilon_high"] == pytest.approx(share(np.zeros(50), np.ones(50)).high)


@pytest.mark.parametrize("chance", [0.002, 0.02, 0.3])
def test_intervals_cover_when_events_come_in_bursts(chance):
    generator, covered = np.random.default_rng(0), 0
    for _ in range(200):
        transitions = generator.integers(5, 15, 300)
        events = generator.binomial(transitions, 0.8) * (generator.random(300) < chance)
        _, low, high = share(events, transitions)
        covered += low <= 0.8 * chance <= high
    assert covered >= 0.95 * 200


@pytest.mark.parametrize(("s", "R"), [(1, 10), (20, 100), (90, 1000), (99, 100)])
def test_hull_bounds_solve_their_published_equations(s, R):
    def equation(e):
        left = 0.05 / R * sum(math.comb(m, s) * (1 - e) ** (m - s) for m in range(s, R))
        return left / math.comb(R, s) - (1 - e) ** (R - s)

    general = 1 - (0.05 / (R * math.comb(R, s))) ** (1 / (R - s))
    assert risk.hull_risk_bound(s, R, continuous=False) == pytest.approx(general)
    assert risk.hull_risk_bound(s, R, continuous=True) == pytest.approx(brentq(equation, 0, 1))
    assert risk.hull_risk_bound(R, R, continuous=True) == 1


@pytest.mark.parametrize("rollouts", [300, 10**6], ids=["planes", "index"])
def test_epsilon_and_gamma_follow_their_definitions(paper_run, rollouts):
    stored_run = stored(paper_run)
    batch, validation = stored_run.setup(2).simulator.run(9, np.arange(2000)), Validation()
    validation.add_rollouts(batch, ValueDecreaseCheck.of(stored_run.value_function(2), rollouts))

    rows = trajectory_table(batch, stored_run.method.model, 2000).to_pandas()
    rows["Q"] = paper_run.value_function(2)(rows[["x1", "x2"]])
    rows["after"] = rows.Q.shift(-1)
    rows = rows[rows.u1.notna() & np.isfinite(rows.Q)]
    figures, exits = validation.figures(), np.isinf(rows.after)
    assert 0 < figures["epsilon"] == exits.mean()
    assert figures["gamma"] == pytest.approx(
        (rows.after + rows.stage_cost > rows.Q + 1e-6).mean(), abs=2e-4
    )
    assert figures["exit_probability"] == rows.rollout[exits].nunique() / 2000


@pytest.mark.parametrize(("count", "wanted"), [(299, 0.01), (1600, 0.01), (10**6, 1e-4), (40, 0.5)])
def test_as_many_scores_are_passed_over_as_the_risk_allows(count, wanted):
    above = risk.scores_above(count, wanted)
    assert stats.binom.cdf(above, count, wanted) <= 0.05 < stats.binom.cdf(above + 1, count, wanted)
    assert stats.binom.cdf(above, count, risk.score_bound(above, count)) == pytest.approx(0.05)


def test_the_fewest_scores_for_a_risk():
    assert [risk.scores_to_show(it) for it in (0.05, 0.01, 1e-5)] == [59, 299, 299_572]


@pytest.mark.parametrize(
    ("shares", "chances"),
    [
        ([0, 1], [0.95, 0.05]),
        ([0, 0.02, 0.1, 1], [0.4, 0.4, 0.195, 0.005]),
        ([0.04, 0.06], [0.5, 0.5]),
    ],
)
def test_a_mean_shares_interval_holds_however_its_steps_cluster(shares, chances):
    shares, samples = (
        np.array(shares, float),
        np.random.default_rng(0).multinomial(200, chances, 100),
    )
    _, low, high = np.transpose([risk.mean_share(shares, counts) for counts in samples])
    assert np.mean((low <= shares @ chances) & (shares @ chances <= high)) >= 0.95
    assert np.median(high - low) < 0.14
