"""FMUs as simulators: against their twins in Python, and when they misbehave."""

import re
import shutil
import signal
import sys
import tempfile
import zipfile

import numpy as np
import psutil
import pytest

import lmpc_dist as lmpc
from lmpc_dist.api.validate import validation_row
from tests import fmus
from tests.loop.test_linearise import model_of, offered, reactor_model
from tests.support import assert_identical, exhaustive, started, wait_for

SMALL = {"iterations": 2, "rollouts": 16, "validation": 0, "keep": 16}


@pytest.fixture(scope="module")
def tanks(tmp_path_factory):
    return fmus.tanks(tmp_path_factory.mktemp("tanks"))


@pytest.fixture
def leaves_nothing(tmp_path, monkeypatch):
    """Says whether the hosts of this test have all gone, with their files."""
    folder = tmp_path / "temporary"
    folder.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.setenv("TMPDIR", str(folder))

    def is_clean():
        commands = (it.info["cmdline"] or [] for it in psutil.process_iter(["cmdline"]))
        return not any(folder.iterdir()) and not any(str(folder) in " ".join(it) for it in commands)

    return is_clean


def tanks_problem(path, settings=None):
    return lmpc.Problem(
        system={
            "linearise": True,
            "sampling_time": 1,
            "operating_point": {"input": 0.4},
            "input_names": "Flow",
            "input_units": "m³/s",
            "output_names": ["upper", "lower"],
        },
        constraints={"output": {"lower": 3, "upper": 5}, "input": {"lower": 0, "upper": 0.8}},
        measurement={"noise": 0.01},
        reference={"signals": "lower"},
        disturbance={"set": 0.01},
        task={"simulator": path, "duration": 20},
        learning=SMALL,
    ).replace(settings or {})


def tanks_step(x, u, w, valve=0.2):
    upper, lower = x.T
    for _ in range(2):
        between = valve * np.sqrt(upper)
        upper = upper + 0.5 * (u[:, 0] + w[:, 0] - between)
        lower = lower + 0.5 * (between - 0.2 * np.sqrt(lower))
    return np.column_stack([upper, lower])


@pytest.fixture(scope="module")
def tanks_run(tanks, tmp_path_factory):
    return lmpc.run(tanks_problem(tanks), tmp_path_factory.mktemp("run"), workers=0)


@pytest.mark.parametrize("version", [exhaustive(2), 3])
def test_the_reactor_is_the_same_plant_as_in_python(version, tmp_path):
    path = fmus.reactor(tmp_path, version)
    problem = lmpc.load_problem(
        "reactor", {"learning": SMALL | {"iterations": 1, "rollouts": 4, "keep": 4}}
    )
    runs = [
        lmpc.run(problem.replace({"task.duration": 1, **settings}), tmp_path / name, workers=0)
        for name, settings in (("python", {}), ("fmu", {"task.simulator": path}))
    ]
    system = runs[1].problem.system
    np.testing.assert_allclose(np.hstack([system.A, system.B, system.E]), reactor_model()[0], 1e-5)
    ours, theirs = (run.trajectories().to_pandas()[["x1", "x2", "u1"]] for run in runs)
    np.testing.assert_allclose(ours, theirs, rtol=1e-6)


@pytest.mark.parametrize("version", [exhaustive(2), exhaustive(3)])
def test_the_reactor_goes_to_c_that_breaks_no_limit(version, tmp_path):
    settings = {"task.simulator": fmus.reactor(tmp_path, version), "learning.iterations": 2}
    run = lmpc.run(lmpc.load_problem("reactor", settings), tmp_path / "run", workers=0)
    lmpc.export(run, tmp_path / "c")
    row = lmpc.validate(run, 1000, code=tmp_path / "c", workers=0)
    assert (row["validation"], row["validation_violations"]) == (1000, 0)


def markov_parameters(system, count):
    A, C, BE = np.array(system.A), np.array(system.C), np.hstack([system.B, system.E])
    return np.array([C @ np.linalg.matrix_power(A, k) @ BE for k in range(count)])


def twin_of(tanks):
    twin = {"simulator": tanks_step, "simulator_outputs": lambda x: x, "simulator_start": [4, 4]}
    return model_of(tanks_problem(tanks, {"task": twin}))


def test_states_that_cannot_be_set_are_found_from_pulses(tanks_run, tanks):
    assert len(tanks_run.problem.system.A) == 2
    found, wanted = (
        markov_parameters(it, 400) for it in (tanks_run.problem.system, twin_of(tanks))
    )
    np.testing.assert_allclose(found, wanted, atol=1e-6)


