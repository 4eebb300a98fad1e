"""How much of this machine the process may use. A container or `taskset` may grant only a part."""

import math
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache
from pathlib import Path

import psutil
from threadpoolctl import ThreadpoolController

_WORKER_BYTES = 2**29  # a worker with its libraries and a batch, and its share of the object store
_COORDINATOR_BYTES = 2**30  # the coordinator, and Ray's own processes


def usable_cpus(root: Path = Path("/")) -> int:
    """The cores in the process's affinity, or its container's quota if that is less."""
    has_affinity = hasattr(os, "sched_getaffinity")
    counts = [len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1]
    for group in _control_groups(root, "cpu"):
        quota = _numbers(group / "cpu.max") or [
            *_numbers(group / "cpu.cfs_quota_us"),
            *_numbers(group / "cpu.cfs_period_us"),
        ]
        if len(quota) == 2:
            counts.append(math.ceil(quota[0] / quota[1]))
    return min(counts)


def usable_memory(root: Path = Path("/")) -> int:
    """The machine's memory in bytes, or its container's limit if that is less."""
    sizes = [psutil.virtual_memory().total]
    for group in _control_groups(root, "memory"):
        sizes += _numbers(group / "memory.max") + _numbers(group / "memory.limit_in_bytes")
    return min(sizes)


def default_workers(root: Path = Path("/")) -> int:
    """A worker for each usable core, or as many as the memory holds."""
    fitting = (usable_memory(root) - _COORDINATOR_BYTES) // _WORKER_BYTES
    return max(min(usable_cpus(root), fitting), 1)


def _control_groups(root: Path, controller: str) -> Iterator[Path]:
    """The folders of the process's Linux control group and those above it, in version 1 or 2."""
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                mount = root / "sys/fs/cgroup" / (controller if controllers else "")
                group = Path(name.lstrip("/"))
                yield from (mount / level for level in (group, *group.parents))


def _numbers(file: Path) -> list[int]:
    """The numbers in a file, without the "max" or -1 that stands for no limit."""
    try:
        return [int(word) for word in file.read_text().split() if word.isdigit()]
    except OSError:
        return []


_guard = threading.Lock()
_limits = ExitStack()
_holders = 0


@lru_cache(maxsize=1)
def _thread_pools(modules: int) -> ThreadpoolController:
    """The loaded libraries. Listing them is slow, and only further `modules` add any."""
    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Limit the whole process's BLAS to one thread, until the last caller that needs it is done."""
    global _holders
    with _guard:
        _limits.enter_context(_thread_pools(len(sys.modules)).limit(limits=1))
        _holders += 1
    try:
        yield
    finally:
        with _guard:
            _holders -= 1
            if not _holders:
                _limits.close()
