"""What users may rely on in every later release. Add to these lists, and never take away."""

import inspect
import shutil
from pathlib import Path
from typing import get_args

import pandas as pd
import pytest
from typer.main import get_command

import lmpc_dist as lmpc
from lmpc_dist import report
from lmpc_dist.api.controller import LearnedController, ValueFunction
from lmpc_dist.api.loop import ControlLoop
from lmpc_dist.cli.main import app
from scripts.audit import audit
from tests.report.pages import drawn
from tests.support import clearances, columns, contents

FIXTURES = Path(__file__).parent / "fixtures"
FORMATS = ["format-1", "format-2", "format-3"]  # each has a stored run of every kind that it knew
SIGNATURES = {
    lmpc.load_problem: "source settings",
    lmpc.run: "problem out workers address",
    lmpc.sweep: "problem out rollouts horizon seeds vary workers address",
    lmpc.validate: "run rollouts iteration disturbance start region simulator "
    "simulator_outputs simulator_start parameters settle_steps duration code max_iterations seed "
    "workers address",
    lmpc.compare: "run rollouts iteration sampler simulator simulator_outputs simulator_start "
    "parameters seed workers address",
    lmpc.identify: "logs inputs outputs order period",
    lmpc.learn: "run data",
    lmpc.export: "run out prefix float32 iteration",
    lmpc.open_run: "path",
    lmpc.open_sweep: "path",
    lmpc.Problem.replace: "self settings",
    lmpc.Problem.to_dict: "self",
    lmpc.Run.trajectories: "self iteration",
    lmpc.Run.hyperplanes: "self iteration",
    lmpc.Run.hulls: "self iteration",
    lmpc.Run.starts: "self iteration",
    lmpc.Run.value_function: "self iteration",
    lmpc.Run.controller: "self iteration",
    lmpc.Run.loop: "self iteration",
    ControlLoop.reset: "self y applied state",
    ControlLoop.step: "self y reference applied",
    lmpc.Run.margins: "self",
    lmpc.Run.bases: "self iteration",
    lmpc.Run.scenario: "self iteration schedule rollouts sampler simulator simulator_outputs "
    "simulator_start",
    lmpc.Run.claim: "self iteration",
    lmpc.Run.replay: "self iteration rollout validation sampler simulator simulator_outputs",
    lmpc.Run.disturbance_set: "self iteration",
    lmpc.Run.failed_rollouts: "self iteration validation",
    LearnedController.__call__: "self x previous_input fallback",
    LearnedController.value: "self x previous_input",
    ValueFunction.__call__: "self x previous_input",
    report.write_report: "directory out",
    report.plot_safe_sets: "ax run states",
    report.plot_rollouts: "ax run iteration states",
    report.plot_value_function: "ax run iteration states",
    report.plot_hyperplane: "ax run iteration step start",
    report.plot_costs: "ax run",
    report.plot_disturbance_set: "ax run",
    report.plot_risk: "ax run",
    report.plot_margins: "ax run",
    report.plot_sweep_risk: "ax table against",
    report.plot_signal: "ax run column iteration",
    report.plot_bases: "ax run iteration",
    report.plot_scenario: "ax run column scenario",
    report.plot_sweep: "ax table figure against",
}
SHARED = "--rollouts -R --horizon -N --iterations --validation -M --solver --method --set"
FLAGS = {
    "run": f"{SHARED} --out --seed --workers --address",
    "sweep": f"{SHARED} --out --seed --workers --address --seeds --vary",
    "check": f"{SHARED} --workers --wait",
    "example": "",
    "status": "",
    "validate": "--rollouts -R --validation -M --iteration --distribution --seed --set "
    "--workers --address --simulator --settle-steps --duration --code --max-iterations",
    "compare": "--rollouts -R --iteration --simulator --set --seed --workers --address",
    "learn": "--data",
    "report": "--out",
    "export": "--out --prefix --float32 --iteration",
    "cluster up": "--nodes --cpus",
    "cluster status": "",
    "cluster down": "",
}
KEYS = {
    "system": "A B E C D transfer disturbance_transfer input_delay identified linearise "
    "typed_point file file_E operating_point continuous sampling_time state_names "
    "state_units input_names input_units output_names output_units disturbance_names time_unit",
    "constraints": "state input output input_rate share_of_time",
    "disturbance": "set distribution mean std correlation_time sampler learn",
    "cost": "kind state_weight input_weight output_weight input_rate_weight",
    "goal": "gain state_weight input_weight tolerance set",
    "measurement": "signals noise std resolution delay",
    "reference": "signals range schedule offset_free",
    "task": "direction start region target target_output data simulator simulator_outputs "
    "simulator_start simulator_timeout parameters parameter_names duration",
    "learning": "method solver horizon robust_horizon iterations rollouts validation seed keep "
    "max_steps compact max_variables max_vertices settle_steps margins risk pruning",
}