@pytest.mark.parametrize(
    ("flaw", "says"),
    [
        ({"noise": 1e-3}, "working size: Flow ± 0.2"),
        exhaustive({"noise": 0.02}, "working size: Flow ± 0.2"),
        exhaustive({"quantum": 1e-3}, "working size: Flow ± 0.2"),
        exhaustive({"band": 0.02}, "working size: Flow ± 0.2"),
        exhaustive({"speed": 0.02}, "saturates: Flow ± 0.2"),
    ],
)
def test_a_flaw_that_misleads_tiny_pulses_leaves_the_step_response_right(flaw, says, tanks, caplog):
    system = model_of(tanks_problem(tanks, {"task.simulator_start": flaw}))
    found, wanted = (
        markov_parameters(it, 400)[..., 0].cumsum(0) for it in (system, twin_of(tanks))
    )
    np.testing.assert_allclose(found, wanted, atol=0.03 * wanted.max())
    assert says in caplog.text


@pytest.mark.parametrize(
    ("flaw", "message"),
    [
        ({"noise": 0.5}, "misses the response of '.*' to another by .* too noisy"),
        exhaustive({"noise": 1e-3, "speed": 0.02}, "misses the response"),
        exhaustive({"quantum": 0.25}, "no pulse of working size moves 'lower'"),
        ({"late": 1}, r"from \(0, 0\) to .* jump to \(4, 4\) in the first"),
    ],
)
def test_an_fmu_that_no_pulse_shows_truly_is_refused(flaw, message, tanks):
    with pytest.raises(lmpc.InputError, match=message):
        model_of(tanks_problem(tanks, {"task.simulator_start": flaw}))


@pytest.mark.exhaustive
def test_a_slow_pump_is_not_blamed_on_the_disturbance(tanks, tmp_path):
    problem = tanks_problem(tanks, {"task.simulator_start": {"speed": 0.01}})
    with pytest.raises(lmpc.InputError, match=r"model's own errors.* constraints\.input_rate"):
        lmpc.run(problem, tmp_path / "free", workers=0)
    run = lmpc.run(problem.replace({"constraints.input_rate": 0.01}), tmp_path / "slow", workers=0)
    assert run.summary["violations"].iloc[-1] == 0


@pytest.mark.exhaustive
def test_an_unstable_fmu_is_found_from_pulses_too(tmp_path):
    system = {"linearise": True, "sampling_time": 0.05, "output_names": "temperature"}
    problem = lmpc.Problem(
        system=system | {"input_names": "coolant temperature", "operating_point": {"input": 300}},
        constraints={"output": {"lower": 345, "upper": 355}, "input": {"lower": 280, "upper": 320}},
        task={"simulator": fmus.reactor(tmp_path, 2)},
    )
    poles = np.linalg.eigvals(model_of(problem).A)
    np.testing.assert_allclose(
        sorted(poles), sorted(np.linalg.eigvals(reactor_model()[0][:, :2])), 5e-3
    )


def test_each_roll_out_has_its_own_instance_and_parameters(tanks_run):
    settings = {"task.parameters": {"lower": 0.19, "upper": 0.21}, "task.parameter_names": "valve"}
    settings |= {"learning.validation": 70, "task.simulator_start": {"upper": 4.2}}
    twin = {"task.simulator": lambda x, u, w, p: tanks_step(x, u, w, p[:, 0])}
    twin |= {"task.simulator_outputs": lambda x: x, "task.simulator_start": [4.2, 4]}
    rows = [validation_row(tanks_run.path, None, settings | it, 0, None) for it in ({}, twin)]
    assert rows[0]["worst_window"] == pytest.approx(rows[1]["worst_window"], rel=1e-7)


@pytest.mark.exhaustive
def test_an_input_that_does_not_hold_its_start_is_refused_with_one_that_does(tanks):
    with pytest.raises(lmpc.InputError, match="leaves its start under that input") as error:
        model_of(tanks_problem(tanks, {"system.operating_point.input": 0.42}))
    assert offered(error)["system.operating_point"]["input"] == [pytest.approx(0.4, abs=4e-4)]
    with pytest.raises(lmpc.InputError, match=r"its start under any input.*from \(4\.9, 4\) to"):
        model_of(tanks_problem(tanks, {"task.simulator_start": {"upper": 4.9}}))


