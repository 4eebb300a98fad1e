"""The coordinator, which has the method iterate on the workers and stores each iteration."""

import time
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path
from typing import Any

from lmpc_dist import log
from lmpc_dist.activity import Listener
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.tables import names, to_matrix
from lmpc_dist.learning.method import Preparation, RecordedIteration
from lmpc_dist.learning.preparation import prepare
from lmpc_dist.loop.fingerprints import fingerprints
from lmpc_dist.loop.user.linearise import as_stored, linearised
from lmpc_dist.problem.file import ready_to_simulate
from lmpc_dist.problem.problem import METHOD, Problem
from lmpc_dist.problem.user_simulator import is_unknown
from lmpc_dist.runtime.executor import Executor
from lmpc_dist.runtime.monte_carlo import MonteCarlo
from lmpc_dist.runtime.stored_run import StoredRun
from lmpc_dist.storage.directory import MANIFEST, RunDirectory, lock_run
from lmpc_dist.storage.identity import flat_settings, unknown_function
from lmpc_dist.storage.manifest import is_free
from lmpc_dist.storage.summary import Row


def run_or_resume(
    path: Path,
    problem: Problem,
    checker: Executor,
    connect: Callable[[], AbstractContextManager[Executor]],
    listener: Listener,
) -> None:
    """Bring the directory up to the problem's number of iterations.

    A new problem is checked on `checker` before anything else. Workers are connected before a
    directory is created, and not at all if nothing is left to do.
    """
    listener.began("Checking the problem")
    problem = ready_to_simulate(problem)
    preparation, new = None, None
    if is_free(path / MANIFEST):
        if problem.system.linearise:
            problem = checker.compute(linearised, problem)
        preparation = checker.compute(prepare, problem)
        new, problem = _manifest_entries(problem, preparation), preparation.method.problem
    else:
        problem = _with_stored_choices(problem, RunDirectory.open(path))
    with ExitStack() as stack:

        def connected() -> Executor:
            listener.began("Starting the workers")
            return stack.enter_context(connect())

        executor = connected() if preparation else None
        digests = fingerprints(problem)
        if preparation is None and problem.task.data is not None:
            # The folder may have grown by logs that `lmpc learn` has added.
            stored = StoredRun(RunDirectory.open(path))
            before = stored.directory.manifest["fingerprints"].get("task.data")
            if before and digests["task.data"] != before and stored.has_learned(problem.task.data):
                digests["task.data"] = before
        directory = stack.enter_context(lock_run(path, problem, digests, new))
        listener.found(directory)
        for key, digest in digests.items():
            if is_unknown(digest) and new is not None:
                log.warn_once(f"This study cannot be resumed: {unknown_function(key, digest)}")
        if not directory.complete:
            directory.note_other_versions()
            _iterate(StoredRun(directory), preparation, executor or connected(), listener)


def require_reusable(path: Path, problem: Problem, digests: Mapping[str, str]) -> None:
    """Make the checks of a resume, for a finished run that is taken as it is."""
    directory = RunDirectory.open(path)
    directory.require_holds(_with_stored_choices(problem, directory), digests)
    directory.verify()


def _manifest_entries(given: Problem, preparation: Preparation) -> dict[str, Any]:
    """The method's entries of run.json, with the settings that it chose for the user and why."""
    before, after = flat_settings(given), flat_settings(preparation.method.problem)
    chosen = [key for key in after if after[key] != before.get(key)]
    return {**preparation.method.manifest(), "chosen": chosen, "reason": preparation.reason}


def _with_stored_choices(problem: Problem, stored: RunDirectory) -> Problem:
    """The problem, with what was chosen when the run began for the keys that it leaves open."""
    problem = as_stored(problem, stored.problem)
    left_open = [key for key in (METHOD, *stored.manifest["chosen"]) if not problem.gives(key)]
    return problem.replace({key: stored.problem.setting(key) for key in left_open})


def _iterate(
    stored: StoredRun, preparation: Preparation | None, executor: Executor, listener: Listener
) -> None:
    """Add the iterations that the directory lacks. A `preparation` at hand is not repeated."""
    directory, method, first = stored.directory, stored.method, None
    if not directory.iterations:
        preparation = preparation or executor.compute(method.first_iteration)
        first = preparation.setup
        if preparation.recorded is not None:
            listener.found(store_recorded(stored, preparation.recorded, 0.0))
    Q = stored.value_function(directory.last)
    while not directory.complete:
        began, number = time.perf_counter(), directory.last + 1
        listener.began(f"Iteration {number}: building the controller")
        setup, first = first or executor.compute(method.setup, number, Q), None
        with directory.append(setup.iteration) as writer:
            learning = directory.problem.learning
            workers = MonteCarlo(learning, executor, listener, writer.add_trajectories)
            update, result = method.iterate(setup, Q, _starts_of(stored, number - 1), workers)
            writer.add_tables(update.tables)
            row = result.row(method.model.scaling, time.perf_counter() - began)
            writer.add_row(row)
        listener.found(Row(row))
        Q = update.Q


def _starts_of(stored: StoredRun, iteration: int) -> Array | None:
    """An iteration's starts, shape (k, n). Iteration 0 and those from logs have none."""
    if iteration == 0 or stored.is_recorded(iteration):
        return None
    scaling, table = stored.method.model.scaling, stored.directory.starts(iteration)
    if scaling.layout.hides_states:  # then they are all at rest
        return None
    return scaling.internal_states(to_matrix(table, names("x", scaling.n)))


def store_recorded(stored: StoredRun, recorded: RecordedIteration, seconds: float) -> Row:
    """Store an iteration from logs, and return its row of the summary."""
    row = recorded.result.row(stored.method.model.scaling, seconds)
    with stored.directory.append(recorded.result.iteration) as writer:
        writer.add_trajectories(recorded.trajectories)
        writer.add_tables(recorded.update.tables)
        writer.add_row(row)
    return Row(row)
