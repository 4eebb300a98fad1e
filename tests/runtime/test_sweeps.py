from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import lmpc_dist as lmpc
from lmpc_dist.report import plot_sweep, plot_sweep_risk
from tests.claim.noisy import SHARE, tank
from tests.report.pages import drawn, pictures
from tests.support import contents, paper

TINY = {"iterations": 1, "rollouts": 10, "validation": 10, "horizon": 2}
FLAGS = ["--iterations", 1, "-M", 10, "--workers", 0, "--out", "s"]


def test_a_wider_grid_and_a_new_axis_compute_only_what_is_missing(tmp_path):
    first = lmpc.sweep(paper(**TINY), tmp_path, rollouts=np.array([5, 10]), workers=0)
    before = {cell: contents(tmp_path / cell) for cell in first.cell}
    vary = {"cost.state_weight": [1, 0.5]}
    second = lmpc.sweep(paper(**TINY), tmp_path, rollouts=[5, 10], seeds=2, vary=vary, workers=0)

    assert {cell: contents(tmp_path / cell) for cell in first.cell} == before
    keys = ["rollouts", "horizon", "seed", "cost.state_weight"]
    assert sorted(map(tuple, second[keys].to_numpy())) == [
        (R, 2, seed, weight) for R in (5, 10) for seed in (0, 1) for weight in (0.5, 1)
    ]
    stored = pd.read_csv(tmp_path / "sweep.csv")
    assert stored.cost_mean.tolist() == pytest.approx(second.cost_mean.tolist(), rel=1e-14)
    pd.testing.assert_frame_equal(lmpc.open_sweep(tmp_path), second)
    for row in second.itertuples():
        assert lmpc.open_run(tmp_path / row.cell).summary.cost_mean[0] == row.cost_mean


def test_more_iterations_extend_every_cell(tmp_path):
    lmpc.sweep(paper(**TINY), tmp_path, seeds=[3, 7], workers=0)
    table = lmpc.sweep(paper(**{**TINY, "iterations": 2}), tmp_path, seeds=[3, 7], workers=0)
    assert table[["seed", "iteration"]].to_numpy().tolist() == [[3, 1], [3, 2], [7, 1], [7, 2]]


def test_a_failed_cell_is_recorded_while_the_rest_go_on(cli):
    result = cli("sweep", "paper", "-R", 10, "--vary", "disturbance.set=0.9,0.1", *FLAGS)
    assert result.status == 1
    assert "Shrink W" in result.out
    table = pd.read_csv("s/sweep.csv")
    assert table.error.notna().tolist() == [True, False]
    assert table.cost_max[1] > 0
    assert "1 failed, 1 finished" in cli("status", "s").out
    assert cli("report", "s").status == 0
    assert "Shrink W" in Path("s/report.html").read_text()


def test_python_callers_are_warned_of_a_failed_cell(tmp_path):
    with pytest.warns(RuntimeWarning, match=r"1 cell.* failed.*leaves"):
        table = lmpc.sweep(paper(solver="reference"), tmp_path, horizon=12, workers=0)
    assert "4^12" in table.error[0]


def test_the_printed_table_gives_means_and_spreads(cli):
    out = cli("sweep", "paper", "-R", "1e1", "-N", "2", "--seeds", 3, *FLAGS).out
    worst = pd.read_csv("s/sweep.csv").cost_max
    assert f"{worst.mean():.3g} ± {worst.std():.2g}" in out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["-R", "10,000"], "write 10,000 as 10000"),
        (["-N", "2,0"], "learning.horizon: expected at least 1"),
        (["--seeds", "0"], "at least one value"),
        (["--vary", "cost.state_wieght=1,2"], "Did you mean 'state_weight'"),
        (["--vary", "learning.iterations=1,2"], "cannot be swept"),
    ],
)
def test_a_bad_grid_is_refused_before_anything_is_written(cli, arguments, message):
    result = cli("sweep", "paper", *arguments, *FLAGS)
    assert result.status == 2
    assert message in result.err
    assert not list(Path().iterdir())


