"""The estimator in C, against `run.loop()`. The export has checked both in closed loop too."""

import shutil

import numpy as np
import pytest

import lmpc_dist as lmpc
from tests.codegen.c_programs import FOLLOWING, INVALID, OPTIMAL, UNSOLVED, Stepped
from tests.support import exhaustive

pytestmark = pytest.mark.xdist_group("exported C")
# A reading and an input at which each plant rests, under a load that the controller does not know.
RESTS = {"late": ([102.0], [-0.012]), "kiln": ([81.04], [3.5]), "moves": ([1002, -0.004], [-0.016])}


@pytest.mark.parametrize(("name", "state"), [("late", None), ("late", [98, 0.3]), ("kiln", None)])
def test_it_is_the_twin_of_the_loop_in_python_on_any_readings(in_c, name, state):
    run, folder = in_c(name)[:2]
    loop, stepped, generator = run.loop(), Stepped(folder), np.random.default_rng(0)
    (y, applied), statuses = map(np.array, RESTS[name]), set()
    loop.reset(y, applied, state)
    assert stepped.init(y, applied, state) == OPTIMAL
    for time in range(200):
        reading = np.nan * y if time % 13 == 5 else y
        reference = y + 3 * generator.normal(size=1) if time % 20 == 2 else None
        status, u = stepped.step(reading, reference, applied)
        assert u == pytest.approx(loop.step(reading, reference, applied), abs=1e-6)
        assert (status, stepped.unexplained) == (loop.status, loop.unexplained)
        statuses.add(status)
        applied = u + 0.1 * (time % 17 == 16)
        y = loop.estimate[:1] + generator.normal() * (3 if time % 70 == 69 else 0.003)
    assert len(statuses) == 3


@pytest.mark.parametrize(("name", "float32"), [("kiln", False), ("late", True), ("moves", True)])
def test_it_is_switched_on_without_a_bump(in_c, name, float32):
    stepped, (y, applied) = Stepped(in_c(name, float32)[1]), RESTS[name]
    assert stepped.init(y, applied) == OPTIMAL
    for _ in range(3):
        assert stepped.step(y, y[:1]) == (OPTIMAL, pytest.approx(applied, abs=5e-4))


def test_a_plan_is_dropped_at_a_surprise_or_an_override(in_c):
    stepped = Stepped(in_c("kiln")[1], 0)

    def second_status(moved=0.0, overridden=0.0):
        stepped.init([80.0])
        status, u = stepped.step([80.0], [90])
        assert status == FOLLOWING
        return stepped.step([80 + moved], None, u + overridden)[0]

    assert second_status() == second_status(moved=0.02) == FOLLOWING
    assert (second_status(moved=0.5), stepped.unexplained) == (UNSOLVED, 1)
    assert (second_status(overridden=1e-3), stepped.unexplained) == (UNSOLVED, 0)
    assert second_status(moved=np.nan) == stepped.init(None) == INVALID


def test_the_header_of_a_transfer_model_has_no_state(in_c):
    header = (in_c("kiln")[1] / "lmpc.h").read_text()
    assert 'y[0] "heat *\\/ in": noise -0.02 to 0.02, late by 1\n' in header
    assert "target 80, limits 78 to 83" in header
    assert "LMPC_STATES" not in header
    assert "lmpc_control(" not in header


@pytest.mark.parametrize(("name", "harsh"), [("late", 0.25), exhaustive("kiln", 1)])
def test_validation_through_the_c_meets_the_same_readings(in_c, name, harsh, tmp_path):
    run, folder = in_c(name)[:2]
    copy, options = shutil.copytree(run.path, tmp_path / "run"), {"workers": 0, "seed": 1}
    options["disturbance"] = {"set": harsh}
    options |= {"start": [98, 0.3]} if name == "late" else {}
    in_python = lmpc.validate(copy, 100, **options)
    through_c = lmpc.validate(copy, 100, code=folder, **options)
    assert 10 < in_python["validation_violations"] < 90, "else the counts would say little"
    for key in ("validation_violations", "validation_fallbacks", "validation_steps"):
        assert through_c[key] == in_python[key], key
