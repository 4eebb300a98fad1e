"""One more iteration, from logs of the real machine. It needs no workers and no simulator."""

import os
import time
from pathlib import Path

import numpy as np

from lmpc_dist import activity, log
from lmpc_dist.api.results import Run, path_of
from lmpc_dist.api.warnings import log_warnings
from lmpc_dist.errors import InputError
from lmpc_dist.geometry.tables import packed
from lmpc_dist.loop.fingerprints import data_digest
from lmpc_dist.loop.tally import Tally
from lmpc_dist.plant.logs.recorded_log import RecordedLog
from lmpc_dist.problem.values import brief
from lmpc_dist.runtime.coordinator import store_recorded
from lmpc_dist.runtime.machine import single_threaded_blas
from lmpc_dist.runtime.stored_run import StoredRun
from lmpc_dist.storage import evidence
from lmpc_dist.storage.directory import RunDirectory
from lmpc_dist.storage.lock import locked
from lmpc_dist.tube.sampling.logged_windows import LoggedWindows
from lmpc_dist.tube.sampling.scores import Sampling

_KEY = "task.data"  # that the reader's messages name


def learn(run: Run | str | os.PathLike[str], data: str | os.PathLike[str]) -> Run:
    """Add an iteration from the logs in `data`: a CSV or Parquet file, or a folder of them.

    The run's `controller()` is then the one that has learned from them. Roll-outs that the run
    has seen before are skipped. Logs that are refused add no iteration, but if they leave W, pass
    sampled margins or break a limit, the run keeps that as evidence against its claim.
    """
    if not isinstance(data, str | os.PathLike):
        raise InputError(
            f"data: expected a file or a folder, found {brief(data)}. Save a table with to_csv."
        )
    if not os.path.exists(data):  # noqa: PTH110 - unlike Path's, it never raises
        raise InputError(f"data: there is no {data}. Give a CSV or Parquet file, or a folder.")
    try:
        with single_threaded_blas():
            _add_iteration(path_of(run), os.fspath(data))
    except InputError as error:
        if not str(error).startswith(_KEY):
            raise
        raise type(error)(str(error).replace(_KEY, "data", 1)) from None
    learned = Run(path_of(run))
    if not activity.listener().shows_results:
        last = RunDirectory.open(learned.path).rows()[-1]
        for sentence in (*learned.claim().against, *log_warnings([last])):
            log.warn(sentence)
    return learned


def _add_iteration(path: Path, source: str) -> None:
    """Store the whole iteration, or none of it."""
    RunDirectory.open(path).finished(None)  # so that a refusal leaves not even a lock file behind
    with locked(path):
        began, stored = time.perf_counter(), StoredRun(RunDirectory.open(path))
        directory, method = stored.directory, stored.method
        directory.verify()
        last = directory.finished(None)
        fresh = _without_repeats(method.read_log(source), source, directory)
        Q = stored.value_function(last)
        try:
            recorded = method.recorded(fresh, last + 1, Q)
        except InputError as refusal:
            tally, passed = method.log_tally(fresh, Q), _passed(fresh, stored)
            raise _with_evidence_stored(refusal, tally, passed, source, directory) from None
        if arrays := method.next_controller_arrays(last + 1, recorded.update.Q):
            recorded.update.tables["next_controller"] = packed(arrays)
        directory.note_other_versions()
        store_recorded(stored, recorded, time.perf_counter() - began)


def _passed(logs: RecordedLog, stored: StoredRun) -> float:
    """The share of the logs that passed the last sampled margins, if it is too high."""
    problem, model = stored.directory.problem, stored.method.model
    if not problem.samples_margins:
        return 0
    span = Sampling(problem, model).samples
    checks = LoggedWindows.of(logs, model).checks(stored.model(), None, span)
    return evidence.passed_too_often(checks, stored.directory.rows()[-1], problem)


def _with_evidence_stored(
    refusal: InputError, tally: Tally, passed: float, source: str, directory: RunDirectory
) -> InputError:
    """The refusal, after storing whatever the refused logs show to be wrong in the run's claim."""
    # With no step inside the limits, the logs are not of this plant or not in its units.
    if not tally.steps or not (tally.outside_W or tally.violations or passed):
        return refusal
    finding = evidence.Finding(
        source=evidence.REFUSED_LOGS,
        iteration=directory.finished(None) + 1,
        name=Path(source).name,
        rollouts=tally.rollouts,
        violations=tally.violations,
        outside_W=tally.outside_W,
        share_outside=tally.outside_W / tally.steps,
        passed=passed,
    )
    path = directory.add_finding(finding)
    directory.write_summary()
    return type(refusal)(
        f"{refusal} The run keeps this as evidence against its claim. If the logs are wrong, "
        f"delete {path}."
    )


def _without_repeats(given: RecordedLog, source: str, directory: RunDirectory) -> RecordedLog:
    """The roll-outs that are new to the run, so that a growing folder may be given again."""
    digests = given.digests
    # Older runs know their task.data only by its files' digest.
    initial_data = directory.manifest["fingerprints"].get("task.data")
    used_in = np.full(len(digests), 0 if initial_data == data_digest(source) else -1)
    for number in directory.iterations:
        iteration = directory.iteration(number)
        if iteration.has_table("logs"):
            used_in[np.isin(digests, iteration.table("logs")["digest"].to_numpy())] = number
    repeated = used_in >= 0
    iterations = ", ".join(map(str, np.unique(used_in[repeated])))
    if repeated.all():
        raise InputError(
            f"task.data: the run has learned from these very logs already, in iteration(s) "
            f"{iterations}. Nothing was changed. Record new ones."
        )
    if repeated.any():
        log.warn(
            f"Skipped {repeated.sum():,} of {len(digests):,} roll-outs in {source}, which the run "
            f"has learned from already, in iteration(s) {iterations}."
        )
    return given.take(~np.isin(given.rollout, given.rollout[given.firsts[repeated]]))
