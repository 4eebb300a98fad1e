"""The file of `lmpc identify`, and the runs that are made from it."""

import shutil

import numpy as np
import pytest

import lmpc_dist as lmpc
from lmpc_dist.errors import InputError
from tests.identification.logs import heater, identified, saved, steps

COMMAND = "identify", "log.csv", "--inputs", "power", "--outputs", "T", "--out", "rig/model.toml"
ADDED = """
[constraints]
input = { lower = 0, upper = 6 }
output = { lower = 76, upper = 84 }
[learning]
rollouts = 10
validation = 10
"""
LIMITS = {"constraints": {"output": {"lower": 76, "upper": 84}}}
COUNTS = {"learning": {"rollouts": 10, "validation": 0}}


def test_the_file_holds_what_python_returns_and_keeps_what_is_added(cli, tmp_path):
    sections = identified(heater(), tmp_path)
    assert f"{sections['system']['identified']['fit'][0]}%" in cli(*COMMAND).out
    assert {it.name for it in (tmp_path / "rig").glob("*.png")} == {
        "model-fit.png",
        "model-steps.png",
    }
    file = tmp_path / "rig/model.toml"
    file.write_text(text := file.read_text() + ADDED)
    assert cli(*COMMAND).status == 0
    assert file.read_text() == text
    loaded, expected = lmpc.load_problem(file), lmpc.Problem(**sections, **LIMITS)
    same_logs = {"system.identified.logs": ["log.csv"]}
    assert loaded.replace(same_logs).system == expected.replace(same_logs).system
    assert loaded.measurement == expected.measurement

    assert "NOT certified" in cli("run", file, "--out", "run", "--workers", 0).out
    (tmp_path / "log.csv").unlink()  # a stored run needs no log
    cli("export", "run", "--out", "c")
    assert "NOT certified" in (tmp_path / "c/lmpc.h").read_text()

    file.write_text(edited := text.replace("input_delay = [15.0]", "input_delay = [20.0]"))
    assert "Nothing was changed" in cli(*COMMAND).err
    assert file.read_text() == edited


def test_an_outlier_widens_the_margins_only_if_it_is_held_back(tmp_path):
    model, log, widths = identified(heater(), tmp_path), heater(), []
    for row in (20, 450):
        spiked = log.copy()
        spiked.loc[row, "T [°C]"] += 0.8
        again = identified(spiked, tmp_path)["system"]["identified"]
        problem = lmpc.Problem(**model, **LIMITS, **COUNTS).replace({"system.identified": again})
        run = lmpc.run(problem, tmp_path / str(row), workers=0)
        widths.append(4 * run.margins()["total"].max())
    assert widths[0] < 0.3 < 0.6 < widths[1]


def test_bounds_typed_in_give_no_certificate(tmp_path):
    bounds = {"disturbance": {"set": 3}, "measurement": {"noise": 0.1}}
    problem = lmpc.Problem(**identified(heater(), tmp_path) | bounds, **LIMITS, **COUNTS)
    with pytest.raises(InputError, match=r"system\.identified leaves no worst case"):
        lmpc.run(problem.replace({"learning.margins": "worst-case"}), tmp_path / "a", workers=0)
    last = lmpc.run(problem, tmp_path / "b", workers=0).summary.iloc[-1]
    assert (last["margins"], last["certified"]) == ("estimated", False)
    assert np.isnan(last["risk_bound"])


def test_logs_may_grow_or_move_but_not_change(tmp_path):
    log = heater(steps(900, 30))
    problem = lmpc.Problem(**identified(log[:500], tmp_path, period=10), **LIMITS, **COUNTS)
    saved(log, tmp_path)
    run = lmpc.run(problem, tmp_path / "run", workers=0)
    moved = {"system.identified.logs": [shutil.copy(tmp_path / "log.csv", tmp_path / "moved.csv")]}
    assert lmpc.run(problem.replace(moved), run.path, workers=0).iterations == run.iterations

    later = log[500:].drop(range(600, 650))  # at the logs' own period, and with a gap
    assert lmpc.learn(run, saved(later, tmp_path, "later.csv")).summary.iloc[-1]["rollouts"] == 2

    saved(log[10:], tmp_path)
    with pytest.raises(InputError, match="no longer hold the samples"):
        lmpc.run(problem, tmp_path / "other", workers=0)
