"""system.linearise, against Jacobians and rests that are worked out by hand."""

import re
import tomllib

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import brentq

import lmpc_dist as lmpc
from lmpc_dist.loop.user.linearise import linearised
from lmpc_dist.problem.file import ready_to_simulate
from lmpc_dist.problem.user_simulator import bundled_simulators
from tests.support import assert_identical, exhaustive

SMALL = {"learning.iterations": 2, "learning.rollouts": 40, "learning.validation": 40}
HOTTER = {"state": [0.465, 352], "input": 299.2}
BRIEF = {"learning": {"iterations": 1, "rollouts": 8, "validation": 0}, "task.duration": 1}


def model_of(problem):
    return linearised(ready_to_simulate(problem)).system


def offered(error):
    """The settings that end an error, as a problem file would read them."""
    text = re.search(r"(?:rest is|give|with) ((?:system|task)\..*)$", str(error.value))[1]
    tables = tomllib.loads(text.replace(" and ", "\n"))
    return {f"{name}.{key}": value for name in tables for key, value in tables[name].items()}


def reactor_rest(temperature):
    rate = 7.2e10 * np.exp(-8750 / temperature)
    concentration = 1 / (1 + rate)
    coolant = temperature - (350 - temperature + 5e4 / 239 * rate * concentration) / (500 / 239)
    return concentration, coolant, rate


def reactor_model():
    """(A, B, E) at the middle rest under 300 K, and that rest."""
    T = brentq(lambda it: reactor_rest(it)[1] - 300, 345, 355, xtol=1e-12)
    c, _, k = reactor_rest(T)
    heating, cooling, warmer = 5e4 / 239, 500 / 239, k * c * 8750 / T**2
    slopes = np.zeros((5, 5))
    slopes[0] = -1 - k, -warmer, 0, 1, 0
    slopes[1] = heating * k, -1 + heating * warmer - cooling, cooling, 0, 1
    return expm(0.05 * slopes)[:2], [c, T]


def test_the_reactor_is_linearised_at_the_rest_that_its_typed_point_rounds(caplog):
    system, (expected, rest) = model_of(lmpc.load_problem("reactor")), reactor_model()
    np.testing.assert_allclose(np.hstack([system.A, system.B, system.E]), expected, rtol=1e-5)
    np.testing.assert_allclose(system.operating_point.state, rest, rtol=1e-9)
    assert system.operating_point.input == [300]
    assert "state = [0.499918, 350.006]" in caplog.text


@pytest.mark.parametrize("point", [(0.55, 351, 300), (0.9, 350, 300), (0.1, 400, 250), (0, 1, 0)])
def test_the_nearest_rest_is_offered_and_then_accepted(point):
    given = {"system.operating_point": {"state": point[:2], "input": point[2]}}
    with pytest.raises(lmpc.InputError, match="not at rest") as error:
        model_of(lmpc.load_problem("reactor", given))
    used = model_of(lmpc.load_problem("reactor", offered(error))).operating_point
    temperatures = np.linspace(345.25, 354.75, 10_001)
    concentrations, coolants, _ = reactor_rest(temperatures)
    rests = np.column_stack([concentrations, temperatures, coolants])
    nearest = rests[np.linalg.norm((rests - point) / [0.15, 5, 20], axis=1).argmin()]
    np.testing.assert_allclose([*used.state, *used.input], nearest, rtol=1e-3)


def pendulum_on_a_cart(units, origin):
    """An integrator, an unstable pole, drag and a stiff saturation, in any coordinates."""

    def step(x, u, w):
        _, angle, rate = ((x - origin) / units).T
        push = 0.01 * np.tanh(100 * u[:, 0]) + u[:, 0] + w[:, 0]
        turning = np.sin(angle) + push - rate * np.abs(rate)
        return x + 0.1 * np.column_stack([push, rate, turning]) * units

    return step


