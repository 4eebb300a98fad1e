"""Sampled margins against a twin that takes each window by its definition, on a physical plant."""

from dataclasses import replace

import numpy as np
import pytest

import lmpc_dist as lmpc
from lmpc_dist.api.results import stored
from lmpc_dist.learning import risk
from lmpc_dist.loop.random import NOISE, Purpose, stream_key
from lmpc_dist.loop.windows import Gauge, hard_widths
from lmpc_dist.loop.world import LinearWorld
from lmpc_dist.plant import sets
from lmpc_dist.tube.model import quadratic_model
from lmpc_dist.tube.sampling.errors import ErrorModel
from lmpc_dist.tube.sampling.scores import Sampling
from scripts.compiled_loop import CompiledLoop
from scripts.sampled_loop import SampledLoop
from scripts.window_twin import WindowTwin

SAMPLES = 41
MOTOR = {
    "system": {
        "continuous": True,
        "sampling_time": 0.25,
        "A": [[0, 1], [-0.5, -1]],
        "B": [0, 1],
        "E": [0, 1],
        "C": [[1, 0]],
    },
    "measurement": {"std": 0.01},
    "reference": {"range": 2},
    "constraints": {"state": [2, 1], "input": 2},
    "disturbance": {"distribution": "normal", "std": 0.05},
    "task": {"duration": 10},
    "learning": {"method": "tube", "margins": "sampled", "rollouts": 60, "validation": 8},
}
OFF_CENTRE = {"set": {"lower": [0.1], "upper": [0.3]}}
LATE = {"signals": ["x1", "x2"], "std": [0.01, 0.03], "delay": [0.6, 0]}
TRANSFER = {
    "system": {
        "sampling_time": 0.25,
        "transfer": [[{"gain": 2, "lags": [1, 0.5], "delay": 0.4}]],
        "disturbance_transfer": [[{"gain": 1, "lags": [2], "leads": [0.5]}]],
    },
    "constraints": {"output": 2, "input": 2},
    "cost": {},
}
CASES = {
    "sensors": {},
    "exact state": {"measurement": None},
    "kicks": {"measurement": None, "system.E": None, "disturbance": {"set": [0.01, 0.02]}},
    "input delay": {"system.input_delay": 0.4},
    "late sensor": {"measurement": LATE},
    "rates": {"constraints.input_rate": 0.8},
    "direct output": {"system.D": [[0.2]], "constraints.output": 2},
    "one-sided limit": {"constraints.state": {"lower": [-np.inf, -1], "upper": [2, np.inf]}},
    "correlated": {"disturbance.correlation_time": 1},
    "correlated, exact state": {"disturbance.correlation_time": 1, "measurement": None},
    "off centre": {
        "disturbance": OFF_CENTRE,
        "measurement": {"noise": {"lower": [0], "upper": [0.04]}},
    },
    "correlated in a set": {"disturbance": OFF_CENTRE | {"correlation_time": 1}},
    "moved target": {"task.target": [0.7, 0], "disturbance.mean": -0.2},
    "transfer": TRANSFER,
    "all at once": {
        "system.input_delay": 0.3,
        "constraints.input_rate": 0.8,
        "measurement": LATE,
        "disturbance.mean": 0.2,
        "disturbance.correlation_time": 1,
        "task.target": [0.7, 0],
    },
}


def problem_of(case):
    return lmpc.Problem(**MOTOR).replace(CASES[case])


def same_draws(problem, model, key, count, samples=SAMPLES):
    """The w and the noise that the package draws for these roll-outs, in the user's units."""
    world, rollouts = LinearWorld.of(model, problem), np.arange(count)
    units = model.scaling.state
    if model.dynamics.E is not None:
        units = sets.own_units("disturbance.set", problem.disturbance.extent)
    w = np.array([world.distribution.draw(key, rollouts, t) for t in range(samples)]) * units
    if problem.measurement is None:
        return w, np.zeros((samples, count, model.scaling.n))
    readout, given = world.readout, problem.measurement.extent
    v = np.array([readout.noise.draw(key ^ NOISE, rollouts, t) for t in range(samples)])
    return w, v @ readout.noise_units.T * readout.sensors.unit + np.add(
        given.lower, given.upper
    ) / 2


@pytest.fixture(scope="module", params=CASES)
def sampled(request):
    problem = problem_of(request.param)
    model = quadratic_model(problem)
    return problem, model, WindowTwin(problem, model), Sampling(problem, model).quick_margins()


def test_compiled_paths_give_every_window_under_any_plan(sampled):
    problem, model, twin, _ = sampled
    errors, generator, count = ErrorModel.of(model, problem), np.random.default_rng(0), 6
    windows, found = errors.windows, [*errors.paths(7, np.arange(count), SAMPLES)]
    bands, starts = len(windows.on_error), twin.limits.rests(generator, count, 0.8, is_loaded=False)

    def any_plan(step, y, estimates):
        return twin.under_gain(estimates) + generator.normal(size=(count, 1))

    for is_told, paths in zip([False, True][: 1 + twin.can_be_told], found * 2, strict=False):
        record = twin.roll_out(starts, *same_draws(problem, model, 7, count), is_told, any_plan)
        signals, strays = np.split(paths.values.transpose(2, 0, 1), [windows.signals], axis=2)
        assert signals[..., bands:] == pytest.approx(record.innovations, abs=1e-10)
        for lag, expected in enumerate(twin.windows(record)):
            carried = windows.carried[min(lag, windows.steps - 1)]
            compiled = (signals[lag:] - strays[: SAMPLES - lag] @ carried.T)[..., :bands]
            for sign, rows in zip((-1, 1), windows.sides, strict=True):
                error = sign * compiled[..., rows >= 0] - expected[..., rows[rows >= 0]]
                assert np.abs(error).max() < 1e-8, lag
    assert np.abs(expected).max() > 1e-3


