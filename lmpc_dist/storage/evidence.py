"""What has been seen of a run's controllers since they were learned, and what that withdraws.

Later validations, findings, comparisons and records of exports lie beside the iterations, which
they never change.
"""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from lmpc_dist.errors import StorageError
from lmpc_dist.geometry.tables import names
from lmpc_dist.problem.problem import Problem
from lmpc_dist.storage import files, migration
from lmpc_dist.storage.summary import Row

# The folders
VALIDATIONS, FINDINGS, _COMPARISONS, _EXPORTS = "validations", "findings", "comparisons", "exports"
# The sources of a finding
RUN, VALIDATION, COMPARISON = "run", "later validation", "comparison"
VALIDATION_OF_C = "validation through the C"
LOGS, REFUSED_LOGS = "logs", "refused logs"
PASSED, BROKEN = "margin_exit_probability", "violation_probability"  # columns
_DIGEST_LENGTH = 12
# Validations that agree in these run the same roll-outs, as far as each goes.
_DRAWS = ("iteration", "code", "seed", "disturbance", "task", "simulator", "parameters", "duration")
_EXTENT = ("validation", "settle_steps", "validation_violations", "validation_outside_W")


@dataclass(frozen=True, kw_only=True)
class Finding:
    """Roll-outs or logs that broke a limit, left W, or passed sampled margins."""

    source: str
    iteration: int  # whose controller ran; for logs, the one that they became or were to become
    name: str | None = None  # of the simulator or the refused logs
    rollouts: int
    violations: int
    outside_W: int  # steps
    share_outside: float  # of all steps
    passed: float = 0  # as `passed_too_often` has it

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

    def refutes(self, iteration: int, promised: float) -> bool:
        """Whether it speaks against the risk that an iteration's sampled margins promised."""
        may_be_own = self.iteration >= iteration if self.is_logged else self.is_of(iteration)
        is_over = self.passed > promised or self.violations > promised * self.rollouts
        return self.source != RUN and may_be_own and is_over


class ShareOfTime(NamedTuple):
    """An entry of constraints.share_of_time, and the column that measures it."""

    column: str
    signal: str
    allowed: float

    @classmethod
    def listed(cls, given: Mapping[str, float]) -> list["ShareOfTime"]:
        return list(map(cls, names("share_of_time", len(given)), given, given.values()))


def shares_of_time(problem: Problem) -> list[ShareOfTime]:
    return ShareOfTime.listed(problem.constraints.share_of_time or {})


class Excess(NamedTuple):
    """A figure of a validation whose whole interval lies above what sampled margins promised."""

    row: Row
    column: str
    promised: float
    signal: str | None = None  # if the figure is its share of the time, and no risk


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
        adverse = [it for it in found if it.violations or it.outside_W or it.passed]
        return cls(problem, stored_rows, later, adverse)

    def withdraws_certificate(self, iteration: int) -> bool:
        return any(finding.withdraws_certificate(iteration) for finding in self.findings)

    def margins_row(self, iteration: int) -> Row:
        """The row that tells of a controller's sampled margins: its own, or the one before."""
        known = [row for row in self.stored_rows if row["iteration"] + row.is_logged <= iteration]
        return known[-1] if known else self.stored_rows[0]

    def promised_risk(self, iteration: int) -> float:
        """The bound of a controller's sampled margins, or else the risk target, or NaN."""
        row = self.margins_row(iteration)
        return (
            row["risk_bound"] if row.has("risk_bound") else self.problem.learning.risk or math.nan
        )

    def excesses(self, iteration: int) -> list[Excess]:
        """What validation has measured against the promises of a controller's sampled margins."""
        source = self.margins_row(iteration)

        def is_own(row: Row) -> bool:  # with a bound, the next controller is the same one
            is_same = source.has("risk_bound") and self.margins_row(row["iteration"]) is source
            return not row.is_logged and (row["iteration"] == iteration or is_same)

        rows, promised = [*self.stored_rows, *self.validations], self.promised_risk(iteration)
        return [it for row in filter(is_own, rows) for it in excesses(row, self.problem, promised)]

    def withdraws_risk(self, iteration: int) -> bool:
        """Whether any of it speaks against a controller's risk target, or its margins' bound."""
        if not self.problem.samples_margins:
            [row] = (row for row in self.stored_rows if row["iteration"] == iteration)
            return any(finding.withdraws_risk(row, self.problem) for finding in self.findings)
        promised = self.promised_risk(iteration)
        return any(finding.refutes(iteration, promised) for finding in self.findings) or any(
            it.signal is None and not it.row.is_through_c for it in self.excesses(iteration)
        )

    def rows(self) -> list[Row]:
        """The iterations' rows, less the claims that the findings withdraw."""
        rows, left_W = [], any(finding.outside_W for finding in self.findings)
        for row in self.stored_rows:
            lost = {
                "certified": self.withdraws_certificate(row["iteration"]),
                "risk_met": row["risk_met"] is True and self.withdraws_risk(row["iteration"]),
            }
            withdrawn = {claim: False for claim in lost if lost[claim] and row[claim] is True}
            rows.append(Row({**row, **withdrawn, "left_W": left_W, "withdrawn": bool(withdrawn)}))
        return rows