@pytest.mark.parametrize("limited", [True, False])
@pytest.mark.parametrize(
    ("units", "origin"),
    [([1, 1, 1], [0, 0, 0]), ([1e6, 1e-7, 1e3], [0, 0, 0]), ([1e-3, 10, 1e-6], [7, 101325, 2e-6])],
)
def test_the_matrices_are_right_in_any_coordinates(units, origin, limited):
    units, origin = np.array(units), np.array(origin)
    problem = lmpc.Problem(
        system={"linearise": True, "operating_point": {"state": origin}},
        constraints={"state": {"lower": origin - units, "upper": origin + units}}
        if limited
        else {},
        disturbance={"set": 0.01},
        task={"simulator": pendulum_on_a_cart(units, origin), "start": origin + units / 10},
    )
    system = model_of(problem)
    A = np.array(system.A) * units / units[:, None]
    np.testing.assert_allclose(A, [[1, 0, 0], [0, 1, 0.1], [0, 0.1, 1]], atol=2e-6)
    assert A[0, 0] == 1
    np.testing.assert_allclose(np.ravel(system.B) / units, [0.2, 0, 0.2], atol=2e-6)
    np.testing.assert_allclose(np.ravel(system.E) / units, [0.1, 0, 0.1], atol=2e-6)
    assert system.operating_point.state == origin.tolist()


def test_a_simulator_in_single_precision_keeps_its_slow_mode():
    problem = lmpc.Problem(
        system={"linearise": True, "operating_point": {"state": 2, "input": 0.497}},
        task={
            "simulator": lambda x, u, w: np.float32(x + u**1.5 - 0.175 * x**0.01 * 2**0.99),
            "start": 2.1,
        },
    )
    system = model_of(problem)
    assert system.A[0][0] == pytest.approx(1 - 0.00175, abs=3e-5)
    assert system.B[0][0] == pytest.approx(1.5 * 0.35 ** (1 / 3), rel=1e-3)


@pytest.mark.parametrize("is_run", [False, exhaustive(True)])
def test_hidden_states_of_any_size_give_a_model_that_can_be_controlled(is_run, tmp_path):
    units = np.array([1e9, 1e-6, 1])
    problem = lmpc.Problem(
        system={"linearise": True, "output_names": ["place", "angle"]},
        constraints={"output": [1, 0.3], "input": 1},
        measurement={"noise": 1e-4},
        reference={"signals": "place"},
        task={
            "simulator": pendulum_on_a_cart(units, 0),
            "simulator_outputs": lambda x: x[:, :2] / units[:2],
            "simulator_start": [0, 0, 0],
            "duration": 10,
        },
    )
    if is_run:
        lmpc.run(problem.replace(SMALL | {"learning.iterations": 1}), tmp_path, workers=0)
    poles = np.linalg.eigvals(model_of(problem).A)
    np.testing.assert_allclose(sorted(poles), [0.9, 1, 1.1], atol=1e-6)


def tank(x, u, w, p):
    if (x < 0).any():
        raise ValueError("the tank is less than empty")
    return x + 0.5 * (u + w - p * np.sqrt(x))


def tank_problem(**task):
    return lmpc.Problem(
        system={"linearise": True, "operating_point": {"state": 0.04, "input": 0.04}},
        constraints={"state": {"lower": 0, "upper": 9}, "input": {"lower": 0, "upper": 1}},
        task={"simulator": tank, "parameters": {"lower": 0.1, "upper": 0.3}, "start": 1, **task},
    )


def test_steps_beyond_the_simulators_domain_are_left_out_and_parameters_are_central():
    assert model_of(tank_problem()).A[0][0] == pytest.approx(0.75, abs=1e-8)


def test_a_plant_with_no_rest_is_refused():
    with pytest.raises(lmpc.InputError, match=r"moves its state by \(1\)\. No rest was found"):
        model_of(tank_problem(simulator=lambda x, u, w, p: x + 1))


def level_and_outflow(x, u):
    return np.column_stack([x, 0.2 * np.sqrt(x) + 0.1 * u])


