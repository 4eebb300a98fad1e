"""What has been seen of a run's controllers since they were learned, and what that withdraws.

Later validations, findings and comparisons lie beside the iterations, which they never change.
"""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lmpc_dist.errors import StorageError
from lmpc_dist.problem.problem import Problem
from lmpc_dist.storage import files, migration
from lmpc_dist.storage.summary import Row

VALIDATIONS, FINDINGS, _COMPARISONS = "validations", "findings", "comparisons"  # the folders
# The sources of a finding
RUN, VALIDATION, COMPARISON = "run", "later validation", "comparison"
VALIDATION_OF_C = "validation through the C"
LOGS, REFUSED_LOGS = "logs", "refused logs"
_DIGEST_LENGTH = 12
# Validations that agree in these run the same roll-outs, as far as each goes.
_DRAWS = ("iteration", "code", "seed", "disturbance", "task", "simulator", "parameters", "duration")
_EXTENT = ("validation", "settle_steps", "validation_violations", "validation_outside_W")


@dataclass(frozen=True, kw_only=True)
class Finding:
    """Roll-outs or logs in which a limit was broken, or a residual lay outside W."""

    source: str
    iteration: int  # whose controller ran; for logs, the one that they became or were to become
    name: str | None = None  # of the simulator or the refused logs
    rollouts: int
    violations: int
    outside_W: int  # steps
    share_outside: float  # of all steps

    @property
    def is_logged(self) -> bool:
        return self.source in (LOGS, REFUSED_LOGS)

    def is_of(self, iteration: int) -> bool:
        """Whether that very controller ran. C may have been edited, so it speaks only for itself.

        A residual outside W is the plant's doing, whichever controller ran.
        """
        return self.iteration == iteration and self.source != VALIDATION_OF_C

    def left_W_of(self, iteration: int, problem: Problem) -> bool:
        """Whether it left the W of that iteration's controller. A learned W changes."""
        if not self.outside_W:
            return False
        if not problem.disturbance.learn or self.source == REFUSED_LOGS:
            return True
        return iteration <= self.iteration  # W only grows

    def withdraws_certificate(self, iteration: int) -> bool:
        """Whether it voids a certificate: W was left, or that very controller broke a limit."""
        is_own = self.is_of(iteration) and not self.is_logged
        return self.outside_W > 0 or (is_own and self.violations > 0)

    def withdraws_risk(self, row: Row, problem: Problem) -> bool:
        """Whether it speaks against the risk target that an iteration showed."""
        if self.source == RUN or problem.learning.risk is None:
            return False
        iteration = row["iteration"]
        # A risk that was measured with some residuals outside W has allowed for as many.
        allowed = row["residuals_outside_high"] if row["validation_outside_W"] else 0
        if self.left_W_of(iteration, problem) and self.share_outside > allowed:
            return True
        may_be_own = self.is_of(iteration)
        if self.is_logged:
            may_be_own = self.iteration > iteration and not row["certified"]
        return may_be_own and self.violations > problem.learning.risk * self.rollouts


@dataclass(frozen=True)
class Evidence:
    """The stored figures and findings that a run's claims rest on, read once."""

    problem: Problem
    stored_rows: list[Row]  # of the iterations, with the claims that they made at the time
    validations: list[Row]  # the later ones, with no roll-out counted twice
    findings: list[Finding]

    @classmethod
    def read(cls, run: Path, problem: Problem, stored_rows: list[Row]) -> "Evidence":
        later = _distinct(validations(run, problem))
        found = [*_findings(stored_rows, later, problem)]
        found += [Finding(**entries) for entries in _read(run / FINDINGS)]
        return cls(problem, stored_rows, later, [f for f in found if f.violations or f.outside_W])

    def withdraws_certificate(self, iteration: int) -> bool:
        return any(finding.withdraws_certificate(iteration) for finding in self.findings)

    def rows(self) -> list[Row]:
        """The iterations' rows, less the claims that the findings withdraw."""
        rows, left_W = [], any(finding.outside_W for finding in self.findings)
        for row in self.stored_rows:
            lost = {
                "certified": self.withdraws_certificate(row["iteration"]),
                "risk_met": any(f.withdraws_risk(row, self.problem) for f in self.findings),
            }
            withdrawn = {claim: False for claim in lost if lost[claim] and row[claim] is True}
            rows.append(Row({**row, **withdrawn, "left_W": left_W, "withdrawn": bool(withdrawn)}))
        return rows


