"""From the user's `workers` and `address` to an executor."""

import logging
import os
import secrets
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from lmpc_dist import limits
from lmpc_dist.errors import ClusterError, InputError
from lmpc_dist.runtime import loopback
from lmpc_dist.runtime.executor import Executor, InProcess

_OBJECT_STORE_BYTES = 2**28  # and this again for every four workers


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
    """In-process, the calling program's own Ray, a cluster at `address`, or a private Ray."""
    if workers == 0:
        yield InProcess()
        return
    has_session = "ray" in sys.modules and sys.modules["ray"].is_initialized()
    with nullcontext() if has_session else _private_ray(workers):
        from lmpc_dist.runtime.ray_executor import RayExecutor

        yield RayExecutor()


@contextmanager
def _private_ray(workers: int | None) -> Iterator[None]:
    import ray

    home = loopback.make_home()
    variables = loopback.environment(home, secrets.token_hex(32))
    memory = _OBJECT_STORE_BYTES * (1 + int(workers or os.cpu_count() or 1) // 4)
    # Only the processes that `init` starts need the private HOME, not the calling program.
    with loopback.settings({key: variables[key] for key in variables if key.startswith("RAY_")}):
        try:
            with loopback.settings(variables):
                _init(
                    address="local", num_cpus=workers and int(workers), num_gpus=0,
                    include_dashboard=False, _temp_dir=str(home), object_store_memory=memory,
                )  # fmt: skip
            yield
        finally:
            started = loopback.processes_of(home)
            try:
                ray.shutdown()
            finally:
                loopback.clean_up(home, started)
                _forget_token()


def _init(**options: Any) -> None:
    import ray

    handler = signal.getsignal(signal.SIGTERM)
    _forget_token()
    try:
        ray.init(logging_level=logging.ERROR, log_to_driver=False, **options)
    except Exception as error:
        raise ClusterError(
            f"Ray could not start: {error}. Use --workers 0 to do without."
        ) from error
    finally:
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)  # Ray replaces it


def _forget_token() -> None:
    """Ray caches the first token that it sees, which would outlive the cluster it belongs to."""
    from ray._raylet import AuthenticationTokenLoader

    AuthenticationTokenLoader.instance().reset_cache()
