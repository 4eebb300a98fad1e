"""What one controller can claim, on which premises, and what stands against it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from lmpc_dist.claim import premises, sampled
from lmpc_dist.claim.risks import a_limit, named_plant, own_risk, validated_risk, with_interval
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.tables import names, to_matrix
from lmpc_dist.learning.method import Wording
from lmpc_dist.problem.problem import Problem
from lmpc_dist.runtime.stored_run import StoredRun
from lmpc_dist.storage.directory import RunDirectory
from lmpc_dist.storage.evidence import LOGS, REFUSED_LOGS, RUN, VALIDATION_OF_C, Evidence, Finding
from lmpc_dist.storage.summary import ESTIMATED, Row
from lmpc_dist.text import number, percent

_NOT_RUN = "This controller has not run in any iteration, so the run has not validated it."
_LEARN_W = "To learn a W that covers it, run with disturbance.learn = true and tube learning."
_ONLY_THE_C = "Those broken limits count against that C, and not against the controller in Python."
_LOST = 0.99  # reach counts as lost below this share of an earlier iteration's


@dataclass(frozen=True, kw_only=True)
class Claim:
    """What is known of one controller's safety, in words.

    If `certified`, no limit is broken on that `plant` and its `sensors`, from those `starts`, in
    that `span`. Sampled margins may have a `risk_bound` on those premises instead. Otherwise the
    `risks` are all that is known, and each names its own conditions.
    """

    iteration: int
    certified: bool
    risk_bound: float | None = None  # on passing a margin, with 95% confidence
    verdict: str
    plant: str
    sensors: str | None = None  # unless the state is measured exactly
    starts: str
    set_points: str | None = None  # if they change while it runs
    offset: str | None = None  # from those
    plan: str | None = None  # if the loop stores one
    span: str
    allowances: tuple[str, ...] = ()  # of the limits that may be broken for a share of the time
    risks: tuple[str, ...]
    against: tuple[str, ...]

    @classmethod
    def of(cls, stored: StoredRun, iteration: int) -> "Claim":
        """The claim of a finished iteration's controller, or of the next one's."""
        problem, wording = stored.directory.problem, stored.method.wording
        evidence = stored.directory.evidence()
        # The controller was built on the iteration before, and may have run in its own.
        basis = [row for row in evidence.stored_rows if 0 <= iteration - row["iteration"] <= 1]
        own = next((row for row in evidence.rows() if row["iteration"] == iteration), None)
        if problem.samples_margins and own and own.is_logged:  # which measure no risk
            own = None
        later = [row for row in evidence.validations if row["iteration"] == iteration]
        doubt = _doubt(basis, evidence.withdraws_certificate(iteration), wording)
        is_learned = (
            basis[0].has_learned_W or evidence.margins_row(iteration)["margins"] == ESTIMATED
        )
        claim = cls(
            iteration=iteration,
            certified=doubt is None,
            verdict=_verdict(doubt, problem, basis, own, wording),
            plant=premises.plant(problem, is_learned),
            sensors=premises.sensors(problem),
            starts=_starts(problem, own),
            set_points=premises.set_points(problem, stored.method.model),
            offset=premises.offset(problem, stored.method.model),
            plan=premises.plan(problem),
            span=_span(stored, certified=doubt is None),
            risks=(
                _NOT_RUN if own is None else " ".join(own_risk(own, problem, wording)),
                *(" ".join(validated_risk(row, problem, wording)) for row in later),
            ),
            against=tuple(objections(stored.directory, evidence, iteration)),
        )
        return claim._of_sampled_margins(evidence, own) if problem.samples_margins else claim

    def _of_sampled_margins(self, evidence: Evidence, own: Row | None) -> "Claim":
        problem, iteration = evidence.problem, self.iteration
        bound = sampled.standing_bound(evidence, iteration)
        return replace(
            self,
            risk_bound=bound,
            verdict=sampled.verdict(evidence, iteration),
            span=self.span if bound is None else sampled.span(problem),
            allowances=tuple(sampled.allowances(problem, own)),
            risks=(*self.risks, *sampled.tested_on_logs(evidence, iteration)),
        )

    def in_single_precision(self, problem: Problem) -> "Claim":
        """The claim of C that has passed the export's checks in single precision."""
        caveat = (
            "All this is for double precision. The tables allow for the rounding of single "
            "precision by an estimate, which the export has tested in closed loop and not proved."
        )
        edge = (
            "In single precision, a start that learning has put at the edge of those may have to "
            "be up to 1% nearer to the target."
        )
        starts = f"{self.starts} {edge}" if problem.task.has_learned_starts else self.starts
        return replace(self, verdict=f"{self.verdict} {caveat}", starts=starts)

    def paragraphs(self) -> list[tuple[str, str]]:
        """The labels and their texts, in the order in which they are shown."""
        found = [
            ("Claim", self.verdict),
            *(("Against", sentence) for sentence in self.against),
            ("Plant", self.plant),
            ("Sensors", self.sensors),
            ("Starts", self.starts),
            ("Set-points", self.set_points),
            ("Offset", self.offset),
            ("Plan", self.plan),
            ("Span", self.span),
            *(("Allowance", sentence) for sentence in self.allowances),
            *(("Risk", sentence) for sentence in self.risks),
        ]
        return [(label, text) for label, text in found if text is not None]

    def __str__(self) -> str:
        return "\n".join(f"{label}: {text}" for label, text in self.paragraphs())


