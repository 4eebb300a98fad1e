"""From the user's `workers` and `address` to an executor. Ray is imported only if it is used."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import partial
from pathlib import Path

from lmpc_dist import limits
from lmpc_dist.errors import InputError
from lmpc_dist.runtime.executor import Executor, InProcess
from lmpc_dist.runtime.ray.loopback import JOB_VARIABLE

_Opener = Callable[[], AbstractContextManager[None]]


def check_options(workers: int | None, address: str | None) -> None:
    if workers is None:
        return
    if not hasattr(workers, "__index__") or workers < 0:
        raise InputError(f"workers: expected 0 (in-process) or more, found {workers!r}.")
    limits.require_at_most("workers", workers, limits.WORKERS, "Join a cluster with --address.")
    if address is not None:
        raise InputError("Give workers or an address, not both: a cluster brings its own workers.")


@contextmanager
def connect(workers: int | None, address: str | None) -> Iterator[Executor]:
    """An executor: in-process, or on the program's own Ray, a cluster, or a private Ray."""
    if workers == 0:
        yield InProcess()
        return

    from lmpc_dist.runtime.ray.executor import RayExecutor

    with _SHARED.used(workers, address):
        _SHARED.join()
        executor = RayExecutor()
        executor.require_same_software()
        yield executor


def head_start(workers: int | None, address: str | None) -> AbstractContextManager[None]:
    """Start a private Ray in the background, if `connect` will want one."""
    is_private = workers != 0 and _cluster_address(workers, address) is None
    return _SHARED.used(workers, address) if is_private else nullcontext()


def lasting(path: Path) -> Path:
    """The output path, made absolute in a Ray Job, whose submitter is elsewhere."""
    if JOB_VARIABLE not in os.environ:
        return path
    path = path.resolve()
    if {"runtime_resources", "working_dir_files"} <= set(path.parts):
        raise InputError(
            "--out: Ray deletes a job's working directory, and the results would go with it. Give "
            "--out an absolute path that lasts on the head node, such as a mounted volume."
        )
    return path


def _cluster_address(workers: int | None, address: str | None) -> str | None:
    """The given address. A Ray Job that gives no option uses the cluster that runs it."""
    if workers is None and address is None and JOB_VARIABLE in os.environ:
        return os.environ.get("RAY_ADDRESS")
    return address


class _SharedSession:
    """The one Ray session that a process can have, which the studies in its threads share.

    The first study chooses it and the last closes it. A study for another address waits.
    """

    def __init__(self) -> None:
        self._changed, self._users = threading.Condition(), 0
        self._address: str | None = None
        self._unjoined: _Opener | None = None
        self._opened = ExitStack()

    @contextmanager
    def used(self, workers: int | None, address: str | None) -> Iterator[None]:
        cluster = _cluster_address(workers, address)
        with self._changed:
            self._changed.wait_for(lambda: not self._users or self._address == cluster)
            if not self._users:
                self._address, self._unjoined = cluster, self._choose(workers, address)
            self._users += 1
        try:
            yield
        finally:
            with self._changed:
                self._users -= 1
                if not self._users:
                    self._changed.notify_all()
                    self._opened.close()

    def join(self) -> None:
        """Wait for the chosen Ray and connect to it, unless another study has."""
        with self._changed:
            if self._unjoined is not None:
                self._opened.enter_context(self._unjoined())
                self._unjoined = None

    def _choose(self, workers: int | None, address: str | None) -> _Opener:
        """What opens the session. A private Ray is launched here, but not yet waited for."""
        from lmpc_dist.runtime.ray import local_cluster, session

        if session.is_open():
            if address is None:
                return nullcontext
            raise InputError(
                "address: this program has a Ray session already. Leave address out to use it, or "
                "call ray.shutdown() first."
            )
        if (cluster := _cluster_address(workers, address)) is None:
            return self._opened.enter_context(local_cluster.private(workers)).joined
        if cluster == local_cluster.NAME:
            return local_cluster.running().joined
        return partial(session.joined, cluster, {})


_SHARED = _SharedSession()
