"""What the search for a small basis tried, and what a cap on the variables has cost."""

import math

import pandas as pd

from lmpc_dist.loop.controller import Controller
from lmpc_dist.problem.problem import Problem
from lmpc_dist.registry import DEFAULT_METHOD
from lmpc_dist.text import percent
from lmpc_dist.tube.controller import Choice, Standing, TubeController
from lmpc_dist.tube.search import COST_TOLERANCE


def searches(problem: Problem) -> bool:
    """Whether learning searches for a basis. That holds before and after a run has chosen keys."""
    learning = problem.learning
    is_open = learning.horizon is None or learning.max_variables is not None
    return learning.method == DEFAULT_METHOD and (is_open or problem.needs_memory)


def ends_at_once(problem: Problem) -> bool:
    """Whether one iteration is all that it takes, as its roll-outs can teach it nothing."""
    learns = problem.disturbance.learn or problem.samples_margins
    return searches(problem) and not (learns and problem.task.simulator is not None)


def choice_of(controller: Controller) -> Choice:
    assert isinstance(controller, TubeController), "only tube learning searches"
    assert controller.choice is not None, "the problem `searches`"
    return controller.choice


def bases_tried(problem: Problem, controller: Controller) -> pd.DataFrame:
    """A row for each size of basis, smallest first. Reach is NaN where there is no start."""
    standings = choice_of(controller).standings
    assert isinstance(controller, TubeController), "it has a choice"
    table = pd.DataFrame(standings)
    table.insert(1, "kind", [_kind(standing) for standing in standings])
    if not problem.task.start_keys and (table["reach"] == 1).all():
        table["reach"] = math.nan
    table["kept"] = table["variables"] == controller.basis.variables
    return table.drop(columns=["tails", "does_task"])


def _kind(standing: Standing) -> str:
    if standing.tails:
        return "stored tails"
    return "Laguerre" if standing.pole else "free steps"


def price_of_cap(problem: Problem, controller: Controller) -> str | None:
    """A sentence, if learning.max_variables has kept the basis from doing the task."""
    standings, cap = choice_of(controller).standings, problem.setting("learning.max_variables")
    kept = standings[int(bases_tried(problem, controller)["kept"].argmax())]
    enough = [it.variables for it in standings if it.does_task and it.variables > cap]
    if kept.does_task or not enough:
        return None
    losses = []
    if kept.reach < 1:
        losses.append(f"falls {percent(1 - kept.reach)} short of the reach that the task needs")
    if kept.extra_cost > COST_TOLERANCE:
        losses.append(f"costs up to {percent(kept.extra_cost)} more than the widest basis")
    return (
        f"With learning.max_variables = {cap}, the controller "
        f"{' and '.join(losses) or 'leaves out a part of task.region'}. A cap of {min(enough)} "
        "would mend that."
    )