def test_pruning_changes_no_score(sampled):
    problem, model, twin, margins = sampled
    errors, count = ErrorModel.of(model, problem), 40
    widths, least = hard_widths(model, errors.windows, margins), np.linspace(0, 0.9, count)
    scores = least
    for way, paths in enumerate(errors.paths(3, np.arange(count), SAMPLES)):
        scores = errors.windows.scores(paths, widths, scores, errors.forgetting if way else None)
    extremes = twin.of_either_start(*same_draws(problem, model, 3, count))
    expected = extremes.scores(margins, model.constraints.is_hard)
    assert scores == pytest.approx(np.maximum(expected, least), rel=1e-5)
    assert (expected > least).sum() > count / 2


def test_the_margins_just_hold_the_roll_outs_that_they_were_scored_on(sampled):
    problem, model, twin, margins = sampled
    key = stream_key(problem.learning.seed, Purpose.SCORES, 0)
    extremes = twin.of_either_start(*same_draws(problem, model, key, margins.rollouts))
    assert extremes.scores(margins, model.constraints.is_hard).max() == pytest.approx(1, rel=1e-5)


def test_a_risk_lets_just_so_many_roll_outs_pass_the_margins():
    problem = problem_of("late sensor").replace({"learning.rollouts": 700, "learning.risk": 0.05})
    model, key = quadratic_model(problem), stream_key(problem.learning.seed, Purpose.SCORES, 0)
    extremes = WindowTwin(problem, model).of_either_start(*same_draws(problem, model, key, 700))
    margins = Sampling(problem, model).quick_margins()
    passed = (extremes.scores(margins, model.constraints.is_hard) > 1 + 1e-6).sum()
    assert margins.risk_bound == risk.score_bound(passed, 700) <= 0.05
    assert risk.score_bound(passed + 1, 700) > 0.05


def test_a_quantiser_adds_no_more_to_a_window_than_to_its_margin():
    coarse = problem_of("sensors").replace({"measurement.resolution": 0.06})
    model, key = quadratic_model(coarse), stream_key(coarse.learning.seed, Purpose.SCORES, 0)
    margins, twin = Sampling(coarse, model).quick_margins(), WindowTwin(coarse, model)
    starts = twin.limits.rests(np.random.default_rng(0), 60, 0.8, is_loaded=False)
    extremes = twin.extremes(twin.roll_out(starts, *same_draws(coarse, model, key, 60)))
    assert 0.7 < extremes.scores(margins, model.constraints.is_hard).max() <= 1


@pytest.fixture(scope="module", params=["all at once", "exact state", "transfer"])
def learned(request, tmp_path_factory):
    return lmpc.run(problem_of(request.param), tmp_path_factory.mktemp("sampled"), workers=0)


def test_the_gauge_has_the_twins_scores_in_closed_loop(learned):
    simulator, count = stored(learned).setup(1).simulator, 30
    model = simulator.controller.model
    batch, twin = simulator.run(5, np.arange(count)), WindowTwin(learned.problem, model)

    def as_recorded(step, y, estimates):
        assert estimates == pytest.approx(batch.steps[step].estimates, abs=1e-9)
        return model.scaling.user_inputs(batch.steps[step].inputs)

    drawn = same_draws(learned.problem, model, 5, count, SAMPLES - 1)
    extremes = twin.extremes(twin.roll_out(twin.at_target(count), *drawn, control=as_recorded))
    expected = extremes.scores(model.sampled, model.constraints.is_hard)
    assert Gauge.of(model).scores(batch) == pytest.approx(expected, rel=1e-5)


def test_nothing_fails_before_a_window_passes_its_margin(learned):
    loop = SampledLoop(learned)
    for is_told in [False, True][: 1 + loop.twin.can_be_told]:
        found = loop.at_the_margins(300, is_told)
        assert not found.unexplained, str(found)
        assert (found.scores <= 1).sum() > 200
        assert found.closest.max() > 0.98


@pytest.mark.exhaustive
@pytest.mark.parametrize("float32", [False, True])
def test_the_exported_c_fails_no_sooner(learned, float32):
    found = SampledLoop(learned, loop=CompiledLoop(learned, float32)).at_the_margins(1500)
    assert not found.unexplained, str(found)
    assert found.closest.max() > 0.98


def test_a_one_sided_limit_keeps_the_plan_while_a_sensor_drifts(run):
    """The estimate passes the limit, but the plant moves away from it, which is the open side."""
    upward = {"lower": [-np.inf], "upper": [1]}
    problem = lmpc.Problem(
        system={"A": [[1]], "B": [[1]], "C": [[1]]},
        measurement={"std": 0.05},
        reference={"range": {"lower": [2], "upper": [2]}, "offset_free": False},
        constraints={"state": upward, "input": upward},
        disturbance={"distribution": "normal", "std": 0.02},
        cost={"input_weight": 30},
        task={"duration": 80},
        learning={"method": "tube", "rollouts": 300, "validation": 8},
    )
    drift = np.outer(np.arange(-40, 41).clip(min=0), np.geomspace(1e-3, 0.1, 60))[..., None]
    found = SampledLoop(run(problem)).outcomes(0 * drift, drift, is_told=False)
    assert not found.unexplained, str(found)
    assert (found.scores <= 1).any()
    assert found.lost_plan.any()


def test_the_closed_loop_check_notices_margins_that_the_controller_does_not_have(learned):
    loop, margins = SampledLoop(learned), stored(learned).model().sampled
    loop.model = replace(loop.model, sampled=margins.scaled(2))
    assert loop.at_the_margins(300).unexplained
