"""However a command is ended, it says so and leaves no process behind."""

import signal
import subprocess
import sys

import psutil
import pytest

from tests.support import alive, started, wait_for

# The real entry point, with one more command. Its compiled call holds the interpreter's lock, as
# some solvers do, and no signal but SIGKILL gets through to it.
PROGRAM = """
import ctypes, os, signal
from pathlib import Path
from lmpc_dist.cli import terminal
from lmpc_dist.cli.main import app, main

@app.command()
def stuck():
    terminal.resumable.append(Path("runs/mine"))
    signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
    print(os.getpid(), flush=True)
    while True:
        ctypes.PyDLL(None).sleep(600)

@app.command()
def idle():
    print(os.getpid(), flush=True)
    signal.pause()

main()
"""
RESUME = "Finished iterations are in runs/mine. Run the same command to resume.\n"


def running(command):
    """The process that the user sees, and the one that does the work."""
    process = subprocess.Popen(
        [sys.executable, "-c", PROGRAM, command],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL),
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
def test_sigkill_to_either_process_ends_both(killed):
    process, worker = running("idle")
    (process if killed == "the supervisor" else worker).kill()
    errors = process.communicate(timeout=30)[1]
    wait_for(lambda: not alive([worker]))
    assert ("The command was killed" in errors) == (killed == "its child")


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