def is_under_own_conditions(row: Row) -> bool:
    """Whether a validation of sampled margins met the conditions that their risk is stated for.

    A bound holds from any start, and an estimate only from those that it was measured from.
    """
    if not row.is_later_validation:
        return True
    return bool(row["own_conditions"] and (row.has("risk_bound") or row["task"] is None))


def is_as_tuned(row: Row, problem: Problem) -> bool:
    """Whether a validation's roll-outs were like those that shares of time were tuned on."""
    is_alike = row.get("task") is None and row["duration"] == problem.task.duration
    return is_alike and is_under_own_conditions(row)


def excesses(row: Row, problem: Problem, promised: float) -> Iterator[Excess]:
    """A validation's excesses. A bound is on passing a margin, and a target on breaking a limit."""
    column = PASSED if row.has("risk_bound") else BROKEN
    # An estimate's own validation is what shows or misses its target in the first place.
    is_test = row.has("risk_bound") or row.is_later_validation
    if is_test and is_under_own_conditions(row) and row[f"{column}_low"] > promised:
        yield Excess(row, column, promised)
    for share in shares_of_time(problem):
        if is_as_tuned(row, problem) and row.get(f"{share.column}_low", 0) > share.allowed:
            yield Excess(row, share.column, share.allowed, share.signal)


def passed_too_often(figures: Mapping[str, Any], before: Row, problem: Problem) -> float:
    """The share of logs that passed the margins of the row `before`, or 0 if it is allowed."""
    promised = before["risk_bound"] if before.has("risk_bound") else problem.learning.risk or 0
    return float(figures[PASSED]) if figures.get(f"{PASSED}_low", 0) > promised else 0


def _findings(rows: list[Row], later: list[Row], problem: Problem) -> Iterator[Finding]:
    """What the iterations' own roll-outs saw, and then the later validations."""
    for before, row in zip([*rows[:1], *rows], rows, strict=False):
        yield Finding(
            source=LOGS if row.is_logged else RUN,
            iteration=row["iteration"],
            name=None if row.is_logged else simulator_label(problem),
            rollouts=row["closed_loop_rollouts"] + row["validation"],
            violations=row["violations"] + row["validation_violations"],
            outside_W=row["outside_W"] + row["validation_outside_W"],
            share_outside=row["outside_W"] / max(row["steps"], 1),
            passed=passed_too_often(row, before, problem) if row.is_logged else 0,
        )
    for row in later:
        # A larger disturbance, given on purpose, contradicts nothing. Nor does what a risk allows.
        if not (row["beyond_W"] or problem.samples_margins):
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


def store_export(run: Path, record: dict[str, Any]) -> Path:
    """Replace the record of that iteration's export in that precision."""
    path = run / _EXPORTS / f"{record['iteration']:04}-{record['precision']}.json"
    return files.write(path, files.json_bytes([record]))


def comparisons(run: Path) -> list[dict[str, Any]]:
    """A row for each controller of each iteration's comparison."""
    return _latest(run / _COMPARISONS, "compare")


def exports(run: Path) -> list[dict[str, Any]]:
    return _latest(run / _EXPORTS, "export")


def _latest(folder: Path, command: str) -> list[dict[str, Any]]:
    rows: list[dict[str, Any]] = []
    for path in sorted(folder.glob("*.json")):
        try:
            rows += map(files.restored, json.loads(path.read_bytes()))
        except (OSError, ValueError, TypeError, AttributeError) as error:
            raise StorageError(f"{path} is damaged. Delete it and {command} again.") from error
    return rows
