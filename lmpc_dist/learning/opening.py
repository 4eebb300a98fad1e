"""How a study begins. Every check that can refuse a problem is made here or before."""

from dataclasses import dataclass

import numpy as np

from lmpc_dist.errors import InfeasibleError, InputError
from lmpc_dist.learning.lesson import Lesson, learn_from_sample
from lmpc_dist.learning.reduce import Sample
from lmpc_dist.learning.study import Plan, Study
from lmpc_dist.problem.problem import Problem
from lmpc_dist.simulation.recorded import read_recorded
from lmpc_dist.simulation.rollouts import Rollouts


@dataclass(frozen=True)
class Opening:
    study: Study
    plan: Plan  # of the first simulated iteration
    recorded: tuple[Rollouts, Lesson] | None = None  # iteration 0, from task.data

    @classmethod
    def of(cls, problem: Problem) -> "Opening":
        study = Study.of(problem)
        plant, data = study.plant, problem.task.data
        if data is None:
            return cls(study, study.first_plan())
        if problem.learning.method == "certified":
            raise InputError(
                "task.data: recorded trajectories cover only the disturbances that happened, so "
                'they cannot seed certified learning. Leave them out, or use method = "sampled".'
            )
        rollouts, sample = read_recorded(data, problem.system, plant), Sample()
        sample.add_rollouts(rollouts)
        lesson = learn_from_sample(study, plant.initial_value_function, sample)
        Q = lesson.value_function
        plan = study.plan(1, Q)
        if plan.cost_bound == np.inf and not Q.domain.contains(plan.simulator.start[None])[0]:
            raise InfeasibleError(
                f"task.start: the start {problem.task.start} is infeasible: it is out of reach of "
                "the trajectories in task.data. Record some from nearer to it, use a longer "
                "horizon, or leave task.data out to seed the safe set with tube MPC."
            )
        return cls(study, plan, (rollouts, lesson))