def _doubt(basis: list[Row], is_withdrawn: bool, wording: Wording) -> str | None:
    """Why the controller is not certified, if it is not."""
    if any(row.has_learned_W for row in basis):
        return "W is learned from residuals, and the plant may go beyond it"
    if is_withdrawn and any(row.has_certificate for row in basis):
        return "the evidence against it withdraws any certificate"
    return None if all(row["certified"] for row in basis) else wording.no_guarantee


def _verdict(
    doubt: str | None, problem: Problem, basis: list[Row], own: Row | None, wording: Wording
) -> str:
    if doubt:
        return f"Estimated, and NOT certified, since {doubt}."
    scope, residual = "", max(row["bellman_residual"] for row in basis)
    if own and own["coverage"] < 1:
        scope = f" for only {percent(own['coverage'])} of the region"
    elif problem.task.region is not None and not (own and own.has("coverage")):
        scope = " for a share of the region that is not measured"
    kept = "always has a safe plan" if problem.needs_memory else "stays feasible"
    sensors = "" if problem.measurement is None else ", with these sensors"
    return (
        f"Certified{scope}: on this plant{sensors} and from these starts, the controller {kept} "
        f"and breaks no limit. That is a floating-point check, with a {wording.certificate} of "
        f"{residual:.2g}, and no formal proof."
    )


def _starts(problem: Problem, own: Row | None) -> str:
    text = premises.starts(problem)
    if own and own["cost_bound"] == math.inf:
        return f"{text} A start of the task is not among them."
    if own and not problem.task.start_keys:
        if problem.measurement is not None:  # that noise leaves a first plan there is not proven
            return f"{text} Roll-outs began at rest at the target."
        return f"{text} That includes rest at the target."
    if own and problem.task.region is None:
        which = "the start" if own["starts"] == 1 else f"the {own['starts']} starts"
        told = "" if problem.measurement is None else ", if it is told"
        return f"{text} That includes {which} of iteration {own['iteration']}{told}."
    if own and own.has("coverage"):
        return f"{text} That is {with_interval(own, 'coverage', ' of task.region')}."
    return text


def _span(stored: StoredRun, certified: bool) -> str:
    if not certified:
        return "Only that of the roll-outs, at the samples."
    if stored.method.model.constraints.between_samples:
        return "For ever, at the samples, and between them to within 0.1% of a limit."
    return "For ever, at the samples. Nothing is claimed between them."


