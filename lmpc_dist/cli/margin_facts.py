"""What `lmpc check` says of sampled margins: their risk, and how the run's will differ."""

from lmpc_dist.claim.words import quoted
from lmpc_dist.learning.risk import score_bound, scores_above
from lmpc_dist.plant.model import AnyModel
from lmpc_dist.problem.problem import Problem
from lmpc_dist.text import percent
from lmpc_dist.tube.sampling.scores import Sampling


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
