"""What one controller can claim, on which premises, and what stands against it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from lmpc_dist.claim import risks
from lmpc_dist.claim.objections import objections
from lmpc_dist.claim.risks import named_set
from lmpc_dist.learning.method import Wording
from lmpc_dist.problem.problem import Problem
from lmpc_dist.runtime.stored_run import StoredRun
from lmpc_dist.storage import evidence
from lmpc_dist.text import percent

_Row = Mapping[str, Any]
_NOT_RUN = "This controller has not run in any iteration, so the run has not validated it."


@dataclass(frozen=True, kw_only=True)
class Claim:
    """If `certified`, no limit is broken on that `plant`, from those `starts`, in that `span`.

    Otherwise the `risks` are all that is known, and each names its own plant, starts and span.
    """

    iteration: int
    certified: bool
    verdict: str
    plant: str
    starts: str
    span: str
    risks: tuple[str, ...]
    against: tuple[str, ...]

    @classmethod
    def of(cls, stored: StoredRun, iteration: int) -> "Claim":
        """For the controller of a finished iteration, or of the next."""
        directory, wording = stored.directory, stored.method.wording
        problem, rows, found = directory.problem, directory.rows(), directory.findings()
        # The controller was built on the iteration before, and may have run in its own.
        basis = [row for row in rows if 0 <= iteration - row["iteration"] <= 1]
        own = basis[-1] if basis[-1]["iteration"] == iteration else None
        later = evidence.distinct_validations(directory.path)
        later = [row for row in later if row["iteration"] == iteration]
        doubt = _doubt(stored, basis, found, iteration)
        coverage = math.nan if own is None else own["coverage"]
        return cls(
            iteration=iteration,
            certified=doubt is None,
            verdict=(
                f"Estimated, and NOT certified, since {doubt}."
                if doubt
                else _certificate(problem, basis, coverage, wording)
            ),
            plant=_plant(problem, basis),
            starts=_starts(problem, own),
            span=_span(stored, certified=doubt is None),
            risks=(
                _NOT_RUN if own is None else risks.own_risk(own, problem, wording),
                *(risks.validated_risk(row, problem, wording) for row in later),
            ),
            against=tuple(objections(stored, rows, found, iteration)),
        )

    def in_single_precision(self) -> "Claim":
        """For C that has passed the export's checks in that precision."""
        caveat = (
            "All this is for double precision. The tables allow for the rounding of single "
            "precision by an estimate, which the export has tested in closed loop and not proved."
        )
        return replace(self, verdict=f"{self.verdict} {caveat}")

    def paragraphs(self) -> list[tuple[str, str]]:
        """Each with its label, in the order in which they are shown."""
        return [
            ("Claim", self.verdict),
            *(("Against", sentence) for sentence in self.against),
            ("Plant", self.plant),
            ("Starts", self.starts),
            ("Span", self.span),
            *(("Risk", sentence) for sentence in self.risks),
        ]

    def __str__(self) -> str:
        return "\n".join(f"{label}: {text}" for label, text in self.paragraphs())


def _doubt(
    stored: StoredRun, basis: Sequence[_Row], found: Sequence[evidence.Finding], iteration: int
) -> str | None:
    """Why there is no certificate, if there is none."""
    wording = stored.method.wording
    if any(not math.isnan(row["room_used"]) for row in basis):
        return "W is learned from residuals, and the plant may go beyond it"
    if all(math.isnan(row["bellman_residual"]) for row in basis):
        return wording.no_guarantee
    if any(finding.withdraws_certificate(iteration) for finding in found):
        return "the evidence against it withdraws any certificate"
    checks = (stored.directory.iteration(row["iteration"]).row()["certified"] for row in basis)
    return None if all(checks) else wording.no_guarantee


def _certificate(problem: Problem, basis: Sequence[_Row], coverage: float, wording: Wording) -> str:
    scope, residual = "", max(row["bellman_residual"] for row in basis)
    if coverage < 1:
        scope = f" for only {percent(coverage)} of the region"
    elif problem.task.region is not None and math.isnan(coverage):
        scope = " for a share of the region that is not measured"
    return (
        f"Certified{scope}: on this plant and from these starts, the controller stays feasible and "
        f"breaks no limit. That is a floating-point check, with a {wording.certificate} of "
        f"{residual:.2g}, and no formal proof."
    )


def _plant(problem: Problem, basis: Sequence[_Row]) -> str:
    disturbance = f"w in {named_set(problem.setting('disturbance.set'))}"
    if not math.isnan(basis[0]["room_used"]):
        disturbance = "residuals in the learned W"
    return f"The linear model, with {disturbance}. The state is measured exactly, without delay."


def _starts(problem: Problem, own: _Row | None) -> str:
    text = "Every state at which the controller has a solution."
    if own is None:
        return text
    if own["cost_bound"] == math.inf:
        return f"{text} A start of the task is not among them."
    if problem.task.region is None:
        which = "the start" if own["starts"] == 1 else f"the {own['starts']} starts"
        return f"{text} That includes {which} of iteration {own['iteration']}."
    if math.isnan(own["coverage"]):
        return text
    share, low, high = (percent(own[f"coverage{end}"]) for end in ("", "_low", "_high"))
    return f"{text} That is {share} of task.region (95% interval {low} to {high})."


def _span(stored: StoredRun, certified: bool) -> str:
    if not certified:
        return "Only that of the roll-outs, at the samples."
    if stored.method.model.constraints.between_samples:
        return "For ever, at the samples, and between them to within 0.1% of a limit."
    return "For ever, at the samples. Nothing is claimed between them."
