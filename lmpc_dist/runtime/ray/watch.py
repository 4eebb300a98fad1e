"""What the coordinator knows of its cluster: whether it is alive, its size and its pace.

`ray.cluster_resources` and `ray.available_resources` have no time limit. If the head dies before it
has answered, they block for a minute, and then Ray ends the process. So CPUs are counted by private
calls, except through ray://, where the client reports a lost connection by itself.
"""

import math
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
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
                self._cpus = self._ask_head(_total_cpus)
                self._counted_at = time.monotonic()
            return self._cpus

    def has_idle_cpu(self) -> bool:
        return self._ask_head(_idle_cpus) >= 1

    def _ask_head(self, count: Callable[[], int]) -> int:
        self.require_alive()
        while True:
            with self.calling_ray():
                try:
                    return count()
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


def _total_cpus() -> int:
    if _is_through_client():
        return int(ray.cluster_resources().get("CPU", 0))
    return int(sum(node.resources_total.get("CPU", 0) for node in _live_nodes().values()))


def _idle_cpus() -> int:
    if _is_through_client():
        return int(ray.available_resources().get("CPU", 0))
    live, head = _live_nodes(), ray._private.worker.global_worker.gcs_client
    reports = head.get_all_resource_usage(timeout=_ANSWER_SECONDS).resource_usage_data.batch
    idle = [report.resources_available for report in reports if report.node_id in live]
    return int(sum(resources.get("CPU", 0) for resources in idle))


def _live_nodes() -> dict[bytes, Any]:
    nodes = ray._private.worker.global_worker.gcs_client.get_all_node_info(timeout=_ANSWER_SECONDS)
    return {node.node_id: node for node in nodes.values() if node.state == node.ALIVE}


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
