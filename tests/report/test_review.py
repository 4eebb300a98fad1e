"""Responses against hand calculations, and the summary that the terminal and the page share."""

import html
import math
import re
import shutil
from datetime import UTC, datetime
from importlib.metadata import version

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import lmpc_dist as lmpc
from lmpc_dist import report
from lmpc_dist.claim.signals import channels
from lmpc_dist.report.response import Response, responses
from lmpc_dist.report.review import Review
from tests.report.pages import drawn

# x+ = 0.9 x + u under u = -0.4 x, so every error halves in a step of 0.5 s.
HALVING = lmpc.Problem(
    system={"A": 0.9, "B": 1, "continuous": False, "sampling_time": 0.5, "state_units": ["m"]},
    constraints={"state": 10, "input": 5},
    disturbance={"set": 0},
    cost={"state_weight": 0.44, "input_weight": 1},  # for which that is the LQR
    task={"start": 4},
    learning={"rollouts": 2, "validation": 2, "seed": 7},
)
TIMES = np.arange(0, 40, 0.01)


def measured(path, noise=0.0, set_point=1.0, goal=1.0):
    paths = path[:, None] + noise * np.random.default_rng(0).standard_normal((len(path), 50))
    response = Response.of(channels(HALVING)["x1"], paths, 0.01, 0, set_point, goal, True)
    return response, response.cells(HALVING)


@pytest.fixture(scope="module")
def halving(tmp_path_factory):
    return lmpc.run(HALVING, tmp_path_factory.mktemp("halving"), workers=0)


@pytest.mark.parametrize("noise", [0, 0.03])
def test_a_first_order_lag_settles_in_three_time_constants(noise):
    response, _ = measured(1 - np.exp(-TIMES / 2), noise)
    assert response.settling == pytest.approx(2 * math.log(20), abs=0.01 + 10 * noise)
    assert abs(response.offset) <= response.offset_error + 1e-7


@pytest.mark.parametrize("sign", [1, -1])
def test_a_second_order_lag_overshoots_as_its_damping_says(sign):
    damping, frequency = 0.3, math.sqrt(1 - 0.3**2)
    swing = np.cos(frequency * TIMES) + damping / frequency * np.sin(frequency * TIMES)
    response, cells = measured(1 - sign * np.exp(-damping * TIMES) * swing)
    assert response.overshoot == pytest.approx(math.exp(-math.pi * damping / frequency), rel=1e-4)
    assert cells["overshoot"] == "37.2%"
    assert response.settling == pytest.approx(10.14, abs=0.02)  # the third swing's way back


def test_what_cannot_be_measured_is_said():
    short, cells = measured(0.9 * (1 - np.exp(-TIMES)))
    assert (short.offset, cells["settling time"]) == (pytest.approx(-0.1), "not within 40 s")
    assert measured(1 - np.cos(TIMES))[0].settling == math.inf
    assert measured(TIMES / 40, set_point=3)[0].settling == math.inf
    _, cells = measured(1 - np.exp(-TIMES), noise=0.5)
    assert cells["settling time"] == "lost in noise"


def test_a_run_with_no_reference_is_measured_on_its_way_to_the_target(halving):
    assert halving.gain.item() == pytest.approx(-0.4)
    [response] = Review.of(halving).scenario.responses
    assert (response.start, response.settling, response.overshoot) == (4, 2.5, 0)  # 0.5^5 < 5%
    assert response.offset == pytest.approx(0, abs=1e-4)


