import io
import os
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from rich.console import Console

import lmpc_dist as lmpc
from lmpc_dist.cli import progress, terminal
from tests.support import command

QUICK = ["--iterations", 1, "-R", 20, "--validation", 20, "--workers", 0]


def test_help_imports_no_numerical_library():
    program = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "lmpc_dist", "--help"],
        capture_output=True,
        text=True,
    )
    imported = {line.split("|")[-1].strip() for line in program.stderr.splitlines()}
    assert "run" in program.stdout
    assert "typer" in imported
    assert not imported & {"ray", "cvxpy", "numba", "numpy", "pandas"}


def test_a_printed_example_is_the_bundled_problem(cli):
    assert "paper" in cli("example").out
    Path("paper.toml").write_text(cli("example", "paper").out)
    assert lmpc.load_problem("paper.toml") == lmpc.load_problem("paper")
    assert "Did you mean 'paper'" in cli("example", "papre").err


def test_check_describes_the_problem_and_writes_nothing(cli):
    result = cli("check", "paper", "--wait", "--iterations", 2)
    assert result.status == 0
    for fact in (
        "(-0.4221, -1.244)",
        "28 vertices",
        "(-2.004, 0)",
        "explicit (chosen automatically)",
        "Likely time  roughly",
        "for 2 iteration(s) of 1,000 roll-outs on",
        "Learning and later controllers are not timed",
    ):
        assert result.out.count(fact) == 1
    assert not list(Path().iterdir())


def test_check_says_that_a_risk_target_adds_rollouts_that_it_has_not_timed(cli):
    out = cli("check", "paper", "--wait", "--set", "learning.risk=1e-5").out
    assert "368,887 validation roll-outs" in out
    assert "the roll-outs that the risk target adds" in out


def test_check_prints_the_models_facts_before_it_builds_a_controller(cli):
    result = cli("check", "paper", "--wait", "--solver", "lp", "-N", 20)
    assert result.status == 2
    assert "(-0.4221, -1.244)" in result.out


def test_check_refuses_as_a_run_does(cli, monkeypatch):
    monkeypatch.setattr(progress, "FIRST_SILENCE", 300)
    arguments = ["paper", "--set", "disturbance.set=5", "--workers", 0]
    checked, ran = cli("check", *arguments), cli("run", *arguments)
    assert (checked.status, checked.err) == (2, ran.err)
    assert "Assumptions" not in checked.out


def test_each_flag_sets_its_key_and_wins_over_set(cli):
    flags = ["-R", 7, "-N", 2, "--iterations", 1, "-M", 9, "--seed", 5, "--workers", 0]
    flags += ["--method", "certified", "--solver", "lp", "--set", "learning.seed=6"]
    assert cli("run", "paper", *flags, "--out", "a").status == 0
    found = lmpc.open_run("a").problem.learning
    counts = found.rollouts, found.horizon, found.iterations, found.validation, found.seed
    assert (*counts, found.method, found.solver) == (7, 2, 1, 9, 5, "certified", "lp")


def test_a_log_gets_a_line_only_during_a_long_silence(cli, monkeypatch):
    monkeypatch.setattr(progress, "FIRST_SILENCE", 300)
    assert "so far" not in cli("run", "paper", *QUICK).err
    monkeypatch.setattr(progress, "FIRST_SILENCE", 0.01)
    log = cli("run", "paper", *QUICK, "-N", 6).err
    assert re.search(r"^Checking the problem: building stage \d of 6 .* s so far\)$", log, re.M)


def test_a_terminal_shows_the_activity_and_its_elapsed_time(cli, monkeypatch):
    screen = io.StringIO()
    monkeypatch.setattr(terminal, "stderr", Console(file=screen, force_terminal=True, width=120))
    assert cli("run", "paper", *QUICK).status == 0
    assert re.search(r"Iteration 1: roll-outs.*0:00:\d\d", screen.getvalue())


def test_results_go_to_standard_output_and_a_default_directory_resumes(cli):
    first = cli("run", "paper", *QUICK)
    assert first.status == 0
    assert "(-2.004, 0)" in first.out
    assert "explicit solver (chosen automatically)" in first.err
    assert "Resuming: 1 iteration" in cli("run", "paper", *QUICK, "--iterations", 2).err
    [directory] = Path("runs").iterdir()
    assert pd.read_csv(directory / "summary.csv").iteration.tolist() == [1, 2]


@pytest.mark.parametrize("count", ["100", "1_00", "1e2", "1E+2", "100.0"])
def test_counts_may_be_written_in_any_usual_way(cli, count):
    assert (
        cli(
            "run", "paper", *QUICK, "-R", count, "--set", f"learning.keep={count}", "--out", "a"
        ).status
        == 0
    )
    learning = lmpc.open_run("a").problem.learning
    assert (learning.rollouts, learning.keep) == (100, 100)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.toml"], "Cannot read the problem missing.toml"),
        (["."], "Is a directory"),
        (["paper", "-R", "1.5"], "learning.rollouts: expected a whole number"),
        (["paper", "-R", "10.000"], "learning.rollouts: expected a whole number"),
        (["paper", "--workers", "-1"], "workers: expected 0"),
        (["paper", "--workers", "1", "--address", "127.0.0.1:1"], "not both"),
        (["paper", "--set", "horizon"], "expected section.key=value"),
        (["paper", "--set", "system.A=[[1, 1], [0"], "not valid TOML"),
    ],
)
def test_bad_input_gets_status_2_one_message_and_no_directory(cli, arguments, message):
    result = cli("run", *arguments)
    assert (result.status, result.out) == (2, "")
    assert message in result.err
    assert result.err.count("\n") == 1
    assert not list(Path().iterdir())


def test_users_text_is_neither_markup_nor_control_codes_nor_a_path(cli):
    result = cli("run", "paper", *QUICK, "--set", 'name="../[bold]x[/red] :smile:"')
    assert "../[bold]x[/red] :smile:" in result.err
    assert [path.name for path in Path().iterdir()] == ["runs"]
    assert "\\x1b[2J" in cli("run", "paper", "--set", "cost.\x1b[2J=1").err


def test_an_example_is_printed_as_utf_8_in_any_locale():
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    assert "°C" in command("example", "room", env=environment, encoding="utf-8").stdout
