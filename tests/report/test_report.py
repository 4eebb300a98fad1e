import re
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib.figure import Figure

import lmpc_dist as lmpc
from lmpc_dist import report
from lmpc_dist.storage.directory import RunDirectory
from lmpc_dist.storage.evidence import COMPARISON, Finding
from tests.report.pages import drawn, pictures, section
from tests.support import ONE_STATE, heater, paper, random_problem, tube

MARKUP = '<script>alert("x")</script> & $\\frac{$'


class Parsed(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_page_is_self_contained_and_users_text_stays_text(run, tmp_path):
    names = {
        "name": MARKUP,
        "system.state_names": [MARKUP, "speed"],
        "system.state_units": ["m", "$"],
    }
    result = run(paper(names, horizon=1, iterations=3))
    page = Parsed(report.write_report(result, tmp_path))
    assert MARKUP in page.text
    assert "script" not in page.tags
    assert all(link.startswith("data:") for link in page.links)
    assert not re.search(r"url\(|@import|https?:", page.text)
    assert "Exploration stalled" in page.text
    figures = {"scenario-x1", "scenario-x2", "scenario-u1", "safe-sets", "costs"}
    files = {path.name for path in (tmp_path / "figures").iterdir()}
    assert files == {f"{name}.{suffix}" for name in figures for suffix in ("png", "pdf")}


@pytest.mark.parametrize(
    ("problem", "phrase"),
    [
        (lambda: paper(ONE_STATE, method="certified"), "check, with a Bellman residual"),
        (
            lambda: random_problem(0, 3, iterations=1, horizon=1, rollouts=5, validation=0),
            "in this projection",
        ),
        (lambda: paper({"disturbance.set": 0, "task.start": [0, 0]}), "offset 0 ± 0"),
        (lambda: paper(max_steps=1, iterations=1), "did not reach the goal set"),
        (lambda: tube(settings=ONE_STATE), "certificate residual"),
        (lambda: tube(settings={"constraints": {}, "task.start": [-5, 0]}), "ended early"),
    ],
    ids=[
        "one state",
        "three states",
        "a single point",
        "nothing learned",
        "one-state tube",
        "no limits",
    ],
)
def test_unusual_runs_get_a_report(run, problem, phrase):
    assert phrase in repr(drawn(run(problem()).path, lay_out=True))


def test_plots_draw_the_stored_figures_on_a_given_axes(paper_run):
    costs, sets, plane, signal = Figure().subplots(4)
    report.plot_costs(costs, paper_run)
    assert costs.lines[1].get_ydata().tolist() == paper_run.summary.cost_max.tolist()
    report.plot_safe_sets(sets, paper_run, states=(1, 0))
    assert sets.patches[0].get_xy()[:, 1].min() == paper_run.value_function().vertices[:, 0].min()
    report.plot_hyperplane(plane, paper_run, 1, step=1)
    gaps = np.diff(plane.collections[0].get_offsets())
    assert gaps.max() == pytest.approx(0, abs=1e-9)
    report.plot_signal(signal, paper_run, "u1")
    assert [line.get_ydata()[0] for line in signal.lines] == [-1, 1]
    with pytest.raises(lmpc.InputError, match="expected two of 0 to 1"):
        report.plot_rollouts(sets, paper_run, states=(0, 2))


def test_a_sweeps_lines_are_means_over_seeds(tmp_path):
    table = lmpc.sweep(
        paper(iterations=1), tmp_path, rollouts=[5, 50], horizon=[1, 2], seeds=2, workers=0
    )
    ax = Figure().add_subplot()
    report.plot_sweep(ax, table, "cost_max", against="rollouts")
    means = table[table.horizon == 2].groupby("rollouts").cost_max.mean()
    assert (ax.lines[1].get_label(), ax.lines[1].get_ydata().tolist()) == ("N = 2", means.tolist())
    titles = [section.title for section in drawn(tmp_path).sections]
    assert titles == ["Means and spreads", "Against roll-outs R", "Against horizon N"]


def test_a_sweep_names_a_cell_whatever_the_evidence_against_it(cli, tmp_path):
    """A broken limit withdraws nothing from a sampled controller, so no column shows it."""
    table = lmpc.sweep(paper(ONE_STATE, iterations=1), tmp_path / "s", seeds=2, workers=0)
    assert "Evidence" not in cli("status", "s").out
    directory = RunDirectory.open(tmp_path / "s" / table.cell[1])
    counts = {"rollouts": 5, "violations": 1, "outside_W": 0, "share_outside": 0}
    directory.add_finding(Finding(source=COMPARISON, iteration=1, **counts))
    assert re.search(f"Evidence stands against 1 cell.* {table.cell[1]}", cli("status", "s").out)


def test_a_tube_run_is_drawn_in_seconds_with_growing_projections(run):
    result = run(tube("quadcopter", horizon=7, iterations=3, rollouts=5, validation=5))
    assert result.iterations == [1, 2, 3]
    sets, signal = Figure().subplots(2)
    report.plot_safe_sets(sets, result, states=(3, 4))
    widths = sorted(patch.get_xy()[:, 0].max() for patch in sets.patches[:3])
    assert (np.diff(widths) > 1).all()
    assert widths[-1] >= 0.99 * result.summary.start_x4.iloc[-1]
    report.plot_signal(signal, result, "x4")
    assert "(s)" in signal.get_xlabel()
    last = result.trajectories().to_pandas().step.max()
    assert signal.dataLim.xmax == pytest.approx(0.1 * last)


def test_cells_that_converged_at_different_iterations_share_a_line(tmp_path):
    table = lmpc.sweep(tube("tanks", iterations=8), tmp_path, horizon=[13, 30], workers=0)
    assert table.groupby("cell").iteration.max().tolist() == [4, 1]
    ax = Figure().add_subplot()
    report.plot_sweep(ax, table, "cost_max", against="horizon")
    assert [line.get_xdata().tolist() for line in ax.lines] == [[13, 30]]


def test_outputs_and_rates_are_plotted_against_their_limits(run):
    result = run(tube("room", rollouts=8, validation=8))
    rows = result.trajectories().to_pandas().query("rollout == 0")
    expected = {
        "y1": ((rows.x1 + rows.x2) / 2, [21, 24], "felt temperature (°C)"),
        "du1": (np.diff(rows.u1.dropna(), prepend=result.target_input), [-0.5, 0.5], "change of"),
    }
    for column, (values, levels, label) in expected.items():
        report.plot_signal(ax := Figure().add_subplot(), result, column)
        assert ax.collections[1].get_segments()[0][:, 1] == pytest.approx(np.array(values))
        assert [line.get_ydata()[0] for line in ax.lines] == pytest.approx(levels)
        assert ax.get_ylabel().startswith(label)
    page = drawn(result.path)
    assert "the box from (12, 12) to (23, 23)" in page.claim.risks[0]
    assert "(21.91, 20.09), which the input (1.432) holds." in section(page, "The scenario").text
    assert {"scenario-y1", "scenario-du1"} < pictures(page).keys()


def test_a_plane_follows_a_run_that_goes_on(run):
    """Plots of one run share the part of the plane that they show."""
    free = {"system.A": [[0.8, 0], [0, 0.9]], "constraints.state": [np.inf, 2]}
    result = run(tube(settings=free | {"task.start": [-4, 1]}, iterations=1, rollouts=2))
    log = result.trajectories().to_pandas().query("rollout == 0 and step < 3")
    log.assign(x1=-400 * 0.8**log.step).to_csv(path := result.path / "far.csv", index=False)
    report.plot_rollouts(before := Figure().add_subplot(), result)
    lmpc.learn(result, path)
    report.plot_rollouts(after := Figure().add_subplot(), result)
    assert after.get_xlim()[0] < -400 < before.get_xlim()[0]


def test_plots_of_several_starts_are_in_the_users_coordinates(run):
    result = run(heater({"task.region": {"lower": 9, "upper": [12, 11]}}))
    for plot in (report.plot_safe_sets, report.plot_rollouts, report.plot_value_function):
        plot(ax := Figure().add_subplot(), result)
        assert 7 < ax.get_xlim()[0] < 9 < 12 < ax.get_xlim()[1] < 14
    for start in range(4):
        report.plot_hyperplane(ax := Figure().add_subplot(), result, step=1, start=start)
        heights, costs = ax.collections[0].get_offsets().T
        assert len(costs) == 15
        assert (heights - costs).min() == pytest.approx(0, abs=1e-9)
