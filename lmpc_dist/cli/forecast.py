"""What `lmpc check` foresees of a run: its risk, how its margins will differ, and its time."""

import math
import time
from collections.abc import Callable, Iterator

import pyarrow as pa

from lmpc_dist.api.bases import ends_at_once
from lmpc_dist.claim.words import quoted
from lmpc_dist.learning.method import Preparation
from lmpc_dist.learning.risk import score_bound, scores_above, trials_to_show
from lmpc_dist.plant.model import AnyModel
from lmpc_dist.problem.problem import Problem
from lmpc_dist.runtime.estimate import rollout_seconds
from lmpc_dist.text import duration, percent
from lmpc_dist.tube.sampling.scores import Sampling
from lmpc_dist.tube.sampling.tuning import rollouts_to_measure

_TUNING_TRIALS = 3  # that it usually takes
_TIMED = 512  # roll-outs of the errors, at most


def has_bound(problem: Problem) -> bool:
    """Whether the run's margins will be sampled on the linear model alone."""
    return problem.samples_margins and problem.task.simulator is None and not problem.has_logs


def error_rollouts(problem: Problem, model: AnyModel) -> int:
    """The roll-outs of the errors that a run adds to this first model's margins: R, or none."""
    is_from_logs = problem.disturbance.learn and problem.has_logs
    if model.sampled is None or problem.task.simulator is not None or is_from_logs:
        return 0
    count = Sampling(problem, model).rollouts
    return count if model.sampled.rollouts < count else 0


def sampling_facts(problem: Problem, model: AnyModel) -> dict[str, str]:
    """The facts of the first controller's model, by label."""
    if model.sampled is None:
        return {}
    pending = []
    if count := error_rollouts(problem, model):
        pending.append(
            f"These margins are from a trial of {model.sampled.rollouts:,} roll-outs. Those of all "
            f"{count:,} may be wider,\nso a run may still refuse this problem."
        )
    if shares := problem.constraints.share_of_time:
        allowed = ", ".join(map(percent, shares.values()))
        pending.append(
            f"The margins of {quoted(shares)} are a guess. The run tunes them to the allowed "
            f"{allowed} of the time."
        )
    facts = {"Provisional": "\n".join(pending)} if pending else {}
    return facts | {"Risk": _risk(problem, model)}


def _risk(problem: Problem, model: AnyModel) -> str:
    if problem.has_logs:
        return "has no bound, as the margins are estimated from logs"
    if problem.task.simulator is not None:
        return (
            "has no bound on a simulator. These margins are the linear model's, as a first guess.\n"
            "Each iteration estimates them from its roll-outs, and validates them."
        )
    count, risk = Sampling(problem, model).rollouts, problem.learning.risk
    bound = score_bound(scores_above(count, risk) if risk else 0, count)
    return (
        f"at most {percent(bound)} that a roll-out passes a margin, with 95% confidence,\nfrom "
        f"R = {count:,} roll-outs of the model's errors"
    )


def likely_time(preparation: Preparation, cores: int) -> str:
    """The time of a run that begins as this check did, and rolls out at its first pace."""
    setup, problem, seconds = preparation.setup, preparation.method.problem, time.process_time()
    learning, is_one = problem.learning, ends_at_once(problem)
    # The R of sampled margins need not be in closed loop.
    rollouts = max(setup.rollouts, 0 if problem.samples_margins else learning.rollouts)
    count, work = rollouts + validation_count(preparation), ["the search"]
    each = rollout_seconds(setup, count, cores)
    if errors := error_rollouts(problem, setup.simulator.controller.model):
        seconds += error_seconds(preparation, errors, cores)
        work.append(f"{errors:,} roll-outs of the errors")
    if tuning := rollouts_to_measure(preparation.method.model):
        each *= 1 + _TUNING_TRIALS * tuning / count
        work.append("tuning")
    iterations = 1 if is_one else learning.iterations
    seconds += iterations * each
    place = f"on {cores} core(s)" if cores else "in-process"
    if is_one:
        last = f"{count:,} {'in closed loop' if errors else 'roll-outs'}"
        return f"roughly {duration(seconds)} for {', '.join(work)} and {last} {place}"
    lines = [
        f"roughly {duration(seconds)} for {iterations} iteration(s) of {rollouts:,} "
        f"roll-outs{' and tuning' if tuning else ''} {place}, at the first controller's pace.",
        "Learning and later controllers are not timed, and may take many times as long.",
    ]
    if learning.risk and learning.method == "sampled":
        lines.append("Nor are the roll-outs that the risk target adds, often over 100 / risk.")
    return "\n".join(lines)


def validation_count(preparation: Preparation) -> int:
    """Of each iteration. One that only seeds has not been given those that show a risk."""
    setup, risk = preparation.setup, preparation.method.problem.learning.risk
    return max(trials_to_show(risk) if risk and not setup.iteration else 0, setup.validation)


def error_seconds(
    preparation: Preparation, count: int, cores: int, clock: Callable[[], float] = time.process_time
) -> float:
    """The time of margins from `count` roll-outs, scaled up from a small batch of each phase."""
    trial, phases = preparation.setup.simulator.controller.model.sampled, []
    assert trial is not None, "the problem asks for them"

    def spread(_: str, job: Callable[[range], pa.Table], blocks: list[range]) -> Iterator[pa.Table]:
        batch, began = blocks[0][: min(_TIMED, trial.rollouts // 2)], clock()
        table, rounds = job(batch), math.ceil(len(blocks) / max(cores, 1))
        phases.append((clock() - began) * rounds * len(blocks[0]) / len(batch))
        yield table

    Sampling(preparation.method.problem, preparation.method.model).margins(spread, count)
    return sum(phases)
