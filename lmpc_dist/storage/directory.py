"""A run directory: a manifest, a folder for each iteration, and their summary."""

import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from lmpc_dist.errors import InputError, StorageError
from lmpc_dist.problem.problem import Problem
from lmpc_dist.storage import evidence, files, migration, summary, versions
from lmpc_dist.storage.identity import identity, require_same
from lmpc_dist.storage.iteration import IterationWriter, StoredIteration, write_iteration
from lmpc_dist.storage.lock import is_live, locked
from lmpc_dist.storage.manifest import (
    FORMAT_VERSION,
    is_free,
    read_manifest,
    unusable_manifest,
    write_manifest,
)

MANIFEST = "run.json"


@dataclass(frozen=True)
class RunDirectory:
    path: Path
    manifest: dict[str, Any]
    problem: Problem

    @classmethod
    def open(cls, path: Path) -> "RunDirectory":
        manifest = read_manifest(path / MANIFEST)
        try:
            return cls(path, manifest, Problem(**manifest["problem"]))
        except (KeyError, TypeError, InputError) as error:
            raise unusable_manifest(path / MANIFEST, manifest, error) from error

    @property
    def iterations(self) -> list[int]:
        return sorted(int(folder.name) for folder in self.path.glob("iterations/" + "[0-9]" * 4))

    @property
    def complete(self) -> bool:
        enough = max(self.iterations, default=0) >= self.problem.learning.iterations
        return enough or self.converged

    @property
    def converged(self) -> bool:
        """Whether the last iteration learned nothing, which ends a run."""
        finished = self.iterations
        try:
            return bool(finished and self.iteration(finished[-1]).row()["converged"])
        except StorageError:  # which reading or resuming the run reports
            return False

    def rows(self) -> list[dict[str, Any]]:
        """As they were stored, less the claims that evidence has withdrawn since."""
        rows = self._stored_rows()
        found = evidence.findings(self.path, self.problem, rows)
        return [evidence.judged(row, found, self.problem) for row in rows]

    def findings(self) -> list[evidence.Finding]:
        return evidence.findings(self.path, self.problem, self._stored_rows())

    def _stored_rows(self) -> list[dict[str, Any]]:
        return [self.iteration(number).row() for number in self.iterations]

    def summary(self) -> pd.DataFrame:
        return pd.DataFrame(self.rows(), columns=summary.columns(self.problem.system.sizes[0]))

    def iteration(self, number: int) -> StoredIteration:
        return StoredIteration(self.path / "iterations" / f"{number:04}")

    def starts(self, number: int) -> pa.Table:
        """An iteration that stored no table of its starts had one, or none if it was recorded."""
        stored = self.iteration(number)
        if stored.has_table("starts"):
            return stored.table("starts")
        return migration.only_start(stored.row(), self.problem.system.sizes[0])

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

    def add_finding(self, finding: evidence.Finding) -> Path:
        return self._add_evidence(evidence.FINDINGS, asdict(finding))

    def _add_evidence(self, folder: str, row: Mapping[str, Any]) -> Path:
        stored = evidence.store(self.path, folder, row)
        if not is_live(self.path):  # the summary is its writer's to rewrite
            self.write_summary()
        return stored

    def record_versions(self) -> None:
        """Note that the iterations to come are computed with the installed versions."""
        versions.record(self.manifest, max(self.iterations, default=-1) + 1)
        write_manifest(self.path / MANIFEST, self.manifest)

    def require_holds(self, problem: Problem, fingerprints: Mapping[str, str]) -> None:
        there = identity(self.problem, self.manifest.get("fingerprints", {}))
        require_same(self.path, there, identity(problem, fingerprints))

    def write_summary(self) -> None:
        """summary.csv only repeats the iterations' own rows, so a crash before it loses nothing."""
        content, path = files.csv_bytes(self.summary()), self.path / "summary.csv"
        with files.writing(path):
            if not path.exists() or path.read_bytes() != content:
                files.write(path, content)

    def verify(self) -> None:
        finished = self.iterations
        for missing in sorted(set(range(1, max(finished, default=0))) - set(finished)):
            raise StorageError(
                f"{self.iteration(missing).folder} is missing. Restore it, or delete the "
                "iterations after it and run the same command to compute them again."
            )
        for number in finished:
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
            write_manifest(path / MANIFEST, _manifest(problem, fingerprints, new))
        else:
            RunDirectory.open(path).require_holds(problem, fingerprints)
        manifest = RunDirectory.open(path).manifest
        directory = RunDirectory(path, manifest, problem)
        directory.verify()
        if problem.learning.iterations > manifest["problem"]["learning"]["iterations"]:
            manifest["problem"]["learning"]["iterations"] = problem.learning.iterations
            write_manifest(path / MANIFEST, manifest)
        directory.write_summary()
        try:
            yield directory
        except Exception:
            # A run that failed at once, say on a faulty sampler, must not hold the place for good.
            if new is not None and not directory.iterations:
                shutil.rmtree(path / "iterations", ignore_errors=True)
                for name in ("summary.csv", MANIFEST):
                    (path / name).unlink(missing_ok=True)
            raise


def _manifest(
    problem: Problem, fingerprints: Mapping[str, str], entries: Mapping[str, Any]
) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "problem": problem.to_dict(),
        "fingerprints": dict(fingerprints),
        **entries,
        "versions": dict(versions.installed()),
    }
