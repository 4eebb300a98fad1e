"""Running blocks as Ray tasks.

A block's result depends only on the block, so one that is lost or overdue is simply run again.
"""

import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from lmpc_dist.errors import ClusterError, LmpcError
from lmpc_dist.runtime.executor import P, Result
from lmpc_dist.runtime.ray.packing import packed
from lmpc_dist.runtime.ray.watch import ClusterWatch
from lmpc_dist.runtime.ray.worker import checked_work

_RETRIES = 10  # of a block whose worker or node died
_MEMORY_RETRIES = 2  # of one that Ray killed for memory; another task may have been the cause
_POLL_SECONDS = 0.1
_CHECK_SECONDS = 30  # for a node to say what software it has
_BACK_OFF = 4  # each further copy of an overdue block waits this many times as long


class Stopped(BaseException):
    """Unwinds a sweep's other threads once the main one is interrupted."""


@dataclass
class _Block:
    arguments: tuple[Any, ...]
    attempts: list[Any] = field(default_factory=list)  # references to those still running
    losses: int = 0
    memory_kills: int = 0


def _remote_task() -> Any:
    """The task, without Ray's retries: with any, it retries one killed for memory without end."""
    return ray.remote(num_cpus=1, max_retries=0)(checked_work())


@dataclass(frozen=True)
class RayExecutor:
    offload: bool = False  # whether the coordinator's own steps are tasks too, as in a sweep
    stop: threading.Event = field(default_factory=threading.Event)
    _watch: ClusterWatch = field(default_factory=ClusterWatch)
    _task: Any = field(default_factory=_remote_task)

    @property
    def workers(self) -> int:
        return self._watch.cpus()

    def require_same_software(self) -> None:
        """Give each present node a task with no work, so as to refuse before anything is stored."""
        with self._watch.calling_ray():
            nodes = [node for node in ray.nodes() if node["Alive"] and node["Resources"].get("CPU")]
            places = [NodeAffinitySchedulingStrategy(node["NodeID"], soft=False) for node in nodes]
            tasks = [self._task.options(num_cpus=0, scheduling_strategy=it) for it in places]
            answers, deadline = [task.remote() for task in tasks], time.monotonic() + _CHECK_SECONDS
            for node, answer in zip(nodes, answers, strict=True):
                try:
                    if refusal := ray.get(answer, timeout=max(deadline - time.monotonic(), 0)):
                        raise ClusterError(refusal)
                except ray.exceptions.GetTimeoutError:
                    self._watch.say_once(
                        f"The node at {node['NodeManagerAddress']} has run no task within "
                        f"{_CHECK_SECONDS} s. If the study stalls, check its Ray logs, and that "
                        "its ports are open to the other nodes."
                    )
                except ray.exceptions.RayError:
                    pass  # if it is given a block, that is checked too, and a loss is dealt with

    def map(self, job: Callable[[range], Result], blocks: Iterable[range]) -> Iterator[Result]:
        return self._run(job, ((block,) for block in blocks))

    def compute(self, step: Callable[P, Result], *args: P.args, **kwargs: P.kwargs) -> Result:
        if not self.offload:
            return step(*args, **kwargs)
        [result] = self._run(partial(step, *args, **kwargs), [()])
        return result

    def _run(
        self, job: Callable[..., Result], calls: Iterable[tuple[Any, ...]]
    ) -> Iterator[Result]:
        """The results of the calls, in order. The job is put into the object store once."""
        content = packed(job)
        self._watch.require_alive()
        in_flight: deque[_Block] = deque()
        # After a failure the few tasks in flight just run out, or end with the session: with
        # `ray.cancel` here, an internal check of Ray's sometimes aborts the whole process.
        with self._watch.calling_ray():
            token, reference = uuid.uuid4().hex, ray.put(content)
            for arguments in calls:
                in_flight.append(_Block((token, [reference], *arguments)))
                self._submit(in_flight[-1])
                # More than the cluster can run at once, which also asks an autoscaler for nodes.
                while len(in_flight) > 2 * self.workers + 2:
                    yield self._result(in_flight.popleft())
            while in_flight:
                yield self._result(in_flight.popleft())

    def _submit(self, block: _Block) -> None:
        block.attempts.append(self._task.remote(*block.arguments))

    def _result(self, block: _Block) -> Any:
        while True:
            attempt = self._first_to_end(block)
            block.attempts.remove(attempt)
            try:
                return self._unwrap(ray.get(attempt))
            except ray.exceptions.RayError as error:
                self._watch.require_alive()
                _count_loss(block, error)
            if not block.attempts:
                self._submit(block)

    def _first_to_end(self, block: _Block) -> Any:
        since, patience = time.monotonic(), 1
        while not self.stop.is_set():
            if ended := ray.wait(block.attempts, timeout=_POLL_SECONDS)[0]:
                return ended[0]
            if not self.workers:
                self._watch.say_once("The cluster has no CPUs. Waiting for a worker node to join.")
                since = time.monotonic()
            elif time.monotonic() - since > patience * self._watch.overdue_seconds:
                if self._copy_overdue(block):
                    patience *= _BACK_OFF
                since = time.monotonic()
        raise Stopped

    def _copy_overdue(self, block: _Block) -> bool:
        """Run the block again if a CPU is idle. If none is, it may just be waiting its turn."""
        if self._watch.count_cpus(only_idle=True):
            self._watch.say_once(
                "A block is far overdue, so it is also being run on another worker. The results "
                "are not affected."
            )
            self._submit(block)
            return True
        if not self.offload:  # in a sweep, waiting for a CPU is usual
            self._watch.say_once(
                "A block is far overdue, and no CPU is free to run it again. Still waiting. If a "
                "worker has hung, end that process and its block is run again."
            )
        return False

    def _unwrap(self, answer: tuple[Any, float] | LmpcError | str) -> Any:
        if isinstance(answer, str):  # from a worker with other software
            raise ClusterError(answer)
        if isinstance(answer, LmpcError):
            raise answer
        result, seconds = answer
        self._watch.task_took(seconds)
        return result


def _count_loss(block: _Block, error: Exception) -> None:
    """Count a lost attempt, and raise once the block has had too many."""
    block.losses += 1
    if isinstance(error, ray.exceptions.OutOfMemoryError):
        block.memory_kills += 1
    if block.memory_kills > _MEMORY_RETRIES:
        raise ClusterError(
            f"Ray killed a task {block.memory_kills} times because its node was out of memory. "
            "Free some memory or use fewer --workers (on a cluster, fewer CPUs on each node), "
            "then run the same command to resume."
        ) from error
    if block.losses > _RETRIES:
        raise ClusterError(
            f"Ray lost a task for good ({type(error).__name__}: {str(error).strip()[:300]}). "
            "Check the nodes' memory, then run the same command to resume."
        ) from error