def objections(directory: RunDirectory, evidence: Evidence, iteration: int) -> Iterator[str]:
    """A sentence for each piece of evidence against an iteration's controller."""
    problem, rows = directory.problem, evidence.stored_rows
    if rows[-1]["room_used"] >= 1 and problem.samples_margins:
        yield (
            f"The errors seen in iteration {rows[-1]['iteration']} need margins that leave no room "
            "within the limits, so this controller's are too narrow, and no other can be built. "
            "Use a model that fits the plant better, or wider limits."
        )
    elif rows[-1]["room_used"] >= 1:
        yield (
            f"The W learned in iteration {rows[-1]['iteration']} leaves no room within the limits, "
            "so this controller was built for too small a W, and none can be built for that one. "
            "Use a model that fits the plant better, or wider limits."
        )
    own = [finding for finding in evidence.findings if finding.source == RUN]
    # A learned W is expected to miss a few of these, and the risk gives their share.
    if not problem.disturbance.learn and (steps := sum(finding.outside_W for finding in own)):
        yield (
            f"In the run, the residual x+ - A x - B u of {named_plant(own[0].name)} left W at "
            f"{steps:,} step(s). {_LEARN_W}"
        )
    for finding in evidence.findings:
        if finding.source != RUN:
            yield from _described(finding, iteration, problem)
    if problem.samples_margins:
        yield from map(sampled.described, evidence.excesses(iteration))
    yield from _lost_starts(directory, [row for row in rows if row["iteration"] <= iteration])


def _described(finding: Finding, iteration: int, problem: Problem) -> Iterator[str]:
    seen, ran = [], finding.iteration
    if finding.violations and (finding.is_logged or ran == iteration):
        kind = "logged roll-out(s)" if finding.is_logged else "roll-out(s)"
        seen.append(
            f"{finding.violations:,} of {finding.rollouts:,} {kind} broke {a_limit(problem)}"
        )
    if finding.passed and iteration <= ran:  # later margins cover those logs
        seen.append(f"{percent(finding.passed)} of the logged spans passed the margins")
    if left_W := finding.left_W_of(iteration, problem):
        seen.append(f"the residual x+ - A x - B u left W at {finding.outside_W:,} step(s)")
    logs = {LOGS: f"the logs of iteration {ran}", REFUSED_LOGS: f"the refused logs {finding.name}"}
    simulation = f"a {finding.source} of iteration {ran} on {named_plant(finding.name)}"
    if seen:
        remedy = f" {_LEARN_W}" if left_W and not problem.disturbance.learn else ""
        if finding.source == VALIDATION_OF_C and finding.violations and ran == iteration:
            remedy = f" {_ONLY_THE_C}{remedy}"
        yield f"In {logs.get(finding.source, simulation)}, {', and '.join(seen)}.{remedy}"


def _lost_starts(directory: RunDirectory, rows: list[Row]) -> Iterator[str]:
    """A sentence, if the last controller of these serves fewer starts than an earlier one did."""
    simulated = [row for row in rows if not row.is_logged and row["iteration"] > 0]
    if len(simulated) < 2 or not directory.problem.task.has_learned_starts:
        return
    last = simulated[-1]
    if directory.problem.task.region is not None:
        best = max(simulated, key=lambda row: row["coverage"])
        if not best["coverage_low"] > last["coverage_high"]:
            return
        now, then = (f"covers {percent(row['coverage'])} of the region" for row in (last, best))
    else:
        reaches = np.array([_reaches(directory, row) for row in simulated])
        earlier, direction = np.unravel_index((reaches - reaches[-1]).argmax(), reaches.shape)
        if not reaches[-1, direction] < _LOST * reaches[earlier, direction]:
            return
        best = simulated[earlier]
        now, then = (f"reaches {number(reaches[index, direction], 3)}" for index in (-1, earlier))
    yield (
        f"The controller of iteration {last['iteration']} {now}, where that of iteration "
        f"{best['iteration']} {then}. {_cause_of_loss(rows, best['iteration'], last['iteration'])}"
    )


def _reaches(directory: RunDirectory, row: Row) -> Array:
    """The distance of each start from the target, shape (starts,)."""
    if row["starts"] == 1:
        return np.array([row["reach"]])
    target = directory.manifest["target"]["state"]
    starts = to_matrix(directory.starts(row["iteration"]), names("x", len(target)))
    return np.asarray(np.linalg.norm(starts - target, axis=1))


def _cause_of_loss(rows: list[Row], best: int, last: int) -> str:
    if rows[-1].has_sampled_margins:
        return "The margins have grown since, so those of the earlier controller were too narrow."
    # A controller is built on what the iteration before it learned.
    used = {row["iteration"] + 1: percent(row["room_used"]) for row in rows if row.has_learned_W}
    if last not in used:
        return "Q has dropped points since. Raise learning.max_vertices to keep them."
    return (
        f"The learned W has grown since, from {used.get(best, 'the guess')} to {used[last]} of the "
        "tightest limit, so the earlier controller was built for too small a W."
    )
