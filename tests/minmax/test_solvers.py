"""One test body for every solver, against the paper's literal scenario tree."""

from functools import cache
from itertools import product

import numpy as np
import pytest

from lmpc_dist.minmax.sampled import SampledLearning
from lmpc_dist.minmax.spec import ControllerSpec
from tests.support import ONE_STATE, exhaustive, learned, paper, random_problem

pytestmark = pytest.mark.xdist_group("solvers")

PROBLEMS = {
    "paper": paper,
    "one state": lambda: paper(ONE_STATE),
    "singular": lambda: paper({"system.A": [[0, 1], [0, 1]], "task.direction": [0, 1]}),
    "explosive": lambda: paper(
        {"system.A": [[5, 0], [0, 0.5]], "system.B": [9, 1], "disturbance.set": 0.01}
    ),
    "flat W": lambda: paper({"disturbance.set": {"lower": [0, -0.1], "upper": [0, 0.1]}}),
    "no W": lambda: paper({"disturbance.set": 0}),
    "random 0": lambda: random_problem(0),
    "random 1": lambda: random_problem(1),
    "random 2": lambda: random_problem(2),
    "three states": lambda: random_problem(0, 3, horizon=2),
    "four states": lambda: random_problem(0, 4, horizon=2),
    "quadratic": lambda: paper({"cost.kind": "quadratic"}, horizon=2),
}
HORIZONS = dict.fromkeys(PROBLEMS, 3) | {"three states": 2, "four states": 2, "quadratic": 2}
QUICK = {
    *((name, horizon, "learned") for name, horizon in HORIZONS.items() if name != "three states"),
    *((name, 1, "initial") for name in PROBLEMS),
    *(("paper", 1, "learned"), ("three states", 1, "learned"), ("three states", 2, "initial")),
}
CASES = [
    case if case in QUICK and name not in ("random 1", "random 2") else exhaustive(*case)
    for name, longest in HORIZONS.items()
    for case in product([name], range(1, longest + 1), ["learned", "initial"])
]


@cache
def setting(name):
    method = SampledLearning.of(PROBLEMS[name]())
    return method.model, {
        "initial": method.initial(),
        "learned": learned(method, 8),
    }


def solvers_for(model):
    return ["explicit", "lp"] if model.n <= 3 and not model.cost.quadratic else ["lp"]


def probes(model, controller, count=3):
    """Directions, the feasible set's end along each, and states from there inwards."""
    directions = np.random.default_rng(0).normal(size=(20, model.n))
    ends = [(direction, controller.furthest(direction)) for direction in directions]
    ends = [(direction, end) for direction, end in ends if end is not None][:count]
    boundary = np.array([direction * end for direction, end in ends]).reshape(-1, model.n)
    centre = model.goal.set.centre
    inner = [centre + share * (boundary - centre) for share in (1 - 1e-7, 0.6)]
    return ends, np.vstack([*inner, centre[None]])


@pytest.mark.parametrize(("name", "horizon", "terminal"), CASES)
def test_values_starts_and_inputs_match_the_reference(name, horizon, terminal):
    model, functions = setting(name)
    reference, *others = (
        ControllerSpec(solver, horizon, horizon).build(model, functions[terminal]).solver
        for solver in ("reference", *solvers_for(model))
    )
    later = functions[terminal]
    if horizon > 1:
        later = ControllerSpec("reference", horizon - 1, horizon - 1).build(model, later).values
    ends, states = probes(model, others[-1])
    unit = model.scaling.cost
    expected = pytest.approx(reference.values(states) * unit, rel=1e-6, abs=1e-6)
    for direction, end in ends[:1]:
        assert reference.furthest(direction) == pytest.approx(end, abs=1e-6)
    for controller in others:
        values, inputs = controller.values(states), controller.inputs(states)
        assert np.isfinite(values).all()
        assert values * unit == expected
        assert model.U.contains(inputs).all()
        for index in (0, len(states) - 2):
            x, u = states[[index]], inputs[[index]]
            worst = later(x @ model.A.T + u @ model.B.T + model.W.vertices).max()
            attained = (model.cost.state(x) + model.cost.input(u) + worst)[0] * unit
            assert attained == pytest.approx(values[index] * unit, rel=1e-6, abs=1e-6)
        for direction, end in ends:
            assert controller.furthest(direction) == pytest.approx(end, abs=1e-7)
            assert controller.values(direction[None] * (end + 1e-4))[0] == np.inf


@pytest.mark.parametrize("solver", ["explicit", "lp", "reference"])
def test_an_input_depends_on_nothing_but_its_state(solver):
    model, functions = setting("paper")
    first, second = (
        ControllerSpec(solver, 2, 2).build(model, functions["learned"]).solver for _ in range(2)
    )
    states = np.random.default_rng(1).uniform(-0.2, 0.2, (12 if solver == "reference" else 150, 2))
    together = first.inputs(states)
    one_by_one = np.vstack([second.inputs(state[None]) for state in states[::-1]])[::-1]
    assert np.isfinite(together).any()
    np.testing.assert_array_equal(together, one_by_one)


@pytest.mark.parametrize("name", ["paper", "random 0", "three states", "quadratic"])
def test_a_shorter_robust_horizon_never_promises_less_than_the_exact_value(name):
    model, functions = setting(name)
    Q = functions["learned"]
    tube = ControllerSpec("lp", 3, 0).build(model, Q).solver
    states = probes(model, tube, count=2)[1]
    exact = ControllerSpec("reference", 3, 3).build(model, Q).solver.values(states)
    values = [
        ControllerSpec("lp", 3, robust).build(model, Q).solver.values(states) for robust in range(4)
    ]
    assert (np.array(values) >= exact - 1e-7).all()
    assert (values[0] > exact + 1e-6).any()
    assert values[3] == pytest.approx(exact, abs=1e-7, rel=1e-6)
