"""The evidence on a run's last controller, for a design review. The page and terminal print it."""

import shlex
from dataclasses import dataclass
from typing import Any

from lmpc_dist.api.compare import comparison_verdicts
from lmpc_dist.api.results import Run, stored
from lmpc_dist.api.warnings import closing_notices, run_warnings, validation_warnings
from lmpc_dist.claim.claim import Claim
from lmpc_dist.claim.words import named_validation
from lmpc_dist.codegen.exported_code import controller_id
from lmpc_dist.report.response import Scenario
from lmpc_dist.storage.evidence import comparisons, exports
from lmpc_dist.storage.versions import LATER
from lmpc_dist.text import number, size


@dataclass(frozen=True, kw_only=True)
class Review:
    run: Run
    stamp: str  # which controller it is, with the date, the version and the seed
    claim: Claim
    scenario: Scenario
    compared: list[dict[str, Any]]  # the rows of the latest iteration's comparison
    exported: list[dict[str, Any]]  # this controller's records, one for each precision
    notes: list[str]
    warnings: list[str]  # besides the evidence against the claim

    @classmethod
    def of(cls, run: Run) -> "Review":
        claim, directory, problem = run.claim(), stored(run).directory, run.problem
        evidence, compared = directory.evidence(), comparisons(directory.path)
        own = controller_id(directory, claim.iteration)
        later = [
            f"In {named_validation(row)}, of iteration {row['iteration']}: {warning}"
            for row in evidence.validations
            for warning in validation_warnings(row, problem)
        ]
        versions = [directory.manifest["versions"], *directory.manifest[LATER].values()]
        version = " then ".join(dict.fromkeys(it.get("lmpc-dist", "unknown") for it in versions))
        date = evidence.stored_rows[-1].get("date", "date not stored")
        return cls(
            run=run,
            stamp=f"The controller of iteration {claim.iteration} ({date}, lmpc_dist {version}, "
            f"seed {problem.learning.seed})",
            claim=claim,
            scenario=Scenario.of(run),
            compared=[row for row in compared if row["iteration"] == compared[-1]["iteration"]],
            exported=[record for record in exports(directory.path) if record["run"] == own],
            notes=list(closing_notices(directory)),
            warnings=[*run_warnings(evidence.rows(), problem), *later],
        )

    def lines(self) -> dict[str, str]:
        """The summary by label: nine lines at most. Only tube learning has sensors."""
        claim = self.claim
        # The first risk is the iteration's own, which may have measured nothing.
        risk = next((it for it in claim.risks if it.startswith("In ")), claim.risks[0])
        found = {
            "Claim": claim.verdict.gist,
            "Plant": claim.plant.gist,
            "Sensors": claim.sensors and claim.sensors.gist,
            "Goal set": stored(self.run).method.goal_remark(),
            "Scope": f"{claim.starts.gist} {claim.span.gist}",
            "Limits": str(claim.limits),
            "Risk": risk.gist,
            "Response": self.scenario.summary(self.run.problem),
            "Comparison": self._comparison(),
            "C": " ".join(map(_c, self.exported)) or self._missing("export", " --out FOLDER"),
        }
        return {label: text for label, text in found.items() if text}

    def _comparison(self) -> str:
        if not self.compared:
            return self._missing("compare")
        text, number = " ".join(comparison_verdicts(self.compared)), self.compared[0]["iteration"]
        is_own = number == self.claim.iteration
        return text if is_own else f"This is for iteration {number}, not the last. {text}"

    def _missing(self, command: str, options: str = "") -> str:
        return f"None yet. `lmpc {command} {shlex.quote(str(self.run.path))}{options}` adds it."


def _c(record: dict[str, Any]) -> str:
    flash = size(record["table_bytes"] + record["code_bytes"])
    ram = size(record["workspace_bytes"] + record["stack_bytes"])
    time = "NOT CHECKED, for lack of a compiler"
    if isinstance(record["compiler"], str):
        time = f"up to {number(1000 * record['worst_seconds'], 2)} ms a step where it was exported"
    return f"In {record['precision']} precision: about {flash} of flash and {ram} of RAM; {time}."
