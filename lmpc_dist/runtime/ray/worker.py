"""What runs in a Ray worker: a check that its software is the coordinator's, and then a block."""

import hashlib
import pickle
import time
import traceback
from collections import OrderedDict
from collections.abc import Callable
from importlib import metadata, util
from pathlib import Path
from typing import Any

import ray
from threadpoolctl import threadpool_limits

from lmpc_dist.errors import ClusterError, LmpcError

_LIBRARIES = ("cvxpy", "daqp", "ecos", "highspy", "numba", "numpy", "pyarrow", "pydantic", "scipy")
_REMEMBERED = 4  # jobs that a worker keeps unpacked; a sweep interleaves several
_jobs: OrderedDict[str, Callable[..., Any]] = OrderedDict()


def work(token: str, packed: list[Any], *arguments: Any) -> tuple[Any, float] | LmpcError:
    """Call a job, and give its result with the seconds that it took.

    `packed` holds a reference to the job's pickle, which a worker fetches only once. An error is
    returned, since Ray would wrap a raised one in its own class and message.
    """
    is_first = not _jobs
    try:
        if token not in _jobs:
            # From plain bytes, arrays come out writable and aligned, just as they are in-process.
            _jobs[token] = pickle.loads(ray.get(packed[0]))
            if is_first:
                threadpool_limits(1)
            if len(_jobs) > _REMEMBERED:
                _jobs.popitem(last=False)
        _jobs.move_to_end(token)
        began = time.monotonic()
        result = _jobs[token](*arguments)
        return result, 0.0 if is_first else time.monotonic() - began  # the first loads kernels
    except Exception as error:  # noqa: BLE001 - raised again on the coordinator
        unknown = ClusterError(
            f"A worker failed with {type(error).__name__}: {error}. Run with --workers 0 to debug "
            "it in-process."
        )
        failure = error if isinstance(error, LmpcError) else unknown
        failure.add_note(f"On the worker:\n{traceback.format_exc()}")
        return failure


def checked_work() -> Callable[..., Any]:
    """A task that calls `work`. A worker with other software only returns a text that says so.

    The check is made of nested functions, which travel by value. So it is the coordinator's own
    code, even on a node whose copy of this package is altered or missing.
    """

    def versions() -> dict[str, str]:
        found = {}
        for name in ("lmpc-dist", *_LIBRARIES):
            try:
                found[name] = metadata.version(name)
            except metadata.PackageNotFoundError:
                found[name] = "missing"
        spec = util.find_spec("lmpc_dist")
        sources = sorted(Path(spec.origin).parent.rglob("*.py")) if spec and spec.origin else []
        code = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]
        return {**found, "the source of lmpc_dist": code if sources else "missing"}

    here = versions()
    there: dict[str, str] = {}  # filled once in each worker process

    def lmpc_work(*arguments: Any) -> Any:
        if not there:
            there.update(versions())
        if differences := [
            f"{key} is {there[key]} there and {here[key]} here"
            for key in here
            if there[key] != here[key]
        ]:
            return (
                f"The node at {ray.util.get_node_ip_address()} has other software: "
                f"{'; '.join(differences)}. Install the same lmpc_dist on every node, with the "
                "same constraints.txt."
            )
        return work(*arguments) if arguments else None

    return lmpc_work