def test_outputs_give_c_and_d_and_their_true_limits_hold(tmp_path):
    """There are two outputs of one state, which only the curvature of the second tells apart."""
    problem = lmpc.Problem(
        system={"linearise": True, "operating_point": {"input": 0.4}, "output_names": ["h", "q"]},
        constraints={
            "output": {"lower": [2, 0.35], "upper": [6, 0.6]},
            "input": {"lower": 0, "upper": 1},
        },
        measurement={"noise": [0.01, 0.001]},
        reference={"signals": "h", "range": {"lower": 1, "upper": 7}},
        disturbance={"set": 0.01},
        task={
            "simulator": tank,
            "simulator_outputs": level_and_outflow,
            "simulator_start": [3],
            "parameters": {"lower": 0.195, "upper": 0.205},
        },
    ).replace(SMALL | {"learning.iterations": 3})
    with pytest.raises(lmpc.InputError, match=r"task\.simulator_start: .* not at rest") as error:
        model_of(problem)
    model_of(problem.replace(offered(error)))
    problem = problem.replace({"task.simulator_start": [4]})
    with pytest.raises(lmpc.InputError, match="other outputs at its rest") as error:
        model_of(problem.replace({"system.operating_point.output": [4, 0.5]}))
    assert offered(error) == {"system.operating_point": {"output": [4, 0.44]}}
    run = lmpc.run(problem, tmp_path, workers=0)
    system = run.problem.system
    np.testing.assert_allclose(np.array(system.C) @ system.B, [[0.5], [0.025]], rtol=1e-7)
    np.testing.assert_allclose(system.D, [[0], [0.1]], rtol=1e-7)
    rows = run.trajectories().to_pandas().dropna(subset="u1")
    true = level_and_outflow(rows[["output1"]].to_numpy(), rows[["u1"]].to_numpy())
    np.testing.assert_allclose(rows["output2"], true[:, 1], atol=1e-8)
    assert rows["output1"].min() < 3
    assert run.summary["validation_violations"].iloc[-1] == 0


def test_a_run_keeps_its_model_and_needs_no_code_to_be_read(tmp_path, cli):
    code = tmp_path / "plant.py"
    code.write_text(bundled_simulators()["reactor.py"].read_text())
    problem = lmpc.load_problem("reactor", BRIEF | {"task.simulator": f"{code}:step"})
    first = lmpc.run(problem, tmp_path / "run", workers=0)
    run = lmpc.run(problem.replace({"learning.iterations": 2}), first.path, workers=0)
    assert_identical(run.path, lmpc.run(run.problem, tmp_path / "whole", workers=0).path)
    moved = run.problem.replace({"system.operating_point": HOTTER})
    assert moved.system.A is None
    with pytest.raises(lmpc.InputError, match=r"different problem: system\.operating_point"):
        lmpc.run(moved, run.path, workers=0)
    code.write_text("raise SystemExit('it was imported')")
    lmpc.open_run(run.path).loop()
    cli("status", run.path)


@pytest.mark.exhaustive
def test_each_cell_of_a_sweep_has_its_own_model_and_is_exported_without_code(tmp_path):
    code = tmp_path / "plant.py"
    code.write_text(bundled_simulators()["reactor.py"].read_text())
    settings = SMALL | {"learning.iterations": 1, "task.simulator": f"{code}:step"}
    problem = lmpc.load_problem("reactor", settings)
    points = {"system.operating_point": [problem.setting("system.operating_point"), HOTTER]}
    table, A = lmpc.sweep(problem, tmp_path / "sweep", vary=points, workers=0), model_of(problem).A
    code.write_text("raise SystemExit('it was imported')")
    cells = [lmpc.open_run(tmp_path / "sweep" / it) for it in table["cell"]]
    assert sorted(it.problem.system.A == A for it in cells) == [False, True]
    assert len(lmpc.open_sweep(tmp_path / "sweep")) == 2
    lmpc.export(cells[0].path, tmp_path / "c")


def flawed(simulator, start=None):
    """A tank's problem. Given a `start`, its state is its own, and begins with the level."""
    problem = {
        "system": {"linearise": True, "operating_point": {"state": 4, "input": 0.4}},
        "constraints": {"state": {"lower": 2, "upper": 6}, "input": {"lower": 0, "upper": 1}},
        "disturbance": {"set": 0.01},
        "reference": {"signals": "x1"},
        "task": {"simulator": simulator},
    }
    if start is not None:
        problem["system"] |= {"operating_point": {"input": 0.4}, "output_names": "level"}
        problem["constraints"]["output"] = problem["constraints"].pop("state")
        problem["task"] |= {"simulator_start": start, "simulator_outputs": lambda x: x[:, 0]}
        del problem["reference"]
    return lmpc.Problem(**problem)


def level(x, u, w):
    """Its slopes at the rest are 0.95, 1 and 1."""
    return x + u + w - 0.2 * np.sqrt(x)


