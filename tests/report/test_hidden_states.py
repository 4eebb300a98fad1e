"""No user meets a transfer model's states, or the entries by which a delay is remembered."""

import re

import numpy as np
import pytest
from matplotlib.figure import Figure

import lmpc_dist as lmpc
from lmpc_dist import report
from lmpc_dist.learning.preparation import prepare
from tests.report.pages import drawn, pictures
from tests.sensed import OVEN_FILE, lag
from tests.support import report_text

STATES = r"(?i)\bstates?\b|\bx\d|K x|goal set"
INTEGRATOR = {
    "system": {"sampling_time": 1, "transfer": [[{"gain": 1e-4, "den": [1, 0], "delay": 1}]]},
    "constraints": {"output": 2, "input": 1e3},
    "disturbance": {"set": 10},
}


@pytest.fixture(scope="module")
def late(tmp_path_factory):
    """x+ = 1.1 x + (u of two steps ago), with an output y = 2 x + 5."""
    point = {"state": [0], "output": [5]}
    settings = {
        "system": {"A": 1.1, "B": 1, "C": 2, "input_delay": 2, "operating_point": point},
        "constraints": {"state": 10, "input": 0.5, "input_rate": 1},
        "disturbance.set": 0.001,
    }
    return lmpc.run(lag(settings), tmp_path_factory.mktemp("late"), workers=0)


def test_no_screen_of_a_transfer_model_names_a_state(oven_run, cli, tmp_path):
    (tmp_path / "oven.toml").write_text(OVEN_FILE)
    checked, page = cli("check", "oven.toml", "--wait", "--workers", 0).out, drawn(oven_run.path)
    assert "The outputs (96), which the input (2) holds" in checked
    assert re.search(r"Margins +limit +disturbance +noise +delay +total", checked)
    assert {*pictures(page)} == {f"scenario-{column}" for column in ("y1", "u1", "du1")}
    prose = [
        section.text + section.note
        for section in page.sections
        if section.pictures or section.table
    ]
    for text in (checked, cli("status", oven_run.path).out, report_text(oven_run), *prose):
        assert not re.search(STATES, text)


@pytest.mark.parametrize(
    "name",
    [
        "target",
        "gain",
        "previous_input_gain",
        "goal_vertices",
        "goal_halfspaces",
        "next_starts",
        "disturbance_set",
        "value_function",
        "controller",
        "hulls",
        "hyperplanes",
    ],
)
def test_what_needs_states_says_what_to_use_instead(oven_run, name):
    with pytest.raises(lmpc.InputError, match=rf"^{name}: a transfer .* no states\. \w"):
        getattr(oven_run, name)()


def test_the_plots_of_a_transfer_model_are_of_outputs_and_readings(oven_run):
    assert oven_run.target_output == pytest.approx([96])
    with pytest.raises(lmpc.InputError, match="Use plot_signal"):
        report.plot_safe_sets(Figure().add_subplot(), oven_run)
    with pytest.raises(lmpc.InputError, match="expected one of u1, y1, du1, found 'x1'"):
        report.plot_signal(Figure().add_subplot(), oven_run, "x1")
    report.plot_signal(ax := Figure().add_subplot(), oven_run, "y1")
    heat = ax.lines[0].get_ydata()
    [readings] = [line.get_ydata() for line in ax.lines if line.get_label() == "readings"]
    assert heat[:3] == pytest.approx([96, 96, 96])  # until the dead time has passed
    assert np.ptp(heat) > 0.5
    assert np.abs(readings[1:-1] - heat[:-2]).max() <= 0.05 + 0.1 / 2  # a step late


def test_a_delayed_plant_shows_only_its_own_signals(late):
    assert late.target_output.tolist() == [5]
    assert late.goal_halfspaces[0].shape[1] == late.next_starts.shape[1] == 1
    for name in ("gain", "previous_input_gain"):
        with pytest.raises(lmpc.InputError, match=r"on their way.*run\.loop\(\)"):
            getattr(late, name)
    rows = late.trajectories().to_pandas().query("rollout == 0")
    expected = {"y1": 2 * rows.x1 + 5, "du1": np.diff(rows.u1.dropna(), prepend=0)}
    for column, values in expected.items():
        report.plot_signal(ax := Figure().add_subplot(), late, column)
        assert ax.collections[1].get_segments()[0][:, 1] == pytest.approx(values)


def test_the_safe_set_is_drawn_with_no_input_on_its_way(late):
    """An input of 0.5 holds x = 5 at most, and x grows for two steps before any arrives."""
    report.plot_safe_sets(ax := Figure().add_subplot(), late)
    assert 1 < np.abs(ax.collections[0].get_segments()[0][:, 0]).max() < 5 / 1.1**2


def test_default_weights_are_scaled_by_the_outputs_limits():
    reason = prepare(lmpc.Problem(**INTEGRATOR)).reason
    assert "cost.output_weight = [0.25] and cost.input_weight = [1e-06]" in reason


def test_weights_that_leave_an_integrator_alone_are_refused_by_the_outputs_key():
    with pytest.raises(lmpc.InputError, match=r"^cost\.output_weight") as refusal:
        prepare(lmpc.Problem(**INTEGRATOR, cost={"output_weight": 0, "input_weight": 1}))
    assert not re.search("state|goal", str(refusal.value))


def test_a_longer_period_is_offered_with_its_delays():
    system = {"A": 0.99999, "B": 1e-5, "input_delay": 3}
    sensor = {"noise": 1e-3, "delay": 2}
    problem = lag({"system": system, "disturbance.set": 1e-7, "measurement": sensor})
    with pytest.raises(lmpc.InputError, match="each delay rounded up to whole steps") as refusal:
        prepare(problem)
    factor = int(re.search(r"discretised (\S+) times", str(refusal.value))[1].replace(",", ""))
    A = 0.99999**factor
    system = {"A": A, "B": 1 - A, "E": 1e5 * (1 - A), "input_delay": 1}
    assert prepare(problem.replace({"system": system, "measurement.delay": 1}))


def test_a_swept_delay_of_0_is_shown_as_0(tmp_path):
    table = lmpc.sweep(lag(), tmp_path, vary={"system.input_delay": [0, 1]}, workers=0)
    assert sorted(table["system.input_delay"]) == [0, 1]
