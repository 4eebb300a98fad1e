"""The controller as a user calls it."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from itertools import compress

import numpy as np
import pytest

import lmpc_dist as lmpc
from tests.support import heater, paper, tube

TINY = {"iterations": 1, "rollouts": 1, "validation": 0, "horizon": 2}


@pytest.mark.parametrize("solver", ["explicit", "lp", "reference", "tube"])
def test_threads_that_share_it_get_the_serial_answers(run, solver):
    result = run(tube(**TINY) if solver == "tube" else paper(solver=solver, **TINY))
    states = np.column_stack([np.linspace(0.7, 0.99, 24), np.zeros(24)])
    states *= result.summary.start_x1[0]
    serial, shared = result.controller(), result.controller()

    with ThreadPoolExecutor(4) as threads:
        found = list(threads.map(lambda x: (shared(x)[0], shared.value(x)), states))
    assert found == [(serial(x)[0], serial.value(x)) for x in states]
    assert len(set(found)) == len(states)


@pytest.mark.parametrize("solver", ["explicit", "lp", "reference", "tube"])
def test_in_the_goal_set_it_is_the_gain(run, solver):
    result = run(tube(**TINY) if solver == "tube" else paper(solver=solver, **TINY))
    states = np.random.default_rng(0).uniform(-0.1, 0.1, (10, 2))
    assert result.controller()(states) == pytest.approx(states @ result.gain.T, abs=1e-15)


@pytest.mark.parametrize("name", ["explicit", "open limits", "tube", "rates", "a polytope"])
def test_one_state_gets_what_it_gets_in_a_batch(run, name):
    problem = {
        "explicit": lambda: heater({"task.direction": [1, 1]}, iterations=1),
        "open limits": lambda: paper({"constraints.state": np.inf}),
        "tube": lambda: heater(method="tube", iterations=1),
        "rates": lambda: tube("room", iterations=1),
        "a polytope": lambda: tube(settings={"constraints.input": {"vertices": [[-0.7], [0.3]]}}),
    }[name]()
    result, generator = run(problem), np.random.default_rng(0)
    controller, reach = result.controller(), result.summary.reach.max()
    sizes = reach * np.geomspace(0.01, 1.5, 150)[:, None]
    states = result.target + sizes * generator.uniform(-1, 1, (150, 2))
    last = result.target_input + generator.uniform(-0.2, 0.2, (150, 1))
    feasible = np.isfinite(controller.value(states, last))
    assert 20 < feasible.sum() < 150
    pairs = list(zip(states, last, strict=True))
    singles = np.array([controller(x, u, fallback=True) for x, u in pairs])
    expected = controller(states[feasible], last[feasible])
    assert singles[feasible] == pytest.approx(expected, abs=1e-9, rel=0)
    limits = result.problem.constraints.input
    rounding = 0 if limits.is_box else 1e-15
    assert np.min(limits.vertices or limits.lower) - rounding <= singles.min()
    assert singles.max() <= np.max(limits.vertices or limits.upper) + rounding
    for x, u in compress(pairs, ~feasible):
        with pytest.raises(lmpc.InfeasibleError):
            controller(x, u)


def test_it_can_be_pickled_after_use(run):
    controller = run(tube(**TINY)).controller()
    u = controller([-2, 0])
    assert pickle.loads(pickle.dumps(controller))([-2, 0]) == u
