"""The coordinator holds Q, has workers roll out and validate, and stores each iteration."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from lmpc_dist.geometry.convex_function import ConvexFunction
from lmpc_dist.learning.lesson import learn_certified, learn_from_sample, plan_to_validate
from lmpc_dist.learning.study import Plan
from lmpc_dist.problem.random import Purpose, stream_key
from lmpc_dist.runtime import monte_carlo
from lmpc_dist.runtime.executor import Executor
from lmpc_dist.runtime.observer import Observer
from lmpc_dist.simulation.tables import names
from lmpc_dist.storage import summary
from lmpc_dist.storage.directory import RunDirectory
from lmpc_dist.storage.iteration import IterationWriter


@dataclass(frozen=True)
class Coordinator:
    directory: RunDirectory
    executor: Executor
    observer: Observer

    def complete(self, first: Plan | None) -> None:
        """Add the iterations that the directory lacks. `first` spares building it again."""
        directory, study, compute = self.directory, self.directory.study, self.executor.compute
        while not directory.complete:
            began, finished = time.perf_counter(), directory.iterations
            # Q always comes from the directory, so resuming is no different from carrying on.
            Q = directory.value_function(max(finished, default=0))
            if finished:
                self.observer.began(f"Iteration {finished[-1] + 1}: building the controller")
                plan = compute(study.plan, finished[-1] + 1, Q)
            else:
                plan = first or compute(study.first_plan)
            with directory.append(plan.iteration) as writer:
                row = summary.blank_row(study.plant.n) | self._opening(plan, Q)
                row |= self._iterate(plan, Q, writer)
                row["seconds"] = time.perf_counter() - began
                writer.add_row(row)
            self.observer.finished(row)

    def _iterate(self, plan: Plan, Q: ConvexFunction, writer: IterationWriter) -> dict[str, Any]:
        study, executor, observer = self.directory.study, self.executor, self.observer
        learning, scaling = study.problem.learning, study.plant.scaling

        key = stream_key(learning.seed, Purpose.LEARNING, plan.iteration)
        store = writer.add_trajectories
        sample = monte_carlo.roll_out(plan, key, learning.kept, store, executor, observer)

        observer.began(f"Iteration {plan.iteration}: learning")
        if learning.method == "certified":
            lesson = executor.compute(learn_certified, study, Q, plan.simulator)
        else:
            lesson = executor.compute(learn_from_sample, study, Q, sample)
        writer.add_lesson(lesson, scaling)

        key = stream_key(learning.seed, Purpose.VALIDATION, plan.iteration)
        tested = plan_to_validate(plan, lesson.certificate)
        validation = monte_carlo.validate(tested, key, lesson.value_function, executor, observer)
        return sample.tally.figures(scaling.cost) | lesson.figures | validation.figures()

    def _opening(self, plan: Plan, Q: ConvexFunction) -> dict[str, Any]:
        """The columns of the summary that are known before any roll-out."""
        study, start = self.directory.study, plan.simulator.start
        scaling, columns, last_start = study.plant.scaling, names("start_x", len(start)), None
        if plan.iteration > 1:
            last = self.directory.iteration(plan.iteration - 1).row()
            last_start = np.array([last[name] for name in columns]) / scaling.state
        return {
            "iteration": plan.iteration,
            **dict(zip(columns, start * scaling.state, strict=True)),
            "cost_bound": plan.cost_bound * scaling.cost,
            "stalled": self.executor.compute(study.stalled, start, last_start, Q),
            "solver": plan.design.solver if plan.iteration else "tube",
        }
