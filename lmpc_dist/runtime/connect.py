"""From the user's `workers` and `address` to an executor. Ray is imported only if it is used."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial

from lmpc_dist import limits
from lmpc_dist.errors import InputError
from lmpc_dist.runtime.executor import Executor, InProcess
from lmpc_dist.runtime.ray import job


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
    """In-process, the program's own Ray, the cluster at `address` or of a job, or a private Ray."""
    if workers == 0:
        yield InProcess()
        return

    from lmpc_dist.runtime.ray import local_cluster, session, sharing
    from lmpc_dist.runtime.ray.executor import RayExecutor

    cluster = job.cluster_address() if workers is None and address is None else address

    def choose(program_has_session: bool) -> sharing.Opener:
        if program_has_session and address is not None:
            raise InputError(
                "address: this program has a Ray session already. Leave address out to use it, or "
                "call ray.shutdown() first."
            )
        if program_has_session:
            return nullcontext
        if cluster is None:
            return partial(session.private, workers)
        if cluster == local_cluster.NAME:
            return local_cluster.running().joined
        return partial(session.joined, cluster, {})

    with sharing.shared(cluster, choose):
        executor = RayExecutor()
        executor.require_same_software()
        yield executor