@pytest.mark.parametrize(
    ("simulator", "slopes", "says"),
    [
        (level, [0.95, 1, 1], None),
        (lambda x, u, w: level(x, u, w).round(3), [0.95, 1, 1], "size: x1 ± 1, u1 ± 0.25, w1"),
        (lambda x, u, w: level(x, u.round(2), w), [0.95, 1, 1], "size: u1 ± 0.25."),
        (lambda x, u, w: level(x, u - (u - 0.4).clip(-0.02, 0.02), w), [0.95, 0.92, 1], "size: u1"),
        (lambda x, u, w: level(x, u - (u - 0.4).clip(-0.2, 0.2), w), [0.95, 0.2, 1], "size: u1"),
        (lambda x, u, w: level(x, u, w) - 0.01 * np.sign(x - 4), [0.94, 1, 1], "size: x1 ± 1."),
        (lambda x, u, w: level(x, u, w) - np.tanh(1e3 * (x - 4)) / 100, [0.94, 1, 1], "size: x1"),
        (lambda x, u, w: level(x, u.clip(0.38, 0.42), w), [0.95, 1, 1], "saturates: u1 ± 0.25"),
        (lambda x, u, w: level(x, u, 0), [0.95, 1, 0], "Nothing in the simulator answers to w1"),
    ],
    ids=["smooth", "rounded", "steps", "band", "wide", "friction", "steep", "saturated", "calm"],
)
def test_slopes_are_checked_against_moves_of_working_size(simulator, slopes, says, caplog):
    system = model_of(flawed(simulator))
    np.testing.assert_allclose(np.ravel([system.A, system.B, system.E]), slopes, atol=1e-3)
    assert len(caplog.messages) == bool(says)
    assert (says or "") in caplog.text


@pytest.mark.parametrize(
    ("other", "start", "poles"),
    [
        (lambda z, u: (u, z + u - 0.4), 0, [0.95]),
        (lambda z, u: (u * z, z), 1, [0.95]),
        (lambda z, u: [z + (u - z).clip(-0.05, 0.05)] * 2, 0.4, [0.95]),
        (lambda z, u: (z, u), 0.4, [0, 0.95]),
        (lambda z, u: (u + z - 0.4, z + (0.4 - z) / 2), 0.4, [0.95]),
    ],
    ids=["unseen", "constant", "slow valve", "delay", "unmoved"],
)
def test_hidden_states_are_kept_only_if_they_are_moved_and_seen(other, start, poles):
    def simulator(x, u, w):
        flow, z = other(x[:, 1:], u)
        return np.hstack([level(x[:, :1], flow, w), z])

    system = model_of(flawed(simulator, [4, start]))
    A, B, C = map(np.array, (system.A, system.B, system.C))
    np.testing.assert_allclose(sorted(np.linalg.eigvals(A)), poles, atol=1e-7)
    assert (C @ np.linalg.solve(np.eye(len(A)) - A, B)).item() == pytest.approx(20)


NOISE = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("simulator", "start", "message"),
    [
        (lambda x, u, w: level(x, u, w) + NOISE.normal(0, 1e-3), None, "it is random"),
        (lambda x, u, w: level(x, u, w[:, [2]]), None, "disturbance_names: .* needs 3 entries"),
        (lambda x, u, w: level(x, 0.4, w), None, "no input moves the simulator's state"),
        (lambda x, u, w: level(x, [0.4, 0] + u * [0, 1], w), [4, 4], "moves the simulator's outp"),
    ],
)
def test_a_simulator_that_has_no_model_is_refused_with_the_cause(simulator, start, message):
    with pytest.raises(lmpc.InputError, match=message):
        model_of(flawed(simulator, start))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"system.A": [[1, 0], [0, 1]]}, "system.A: system.linearise finds the model"),
        ({"system.input_delay": 0.125}, "Give whole steps, or put it in the simulator"),
        ({"system.continuous": True}, "system.continuous: .* discrete"),
        ({"task.simulator": None}, "task.simulator: is missing, and system.linearise needs it"),
        ({"system.disturbance_names": ["a", "b", "c"]}, "disturbance.set.lower: expected 3"),
        ({"system": {"linearise": True}}, "system.linearise: needs system.operating_point"),
    ],
)
def test_what_cannot_be_linearised_is_refused(settings, message):
    with pytest.raises(lmpc.InputError, match=message):
        lmpc.load_problem("reactor", settings)
