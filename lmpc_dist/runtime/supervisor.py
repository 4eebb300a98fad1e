"""A second process that can always end a command, and clears up after it.

Python handles a signal only between compiled calls, and one call to Qhull or a solver can take
minutes without letting another thread run. So a command runs in a child process, and its parent
only waits. The child tells it what to say and what to remove, should the child have to be killed.
"""

import json
import os
import select
import signal
import socket
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from types import FrameType

_GRACE_SECONDS = 1  # for an interrupted child to end by itself
_channel: socket.socket | None = None  # to the supervisor, in a supervised process
_facts: dict[str, str] = {}


@dataclass(frozen=True)
class Ending:
    status: int  # the child's exit status, or minus the signal that killed it
    interrupted: bool
    facts: dict[str, str]


def ending_signals() -> list[signal.Signals]:
    """Not SIGHUP under `nohup`."""
    signals = [signal.SIGINT, signal.SIGTERM]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        signals.append(signal.SIGHUP)
    return signals


def tell(**facts: str) -> None:
    """For `Ending.facts`. `ray_home` is the folder of a Ray that must not outlive the command."""
    if _channel is not None:
        _facts.update(facts)
        with suppress(OSError):
            _channel.sendall(json.dumps(facts).encode() + b"\n")


def fork() -> Ending | None:
    """Returns None in the child, at once, and in the supervisor when the child has ended."""
    global _channel
    supervisor_end, child_end = socket.socketpair()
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

    def interrupt(_number: int, _frame: FrameType | None) -> None:
        interruptions.append(time.monotonic())

    for number in signals:
        signal.signal(number, interrupt)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, signals)
    return _supervise(child, supervisor_end, interruptions)


def _supervise(child: int, channel: socket.socket, interruptions: list[float]) -> Ending:
    received, passed_on, ended, status = b"", False, 0, 0
    while not ended:
        received += _read(channel, wait=0.05)
        if interruptions and not passed_on:
            os.kill(child, signal.SIGINT)
            passed_on = True
        if interruptions and time.monotonic() - interruptions[0] > _GRACE_SECONDS:
            _kill_with_descendants(child)
        ended, status = os.waitpid(child, os.WNOHANG)
    received += _read(channel, wait=0)
    facts = {}
    for line in received.split(b"\n")[:-1]:
        facts.update(json.loads(line))
    _remove_ray(facts)
    return Ending(os.waitstatus_to_exitcode(status), bool(interruptions), facts)


def _read(channel: socket.socket, wait: float) -> bytes:
    if not select.select([channel], [], [], wait)[0]:
        return b""
    data = channel.recv(2**20)
    if not data:  # the child is on its way out
        time.sleep(wait / 10)
    return data


def _kill_with_descendants(child: int) -> None:
    import psutil

    with suppress(psutil.Error):
        process = psutil.Process(child)
        process.suspend()  # so that it starts no more
        for descendant in process.children(recursive=True):
            with suppress(psutil.Error):
                descendant.kill()
    os.kill(child, signal.SIGKILL)


def _remove_ray(facts: dict[str, str]) -> None:
    if facts.get("ray_home"):
        from lmpc_dist.runtime.ray import loopback

        home = Path(facts["ray_home"])
        known = loopback.identified(facts.get("ray_processes", "[]"))
        loopback.clean_up(home, known | loopback.started_in(home))


def _end_with_supervisor(channel: socket.socket) -> None:
    """The user knows only the supervisor's id, so a SIGKILL to it must end the study too."""
    with suppress(OSError):
        channel.recv(1)
    _remove_ray(_facts)
    os.kill(os.getpid(), signal.SIGKILL)
