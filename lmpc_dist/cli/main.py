"""The command table, and the one place where errors become exit statuses."""

import atexit
import gc
import logging
import math
import os
import signal
import sys
from contextlib import suppress
from importlib.metadata import version
from types import FrameType
from typing import Annotated

import typer

from lmpc_dist.cli import cluster, identify, stored, studies, terminal
from lmpc_dist.errors import InputError, LmpcError
from lmpc_dist.runtime import supervisor

_INTERRUPTED = 130
_NOTES = terminal.Notes()

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    identify.identify,
    *(studies.run, studies.sweep, studies.check, studies.example),
    *(stored.status, stored.validate, stored.compare, stored.learn, stored.report, stored.export),
):
    app.command()(command)
app.add_typer(cluster.app, name="cluster")


def _show_version(wanted: bool) -> None:
    if wanted:
        terminal.say(f"lmpc_dist {version('lmpc-dist')}")
        raise typer.Exit


@app.callback()
def _about(
    _version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Learning Model Predictive Control, by parallel Monte-Carlo. Try: lmpc run cart-pole"""


def main() -> None:
    # A caller that has replaced the streams would see nothing of a child's output.
    can_supervise = hasattr(os, "fork") and sys.stderr is sys.__stderr__
    if can_supervise and (ending := supervisor.fork()):
        os._exit(_final_status(ending))
    terminal.interrupted.clear()
    supervisor.tell(resume_hint="")
    for number in supervisor.ending_signals():
        signal.signal(number, _interrupt)
    # Collecting the libraries' many objects, during their import and at exit, takes half a second.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    logging.getLogger("lmpc_dist").addHandler(_NOTES)
    try:
        _run_command()
    finally:
        logging.getLogger("lmpc_dist").removeHandler(_NOTES)
        supervisor.tell(ended=True, deadline=math.inf)


def _interrupt(_number: int, _frame: FrameType | None) -> None:
    """Raise KeyboardInterrupt once: a signal to the group comes again from the supervisor."""
    if not terminal.interrupted.is_set():
        terminal.interrupted.set()
        raise KeyboardInterrupt


def _run_command() -> None:
    try:
        app(prog_name="lmpc")
    except BaseException as error:
        # Compiled libraries may turn a KeyboardInterrupt into an error of their own.
        if terminal.interrupted.is_set():
            _say_interrupted()
            sys.exit(_INTERRUPTED)
        if isinstance(error, MemoryError):
            terminal.error("Out of memory. Lower learning.keep, max_vertices or the horizon.")
            sys.exit(1)
        if not isinstance(error, LmpcError):
            raise
        terminal.error(str(error))
        sys.exit(2 if isinstance(error, InputError) else 1)


def _say_interrupted() -> None:
    resume_hint = supervisor.told.resume_hint
    if terminal.stdout.quiet and not resume_hint:
        return  # only some output was cut short, as its reader wished
    cause = ", since the output was closed" if terminal.stdout.quiet else ""
    with suppress(OSError, KeyboardInterrupt):  # this stream may have gone too
        terminal.note(f"Interrupted{cause}. {resume_hint}".strip())


def _final_status(ending: supervisor.Ending) -> int:
    """The command's exit status. The supervisor also says what a killed child could not."""
    status = ending.status if ending.status >= 0 else 128 - ending.status
    if supervisor.told.ended and not ending.overdue:
        return _INTERRUPTED if ending.interrupted and ending.status < 0 else status
    with suppress(OSError, KeyboardInterrupt):
        terminal.restore()
        if ending.interrupted:
            _say_interrupted()
        elif ending.overdue:
            terminal.say(supervisor.told.answer)
            return 0
        else:
            terminal.error(f"{_abrupt_end(ending.status)} {supervisor.told.resume_hint}".strip())
    return _INTERRUPTED if ending.interrupted else status or 1


def _abrupt_end(status: int) -> str:
    if status == -signal.SIGKILL:
        return "The command was killed, as happens when the system runs out of memory."
    if status < 0:
        return f"The command crashed: {signal.strsignal(-status)}."
    return "A library ended the command, as Ray does when it loses its cluster."