def test_another_problem_cannot_join_a_sweep(tmp_path):
    lmpc.sweep(paper(**TINY), tmp_path, seeds=1, workers=0)
    before = contents(tmp_path)
    with pytest.raises(lmpc.InputError, match=r"learning.validation is 10 there and 11 here"):
        lmpc.sweep(paper(**{**TINY, "validation": 11}), tmp_path, seeds=2, workers=0)
    assert contents(tmp_path) == before


def test_users_text_in_the_table_is_no_formula(tmp_path):
    vary = {"system.input_names": [["=1+1"], ["../x"]]}
    lmpc.sweep(paper(**TINY), tmp_path / "s", vary=vary, workers=0)
    assert pd.read_csv(tmp_path / "s" / "sweep.csv")["system.input_names"].tolist() == [
        "'=1+1",
        "../x",
    ]
    assert [path.name for path in tmp_path.iterdir()] == ["s"]


def test_a_sweep_over_R_shows_the_risk_that_each_buys(cli, tmp_path):
    counts = np.array([10, 100])
    table = lmpc.sweep(tank(), tmp_path, rollouts=counts, workers=0)
    bounds = 1 - 0.05 ** (1 / counts)
    assert pd.read_csv(tmp_path / "sweep.csv").risk_bound.tolist() == pytest.approx(bounds)
    assert table["learning.risk"].isna().all()
    out, first = cli("status", tmp_path).out, table.iloc[0]
    share, low, high = (100 * first[f"margin_exit_probability{it}"] for it in ("", "_low", "_high"))
    assert f"{100 * bounds[0]:.3g} {share:.3g} ({low:.3g} to {high:.3g})" in " ".join(out.split())
    assert "gamma" not in out
    shown = {f"{name}-by-rollouts" for name in ("risk", "room_used", "cost_mean")}
    assert shown <= pictures(drawn(tmp_path)).keys()

    plot_sweep_risk(ax := Figure().add_subplot(), table)
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")
    assert ax.lines[0].get_ydata() == pytest.approx(100 * bounds)
    assert ax.collections[0].get_segments()[0] == pytest.approx(np.array([[10, low], [10, high]]))

    # A cell whose R gave its risk is not that of the same R with a risk.
    wider = lmpc.sweep(tank(), tmp_path, rollouts=100, vary={"learning.risk": [0.1]}, workers=0)
    assert wider["learning.risk"].fillna(0).tolist() == [0, 0, 0.1]


def test_a_sweep_over_the_risk_has_one_axis_though_R_follows_it(tmp_path):
    table = lmpc.sweep(tank(), tmp_path, vary={"learning.risk": [0.2, 0.02]}, workers=0)
    assert table.rollouts.tolist() == [80, 800]
    assert table.room_used.is_monotonic_increasing
    assert all(name.endswith("-by-learning-risk") for name in pictures(drawn(tmp_path)))
    plot_sweep(ax := Figure().add_subplot(), table, "room_used", "learning.risk")
    [line] = ax.lines
    assert line.get_ydata() == pytest.approx(100 * table.room_used.to_numpy()[::-1])


@pytest.mark.exhaustive
def test_a_sweep_sets_the_worst_case_beside_sampled_margins(cli, tmp_path):
    problem = tank({"learning.margins": None}, disturbance={"set": 0.05})
    vary = {"learning.margins": ["worst-case", "sampled"]}
    table = lmpc.sweep(problem, tmp_path, vary=vary, workers=0)
    assert table.certified.tolist() == [True, False]
    assert "Warning" not in cli("status", tmp_path).out
    assert "risk-by-learning-margins" in pictures(drawn(tmp_path, lay_out=True))


@pytest.mark.exhaustive
@pytest.mark.starts_ray
def test_a_sweep_of_sampled_margins_is_the_same_on_ray(tmp_path):
    tables = [
        lmpc.sweep(tank(SHARE), tmp_path / str(count), rollouts=[50, 500], workers=count)
        for count in (0, 2)
    ]
    assert tables[0].share_of_time1_high.between(0.1, 0.25).all()
    pd.testing.assert_frame_equal(*(it.drop(columns="seconds") for it in tables), check_exact=True)
