"""One writer for each directory.

The system releases a lock when its holder dies, so a dead run blocks nobody. Some network file
systems have no locks. There the lock file itself marks a writer, and may outlast a crash.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO

from filelock import BaseFileLock, FileLock, SoftFileLock, Timeout

from lmpc_dist.errors import InputError
from lmpc_dist.storage import files

LOCK_FILE = ".lock"


@contextmanager
def locked(directory: Path) -> Iterator[None]:
    with files.writing(directory):
        directory.mkdir(parents=True, exist_ok=True)
        with TemporaryFile(dir=directory, prefix=LOCK_FILE) as probe:
            lock = _lock(directory, probe)
        try:
            lock.acquire(timeout=1)  # long enough to outlast a look by `is_live`
        except Timeout:
            if remedy := stale_lock_remedy(directory):
                state = "a run that is live, or has crashed"
            else:
                state = "a live run: another process is writing to it"
                remedy = "Wait for it, follow it with `lmpc status`, or choose another --out."
            raise InputError(f"{directory} holds {state}. Nothing was changed. {remedy}") from None
    try:
        yield
    finally:
        lock.release()


def is_live(directory: Path) -> bool:
    try:
        with (directory / LOCK_FILE).open("rb") as probe:
            lock = _lock(directory, probe)
        with lock.acquire(timeout=0):
            return False
    except Timeout:
        return True
    except OSError:  # there is no lock file, or this is a read-only copy
        return False


def stale_lock_remedy(directory: Path) -> str | None:
    """What to do about a lock whose holder may be dead. None where that cannot happen."""
    with suppress(OSError), (directory / LOCK_FILE).open("rb") as probe:
        if not _can_be_locked(probe):
            return (
                "This file system has no locks to tell which. If no process on any machine is "
                f"writing there, delete {directory / LOCK_FILE} and run the same command to resume."
            )
    return None


def _lock(directory: Path, probe: IO[bytes]) -> BaseFileLock:
    """The kind of lock that works here. filelock's own fallback varies with its version."""
    kind = FileLock if _can_be_locked(probe) else SoftFileLock
    return kind(directory / LOCK_FILE)


def _can_be_locked(file: IO[bytes]) -> bool:
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            return isinstance(error, BlockingIOError | PermissionError)  # someone holds a lock
    return True
