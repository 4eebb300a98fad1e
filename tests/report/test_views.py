"""Plots stay readable where a state has no limit, or a name is in another script."""

import logging
import warnings

import pytest
from matplotlib import rc_context
from matplotlib.figure import Figure

import lmpc_dist as lmpc
from lmpc_dist import report
from lmpc_dist.report.drawing import fonts_for, literal


@pytest.fixture(scope="module")
def unlimited(tmp_path_factory):
    """Nothing limits x1, which decays by itself."""
    problem = lmpc.Problem(
        system={"A": [[0.8, 0], [0, 0.9]], "B": [0, 1], "state_names": ["位置", "speed"]},
        constraints={"state": [float("inf"), 2], "input": 1},
        disturbance={"set": 0.01},
        task={"start": [-400, 1]},
        learning={"iterations": 1, "rollouts": 5, "validation": 5},
    )
    return lmpc.run(problem, tmp_path_factory.mktemp("unlimited"), workers=0)


@pytest.mark.parametrize(
    "plot", [report.plot_safe_sets, report.plot_rollouts, report.plot_value_function]
)
def test_the_axes_fit_the_roll_outs_and_a_limit_nearby(unlimited, plot):
    ax = Figure().add_subplot()
    plot(ax, unlimited)
    assert -800 < ax.get_xlim()[0] < -400
    assert 0 < ax.get_xlim()[1] < 400
    assert ax.get_ylim() == pytest.approx((-2, 2), abs=0.25)


def test_a_name_in_chinese_gives_a_clean_report(unlimited, caplog):
    with warnings.catch_warnings(), caplog.at_level(logging.WARNING):
        warnings.simplefilter("error")
        page = report.write_report(unlimited).read_text()
    assert "位置 in the scenario." in page
    assert caplog.messages == []


def test_an_installed_font_makes_up_for_missing_characters():
    with rc_context({"font.family": ["cmr10"]}):
        assert literal("л") == r"\u043b"
        families = fonts_for("Угол")
    with rc_context({"font.family": families}):
        assert literal("Угол") == "Угол"
    assert families[0] == "cmr10"