def test_the_python_names():
    errors = "LmpcError InputError InfeasibleError SolverError StorageError ClusterError"
    others = "Problem Run load_problem run sweep validate compare learn export open_run open_sweep"
    others += " identify"
    assert set(lmpc.__all__) == {*errors.split(), *others.split()}
    assert all(issubclass(getattr(lmpc, name), lmpc.LmpcError) for name in errors.split())
    assert {getattr(report, name) for name in report.__all__} <= set(SIGNATURES)
    assert {f: " ".join(inspect.signature(f).parameters) for f in SIGNATURES} == SIGNATURES
    attributes = (
        "iterations summary validations warnings gain goal_vertices goal_halfspaces target "
        "target_input target_output previous_input_gain comparisons next_starts"
    )
    assert all(isinstance(getattr(lmpc.Run, name), property) for name in attributes.split())


@pytest.mark.parametrize("name", FLAGS)
def test_the_flags(name):
    command = get_command(app)
    for word in name.split():
        command = command.commands[word]
    flags = {flag for parameter in command.params for flag in parameter.opts if flag[0] == "-"}
    assert flags == set(FLAGS[name].split())


def test_the_problem_keys():
    sections = {name: field.annotation for name, field in lmpc.Problem.model_fields.items()}
    assert sections.pop("name") is str
    for optional in ("measurement", "reference"):
        sections[optional], _ = get_args(sections[optional])
    assert {name: " ".join(kind.model_fields) for name, kind in sections.items()} == KEYS


@pytest.mark.parametrize("version", FORMATS)
@pytest.mark.parametrize("name", ["run", "certified"])
def test_a_stored_run_opens_reports_and_extends(tmp_path, version, name):
    path = shutil.copytree(FIXTURES / version / name, tmp_path / name)
    run, written = lmpc.open_run(path), pd.read_csv(path / "summary.csv")
    pd.testing.assert_frame_equal(run.summary[written.columns], written)
    rows, last = run.trajectories().to_pandas(), run.iterations[-1]
    moving = rows.dropna()
    assert run.controller()(moving[["x1", "x2"]])[:, 0] == pytest.approx(moving.u1, abs=1e-6)
    assert run.replay(last, 0).to_pandas().w1.tolist()[:3] == pytest.approx(
        rows.w1[:3].tolist(), abs=1e-12
    )
    assert run.value_function()(run.value_function().vertices) == pytest.approx(
        run.value_function().values, abs=1e-7
    )
    assert len(run.validations) == 1
    assert run.starts()["x1"].to_pylist() == pytest.approx([written.start_x1.iloc[-1]])
    assert "In a later validation" in str(drawn(path).claim)

    before = contents(path / "iterations")
    longer = lmpc.run(run.problem.replace({"learning.iterations": last + 1}), path, workers=0)
    assert longer.iterations == [*written.iteration, last + 1]
    assert contents(path / "iterations").items() > before.items()


@pytest.mark.parametrize("version", FORMATS[1:])
def test_a_stored_tube_run_opens_reports_and_extends(tmp_path, version):
    path = shutil.copytree(FIXTURES / version / "tube", tmp_path / "tube")
    run, written = lmpc.open_run(path), pd.read_csv(path / "summary.csv")
    pd.testing.assert_frame_equal(run.summary[written.columns], written)
    rows = run.trajectories().to_pandas().dropna()
    assert run.controller()(rows[["x1", "x2"]])[:, 0] == pytest.approx(rows.u1, abs=1e-6)
    start = written[["start_x1", "start_x2"]].iloc[-1]
    assert run.controller().value(start) == pytest.approx(written.cost_bound.iloc[-1])
    assert run.replay(2, 0).to_pandas().x1[:3].tolist() == pytest.approx(rows.x1[:3].tolist())
    assert len(run.validations) == 1
    assert "In a later validation" in str(drawn(path).claim)

    before = contents(path / "iterations")
    longer = lmpc.run(run.problem.replace({"learning.iterations": 3}), path, workers=0)
    assert longer.iterations == [1, 2, 3]
    assert longer.summary.certified.all()
    assert contents(path / "iterations").items() > before.items()