def _findings(rows: list[Row], later: list[Row], problem: Problem) -> Iterator[Finding]:
    """What the iterations' own roll-outs saw, and then the later validations."""
    for row in rows:
        yield Finding(
            source=LOGS if row.is_logged else RUN,
            iteration=row["iteration"],
            name=None if row.is_logged else simulator_label(problem),
            rollouts=row["closed_loop_rollouts"] + row["validation"],
            violations=row["violations"] + row["validation_violations"],
            outside_W=row["outside_W"] + row["validation_outside_W"],
            share_outside=row["outside_W"] / max(row["steps"], 1),
        )
    for row in later:
        if not row["beyond_W"]:  # a larger disturbance, given on purpose, contradicts nothing
            yield Finding(
                source=VALIDATION_OF_C if row.is_through_c else VALIDATION,
                iteration=row["iteration"],
                name=row["simulator"],
                rollouts=row["validation"],
                violations=row["validation_violations"],
                outside_W=row["validation_outside_W"],
                share_outside=row["residuals_outside"],
            )


def _distinct(rows: list[Row]) -> list[Row]:
    """The validations whose roll-outs are not all among another's, with one seed and a larger M."""

    def includes(whole: Row, part: Row) -> bool:
        is_alike = all(str(whole[key]) == str(part[key]) for key in _DRAWS)  # so NaN equals NaN
        return is_alike and all(whole[key] >= part[key] for key in _EXTENT)

    kept: list[Row] = []
    for row in rows:
        if not any(includes(other, row) for other in kept):
            kept = [*(other for other in kept if not includes(row, other)), row]
    return kept


def simulator_label(problem: Problem) -> str | None:
    return None if problem.task.simulator is None else problem.task.simulator.label


def validations(run: Path, problem: Problem) -> list[Row]:
    return [migration.validation_row(stored, problem) for stored in _read(run / VALIDATIONS)]


def store(folder: Path, row: Mapping[str, Any]) -> Path:
    """Store a validation or a finding under its digest, so it is kept once, and damage shows."""
    content = files.json_bytes(dict(row))
    digest = files.digest(content)[:_DIGEST_LENGTH]
    return files.write(folder / f"{row['iteration']:04}-{digest}.json", content)


def _read(folder: Path) -> list[dict[str, Any]]:
    """The stored rows. One that cannot be read is an error, since it may have withdrawn a claim."""
    try:
        paths = sorted(folder.iterdir()) if folder.exists() else []
        contents = {path: path.read_bytes() for path in paths if path.match("[0-9]*.json")}
    except OSError as error:
        raise StorageError(
            f"Cannot read {error.filename}: {error.strerror}. Allow reading it."
        ) from error
    for path, content in contents.items():
        if not path.stem.endswith(files.digest(content)[:_DIGEST_LENGTH]):
            raise StorageError(
                f"{path} is damaged, and may hold evidence against the controller. Restore it from "
                "a copy, or delete it and repeat the command that stored it."
            )
    return [files.restored(json.loads(content)) for content in contents.values()]


def store_comparison(run: Path, rows: Sequence[dict[str, Any]]) -> Path:
    """Replace the iteration's comparison. It holds timings, so no two are the same."""
    path = run / _COMPARISONS / f"{rows[0]['iteration']:04}.json"
    return files.write(path, files.json_bytes(rows))


def comparisons(run: Path) -> list[dict[str, Any]]:
    """A row for each controller of each iteration's comparison."""
    rows: list[dict[str, Any]] = []
    for path in sorted(run.glob(f"{_COMPARISONS}/*.json")):
        try:
            rows += map(files.restored, json.loads(path.read_bytes()))
        except (ValueError, TypeError, AttributeError) as error:
            raise StorageError(f"{path} is damaged. Delete it and compare again.") from error
    return rows
