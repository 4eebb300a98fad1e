"""A second process that can always end a command, and clears up after it.

Python handles a signal only between compiled calls, and one call to Qhull or a solver can take
minutes without letting another thread run. So a command runs in a child process, and its parent
only waits. The child tells it what to say and what to remove, should the child have to be killed.
"""

import math
import os
import shutil
import signal
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection, Pipe
from typing import Any

import psutil

_GRACE_SECONDS = 1  # for an interrupted child to end by itself
_POLL_SECONDS = 0.02
_DYING_SECONDS = 10  # for killed processes to go


@dataclass
class Instructions:
    """What the supervisor must know if the command does not reach its own end."""

    resume_hint: str = ""
    deadline: float = math.inf  # by `time.monotonic`. The command is then killed,
    answer: str = ""  # and this is printed in its place
    sessions: Sequence[int] = ()  # of processes that must not outlive the command,
    folder: str | None = None  # and their temporary files
    ended: bool = False


@dataclass(frozen=True)
class Ending:
    status: int  # the child's exit status, or minus the signal that killed it
    interrupted: bool
    overdue: bool


told = Instructions()  # each of the two processes has its copy
_channel: Connection | None = None  # to the supervisor, in a supervised process


def tell(**instructions: Any) -> None:
    """Set fields of `told`, here and in the supervisor if there is one."""
    vars(told).update(instructions)
    if _channel is not None:
        with suppress(OSError):
            _channel.send(instructions)


def ending_signals() -> list[signal.Signals]:
    """The signals that interrupt a command. Under `nohup`, SIGHUP does not."""
    signals = [signal.SIGINT, signal.SIGTERM]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        signals.append(signal.SIGHUP)
    return signals


def fork() -> Ending | None:
    """Split in two. It returns None in the child, and in the supervisor how the child ended."""
    global _channel
    supervisor_end, child_end = Pipe()
    signals = ending_signals()
    signal.pthread_sigmask(signal.SIG_BLOCK, signals)  # until the supervisor has its handlers
    child = os.fork()
    if not child:
        supervisor_end.close()
        _channel = child_end
        threading.Thread(target=_end_with_supervisor, args=[child_end], daemon=True).start()
        signal.pthread_sigmask(signal.SIG_UNBLOCK, signals)
        return None
    child_end.close()
    interruptions: list[float] = []
    for number in signals:
        signal.signal(number, lambda *_: interruptions.append(time.monotonic()))
    signal.pthread_sigmask(signal.SIG_UNBLOCK, signals)
    return _supervise(child, supervisor_end, interruptions)


def remove(sessions: Sequence[int], folder: str | None) -> None:
    """Kill every other process of these sessions, and then delete their folder.

    Processes stay in their session when they are orphaned or rename themselves, as Ray's do.
    """
    deadline = time.monotonic() + _DYING_SECONDS
    for session in sessions:
        while _kill_members(session) and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)
    if folder is not None:
        shutil.rmtree(folder, ignore_errors=True)


def _kill_members(session: int) -> bool:
    """Kill the session's living processes, and say whether there were any."""
    found = False
    for pid in psutil.pids():
        with suppress(OSError, psutil.Error):
            is_member = pid not in (0, os.getpid()) and os.getsid(pid) == session
            if is_member and psutil.Process(pid).status() != psutil.STATUS_ZOMBIE:
                os.kill(pid, signal.SIGKILL)
                found = True
    return found


def _supervise(child: int, channel: Connection, interruptions: list[float]) -> Ending:
    passed_on, overdue, ended, status = False, False, 0, 0
    while not ended:
        time.sleep(_POLL_SECONDS)
        _receive(channel)
        if interruptions and not passed_on:
            os.kill(child, signal.SIGINT)
            passed_on = True
        overdue = overdue or time.monotonic() > told.deadline
        if overdue or (interruptions and time.monotonic() > interruptions[0] + _GRACE_SECONDS):
            _kill_with_descendants(child)
        ended, status = os.waitpid(child, os.WNOHANG)
    _receive(channel)
    remove(told.sessions, told.folder)
    return Ending(os.waitstatus_to_exitcode(status), bool(interruptions), overdue)


def _receive(channel: Connection) -> None:
    with suppress(EOFError, OSError):  # the child is on its way out
        while channel.poll():
            vars(told).update(channel.recv())


def _kill_with_descendants(child: int) -> None:
    with suppress(psutil.Error):
        process = psutil.Process(child)
        process.suspend()  # so that it starts no more
        for descendant in process.children(recursive=True):
            with suppress(psutil.Error):
                descendant.kill()
    os.kill(child, signal.SIGKILL)


def _end_with_supervisor(channel: Connection) -> None:
    """End the child when the supervisor is killed, whose id is the only one the user knows."""
    with suppress(EOFError, OSError):
        channel.recv_bytes()
    remove(told.sessions, told.folder)
    os.kill(os.getpid(), signal.SIGKILL)
