"""The time that `lmpc check` expects a run to take."""

import math
import time
from collections.abc import Callable, Iterator

import pyarrow as pa

from lmpc_dist.api.bases import ends_at_once
from lmpc_dist.cli.margin_facts import error_rollouts
from lmpc_dist.learning.method import Preparation
from lmpc_dist.learning.risk import trials_to_show
from lmpc_dist.problem.sections import Learning
from lmpc_dist.runtime.estimate import rollout_seconds
from lmpc_dist.text import duration
from lmpc_dist.tube.sampling.scores import Sampling
from lmpc_dist.tube.sampling.tuning import rollouts_to_measure

_TUNING_TRIALS = 3  # that it usually takes
_TIMED = 512  # roll-outs of the errors, at most


def likely_time(preparation: Preparation, cores: int) -> str:
    """The time of a run that begins as this check did, and rolls out at its first pace."""
    setup, problem, seconds = preparation.setup, preparation.method.problem, time.process_time()
    learning, is_one = problem.learning, ends_at_once(problem)
    rollouts, validation = max(setup.rollouts, learning.rollouts), validation_count(learning)
    if problem.samples_margins:  # whose R need not be in closed loop
        rollouts, validation = setup.rollouts, setup.validation
    count, work = rollouts + validation, ["the search"]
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


def validation_count(learning: Learning) -> int:
    return max(trials_to_show(learning.risk) if learning.risk else 0, learning.validation)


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
