"""The coordinator holds Q, has workers roll out and validate, and stores each iteration."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from lmpc_dist.geometry.convex_function import ConvexFunction
from lmpc_dist.learning.lesson import Lesson, learn_certified, learn_from_sample, plan_to_validate
from lmpc_dist.learning.opening import Opening
from lmpc_dist.learning.study import Plan
from lmpc_dist.problem.random import Purpose, stream_key
from lmpc_dist.runtime import monte_carlo
from lmpc_dist.runtime.executor import Executor
from lmpc_dist.runtime.observer import Observer
from lmpc_dist.simulation.rollouts import Rollouts
from lmpc_dist.simulation.tables import names, trajectory_table
from lmpc_dist.simulation.tally import Tally
from lmpc_dist.storage import summary
from lmpc_dist.storage.directory import RunDirectory
from lmpc_dist.storage.iteration import IterationWriter


@dataclass(frozen=True)
class Coordinator:
    directory: RunDirectory
    executor: Executor
    observer: Observer

    def complete(self, opening: Opening | None) -> None:
        """Add the iterations that the directory lacks. An `opening` at hand is not made again."""
        directory, study, compute = self.directory, self.directory.study, self.executor.compute
        first = None
        if not directory.iterations:
            opening = opening or compute(Opening.of, directory.problem)
            first = opening.plan
            if opening.recorded is not None:
                self._store_recorded(*opening.recorded)
        Q = directory.value_function(max(directory.iterations, default=0))
        while not directory.complete:
            began, last = time.perf_counter(), max(directory.iterations, default=0)
            self.observer.began(f"Iteration {last + 1}: building the controller")
            plan, first = first or compute(study.plan, last + 1, Q), None
            with directory.append(plan.iteration) as writer:
                row = self._describe(plan, Q)
                Q, figures = self._iterate(plan, Q, writer)
                row |= figures | {"seconds": time.perf_counter() - began}
                writer.add_row(row)
            self.observer.finished(row)

    def _iterate(
        self, plan: Plan, Q: ConvexFunction, writer: IterationWriter
    ) -> tuple[ConvexFunction, dict[str, Any]]:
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
        figures = sample.tally.figures(scaling.cost) | lesson.figures | validation.figures()
        return lesson.value_function, figures

    def _describe(self, plan: Plan, Q: ConvexFunction) -> dict[str, Any]:
        """The columns of the summary that are known before any roll-out."""
        study, start = self.directory.study, plan.simulator.start
        scaling, columns, last_start = study.plant.scaling, names("start_x", len(start)), None
        if plan.iteration > 1:
            last = self.directory.iteration(plan.iteration - 1).row()
            last_start = np.array([last[name] for name in columns]) / scaling.state
        return summary.blank_row(len(start)) | {
            "iteration": plan.iteration,
            **dict(zip(columns, start * scaling.state, strict=True)),
            "cost_bound": plan.cost_bound * scaling.cost,
            "stalled": self.executor.compute(study.stalled, start, last_start, Q),
            "solver": plan.design.solver if plan.iteration else "tube",
        }

    def _store_recorded(self, rollouts: Rollouts, lesson: Lesson) -> None:
        plant = self.directory.study.plant
        tally = Tally.of(rollouts)
        tally.rollouts += rollouts.unfinished  # they were left out of the steps
        row = summary.blank_row(plant.n) | tally.figures(plant.scaling.cost) | lesson.figures
        # Nothing says that recorded roll-outs are independent and alike, as the bound requires.
        row |= {"iteration": 0, "solver": "data", "hull_risk_bound": np.nan, "seconds": 0.0}
        with self.directory.append(0) as writer:
            writer.add_trajectories(
                trajectory_table(rollouts, plant.scaling, len(rollouts.numbers))
            )
            writer.add_lesson(lesson, plant.scaling)
            writer.add_row(row)
        self.observer.finished(row)
