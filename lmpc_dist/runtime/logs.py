"""Adding an iteration from logs to a stored run. It needs no workers, and imports no simulator."""

import time
from pathlib import Path

import numpy as np

from lmpc_dist import log
from lmpc_dist.errors import InputError
from lmpc_dist.geometry.tables import packed
from lmpc_dist.learning.logged_steps import LoggedSteps
from lmpc_dist.loop.fingerprints import data_digest
from lmpc_dist.plant.logs.recorded_log import RecordedLog
from lmpc_dist.runtime.coordinator import note_other_versions, store_recorded
from lmpc_dist.runtime.stored_run import StoredRun
from lmpc_dist.storage import evidence
from lmpc_dist.storage.directory import RunDirectory
from lmpc_dist.storage.lock import locked


def add_logs(path: Path, source: str) -> None:
    """Either the whole iteration is stored, or none of it is."""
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
            steps = LoggedSteps.of(fresh, method.model_of(Q))
            raise _with_evidence_stored(refusal, steps, source, directory) from None
        if arrays := method.next_controller_arrays(last + 1, recorded.update.Q):
            recorded.update.tables["next_controller"] = packed(arrays)
        note_other_versions(directory)
        store_recorded(stored, recorded, time.perf_counter() - began)


def _with_evidence_stored(
    refusal: InputError, steps: LoggedSteps, source: str, directory: RunDirectory
) -> InputError:
    """Logs that cannot be learned from may still show the run's claim to be wrong."""
    tally = steps.tally()
    # With no step inside the limits, they are not of this plant or not in its units.
    if not tally.steps or not (tally.outside_W or tally.violations):
        return refusal
    finding = evidence.Finding(
        source=evidence.REFUSED_LOGS,
        iteration=directory.finished(None) + 1,
        name=Path(source).name,
        rollouts=tally.rollouts,
        violations=tally.violations,
        outside_W=tally.outside_W,
        share_outside=tally.outside_W / tally.steps,
    )
    path = directory.add_finding(finding)
    directory.write_summary()
    return type(refusal)(
        f"{refusal} The run keeps this as evidence against its claim. If the logs are wrong, "
        f"delete {path}."
    )


def _without_repeats(given: RecordedLog, source: str, directory: RunDirectory) -> RecordedLog:
    """So a folder that logs are added to may be given again and again."""
    digests = given.digests
    # Older runs know their task.data only by its files' digest.
    seeding = directory.manifest.get("fingerprints", {}).get("task.data")
    used_in = np.full(len(digests), 0 if seeding == data_digest(source) else -1)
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
