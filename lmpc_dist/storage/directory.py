"""A run directory: a manifest, a folder for each iteration, and their summary."""

import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from lmpc_dist import log
from lmpc_dist.errors import InputError, StorageError
from lmpc_dist.problem.problem import Problem
from lmpc_dist.storage import evidence, files, migration, versions
from lmpc_dist.storage.evidence import Evidence, Finding
from lmpc_dist.storage.identity import identity, require_same
from lmpc_dist.storage.iteration import IterationWriter, StoredIteration, write_iteration
from lmpc_dist.storage.lock import is_live, locked
from lmpc_dist.storage.manifest import (
    is_free,
    new_manifest,
    opened_manifest,
    read_manifest,
    write_manifest,
)
from lmpc_dist.storage.summary import Row, columns

MANIFEST = "run.json"


@dataclass(frozen=True)
class RunDirectory:
    path: Path
    manifest: dict[str, Any]  # in the present format, whatever is stored
    problem: Problem

    @classmethod
    def open(cls, path: Path) -> "RunDirectory":
        with opened_manifest(path / MANIFEST) as stored:
            problem = Problem(**stored["problem"])
        return cls(path, migration.run_manifest(stored, problem), problem)

    @property
    def iterations(self) -> list[int]:
        return sorted(int(folder.name) for folder in self.path.glob("iterations/" + "[0-9]" * 4))

    @property
    def last(self) -> int:
        """The number of the last finished iteration, or 0 if there is none."""
        return max(self.iterations, default=0)

    @property
    def complete(self) -> bool:
        """Whether it has all its iterations, or the last has converged, which ends a run."""
        if (last := self.last) >= self.problem.learning.iterations:
            return True
        try:
            return bool(self.iteration(last).row()["converged"])
        except StorageError:  # there is none, or it has damage that reading or resuming reports
            return False

    def evidence(self) -> Evidence:
        stored_rows = [self.iteration(number).row() for number in self.iterations]
        return Evidence.read(self.path, self.problem, stored_rows)

    def rows(self) -> list[Row]:
        """The iterations' rows, less the claims that evidence has withdrawn since."""
        return self.evidence().rows()

    def summary(self) -> pd.DataFrame:
        n, shares = self.problem.system.sizes[0], self.problem.constraints.share_of_time or {}
        return pd.DataFrame(self.rows(), columns=columns(n, len(shares)))

    def iteration(self, number: int) -> StoredIteration:
        return StoredIteration(self.path / "iterations" / f"{number:04}")

    def starts(self, number: int) -> pa.Table:
        stored = self.iteration(number)
        has_table = stored.has_table("starts")
        return stored.table("starts") if has_table else migration.only_start(stored.row())

    def finished(self, iteration: Any) -> int:
        """The user's choice of iteration, checked. None is the last."""
        finished = self.iterations
        if not finished:
            raise InputError(f"{self.path} has no finished iteration yet. Run or resume it first.")
        if iteration is not None and iteration not in finished:
            raise InputError(
                f"iteration: {self.path} has finished {finished[0]} to {finished[-1]}, but not "
                f"{iteration!r}. Choose one of those, or extend the run."
            )
        return finished[-1] if iteration is None else int(iteration)

    @contextmanager
    def append(self, number: int) -> Iterator[IterationWriter]:
        with write_iteration(self.iteration(number).folder) as writer:
            yield writer
        self.write_summary()

    def add_validation(self, row: Mapping[str, Any]) -> Path:
        return self._add_evidence(evidence.VALIDATIONS, row)

    def add_finding(self, finding: Finding) -> Path:
        return self._add_evidence(evidence.FINDINGS, asdict(finding))

    def _add_evidence(self, folder: str, row: Mapping[str, Any]) -> Path:
        stored = evidence.store(self.path / folder, row)
        if not is_live(self.path):  # a live run rewrites its own summary
            self.write_summary()
        return stored

    def warn_of_versions(self, iteration: int, effect: str, can_rerun: bool = False) -> bool:
        """Warn if other libraries than those installed computed an iteration, and say if so."""
        if changes := versions.differences(self.manifest, iteration):
            log.warn_once(
                f"{self.path} was computed with {changes}. {effect}. To rule that out, install "
                f"those versions{' or run with another --out' if can_rerun else ''}."
            )
        return bool(changes)

    def note_other_versions(self) -> None:
        """Warn of a change of libraries, and record it, before iterations are added."""
        effect = "It goes on, but its results may differ from those of an unbroken run"
        has_changed = self.warn_of_versions(self.last, effect, can_rerun=True)
        if has_changed or versions.differences(self.manifest, self.last + 1):
            self.record_versions()

    def record_versions(self) -> None:
        """Note that the iterations to come are computed with the installed versions."""
        first, later = max(self.iterations, default=-1) + 1, self.manifest[versions.LATER]
        later = {key: used for key, used in later.items() if int(key) < first}
        entry = {versions.LATER: later | {str(first): dict(versions.installed())}}
        write_manifest(self.path / MANIFEST, read_manifest(self.path / MANIFEST) | entry)
        self.manifest.update(entry)

    def require_holds(self, problem: Problem, fingerprints: Mapping[str, str]) -> None:
        there = identity(self.problem, self.manifest["fingerprints"])
        require_same(self.path, there, identity(problem, fingerprints))

    def write_summary(self) -> None:
        """Rewrite summary.csv. It repeats the iterations' rows, so a crash here loses nothing."""
        content, path = files.csv_bytes(self.summary()), self.path / "summary.csv"
        with files.writing(path):
            if not path.exists() or path.read_bytes() != content:
                files.write(path, content)

    def verify(self) -> None:
        """Raise `StorageError` if an iteration is missing or damaged."""
        if missing := set(range(1, self.last)) - set(self.iterations):
            raise StorageError(
                f"{self.iteration(min(missing)).folder} is missing. Restore it, or delete the "
                "iterations after it and run the same command to compute them again."
            )
        for number in self.iterations:
            self.iteration(number).verify()


@contextmanager
def lock_run(
    path: Path, problem: Problem, fingerprints: Mapping[str, str], new: Mapping[str, Any] | None
) -> Iterator[RunDirectory]:
    """Lock the directory, and check that it holds `problem`.

    A directory that is still free is begun with the manifest entries `new`.
    """
    if new is None:
        # Checked before locking too, so that a refusal leaves not even a lock file behind.
        RunDirectory.open(path).require_holds(problem, fingerprints)
    with locked(path):
        if new is not None and is_free(path / MANIFEST):
            entries = {**new, "versions": dict(versions.installed())}
            write_manifest(path / MANIFEST, new_manifest(problem, fingerprints) | entries)
        else:
            RunDirectory.open(path).require_holds(problem, fingerprints)
        stored = read_manifest(path / MANIFEST)
        directory = RunDirectory(path, migration.run_manifest(stored, problem), problem)
        directory.verify()
        if problem.learning.iterations > stored["problem"]["learning"]["iterations"]:
            stored["problem"]["learning"]["iterations"] = problem.learning.iterations
            write_manifest(path / MANIFEST, stored)
        directory.write_summary()
        try:
            yield directory
        except Exception:
            # A run that failed at once, say on a faulty sampler, must not block the directory.
            if new is not None and not directory.iterations:
                shutil.rmtree(path / "iterations", ignore_errors=True)
                for name in ("summary.csv", MANIFEST):
                    (path / name).unlink(missing_ok=True)
            raise
