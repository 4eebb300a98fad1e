"""Each limit's worst value, against all the roll-outs written out."""

import shutil

import numpy as np
import pandas as pd
import pytest

import lmpc_dist as lmpc
from lmpc_dist.report.run_page import run_page
from tests.claim.noisy import SHARE, tank
from tests.loop.test_own_state import OWN, sections
from tests.report.pages import drawn, pictures
from tests.support import ROOT, paper, tube

COUNT = 12
AWKWARD = {
    "system.C": [[2, 0]],
    "system.D": [[3]],
    "system.state_names": ["level", "flow"],
    "system.state_units": ["m", "m/s"],
    "constraints.state": {
        "H": [[1, 0], [-1, 0], [0, 1], [0, -1], [2, 4]],
        "h": [110, -90, 3, 3, 215],
    },
    "constraints.output": {"upper": 222},
    "constraints.input_rate": 0.8,
    "task.target": [100, 0],
    "task.start": [93, 0],
}


def all_rollouts(run):
    number = run.iterations[-1]
    tables = [run.replay(number, i, validation=it) for it in (False, True) for i in range(COUNT)]
    return [table.to_pandas() for table in tables]


def table_of(run):
    header, *rows = run_page(run).sections[0].table
    return pd.DataFrame(rows, columns=header).set_index("signal")


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    problem = tube(
        settings=AWKWARD, iterations=1, horizon=8, rollouts=COUNT, validation=COUNT, keep=1
    )
    return lmpc.run(problem, tmp_path_factory.mktemp("awkward"), workers=0)


def test_the_worst_values_are_of_every_roll_out_and_every_kind_of_limit(awkward):
    rows = pd.concat(it.assign(du=np.diff(it.u1, prepend=0)) for it in all_rollouts(awkward))
    signals = {
        "level": rows.x1,
        "flow": rows.x2,
        "0.5 level +flow": 0.5 * rows.x1 + rows.x2,
        "u1": rows.u1,
        "y1": 2 * rows.x1 + 3 * rows.u1,
        "change of u1": rows.du,
    }
    checks = awkward.claim().limits.checks
    assert sorted(it.bound for it in checks) == pytest.approx(
        sorted([110, 90, 3, -3, 53.75, 1, -1, 222, 0.8, -0.8])
    )
    for check in checks:
        values = signals[check.signal]
        assert check.worst == pytest.approx(
            values.max() if check.sign > 0 else values.min(), abs=1e-6
        )
    table, flow = table_of(awkward), 3 - rows.x2.abs().max()
    assert table.limit["level"] == "90 to 110 m"
    assert table.limit["0.5 level +flow"] == "at most 53.75"
    assert table.margin["flow"] == f"{flow:.3g} m/s ({100 * flow / 3:.3g}%)"
    kept = awkward.margins().set_index("limit").total["flow <= 3"]
    assert table.tightening["flow"] == f"{3 * kept:.3g} m/s ({100 * kept:.3g}%)"
    assert f"0 of {2 * COUNT} roll-outs on the linear model" in str(awkward.claim().limits)


def test_a_later_validation_counts_and_each_limit_that_it_broke_is_named(awkward, tmp_path, cli):
    run = lmpc.open_run(shutil.copytree(awkward.path, tmp_path / "run"))
    row = lmpc.validate(run, 60, disturbance={"set": 4}, workers=0)
    lmpc.compare(run, 5, workers=0)
    limits, table, status = run.claim().limits, table_of(run), cli("status", run.path).out
    broken = [it for it in limits.checks if it.is_broken]
    assert len({it.signal for it in broken}) > 1
    assert f"{row['validation_violations']} of {2 * COUNT + 65} roll-outs" in status
    for check in broken:
        assert str(check) in status.split("BROKEN: ")[1].splitlines()[0]
        assert table.status[check.signal] == "BROKEN"
        assert table["seen in"][check.signal] == "a later validation with seed 0, beyond W"
    assert "Warning: In a later validation with seed 0, of iteration 1" in status


def test_the_min_max_methods_have_worst_values_and_no_tightening(run):
    found = run(paper(iterations=1, rollouts=COUNT, validation=COUNT, keep=1))
    rows = pd.concat(all_rollouts(found))
    for check in found.claim().limits.checks:
        assert check.sign * check.worst == pytest.approx((check.sign * rows[check.signal]).max())
    assert "tightening" not in table_of(found)


def test_a_limit_with_a_share_of_the_time_is_passed_and_not_broken(run):
    found = run(tank(SHARE, rollouts=100, validation=50))
    limits, share = found.claim().limits, found.summary.share_of_time1.item()
    assert limits.checks[0].worst >= found.trajectories().to_pandas().x1.max() > 1
    assert "BROKEN" not in str(limits)
    assert (
        table_of(found).status["level"]
        == f"outside for {100 * share:.3g}%, 20% of the time allowed"
    )


@pytest.mark.parametrize("name", ["format-1/run", "format-3/rates-and-region"])
def test_an_older_run_falls_back_on_its_stored_roll_outs_and_says_so(name):
    run = lmpc.open_run(ROOT / "tests" / "fixtures" / name)
    rows, limits = run.trajectories().to_pandas(), run.claim().limits
    for check in (it for it in limits.checks if it.signal in rows):
        assert check.sign * check.worst == pytest.approx((check.sign * rows[check.signal]).max())
    assert f"stored for only {rows.rollout.nunique()} of them" in str(limits)
    assert "date not stored" in run_page(run).stamp


def test_a_controller_that_has_not_run_has_no_worst_value(awkward):
    limits = awkward.claim(2).limits
    assert str(limits) == "No roll-out has tested them."
    assert all(np.isnan(it.worst) for it in limits.checks)


def test_a_simulator_with_its_own_state_is_judged_by_its_true_outputs(run):
    sizes = {"learning.iterations": 1, "learning.rollouts": COUNT, "learning.validation": 0}
    found = run(lmpc.Problem(**sections(**OWN)).replace(sizes))
    outputs = found.trajectories().to_pandas().output1
    worst = sorted(it.worst for it in found.claim().limits.checks if it.signal == "y1")
    assert worst == pytest.approx([outputs.min(), outputs.max()])
    assert {"scenario-y1", "signal-y1"} < pictures(drawn(found.path)).keys()
