"""Internal units follow the task. They decide rounding, so a change moves every result."""

import pytest

import lmpc_dist as lmpc
from lmpc_dist.plant.task_units import task_units
from tests.support import tube


def units(problem, horizon=None):
    scaling = task_units(problem, horizon)
    return scaling.state.tolist(), scaling.input.tolist(), scaling.cost


@pytest.mark.parametrize(
    ("name", "horizon", "expected"),
    [
        ("paper", 3, ([4.0, 1.0], [1.0], 4.0)),
        ("cart-pole", None, ([2.0, 2.0, 0.25, 2.0], [4.0], 32.0)),
        ("room", None, ([8.0, 8.0, 4.0], [4.0], 16.0)),
        ("tanks", None, ([8.0, 8.0, 8.0, 2.0], [4.0, 8.0], 64.0)),
    ],
)
def test_the_units_of_bundled_problems(name, horizon, expected):
    assert units(lmpc.load_problem(name), horizon) == expected


def test_an_inactive_limit_changes_no_unit_and_an_active_one_does():
    def limited(state, inputs):
        limits = {"state": state, "input": inputs}
        return units(tube(settings={"task.start": [-8, 0], "constraints": limits}))

    assert limited(1e3, 1e3) == limited(1e17, 1e17) == limited(float("inf"), float("inf"))
    assert limited(1e3, 0.5)[1] < limited(1e3, 1e3)[1]
