"""Identified models against the plants that wrote their logs."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import lmpc_dist as lmpc
from lmpc_dist.errors import InputError
from lmpc_dist.plant.identification.predictor import Predictor, states
from scripts import identified_column, logged_plants
from scripts.logged_plants import step_error
from tests.identification.logs import heater, identified, response, saved, steps, under_feedback
from tests.support import exhaustive


def true_steps(count=100, **plant):
    return response(np.ones(count), **plant)[:, None, None]


def test_a_step_test_gives_the_lag_the_delay_the_rest_and_the_noise(tmp_path):
    model = identified(heater(), tmp_path)
    system, rest = model["system"], model["system"]["operating_point"]
    assert step_error(system, true_steps()) < 0.02
    assert system["A"] == [[pytest.approx(np.exp(-1 / 12), abs=2e-3)]]
    assert (system["sampling_time"], system["time_unit"], system["input_delay"]) == (5, "s", [15])
    assert (system["input_units"], system["output_units"]) == (["kW"], ["°C"])
    assert rest["output"][0] == pytest.approx(80 + 2 * (rest["input"][0] - 3), abs=0.01)
    assert model["measurement"]["std"] == [pytest.approx(0.03, rel=0.15)]


def test_the_fit_is_that_of_the_written_model_on_the_last_rows(tmp_path):
    log = heater(noise=0.2)
    system = identified(log, tmp_path)["system"]
    assert system["identified"]["held_back"] == [[301, 500]]
    rest, u, y = system["operating_point"], log["power [kW]"], log["T [°C]"].to_numpy()[300:]
    u = u.shift(round(system["input_delay"][0] / 5), fill_value=3) - rest["input"][0]
    simulated = signal.dlsim((*(system[key] for key in "ABC"), 0, 1), u.to_numpy())[1][300:, 0]
    fit = 100 * (1 - np.linalg.norm(y - rest["output"] - simulated) / np.linalg.norm(y - y.mean()))
    assert system["identified"]["fit"] == [pytest.approx(fit, abs=0.5)]


def test_the_held_back_rows_are_not_fitted(tmp_path):
    log = heater()
    clean = identified(log, tmp_path, order=1)
    log.loc[300:, "T [°C]"] = heater(noise=0.06, seed=5)["T [°C]"]
    noisier = identified(log, tmp_path, order=1)
    assert step_error(noisier["system"], logged_plants.step_responses(clean["system"], 99)) < 1e-3
    assert noisier["measurement"]["std"] == [pytest.approx(0.06, rel=0.2)]


@pytest.mark.parametrize(
    ("options", "plant", "order"),
    [
        ({"noise": 0}, {"den": [48, 19, 1]}, 2),
        ({"u": np.repeat([0, 1, 0], [40, 150, 150])}, {"delay": 11}, 1),
        ({"u": steps(1500, 30), "drift": 0.01}, {}, 1),
        ({"u": steps(800, 15)}, {"num": [-3, 1], "den": [25, 1.5, 1], "delay": 0}, 2),
        exhaustive({"u": signal.chirp(np.arange(900), 0.002, 900, 0.05)}, {}, 1),
        ({"u": steps(800, 30)}, {"num": [0.1], "den": [5, 1, 0]}, 2),
        ({"u": np.repeat([0, 0, *[1, -1] * 8], 25)}, {"delay": 30}, [1, 2]),
    ],
    ids=[
        "no noise",
        "up and down once",
        "a drift",
        "ringing and inverse",
        "a chirp",
        "a tank",
        "even steps",
    ],
)
def test_other_plants_and_tests(tmp_path, options, plant, order):
    system = identified(heater(**options, **plant), tmp_path)["system"]
    assert step_error(system, true_steps(**plant)) < 0.05
    assert len(system["A"]) in np.atleast_1d(order)


@pytest.mark.parametrize("pole", [exhaustive(1), 1.05])
def test_a_plant_that_needs_feedback_gets_a_controller_that_holds_it(tmp_path, pole):
    model = identified(under_feedback(pole, steps(800, 30)), tmp_path)
    assert "sampling_time" not in model["system"]
    true = signal.lfilter([0, 0.1], [1, -pole], np.ones(30))[:, None, None]
    assert step_error(model["system"], true) < 0.03
    limits, counts = {"output": 1, "input": 3}, {"rollouts": 10, "validation": 0}
    problem = lmpc.Problem(**model, constraints=limits, learning=counts)
    loop, x, seen = lmpc.run(problem, tmp_path / "run", workers=0).loop(), 0, []
    loop.reset([0], applied=[-0.3])
    for wanted in [5] * 100 + [-0.5] * 200:
        seen.append(x := pole * x + 0.1 * (loop.step([x], [wanted])[0] + 0.3))
    assert 0.8 < max(seen) <= 1
    assert seen[-1] == pytest.approx(-0.5, abs=1e-3)


@pytest.mark.parametrize(
    "load",
    [0.005 * np.arange(500), 0.3 * np.sin(0.9 * np.arange(500)), np.sin(np.arange(500) / 25)],
    ids=["a ramp", "a hum", "a daily swing"],
)
def test_a_load_that_moves_by_itself_is_no_part_of_the_model(tmp_path, load):
    log = heater()
    log["T [°C]"] += load
    system = identified(log, tmp_path)["system"]
    assert np.abs(np.linalg.eigvals(system["A"])).max() == pytest.approx(np.exp(-1 / 12), abs=0.01)
    assert step_error(system, true_steps()) < 0.05
    rest = system["operating_point"]
    assert abs(rest["input"][0] - 3) < 0.5
    assert load.min() - 0.1 < rest["output"][0] - 80 - 2 * (rest["input"][0] - 3) < load.max()


def test_a_log_that_is_written_after_each_step(tmp_path):
    log = heater(delay=0, den=[4, 1])
    log["T [°C]"] = log["T [°C]"].shift(-1)
    model = identified(log, tmp_path)
    assert step_error(model["system"], true_steps(delay=0, den=[4, 1])) < 0.02
    limits, counts = {"output": {"lower": 76, "upper": 84}}, {"rollouts": 10, "validation": 0}
    run = lmpc.run(
        lmpc.Problem(**model, constraints=limits, learning=counts), tmp_path / "run", workers=0
    )
    assert run.margins()["total"].max() < 0.06  # a row's error would be a step's move, of up to 0.9


def test_logs_that_each_step_one_input(tmp_path):
    logs = []
    for entry, gain in enumerate((2, -1, 0.5)):
        log = heater(steps(200, 20, seed=entry), num=[gain], seed=entry).assign(a=3.0, b=3.0, c=3.0)
        log["abc"[entry]] = log.pop("power [kW]")
        logs.append(saved(log, tmp_path, f"{entry}.csv"))
    system = lmpc.identify(logs, inputs=["a", "b", "c"], outputs=["T"])["system"]
    assert step_error(system, true_steps() * [1, -0.5, 0.25]) < 0.1


@pytest.mark.parametrize("period", [100, exhaustive(None)])
def test_a_far_too_short_period_is_lengthened(tmp_path, period):
    plant = {"den": [600, 1], "delay": 200}
    system = identified(heater(steps(20_000, 1000), **plant), tmp_path, period=period)["system"]
    factor = round(system["sampling_time"] / 5)
    assert factor == 20 if period else factor >= 5
    assert step_error(system, true_steps(3000, **plant)[::factor]) < 0.05


@pytest.mark.parametrize("seed", [3, exhaustive(0), exhaustive(1), exhaustive(2)])
def test_the_columns_closed_loop_log_gives_a_controller_for_the_true_column(tmp_path, seed):
    model, run = identified_column.controller(tmp_path, seed)
    assert step_error(model["system"], logged_plants.column_steps(200)) < 0.15
    assert identified_column.share_of_limits(run, 1, 100).max() <= 1 + 1e-9
    assert identified_column.offset(run, 10) < 0.005


def test_the_refinements_slope_is_that_of_its_errors():
    rng = np.random.default_rng(0)
    sizes = {"A": (2, 2), "B": (2, 1), "c": 2, "K": (2, 2), "C": (2, 2), "d": 2}
    model = Predictor(**{key: 0.3 * rng.normal(size=size) for key, size in sizes.items()})
    spans = [rng.normal(size=(60, 3))]
    slope = model._normal_equations(spans)[1]
    losses = [
        [model._moved(it * h).loss(spans) for h in (-1e-6, 1e-6)] for it in np.eye(len(slope))
    ]
    np.testing.assert_allclose(slope, -30 * np.diff(losses)[:, 0] / 2e-6, atol=0.15)


def test_the_kernel_is_a_linear_recursion():
    A, pushes = np.array([[0.5, 1], [-0.2, 0.3]]), np.random.default_rng(0).normal(size=(9, 2))
    expected = signal.dlsim((A, np.eye(2), np.eye(2), 0 * A, 1), pushes, x0=[1, 2])[1]
    np.testing.assert_allclose(states(A, pushes, np.array([1.0, 2])), expected)


NOISE = np.random.default_rng(7).normal(size=500)
POOR_TESTS = {
    "'power' is constant": heater(np.zeros(500)),
    "output 'T' is constant": heater().assign(**{"T [°C]": 80}),
    "Too little excitation.*moves too seldom": heater(np.repeat([0, 1], [100, 400])),
    "Too little excitation.*a single sine": heater(np.sin(np.arange(500) / 10).round(3)),
    "Too little excitation.* ramp": heater(np.linspace(0, 1, 500)),
    "Too little excitation.*only follows the outputs": under_feedback(0.9, np.zeros(800)),
    "Too few samples: the logs have 40": heater()[:40],
    "better than its mean": heater().assign(**{"T [°C]": NOISE}),
    "output 'T' better than its mean": heater().assign(**{"T [°C]": NOISE.cumsum()}),
}


@pytest.mark.parametrize("cause", POOR_TESTS)
def test_a_poor_test_is_refused_with_a_better_one(tmp_path, cause):
    with pytest.raises(InputError, match=f"{cause}.*Step 'power' up and down"):
        identified(POOR_TESTS[cause], tmp_path)


def test_inputs_that_move_together_are_refused(tmp_path):
    log = heater().assign(fan=lambda it: 2 * it["power [kW]"].shift(1, fill_value=3))
    with pytest.raises(InputError, match="'fan' moves only together with the other inputs"):
        identified(log, tmp_path, inputs="power,fan")


def test_two_loops_at_one_set_point_are_refused(tmp_path):
    log = saved(logged_plants.column_log(0, set_points=0), tmp_path, float_format="%.4f")
    with pytest.raises(InputError, match="only follows the outputs"):
        lmpc.identify(log, inputs="reflux,steam", outputs="top,bottom")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"inputs": "pwer"}, "no column is headed 'pwer'. Did you mean 'power"),
        ({"inputs": "power,flow"}, "no column is headed 'flow'"),
        ({"inputs": "T"}, "'T' is named twice"),
        ({"inputs": []}, "inputs: expected the headings"),
        ({"order": 0}, "order: expected 1 to 30"),
        ({"period": 7}, "7 is no whole multiple of the logs' period, which is 5 s"),
        ({"period": -1}, "period: expected a number above 0"),
        ({"period": 1e9}, "Too few samples"),
    ],
)
def test_bad_arguments_are_named(tmp_path, options, cause):
    with pytest.raises(InputError, match=cause):
        identified(heater(), tmp_path, **options)


def test_a_table_in_place_of_a_path_is_refused():
    with pytest.raises(InputError, match="logs: expected a path"):
        lmpc.identify(pd.DataFrame(), inputs="u", outputs="y")
