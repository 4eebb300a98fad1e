"""What one controller can claim, on which premises, and what stands against it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from lmpc_dist.claim import premises, sampled, words
from lmpc_dist.claim.limits import Limits
from lmpc_dist.claim.risks import risk
from lmpc_dist.claim.words import Statement, a_limit, named_plant
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.tables import names, to_matrix
from lmpc_dist.learning.method import method_class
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
    verdict: Statement
    plant: Statement
    sensors: Statement | None = None  # unless the state is measured exactly
    starts: Statement
    set_points: str | None = None  # if they change while it runs
    offset: str | None = None  # from those
    plan: str | None = None  # if the loop stores one
    span: Statement
    limits: Limits  # against the worst values that its roll-outs have seen
    allowances: tuple[str, ...] = ()  # of the limits that may be broken for a share of the time
    risks: tuple[Statement, ...]
    against: tuple[str, ...]

    @classmethod
    def of(cls, stored: StoredRun, iteration: int) -> "Claim":
        """The claim of a finished iteration's controller, or of the next one's."""
        problem, evidence = stored.directory.problem, stored.directory.evidence()
        # The controller was built on the iteration before, and may have run in its own.
        basis = [row for row in evidence.stored_rows if 0 <= iteration - row["iteration"] <= 1]
        own = next((row for row in evidence.rows() if row["iteration"] == iteration), None)
        if problem.samples_margins and own and own.is_logged:  # which measure no risk
            own = None
        later = [row for row in evidence.validations if row["iteration"] == iteration]
        risks = [Statement(_NOT_RUN) if own is None else risk(own, problem)]
        risks += [risk(row, problem) for row in later]
        is_learned = (
            basis[0].has_learned_W or evidence.margins_row(iteration)["margins"] == ESTIMATED
        )
        if problem.samples_margins:
            certified, bound = False, sampled.standing_bound(evidence, iteration)
            verdict = sampled.verdict(evidence, iteration)
            risks += map(Statement, sampled.tested_on_logs(evidence, iteration))
        else:
            doubt = _doubt(basis, evidence.withdraws_certificate(iteration), problem)
            certified, bound, verdict = doubt is None, None, _verdict(doubt, problem, basis, own)
        starts = premises.starts(problem)
        is_estimate = problem.samples_margins and bool(sampled.estimated_from(evidence, iteration))
        return cls(
            iteration=iteration,
            certified=certified,
            risk_bound=bound,
            verdict=verdict,
            plant=premises.plant(problem, is_learned),
            sensors=premises.sensors(problem),
            starts=starts.followed_by(_own_starts(problem, own)),
            set_points=premises.set_points(problem, stored.method.model),
            offset=premises.offset(problem, stored.method.model, is_estimate),
            plan=premises.plan(problem, is_estimate),
            span=_span(stored, certified, has_bound=bound is not None),
            limits=Limits.of(stored, iteration, [own, *later] if own else later),
            allowances=tuple(sampled.allowances(problem, own)),
            risks=tuple(risks),
            against=tuple(objections(stored.directory, evidence, iteration)),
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
        starts = self.starts.followed_by(edge if problem.task.has_learned_starts else None)
        return replace(self, verdict=self.verdict.followed_by(caveat), starts=starts)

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
            ("Limits", str(self.limits)),
            *(("Allowance", sentence) for sentence in self.allowances),
            *(("Risk", sentence) for sentence in self.risks),
        ]
        return [(label, text) for label, text in found if text is not None]

    def __str__(self) -> str:
        return "\n".join(f"{label}: {text}" for label, text in self.paragraphs())


def _doubt(basis: list[Row], is_withdrawn: bool, problem: Problem) -> str | None:
    """Why the controller is not certified, if it is not."""
    if any(row.has_learned_W for row in basis):
        return "W is learned from residuals, and the plant may go beyond it"
    if is_withdrawn and any(row.has_certificate for row in basis):
        return "the evidence against it withdraws any certificate"
    is_certified = all(row["certified"] for row in basis)
    return None if is_certified else method_class(problem).wording.no_guarantee


def _verdict(doubt: str | None, problem: Problem, basis: list[Row], own: Row | None) -> Statement:
    if doubt:
        return Statement(f"Estimated, and NOT certified, since {doubt}.")
    scope, residual = "", max(row["bellman_residual"] for row in basis)
    if own and own["coverage"] < 1:
        scope = f" for only {percent(own['coverage'])} of the region"
    elif problem.task.region is not None and not (own and own.has("coverage")):
        scope = " for a share of the region that is not measured"
    kept = "always has a safe plan" if problem.needs_memory else "stays feasible"
    return Statement(
        f"Certified{scope}: on these premises, the controller {kept} and breaks no limit.",
        f"That is a floating-point check, with a {method_class(problem).wording.certificate} of "
        f"{residual:.2g}, and no formal proof.",
    )


def _own_starts(problem: Problem, own: Row | None) -> str | None:
    """Whether the starts of the task are among those that the claim holds from."""
    if own is None:
        return None
    if own["cost_bound"] == math.inf:
        return "A start of the task is not among them."
    if not problem.task.start_keys:
        if problem.measurement is not None:  # that noise leaves a first plan there is not proven
            return "Roll-outs began at rest at the target."
        return "That includes rest at the target."
    if problem.task.region is None:
        which = "the start" if own["starts"] == 1 else f"the {own['starts']} starts"
        told = "" if problem.measurement is None else ", if it is told"
        return f"That includes {which} of iteration {own['iteration']}{told}."
    if own.has("coverage"):
        return f"That is {words.with_interval(own, 'coverage', ' of task.region')}."
    return None


def _span(stored: StoredRun, certified: bool, has_bound: bool) -> Statement:
    problem, not_between = stored.directory.problem, "Nothing is claimed between them."
    if has_bound:
        duration = words.named_duration(problem.setting("task.duration"), problem)
        gist = f"For {duration} from switching on, at the samples."
        return Statement(gist, not_between, "A longer time has a higher risk.")
    if not certified:
        return Statement("For only as long as the roll-outs, at the samples.")
    if stored.method.model.constraints.between_samples:
        return Statement("For ever, at the samples, and between them to within 0.1% of a limit.")
    return Statement("For ever, at the samples.", not_between)


def objections(directory: RunDirectory, evidence: Evidence, iteration: int) -> Iterator[str]:
    """A sentence for each piece of evidence against an iteration's controller."""
    problem, rows = directory.problem, evidence.stored_rows
    if rows[-1]["room_used"] >= 1:
        where = f"in iteration {rows[-1]['iteration']}"
        cause, fault = f"The W learned {where} leaves", "was built for too small a W"
        if problem.samples_margins:
            cause, fault = f"The errors seen {where} need margins that leave", "has too narrow ones"
        yield (
            f"{cause} no room within the limits, so this controller {fault}, and no other can be "
            "built. Use a model that fits the plant better, or wider limits."
        )
    own = [finding for finding in evidence.findings if finding.source == RUN]
    # A learned W is expected to miss a few of these, and the risk gives their share.
    if not problem.disturbance.learn and (steps := sum(finding.outside_W for finding in own)):
        yield (
            f"In the run, the residual x+ - A x - B u of {named_plant(own[0].name, problem)} left "
            f"W at {steps:,} step(s). {_LEARN_W}"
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
    logs = {LOGS: words.named_logs(ran, problem), REFUSED_LOGS: f"the refused logs {finding.name}"}
    simulation = f"a {finding.source} of iteration {ran} on {named_plant(finding.name, problem)}"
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
