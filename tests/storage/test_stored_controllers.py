"""A controller opens as it was stored, with no hull computed."""

import numpy as np
import pytest

import lmpc_dist as lmpc
from lmpc_dist.geometry import qhull
from tests.support import ONE_STATE, ROOT, columns, heater, paper, tube

FAR = {**ONE_STATE, "system": {"A": 0.5, "B": 1}, "constraints": {"input": 1}}
PROBLEMS = {
    "explicit": lambda: paper(),
    "pruned": lambda: paper(horizon=4),
    "certified, with a target": lambda: heater(
        {"task.direction": [1, 1]}, method="certified", iterations=1, horizon=2
    ),
    "lp": lambda: paper(solver="lp", rollouts=5, validation=0),
    "wider artificial bounds": lambda: paper(
        FAR | {"cost": {}, "goal": {}}, horizon=8, iterations=1
    ),
    "tube": lambda: tube(),
    "tube that seeds": lambda: tube(settings={"task.start": [-9, 0]}, horizon=2),
}


@pytest.fixture
def forbid_hulls(monkeypatch):
    def fail(*arguments):
        raise AssertionError("a hull was computed")

    def apply():
        for name in ("triangulated_facets", "facets", "corners"):
            monkeypatch.setattr(qhull, name, fail)

    return apply


def steps(run, iteration):
    rows = run.trajectories(iteration).to_pandas().dropna()
    return columns(rows, "x"), columns(rows, "u")


@pytest.mark.parametrize("name", PROBLEMS)
def test_it_gives_the_stored_inputs_without_qhull(run, forbid_hulls, name):
    path = run(PROBLEMS[name]()).path
    forbid_hulls()
    opened = lmpc.open_run(path)
    for row in opened.summary.query("solver != 'tube'").itertuples():
        controller, (states, inputs) = (
            opened.controller(row.iteration),
            steps(opened, row.iteration),
        )
        assert controller(states) == pytest.approx(inputs, abs=1e-9)
        assert controller.value(states[0]) == pytest.approx(row.cost_bound)


def test_so_does_the_controller_that_has_learned_from_logs(run, forbid_hulls, tmp_path):
    result = run(paper(iterations=1))
    run(paper(seed=1)).trajectories(1).to_pandas().to_csv(tmp_path / "log.csv", index=False)
    lmpc.learn(result, tmp_path / "log.csv")
    start = result.next_starts[0]
    forbid_hulls()
    controller = lmpc.open_run(result.path).controller()
    assert np.isfinite(controller.value(start))
    assert np.isinf(controller.value(1.01 * start))


def test_the_stored_example_opens_without_qhull(forbid_hulls):
    forbid_hulls()
    opened = lmpc.open_run(ROOT / "tests" / "fixtures" / "format-3" / "with-controller")
    states, inputs = steps(opened, None)
    assert opened.controller()(states) == pytest.approx(inputs, abs=1e-12)


def test_a_damaged_controller_is_named(run):
    path = run(paper(iterations=1)).path
    (path / "iterations" / "0001" / "controller.parquet").write_bytes(b"PAR1")
    with pytest.raises(lmpc.StorageError, match=r"controller.parquet is damaged"):
        lmpc.open_run(path).controller()