@pytest.mark.parametrize("version", FORMATS[2:])
@pytest.mark.parametrize("name", ["target-and-starts", "rates-and-region"])
def test_a_stored_run_with_a_target_opens_reports_and_extends(tmp_path, version, name):
    path = shutil.copytree(FIXTURES / version / name, tmp_path / name)
    run, written = lmpc.open_run(path), pd.read_csv(path / "summary.csv")
    pd.testing.assert_frame_equal(run.summary[written.columns], written)
    first = run.trajectories().to_pandas().dropna().query("step == 0")
    inputs = run.controller()(first[["x1", "x2"]], previous_input=run.target_input)
    assert inputs[:, 0] == pytest.approx(first.u1, abs=1e-6)
    assert run.starts().num_rows == written.starts.iloc[-1] > 1
    assert len(run.validations) == 1
    assert "In a later validation" in str(drawn(path).claim)
    longer = lmpc.run(run.problem.replace({"learning.iterations": 2}), path, workers=0)
    assert longer.iterations == [1, 2]
    audit(path)


@pytest.mark.parametrize("version", FORMATS[2:])
def test_a_stored_run_with_a_learned_W_opens_reports_and_validates(tmp_path, version):
    path = shutil.copytree(FIXTURES / version / "learned-W", tmp_path / "run")
    run, written = lmpc.open_run(path), pd.read_csv(path / "summary.csv")
    pd.testing.assert_frame_equal(run.summary[written.columns], written)
    assert written.solver.tolist() == ["daqp", "daqp", "data"]
    rows = run.trajectories(2).to_pandas().dropna()
    assert run.controller(2)(columns(rows, "x"))[:, 0] == pytest.approx(rows.u1, abs=1e-6)
    assert (clearances(run.disturbance_set(), columns(rows, "w")) > -1e-12).all()
    assert (len(run.validations), len(run.comparisons)) == (1, 4)
    assert "Saturated LQR" in drawn(path).verdict["Comparison"]
    with pytest.raises(lmpc.InputError, match="these very logs"):
        lmpc.learn(run, FIXTURES / version / "learned-W.csv")
    assert lmpc.validate(run, 5, workers=0)["iteration"] == 4


def test_a_stored_run_keeps_its_rows_between_samples_and_the_evidence_against_it(tmp_path):
    run = lmpc.open_run(shutil.copytree(FIXTURES / "format-4" / "withdrawn", tmp_path / "run"))
    rows = run.trajectories().to_pandas().dropna()
    assert run.controller()(columns(rows, "x"))[:, 0] == pytest.approx(rows.u1, abs=1e-6)
    assert not run.claim().certified
    assert "gust.csv" in run.claim().against[0]
    assert len(run.validations) == 1
    shutil.rmtree(run.path / "findings")
    assert lmpc.open_run(run.path).claim().certified
    assert "between them to within 0.1%" in lmpc.open_run(run.path).claim().span


@pytest.mark.parametrize("version", FORMATS)
def test_a_stored_sweep_opens_reports_and_extends(tmp_path, version):
    path = shutil.copytree(FIXTURES / version / "sweep", tmp_path / "sweep")
    table, written = lmpc.open_sweep(path), pd.read_csv(path / "sweep.csv")
    assert table.cost_max.tolist() == pytest.approx(written.cost_max.tolist(), nan_ok=True)
    assert table.error.notna().tolist() == [False, False, True]
    assert drawn(path).verdict["Cells"] == "1 failed, 2 finished."

    before, problem = contents(path / table.cell[0]), lmpc.open_run(path / table.cell[0]).problem
    wider = lmpc.sweep(problem, path, horizon=[1, 2, 3], workers=0)
    assert wider.horizon.tolist() == [*written.horizon, 3]
    assert contents(path / table.cell[0]) == before


@pytest.mark.parametrize("version", FORMATS)
def test_a_run_that_stopped_before_its_first_iteration_resumes_as_it_began(tmp_path, version):
    path = shutil.copytree(FIXTURES / version / "run", tmp_path / "run")
    written = pd.read_csv(path / "summary.csv")
    shutil.rmtree(path / "iterations")
    again = lmpc.run(lmpc.open_run(path).problem, path, workers=0)
    figures = ["iteration", "start_x1", "cost_mean", "cost_bound"]
    assert again.summary[figures].to_numpy() == pytest.approx(written[figures].to_numpy(), rel=1e-5)
