"""What the coordinator knows of its cluster: whether it is alive, its size and its pace.

`ray.cluster_resources` and `ray.available_resources` have no time limit. If the head dies before it
has answered, they block for a minute, and then Ray ends the process. So CPUs are counted by private
calls, except through ray://, where the client reports a lost connection by itself.
"""

import math
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from urllib.parse import urlsplit

import ray

from lmpc_dist import log
from lmpc_dist.runtime.executor import ClusterLostError

_FRESH_SECONDS = 1  # for which a count of CPUs is used
_ANSWER_SECONDS = 5  # after which a head is checked for life, and asked again
_SILENT_SECONDS = 20  # after which a head is given up; at 60, Ray would end this process
_OVERDUE_FACTOR = 10  # times the slowest task so far
_OVERDUE_SECONDS = 10  # at least
_OVERDUE_FIRST_SECONDS = 60  # before any task has finished; workers may be compiling


class ClusterWatch:
    """The view of one study or sweep, whose threads share it."""

    def __init__(self) -> None:
        self._servers = _servers()
        self._lock = threading.RLock()
        self._cpus, self._counted_at = 0, -math.inf
        self._slowest = 0.0  # seconds of a task
        self._said: set[str] = set()

    def cpus(self) -> int:
        with self._lock:
            if time.monotonic() - self._counted_at > _FRESH_SECONDS:
                self._cpus = self.count_cpus(only_idle=False)
                self._counted_at = time.monotonic()
            return self._cpus

    def count_cpus(self, only_idle: bool) -> int:
        """A fresh count from the head, which is asked again for as long as it is alive."""
        self.require_alive()
        while True:
            with self.calling_ray():
                try:
                    return _count_cpus(only_idle)
                except ray.exceptions.RayError as error:
                    if not _is_timeout(error):
                        raise
            self.require_alive()
            self.say_once(
                f"The cluster's head has not answered for {_ANSWER_SECONDS} s. Still waiting."
            )

    def task_took(self, seconds: float) -> None:
        with self._lock:
            self._slowest = max(self._slowest, seconds)

    @property
    def overdue_seconds(self) -> float:
        if not self._slowest:
            return _OVERDUE_FIRST_SECONDS
        return max(_OVERDUE_FACTOR * self._slowest, _OVERDUE_SECONDS)

    def say_once(self, sentence: str) -> None:
        with self._lock:
            is_new = sentence not in self._said
            self._said.add(sentence)
        if is_new:
            log.note(sentence)

    def require_alive(self) -> None:
        """Raise if the head or this node is dead. A call to Ray would then end the process."""
        for name, place in self._servers.items():
            try:
                socket.create_connection(place, _SILENT_SECONDS).close()
            except OSError as error:
                raise _lost(f"{name} at {place[0]} no longer answers") from error

    @contextmanager
    def calling_ray(self) -> Iterator[None]:
        """Turn Ray's errors for a broken connection into `ClusterLostError`."""
        try:
            yield
        except (ray.exceptions.RayError, OSError) as error:
            self.require_alive()
            raise _lost(" ".join(str(error).split())[:200].rstrip(".")) from error


def _servers() -> dict[str, tuple[str | None, int]]:
    """The host and port of each server that this process cannot do without, by name."""
    if _is_through_client():
        return {}
    context = ray.get_runtime_context()
    server = urlsplit(f"//{context.gcs_address}")
    [node] = [node for node in ray.nodes() if node["NodeID"] == context.get_node_id()]
    return {
        "its head": (server.hostname, server.port or 0),
        "the coordinator's node": (node["NodeManagerAddress"], node["NodeManagerPort"]),
    }


def _count_cpus(only_idle: bool) -> int:
    if _is_through_client():
        resources = [ray.available_resources() if only_idle else ray.cluster_resources()]
    else:
        head = ray._private.worker.global_worker.gcs_client
        nodes = head.get_all_node_info(timeout=_ANSWER_SECONDS).values()
        live = {node.node_id: node for node in nodes if node.state == node.ALIVE}
        resources = [node.resources_total for node in live.values()]
        if only_idle:
            usage = head.get_all_resource_usage(timeout=_ANSWER_SECONDS).resource_usage_data.batch
            resources = [report.resources_available for report in usage if report.node_id in live]
    return int(sum(each.get("CPU", 0) for each in resources))


def _is_timeout(error: Exception) -> bool:
    if isinstance(error, ray.exceptions.RpcError):
        return bool(error.rpc_code == ray._raylet.GRPC_STATUS_CODE_DEADLINE_EXCEEDED)
    return isinstance(error, ray.exceptions.GetTimeoutError)


def _is_through_client() -> bool:
    return bool(ray.util.client.ray.is_connected())


def _lost(cause: str) -> ClusterLostError:
    return ClusterLostError(
        f"The Ray cluster was lost: {cause}. Finished iterations are stored. Once the cluster is "
        "up again, run the same command to resume."
    )
