"""What has been seen of a run's controllers since they were learned, and what that withdraws.

Later validations and other evidence lie beside the iterations, which they never change.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from lmpc_dist.errors import StorageError
from lmpc_dist.problem.problem import Problem
from lmpc_dist.registry import RECORDED
from lmpc_dist.storage import files

VALIDATIONS, FINDINGS = "validations", "findings"  # the folders
# The sources of a finding
RUN, VALIDATION, COMPARISON = "run", "later validation", "comparison"
LOGS, REFUSED_LOGS = "logs", "refused logs"
_Row = Mapping[str, Any]
_DIGEST_LENGTH = 12
# Validations that agree in these draw the same roll-outs, as far as each goes.
_DRAWS = ("iteration", "seed", "disturbance", "task", "simulator", "parameters")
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

    def left_W_of(self, iteration: int, problem: Problem) -> bool:
        """Whether it left the W of that iteration's controller. A learned W changes."""
        if not self.outside_W:
            return False
        if not problem.disturbance.learn or self.source == REFUSED_LOGS:
            return True
        return iteration <= self.iteration  # W only grows

    def withdraws_certificate(self, iteration: int) -> bool:
        """Logs within W that break a limit are not of a certified controller's making."""
        is_own = self.iteration == iteration and not self.is_logged
        return self.outside_W > 0 or (is_own and self.violations > 0)

    def withdraws_risk(self, row: _Row, problem: Problem) -> bool:
        """Whether it speaks against the risk target that an iteration showed."""
        if self.source == RUN or problem.learning.risk is None:
            return False
        iteration = row["iteration"]
        # A risk that was measured with some residuals outside W has allowed for as many.
        allowed = row["residuals_outside_high"] if row["validation_outside_W"] else 0
        if self.left_W_of(iteration, problem) and self.share_outside > allowed:
            return True
        may_be_own = self.iteration == iteration
        if self.is_logged:
            may_be_own = self.iteration > iteration and not row["certified"]
        return may_be_own and self.violations > problem.learning.risk * self.rollouts


def store(run: Path, folder: str, row: _Row) -> Path:
    """Named by its content, so the same one made twice is stored once, and damage shows."""
    content = files.json_bytes(dict(row))
    path = run / folder / f"{row['iteration']:04}-{files.digest(content)[:_DIGEST_LENGTH]}.json"
    with files.writing(path):
        path.parent.mkdir(exist_ok=True)
    files.write(path, content)
    return path


def read(run: Path, folder: str) -> list[dict[str, Any]]:
    """What cannot be read is an error, since it may be what withdrew a claim."""
    try:
        paths = sorted((run / folder).iterdir()) if (run / folder).exists() else []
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
    return list(map(files.row_from_json, contents.values()))


def distinct_validations(run: Path) -> list[dict[str, Any]]:
    """Without those whose roll-outs are all among another's, as with one seed and a larger M."""

    def includes(whole: _Row, part: _Row) -> bool:
        is_alike = all(str(whole.get(key)) == str(part.get(key)) for key in _DRAWS)
        return is_alike and all(whole.get(key, 0) >= part.get(key, 0) for key in _EXTENT)

    kept: list[dict[str, Any]] = []
    for row in read(run, VALIDATIONS):
        if not any(includes(other, row) for other in kept):
            kept = [*(other for other in kept if not includes(row, other)), row]
    return kept


def findings(run: Path, problem: Problem, rows: Sequence[_Row]) -> list[Finding]:
    """From the iterations' `rows`, and from all that was stored since."""
    found = [*_of_iterations(rows, problem), *_of_validations(run)]
    found += [replace(Finding(**row), name=text(row, "name")) for row in read(run, FINDINGS)]
    return [finding for finding in found if finding.violations or finding.outside_W]


def judged(row: _Row, found: Sequence[Finding], problem: Problem) -> dict[str, Any]:
    """An iteration's row, less the claims that these findings withdraw."""
    lost = {
        "certified": any(finding.withdraws_certificate(row["iteration"]) for finding in found),
        "risk_met": any(finding.withdraws_risk(row, problem) for finding in found),
    }
    withdrawn = {claim: False for claim in lost if lost[claim] and row[claim] is True}
    left_W = any(finding.outside_W for finding in found)
    return {**row, **withdrawn, "left_W": left_W, "withdrawn": bool(withdrawn)}


def text(row: _Row, key: str) -> str | None:
    """An entry that is text or nothing. Once stored, nothing reads back as NaN."""
    value = row.get(key)
    return value if isinstance(value, str) else None


def _of_iterations(rows: Sequence[_Row], problem: Problem) -> Iterator[Finding]:
    simulator = problem.task.simulator
    for row in rows:
        is_logged = row["solver"] == RECORDED
        yield Finding(
            source=LOGS if is_logged else RUN,
            iteration=row["iteration"],
            name=None if is_logged or simulator is None else simulator.label,
            rollouts=row["rollouts"] + row["validation"],
            violations=row["violations"] + row["validation_violations"],
            outside_W=row["outside_W"] + row["validation_outside_W"],
            share_outside=row["outside_W"] / max(row["steps"], 1),
        )


def _of_validations(run: Path) -> Iterator[Finding]:
    """One that was given a larger disturbance on purpose contradicts nothing."""
    for row in distinct_validations(run):
        if not row.get("beyond_W"):
            yield Finding(
                source=VALIDATION,
                iteration=row["iteration"],
                name=text(row, "simulator"),
                rollouts=row["validation"],
                violations=row["validation_violations"],
                outside_W=row.get("validation_outside_W", 0),
                share_outside=row.get("residuals_outside", 0),
            )
