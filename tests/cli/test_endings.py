"""However a command is ended, it says so and leaves no process behind."""

import os
import signal
import subprocess
import sys

import psutil
import pytest

from tests.support import alive, started, wait_for

# The real entry point, with one more command. Its compiled call holds the interpreter's lock, as
# some solvers do, and no signal but SIGKILL gets through to it.
PROGRAM = """
import ctypes, os, signal, subprocess
from pathlib import Path
from lmpc_dist.cli import terminal
from lmpc_dist.cli.main import app, main
from lmpc_dist.runtime import supervisor

@app.command()
def stuck():
    terminal.resumable(Path("runs/mine"))
    signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
    print(os.getpid(), flush=True)
    while True:
        ctypes.PyDLL(None).sleep(600)

@app.command()
def idle():
    helper = subprocess.Popen(["sleep", "600"], start_new_session=True)
    supervisor.tell(sessions=[helper.pid], folder=os.environ["FOLDER"])
    print(os.getpid(), flush=True)
    signal.pause()

main()
"""
RESUME = "Finished iterations are in runs/mine. Run the same command to resume.\n"


def running(command, **options):
    """The process that the user sees, and the one that does the work."""
    process = subprocess.Popen(
        [sys.executable, "-c", PROGRAM, command],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL),
        **options,
    )
    return process, psutil.Process(int(process.stdout.readline()))


def test_signals_end_a_command_inside_a_compiled_call():
    commands = {n: running("stuck") for n in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)}
    for number, (process, _) in commands.items():
        process.send_signal(number)
    for process, worker in commands.values():
        assert process.communicate(timeout=30)[1] == f"Interrupted. {RESUME}"
        assert process.returncode == 130
        assert alive([worker]) == []


@pytest.mark.parametrize("killed", ["the supervisor", "its child"])
def test_sigkill_to_either_process_ends_both_and_what_they_started(killed, tmp_path):
    process, worker = running("idle", env=os.environ | {"FOLDER": str(tmp_path)})
    [helper] = worker.children()
    (process if killed == "the supervisor" else worker).kill()
    errors = process.communicate(timeout=30)[1]
    wait_for(lambda: not alive([worker]))
    assert not alive([helper])
    assert not tmp_path.exists()
    assert ("The command was killed" in errors) == (killed == "its child")


CHECKING = """
from lmpc_dist.cli import examination, studies
from lmpc_dist.cli.main import main

studies.CHECK_SECONDS = 2
main()
"""
STUCK_PLANT = """
import ctypes, os
print(os.getpid(), flush=True)
ctypes.PyDLL(None).sleep(600)
"""


def test_check_answers_at_its_deadline_even_inside_a_compiled_call(tmp_path):
    (tmp_path / "plant.py").write_text(STUCK_PLANT)
    arguments = ["check", "paper", "--set", f"task.simulator={tmp_path}/plant.py:step"]
    result = subprocess.run(
        [sys.executable, "-c", CHECKING, *arguments], capture_output=True, text=True, timeout=120
    )
    problem, pid, answer = result.stdout.splitlines()
    assert (result.returncode, result.stderr) == (0, "")
    assert problem.startswith("Problem      paper")
    assert answer.startswith("Unfinished   time ran out while building the goal set")
    assert answer.endswith("may still refuse this problem. Add --wait to let it finish.")
    assert not psutil.pid_exists(int(pid))


def test_a_reader_that_leaves_is_told_how_to_resume(tmp_path):
    study = ["paper", "--iterations", 5000, "-R", 10, "-M", 10, "--workers", 0]
    process = started("run", *study, "--out", tmp_path)
    process.stdout.readline()
    process.stdout.close()
    errors = process.stderr.read()
    assert process.wait(timeout=60) == 130
    assert "Interrupted, since the output was closed. Finished iterations are in" in errors
    assert "Traceback" not in errors
    assert not list(tmp_path.glob("iterations/.*"))
