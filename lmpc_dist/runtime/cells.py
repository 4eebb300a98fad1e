"""The cells of a sweep on one cluster.

Each cell's coordinator is a thread here that only waits, merges and writes; all its computing is
in one-CPU tasks. No task waits for another, so the cluster is neither oversubscribed nor stuck.
"""

from collections import deque
from collections.abc import Generator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import nullcontext
from dataclasses import replace

from lmpc_dist.activity import Listener
from lmpc_dist.errors import LmpcError
from lmpc_dist.runtime.coordinator import run_or_resume
from lmpc_dist.runtime.executor import ClusterLostError, Executor, InProcess
from lmpc_dist.storage.sweep_directory import Cell

_MOST_THREADS = 128


def run_cells(cells: list[Cell], executor: Executor) -> Generator[None, None, None]:
    """Run the cells, and yield as each one ends."""
    if isinstance(executor, InProcess):
        for cell in cells:
            _run_cell(cell, executor)
            yield
        return

    from lmpc_dist.runtime.ray.executor import RayExecutor

    assert isinstance(executor, RayExecutor)
    executor = replace(executor, offload=True)
    threads, waiting = ThreadPoolExecutor(_MOST_THREADS), deque(cells)
    running: set[Future[None]] = set()
    try:
        while waiting or running:
            # Twice what the cluster can run, which also asks an autoscaler for more nodes.
            width = min(2 * max(executor.workers, 1), _MOST_THREADS)
            while waiting and len(running) < width:
                running.add(threads.submit(_run_cell, waiting.popleft(), executor))
            ended, running = wait(running, timeout=1, return_when=FIRST_COMPLETED)
            for future in ended:
                yield future.result()
    finally:
        executor.stop.set()
        threads.shutdown(cancel_futures=True)


def _run_cell(cell: Cell, executor: Executor) -> None:
    cell.record_error(None)
    try:
        run_or_resume(cell.path, cell.problem, executor, lambda: nullcontext(executor), Listener())
    except ClusterLostError:
        raise
    except LmpcError as error:
        cell.record_error(str(error))
    except Exception as error:  # noqa: BLE001 - shown with its type; the other cells must go on
        cell.record_error(f"{type(error).__name__}: {error}")
