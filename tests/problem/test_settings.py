"""A setting changes what it names and nothing else, and a model's own timing is respected."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import signal

import lmpc_dist as lmpc
from lmpc_dist.plant.dynamics import Dynamics
from tests.support import paper

A, B = [[1, 1], [0, 1]], [[0], [1]]


@pytest.mark.parametrize("key", ["constraints.state", "disturbance.set", "goal.set"])
@pytest.mark.parametrize("given", [4, [4, 4], np.array([4, 4]), {"lower": -4, "upper": 4}])
def test_one_bound_of_a_set_leaves_the_other(key, given):
    before, settings = repr(given), {key: given, f"{key}.upper": 5}
    in_two_steps = paper({key: given}).replace({f"{key}.upper": 5})
    for problem in (paper(settings), paper().replace(settings), in_two_steps):
        assert problem.setting(key) == {"lower": [-4, -4], "upper": [5, 5]}
    assert repr(given) == before


def test_the_command_line_keeps_a_files_other_bound(cli):
    flags = ["--iterations", 1, "-N", 1, "-R", 1, "-M", 0, "--workers", 0, "--out", "s"]
    changes = ["--set", "constraints.state.upper=5", "--vary", "constraints.input.lower=-2"]
    assert cli("sweep", "paper", *changes, *flags).status == 0
    assert lmpc.open_run(f"s/{lmpc.open_sweep('s').cell[0]}").problem.setting("constraints") == {
        "state": {"lower": [-10, -10], "upper": [5, 5]},
        "input": {"lower": [-2], "upper": [1]},
    }
    nominal = lmpc.load_problem("nominal", {"constraints.state.upper": 5})
    assert nominal.constraints.state.lower == [-4, -4]


def test_a_key_below_a_section_or_a_model_keeps_the_rest_of_it():
    given = paper({"constraints.input": 3})
    changed = paper({"constraints": given.constraints, "constraints.state.upper": 5})
    assert changed.constraints.input == given.constraints.input
    model = signal.StateSpace(np.eye(2) / 2, B, [[1, 0]], [[0]], dt=1)
    for settings in ({"system": model, "system.input_names": "force"}, {"system.model": model}):
        assert paper().replace(settings).system.A == [[0.5, 0], [0, 0.5]]
    with pytest.raises(lmpc.InputError, match=r"task.direction is .* which has no keys"):
        paper({"task.direction.x1": 1})


def test_a_sampler_replaces_a_normal_distribution():
    normal = paper({"disturbance.distribution": "truncated-normal", "disturbance.std": 0.1})
    custom = normal.replace({"disturbance.sampler": lambda rng, size: np.zeros((size, 2))})
    assert lmpc.Problem(**custom.to_dict()).disturbance.std is None


def system(dt, **keys):
    """With the attributes of python-control's StateSpace."""
    return paper({"system": {"model": SimpleNamespace(A=A, B=B, dt=dt), **keys}}).system


@pytest.mark.parametrize(
    ("dt", "keys", "growth", "sampling_time"),
    [
        (None, {"continuous": False}, 1, None),
        (None, {"continuous": False, "sampling_time": 0.1}, 1, 0.1),
        (None, {"sampling_time": 0.1}, np.exp(0.1), 0.1),
        (0, {"sampling_time": 0.1}, np.exp(0.1), 0.1),
        (True, {"sampling_time": 0.1}, 1, 0.1),
        (0.3, {"sampling_time": 3 * 0.1}, 1, 0.3),
    ],
)
def test_a_model_is_sampled_only_if_it_is_continuous(dt, keys, growth, sampling_time):
    found = system(dt, **keys)
    assert Dynamics.of(found).A[0, 0] == pytest.approx(growth)
    assert found.sampling_time == sampling_time


@pytest.mark.parametrize(
    ("dt", "key", "value"),
    [(0.1, "sampling_time", 0.2), (0.1, "continuous", True), (0, "continuous", False)],
)
def test_a_key_that_contradicts_the_model_is_refused(dt, key, value):
    keys = {"sampling_time": 0.1}
    with pytest.raises(lmpc.InputError, match=rf"system.{key}: .* dt = {dt}.* Leave this key out"):
        system(dt, **keys | {key: value})
    assert system(dt, **keys | {key: None}).continuous == (dt == 0)


@pytest.mark.parametrize("dt", [None, True])
def test_a_scipy_dlti_is_discrete_whatever_its_dt(dt):
    given = {"model": signal.dlti(A, B, [[1, 0]], 0, dt=dt), "sampling_time": 0.1}
    assert Dynamics.of(paper({"system": given}).system).A.tolist() == np.array(A).tolist()
    with pytest.raises(lmpc.InputError, match=r"system.continuous: .* so it is discrete"):
        paper({"system": given | {"continuous": True}})


@pytest.mark.parametrize(
    ("key", "number", "written_out"),
    [
        ("task.start", 0, [0, 0]),
        ("task.start", -2, [-2, -2]),
        ("task.direction", 1, [1, 1]),
        ("goal.gain", -0.5, [[-0.5, -0.5]]),
        ("disturbance.set", {"vertices": 0}, {"vertices": [[0, 0]]}),
    ],
)
def test_one_number_stands_for_a_list(key, number, written_out):
    assert paper({key: number}) == paper({key: written_out})


@pytest.mark.parametrize(
    ("key", "typed", "meant"),
    [
        ("constraints.input", "0.5", 0.5),
        ("system.B", ["0", "1e-1"], [0, 0.1]),
        ("learning.risk", "0.01", 0.01),
        ("learning.keep", "All", "all"),
        ("learning.method", "Sampled", "sampled"),
        ("learning.method", "CERTIFIED", "certified"),
        ("disturbance.distribution", "\uff56ertices.", "vertices"),
    ],
)
def test_a_value_in_another_spelling(key, typed, meant):
    system = {"A": A, "B": B}
    problem = lmpc.Problem(system=system, task={"start": 1}, learning={"method": "tube"})
    assert problem.replace({key: typed}) == problem.replace({key: meant})


@pytest.mark.parametrize("depth", [3, 5000])
def test_deep_brackets_in_a_file_are_refused(tmp_path, depth):
    (tmp_path / "deep.toml").write_text(f"system.A = {'[' * depth}1{']' * depth}")
    with pytest.raises(lmpc.InputError, match=r"system.A: expected a number|is not valid TOML"):
        lmpc.load_problem(tmp_path / "deep.toml")
