"""Tube learning with sampled margins.

On the linear model they come from its errors, before the first roll-out in closed loop. With a
simulator or logs, those are only the first guess, and each iteration adds the windows that it saw.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from lmpc_dist import activity
from lmpc_dist.errors import InfeasibleError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.learning.iteration import IterationResult, IterationSetup, UpdateFigures
from lmpc_dist.learning.method import RecordedIteration, ValueUpdate, Workers
from lmpc_dist.loop.controller import Controller
from lmpc_dist.loop.tally import LearningTally, Tally
from lmpc_dist.loop.world import during
from lmpc_dist.plant.constraints import NoRoomError
from lmpc_dist.plant.logs.reading import read_as_identified, read_log, read_sensor_log
from lmpc_dist.plant.logs.recorded_log import RecordedLog
from lmpc_dist.plant.sampled_margins import SampledMargins
from lmpc_dist.problem.problem import Problem
from lmpc_dist.storage.summary import ESTIMATED, SAMPLED
from lmpc_dist.text import percent
from lmpc_dist.tube.controller import TubeController, controller_on
from lmpc_dist.tube.library import TailLibrary, as_arrays
from lmpc_dist.tube.method import TubeLearning, controller_of
from lmpc_dist.tube.model import QuadraticModel, with_margins
from lmpc_dist.tube.rollouts import default_duration
from lmpc_dist.tube.sampling import tuning
from lmpc_dist.tube.sampling.extremes import estimated_margins, gather_extremes
from lmpc_dist.tube.sampling.logged_windows import LoggedWindows
from lmpc_dist.tube.sampling.scores import Sampling
from lmpc_dist.tube.search import costliest, longest_move, smallest_controller
from lmpc_dist.tube.selection import unproven_excess

_CLOSED_LOOP = 1000  # learning roll-outs on the linear model, where they only measure the cost


class SampledTubeLearning(TubeLearning):
    """Its own `model` has no margins yet. Each controller's has its own."""

    @classmethod
    def with_span(cls, problem: Problem, model: QuadraticModel) -> Problem:
        """The problem with a duration, which a risk or a share of the time must speak of."""
        needs_one = problem.reference or problem.constraints.share_of_time
        if problem.task.duration or (problem.task.simulator and not needs_one):
            return problem
        duration = default_duration(problem, model, longest_move(problem, model))
        return problem.replace({"task.duration": duration})

    def model_of(self, library: TailLibrary) -> QuadraticModel:
        return library.tail_controller.model if library.chosen else library.model

    def setup(
        self, iteration: int, library: TailLibrary, stored: Controller | None = None
    ) -> IterationSetup:
        setup, learning = super().setup(iteration, library, stored), self.problem.learning
        if self.problem.task.simulator is None:
            # However few R is, the cost is measured as well as the risk, so sweeps can compare it.
            wanted = min(max(setup.rollouts, learning.validation), _CLOSED_LOOP)
            setup = replace(setup, rollouts=max(wanted, learning.kept, len(setup.starts)))
        if not self._is_estimate(library):  # the risk is proven, and need not be shown
            setup = replace(setup, validation=learning.validation)
        needed = tuning.rollouts_to_measure(self.model) if setup.validation else 0
        return replace(setup, validation=max(setup.validation, needed))

    def _next_controller(self, library: TailLibrary) -> TubeController:
        """The controller under all that is known so far. That may be the last one."""
        try:
            margins = self._next_margins(library)
            if library.chosen and margins.equals(self.model_of(library).sampled):
                return library.tail_controller
            return self._searched(library, margins)
        except (NoRoomError, InfeasibleError) as error:
            if library.extremes is None:
                raise
            raise InfeasibleError(
                f"{error} This is under the margins learned so far, which a model that fits the "
                "plant better would narrow too. The finished iterations are kept."
            ) from None

    def _next_margins(self, library: TailLibrary) -> SampledMargins:
        if self._drops_guess(library):
            return self._margins(library, None)
        last = self.model_of(library).sampled if library.chosen else None
        return self._margins(library, last or Sampling(self.problem, self.model).quick_margins())

    def _margins(self, library: TailLibrary, of_model: SampledMargins | None) -> SampledMargins:
        """The margins that cover the library's windows, and any of the linear model."""
        model, margins = self.model, of_model
        if library.extremes is not None:
            margins = estimated_margins(model, library.extremes, of_model)
        assert margins is not None, "the guess stands until there are windows"
        if not library.chosen:
            return tuning.with_guessed_factors(model, margins)
        return tuning.with_factors(model, margins, tuning.factors_of(self.model_of(library)))

    def _searched(self, library: TailLibrary, margins: SampledMargins) -> TubeController:
        try:
            activity.found(replace(self.model, sampled=margins))
            model = with_margins(self.model, margins)
            return smallest_controller(self.problem, model, library.logged_starts)
        except (NoRoomError, InfeasibleError) as error:
            if not np.isnan(margins.risk_bound):
                risk = percent(margins.risk_bound)
                error.args = (f"{error} The margins are for a risk of {risk}.",)
            raise

    @property
    def _has_guess(self) -> bool:
        """Whether the linear model's margins serve only until the true plant has shown windows."""
        return bool(self.problem.disturbance.learn) or self.problem.task.simulator is not None

    def _drops_guess(self, library: TailLibrary) -> bool:
        return self._has_guess and library.extremes is not None

    def _is_estimate(self, library: TailLibrary) -> bool:
        return self.problem.task.simulator is not None or library.extremes is not None

    def iterate(
        self,
        setup: IterationSetup,
        library: TailLibrary,
        previous_starts: Array | None,
        workers: Workers,
    ) -> tuple[ValueUpdate[TailLibrary], IterationResult]:
        """Finishes the margins on the workers, and then runs the iteration under them."""
        sampling, iteration = Sampling(self.problem, self.model), setup.iteration
        is_final = self.problem.task.simulator is not None or self._drops_guess(library)
        so_far = controller_of(setup).model.sampled
        if not is_final and so_far is not None and so_far.rollouts < sampling.rollouts:
            of_model = sampling.margins(
                lambda phase, job, blocks: workers.spread(setup.phase(phase), job, blocks),
                sampling.rollouts,
            )
            controller = workers.compute(self._searched, library, self._margins(library, of_model))
            setup = workers.compute(self.setup, iteration, library, controller)
        if self.model.constraints.soft:
            rebuilt = partial(self._rebuilt, library)
            with during("tuning", iteration):
                setup = tuning.tuned(setup, rebuilt, self.problem.learning.seed, workers)
        return super().iterate(setup, library, previous_starts, workers)

    def _rebuilt(
        self, library: TailLibrary, setup: IterationSetup, margins: SampledMargins
    ) -> IterationSetup:
        """The setup under other margins. Its basis stays, unless the starts may have to move."""
        last = controller_of(setup)
        assert last.choice is not None, "the search made it"
        found = controller_on(
            with_margins(self.model, margins), last.basis, self.problem.is_compact
        )
        if self.problem.task.has_learned_starts or not found.is_feasible(setup.starts).all():
            found = self._searched(library, margins)
        else:
            found = replace(found, choice=replace(last.choice, excess=unproven_excess(found)))
        return self.setup(setup.iteration, library, found)

    def learn(
        self, setup: IterationSetup, library: TailLibrary, workers: Workers
    ) -> tuple[LearningTally, ValueUpdate[TailLibrary]]:
        """Rolls out. On a simulator, the next margins will cover these windows too."""
        library = replace(library, chosen=as_arrays(controller_of(setup)))
        if self.problem.task.simulator is None:
            return workers.roll_out(setup), workers.compute(self._update, library, True)
        tally, extremes = gather_extremes(setup, workers)
        return tally, workers.compute(self._update, library.with_extremes(extremes), False)

    def _update(self, library: TailLibrary, converged: bool) -> ValueUpdate[TailLibrary]:
        """The update, with the room of the next controller's margins. Nothing is certified."""
        margins, is_estimate = self._next_margins(library), self._is_estimate(library)
        figures = UpdateFigures(
            bellman_residual=float(library.chosen["choice"]["excess"]),
            tails=int(library.chosen["basis"]["tails"]),
            converged=converged,
            room_used=replace(self.model, sampled=margins).sampled_room,
            margins=ESTIMATED if is_estimate else SAMPLED,
            risk_bound=np.nan if is_estimate else margins.risk_bound,
            scored=0 if is_estimate else margins.rollouts,
        )
        return ValueUpdate(Q=library, tables=library.tables(), figures=figures)

    def first_log(self) -> RecordedLog | None:
        if self.problem.system.identified is None:
            return super().first_log()
        return read_as_identified(None, self.problem, self.model)

    def read_log(self, source: str) -> RecordedLog:
        if self.problem.system.identified is not None:
            return read_as_identified(source, self.problem, self.model)
        if self.problem.measurement is None:
            return read_log(source, self.problem.system, self.model.scaling)
        return read_sensor_log(source, self.problem, self.model)

    def log_tally(self, log: RecordedLog, library: TailLibrary) -> Tally:
        return LoggedWindows.of(log, self.model).tally()

    def learn_from(
        self, log: RecordedLog, iteration: int, library: TailLibrary
    ) -> RecordedIteration:
        """Adds the logs' windows, after testing the last controller's margins on them."""
        logged = LoggedWindows.of(log, self.model)
        if library.extremes is None and self._has_guess:
            logged.require_long_enough()
        last = self.model_of(library) if library.chosen else None
        checks = logged.checks(last, library.extremes, Sampling(self.problem, self.model).samples)
        starts = costliest(self.model, np.vstack([library.logged_starts, logged.starts]))
        library = replace(library.with_extremes(logged.extremes), logged_starts=starts)
        try:
            controller = self._searched(library, self._next_margins(library))
        except (NoRoomError, InfeasibleError) as error:
            raise InfeasibleError(
                f"task.data: with these logs, {error} Nothing was added. Check the logs' units, "
                "columns and sampling time against the model."
            ) from None
        update = self._update(replace(library, chosen=as_arrays(controller)), converged=False)
        result = IterationResult(iteration, logged.tally(), update.figures, checks=checks)
        return RecordedIteration(trajectories=logged.table(), update=update, result=result)