@pytest.mark.parametrize(
    ("fault", "says"),
    [
        ("segfault", r"crashed \(Segmentation fault\)"),
        exhaustive("x", "ended its process, with status 0,"),
        ("hang", "hung, with no answer for 0.5 s,"),
        exhaustive("error", r"failed \(fmi2DoStep failed with status 3.*\)"),
        exhaustive("nan", r"returned \[.*nan\]"),
    ],
)
def test_a_fault_names_its_roll_out_and_the_run_resumes(
    fault, says, tanks, tanks_run, tmp_path, leaves_nothing, request
):
    switch, out = tanks.with_name("fault"), tmp_path / "run"
    request.addfinalizer(lambda: switch.unlink(missing_ok=True))
    shutil.copytree(tanks_run.path, out)
    shutil.rmtree(out / "iterations" / "0002")
    switch.write_text(fault)
    timeout = {"task.simulator_timeout": 0.5} if fault == "hang" else {}
    with pytest.raises(lmpc.InputError, match=f"iteration 2, task.simulator.* {says} for") as error:
        lmpc.run(tanks_problem(tanks, timeout), out, workers=0)
    rollout, load = re.search(
        r"roll-out (\d+), step 3, .* w = \[(.*?)\]", str(error.value)
    ).groups()
    assert float(load) > 0.008
    assert int(rollout) < 16
    assert fault == "nan" or "last printed 'last words'" in str(error.value)
    wait_for(leaves_nothing, 5)
    if fault == "segfault":
        switch.unlink()
        assert_identical(tanks_run.path, lmpc.run(tanks_problem(tanks), out, workers=0).path)


@pytest.mark.exhaustive
def test_a_hung_fmu_ends_with_a_killed_owner(tanks, tanks_run, leaves_nothing, tmp_path, request):
    switch = tanks.with_name("fault")
    request.addfinalizer(switch.unlink)
    switch.write_text("hang")
    with started("validate", tanks_run.path, "--workers", 0, "-M", 50) as process:
        wait_for(lambda: any(b"words" in it.read_bytes() for it in tmp_path.glob("*/lmpc-*/log")))
        process.send_signal(signal.SIGKILL)
        wait_for(leaves_nothing, 20)


STATES = {"system.output_names": None, "system.state_names": ["upper", "lower"]}
STATES |= {"system.operating_point.state": 4, "constraints.output": None, "reference.range": 1}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"system.input_names": "flaw"}, "no variable 'flaw'.*Did you mean 'flow'"),
        ({"system.input_names": "upper"}, "'upper' in the FMU has the causality output, not input"),
        ({"system.input_names": "pump"}, "'pump' in the FMU is of the type Boolean"),
        ({"system.output_units": ["m", "cm"]}, "'lower' is in 'cm' here, but in 'm' in the FMU"),
        ({"system.disturbance_names": "rain"}, "system.disturbance_names: .*no variable 'rain'"),
        ({"system.sampling_time": 0.7}, "only steps of 0.5 s, and 0.7 s is 1.4 of them"),
        ({"system.sampling_time": 0.01, "system.time_unit": "min"}, "0.6 s is 1.2 of them"),
        ({"system.sampling_time": None}, "an FMU needs one"),
        ({"system.time_unit": "moons"}, "'moons' cannot be converted to the FMU's 's'"),
        ({"task.parameters": 1}, "task.parameter_names: the FMU has no variable 'p1'"),
        ({"task.simulator_start": [4, 4]}, "an FMU takes start values by name"),
        ({"task.simulator": "nowhere.fmu"}, "cannot read .*nowhere.fmu"),
        (STATES, "does not let 'lower' be set.*system.output_names"),
    ],
)
def test_what_does_not_fit_the_fmu_is_refused(settings, message, tanks):
    with pytest.raises(lmpc.InputError, match=message):
        model_of(tanks_problem(tanks, settings))


@pytest.mark.parametrize(
    ("description", "message"),
    [
        (fmus.DESCRIPTION, "has no binary for"),
        (fmus.DESCRIPTION.replace("CoSimulation", "ModelExchange"), "is for model exchange"),
        ("<", "is damaged, or no FMU"),
    ],
    ids=["binary", "exchange", "damaged"],
)
def test_a_file_that_cannot_be_simulated_is_refused(description, message, tmp_path):
    with zipfile.ZipFile(tmp_path / "odd.fmu", "w") as archive:
        archive.writestr("modelDescription.xml", description)
    with pytest.raises(lmpc.InputError, match=message):
        model_of(tanks_problem(tmp_path / "odd.fmu"))


def test_without_fmpy_a_run_opens_and_simulating_says_what_to_install(tanks_run, monkeypatch):
    monkeypatch.setitem(sys.modules, "fmpy", None)
    lmpc.open_run(tanks_run.path).loop()
    with pytest.raises(lmpc.InputError, match="pip install fmpy"):
        lmpc.validate(tanks_run, 10, workers=0)
