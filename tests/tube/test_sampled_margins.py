"""Runs with sampled margins: their settings, their refusals, and what they promise."""

import numpy as np
import pytest
from scipy import stats

import lmpc_dist as lmpc
from lmpc_dist.api.results import stored
from lmpc_dist.learning.preparation import prepare
from lmpc_dist.loop.windows import Windows, hard_widths
from tests.carts import NORMAL, SAMPLED, cart, with_drag
from tests.support import assert_identical, exhaustive


def student(rng, size):
    return 0.1 + 0.02 * rng.standard_t(5, size)


@pytest.mark.parametrize(
    ("settings", "margins"),
    [
        ({}, None),
        ({"disturbance.correlation_time": 2, "learning.risk": 1e-3}, None),
        ({"disturbance.learn": True}, None),
        ({"disturbance.learn": True, "system.input_delay": 0.2}, "sampled"),
        (
            {"disturbance.learn": True, "reference": {}, "learning.margins": "worst-case"},
            "worst-case",
        ),
        (NORMAL, "sampled"),
        ({"measurement.std": 0.01}, "sampled"),
        ({"constraints.share_of_time": {"x2": 0.1}}, "sampled"),
        ({"disturbance": {"sampler": student}}, "sampled"),
    ],
)
def test_a_certificate_is_given_up_only_where_none_can_be_had(settings, margins):
    assert cart(settings).learning.margins == margins


def test_the_defaults_follow_later_changes():
    problem = cart(NORMAL)
    assert (problem.learning.risk, problem.learning.rollouts) == (0.01, 1600)
    assert problem.replace({"learning.risk": 1e-4}).learning.rollouts == 160_000
    assert problem.replace({"learning.rollouts": 300}).learning.risk is None
    assert problem.replace({"disturbance": {"set": 0.1}}) == cart()
    assert lmpc.Problem(**problem.to_dict()) == problem


def test_a_sampler_with_no_set_is_sized_by_its_draws():
    given = cart({"disturbance": {"sampler": student}}).disturbance
    assert given.mean == pytest.approx([0.1], rel=0.01)
    assert given.std == pytest.approx([0.02 * stats.t(5).std()], rel=0.05)
    centred = cart({"disturbance": {"sampler": lambda rng, size: rng.normal(0, 1, size)}})
    assert centred.disturbance.mean == [0]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (NORMAL | {"learning.margins": "worst-case"}, "distribution leaves no worst case"),
        (NORMAL | {"learning.method": "certified"}, "needs a bounded w"),
        (SAMPLED | {"learning.method": "sampled"}, "learning.margins: sampled learning does not"),
        (NORMAL | {"disturbance.set": 1}, "disturbance.set: a normal w has no bounds"),
        ({"disturbance": {"distribution": "normal"}}, "disturbance.std: is missing"),
        (NORMAL | {"disturbance.std": -1}, "disturbance.std: expected 0 or more"),
        ({"measurement": {"std": 0.1, "noise": 0.1}}, "Leave out std or noise"),
        ({"disturbance": {"sampler": lambda rng, size: np.full(size, np.inf)}}, "not finite"),
        ({"constraints.share_of_time": {"speed": 0.1}}, "no state or output is called 'speed'"),
        ({"constraints.share_of_time": {"x1": 5}}, "expected a share from 1e-05 to below 1"),
        (
            {"constraints.share_of_time": {"x1": 0.1}, "constraints.state": [np.inf, 2]},
            "'x1' has no limit of its own",
        ),
        (SAMPLED | {"learning.risk": 1e-12}, "The least that can be had is 1e-09"),
        (NORMAL | {"disturbance.std": 1}, r"margins from roll-outs need \d+% of the room"),
    ],
)
def test_what_cannot_be_done_is_refused(settings, message):
    with pytest.raises(lmpc.InputError, match=message):
        prepare(cart(settings))


def test_a_refusal_offers_sampled_margins_only_if_they_fit(run):
    crowded = cart({"disturbance.set": 0.8})
    with pytest.raises(lmpc.InputError, match=r'would fit: learning\.margins = "sampled"'):
        run(crowded)
    assert run(crowded.replace(SAMPLED)).summary.risk_met.item()
    with pytest.raises(lmpc.InputError, match="Shrink W") as refusal:
        run(cart({"disturbance.set": 1.2}))
    assert "sampled" not in str(refusal.value)
    with pytest.raises(lmpc.InputError, match="margins from roll-outs need"):
        run(cart({"disturbance.set": 1.2} | SAMPLED))


@pytest.mark.parametrize(
    ("learning", "count", "above"),
    [({"rollouts": 300}, 300, 0), ({}, 1600, 9), ({"rollouts": 50, "risk": 0.001}, 2995, 0)],
)
def test_a_run_reports_the_risk_that_its_rollouts_buy(run, learning, count, above):
    row = run(cart(NORMAL, **learning)).summary.iloc[0]
    assert (row.rollouts, row.margins, row.certified) == (count, "sampled", False)
    assert stats.binom.cdf(above, count, row.risk_bound) == pytest.approx(0.05)
    assert row.margin_exit_probability_low <= row.risk_bound


