"""The controller as a user calls it."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tests.support import paper, tube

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