def test_each_change_of_a_schedule_is_measured_and_one_out_of_reach_is_named(run):
    system = {"A": 0.9 * np.eye(2), "B": np.eye(2), "continuous": False, "sampling_time": 0.5}
    problem = lmpc.Problem(
        system=system,
        constraints={"state": 10, "input": 50},
        disturbance={"set": 0},
        cost={"state_weight": 0.44, "input_weight": 1},
        reference={"range": 2, "schedule": [[1, 2, 0], [11, 2, 30]]},
        learning={"rollouts": 2, "validation": 0},
    )
    found = run(problem)
    first, held, _, far = responses(found, found.scenario())
    assert (first.time, first.span, first.settling) == (1, 10, 2.5)
    assert not held.is_move
    assert math.isnan(held.settling)
    assert far.goal == pytest.approx(10, abs=0.06)
    assert far.offset == pytest.approx(far.goal - 30, abs=0.01)
    hasty = found.scenario(schedule=[[0, 2, 0], [1, -2, 0]])
    cut, _, turned, _ = (it.cells(found.problem) for it in responses(found, hasty))
    assert (cut["settling time"], cut["offset"]) == ("not within 1 s", "-1 ± 0, unsettled")
    assert turned["overshoot"] == "0%, from an unsettled start"
    assert "out of reach: 1." in Review.of(found).lines()["Response"]


def test_the_terminal_says_what_the_page_does_in_ten_lines(oven_run, cli, tmp_path):
    run = lmpc.open_run(shutil.copytree(oven_run.path, tmp_path / "my run"))
    assert f"`lmpc export '{run.path}' --out FOLDER` adds it" in cli("status", run.path).out
    figures = lmpc.export(run, tmp_path / "c")
    title, *lines = cli("status", run.path).out.split("\n\n")[-1].splitlines()
    page = html.unescape(report.write_report(run).read_text())
    assert len(lines) == 9
    assert all(line.split(maxsplit=1)[1] in page for line in lines)
    assert title.removesuffix(":") in page
    assert f"{(figures['table_bytes'] + figures['code_bytes']) / 1000:.3g} kB of flash" in lines[-1]
    assert f"{figures['vectors']} of {figures['vectors']}" in page


def test_a_review_has_the_date_the_version_and_the_seed(halving):
    date = re.search(r"\((.*), lmpc_dist (.*), seed 7\)", Review.of(halving).stamp)
    written = datetime.fromtimestamp((halving.path / "summary.csv").stat().st_mtime, UTC)
    assert date.groups() == (f"{written:%Y-%m-%d}", version("lmpc-dist"))


def test_an_export_that_the_run_cannot_record_still_succeeds(halving, tmp_path, caplog):
    run = lmpc.open_run(shutil.copytree(halving.path, tmp_path / "run"))
    (run.path / "exports").touch()  # permissions would not stop root
    assert lmpc.export(run, tmp_path / "c")["files"][0].exists()
    assert "its report will not know" in caplog.text
    assert Review.of(run).lines()["C"].startswith("None yet")


def test_an_identified_model_is_named_as_such_everywhere(run, cli, tmp_path):
    generator = np.random.default_rng(0)
    gas = np.repeat(generator.uniform(-1, 1, 100), 8)
    heat = lfilter([0, 0.4], [1, -0.8], gas) + 0.02 * generator.standard_normal(len(gas))
    pd.DataFrame({"gas": gas, "heat": heat}).to_csv(log := tmp_path / "test.csv", index=False)
    sections = lmpc.identify(log, inputs=["gas"], outputs=["heat"], order=1)
    sections |= {"constraints": {"output": 2, "input": 2}, "reference": {"range": 1}}
    found = run(
        lmpc.Problem(**sections).replace({"learning.rollouts": 5, "learning.validation": 5})
    )
    lmpc.export(found, tmp_path / "c")
    header = " ".join((tmp_path / "c/lmpc.h").read_text().replace("\n *", " ").split())
    [fit] = found.problem.system.identified.fit
    for text in (cli("status", found.path).out, header, repr(drawn(found.path))):
        assert f"identified, with a held-back fit of {fit:.3g}%" in text
        assert "NOT certified, since its margins are estimates" in text
        assert "cannot show what the logs missed" in text
        assert not re.search("Certified|task.data|linear model|logs of iteration 0", text)