def test_a_scalar_plants_margins_are_those_of_a_hand_calculation():
    """Under a deadbeat gain a window is one w, so a score is the largest of 50 normal draws."""
    problem = lmpc.Problem(
        system={"A": 1, "B": 1},
        constraints={"state": 10},
        disturbance={"distribution": "normal", "std": 0.5},
        goal={"gain": -1},
        task={"start": 5, "duration": 50},
        learning={"rollouts": 20_000, "risk": 0.05},
    )
    model = prepare(problem).setup.simulator.controller.model
    margins = model.sampled.by_step * model.scaling.state
    assert margins[0] == pytest.approx(0, abs=1e-6)
    passing = 1 - (1 - 2 * stats.norm.sf(margins[1:], scale=0.5)) ** 50
    assert ((passing > 0.04) & (passing < 0.05)).all()


def test_an_estimate_beyond_a_limit_ends_the_stored_plan(run):
    """A steady load at W's edge surprises no sample, but it is far beyond likely draws."""
    problem = lmpc.Problem(
        system={"A": 1, "B": 0.1},
        constraints={"state": 1, "input": 0.5},
        disturbance={"set": 0.06},
        reference={"range": 1, "offset_free": False},
        task={"duration": 20},
        learning={"margins": "sampled", "rollouts": 20, "validation": 0},
        goal={"gain": -1},
    )
    loop, x, statuses = run(problem).loop(), np.zeros(1), {True: set(), False: set()}
    loop.reset(x)
    for _ in range(150):
        u = loop.step(x, 1)
        statuses[bool(x[0] <= 1)].add(loop.status)
        x = x + 0.1 * u + 0.06
    assert statuses == {True: {0, 4}, False: {1}}


def test_a_simulators_margins_are_estimates_that_cover_it(run):
    settings = SAMPLED | {"task.simulator": with_drag, "disturbance.set": 0.01}
    result = run(cart(settings, iterations=3, rollouts=100))
    first, last = result.summary.iloc[0], result.summary.iloc[-1]
    assert set(result.summary.margins) == {"estimated"}
    assert result.summary.risk_bound.isna().all()
    assert first.margin_exit_probability == 1
    assert last.margin_exit_probability < 0.05
    assert last.validation_violations == 0
    resumed = run(cart(settings, iterations=1, rollouts=100))
    lmpc.run(cart(settings, iterations=3, rollouts=100), resumed.path, workers=0)
    assert_identical(result.path, resumed.path)


@pytest.mark.parametrize("count", [exhaustive(1000), exhaustive(10_000)])
def test_the_building_uses_most_of_its_allowance(run, count):
    result = run(lmpc.load_problem("building", {"learning.validation": count}))
    row = result.summary.iloc[0]
    assert 0.025 < row.share_of_time1_low < row.share_of_time1_high < 0.05
    assert row.validation_violations == 0
    room = result.trajectories().to_pandas().dropna().x1
    assert (room.abs() > 1.5).mean() == pytest.approx(row.share_of_time1, abs=0.015)


def test_a_share_that_no_margins_keep_is_refused_with_one_that_they_do(run):
    settings = NORMAL | {"disturbance.std": 0.1, "constraints.state": [10, 0.04]}
    settings |= {"constraints.share_of_time": {"x2": 0.02}, "task.start": [-0.01, 0]}
    with pytest.raises(lmpc.InputError, match=r"Allow ([\d.]+)% or more") as refusal:
        run(cart(settings))
    share = float(str(refusal.value).split("Allow ")[1].split("%")[0]) / 100
    result = run(cart(settings | {"constraints.share_of_time": {"x2": share}}))
    assert result.summary.share_of_time1.item() < share


@pytest.mark.exhaustive
def test_the_bundled_cart_poles_need_far_less_room(run):
    worst, sampled = (run(lmpc.load_problem("cart-pole-encoders", it)) for it in ({}, SAMPLED))
    assert sampled.margins().total.max() <= 0.4 * worst.margins().total.max()
    box, windows = (run(lmpc.load_problem("nonlinear-cart-pole", it)) for it in ({}, SAMPLED))
    assert windows.summary.room_used.iloc[-1] <= 0.5 * box.summary.room_used.iloc[-1]
    assert lmpc.validate(windows, 10_000, workers=0)["validation_violations"] == 0


def test_a_limit_on_one_side_still_allows_for_an_estimate_that_is_too_high(run):
    problem = lmpc.Problem(
        system={"A": 1, "B": 1},
        measurement={"std": 0.05},
        constraints={"state": {"upper": 1}},
        disturbance={"distribution": "normal", "std": 0.02},
        task={"start": 0, "duration": 40},
        learning={"rollouts": 100, "validation": 0},
    )
    model = stored(run(problem)).model()
    below, above = hard_widths(model, Windows.of(model), model.sampled)[:, 0, 0]
    assert below == above == pytest.approx(model.plausible.h[0] - model.X.rows[1][0])
