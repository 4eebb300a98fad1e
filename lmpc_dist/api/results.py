"""A run as its user sees it, finished or live. Nothing here writes or needs Ray."""

import os
from collections.abc import Callable, Mapping
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import ArrayLike

from lmpc_dist import tolerances
from lmpc_dist.api.bases import bases_tried, searches
from lmpc_dist.api.controller import LearnedController, ValueFunction
from lmpc_dist.api.loop import ControlLoop
from lmpc_dist.api.margins import margin_table
from lmpc_dist.api.scenario import scenario_table
from lmpc_dist.api.variant import given_settings
from lmpc_dist.api.warnings import run_warnings
from lmpc_dist.claim.claim import Claim, objections
from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.sets import Polytope
from lmpc_dist.loop.loop import Loop
from lmpc_dist.loop.random import Purpose, stream_key
from lmpc_dist.loop.rollouts import trajectory_table
from lmpc_dist.loop.simulator import Simulator
from lmpc_dist.loop.tally import Tally
from lmpc_dist.plant.model import AnyModel
from lmpc_dist.plant.signals import signals
from lmpc_dist.problem.disturbance import Sampler
from lmpc_dist.registry import DEFAULT_METHOD
from lmpc_dist.runtime.machine import single_threaded_blas
from lmpc_dist.runtime.stored_run import StoredRun
from lmpc_dist.storage import evidence
from lmpc_dist.storage.directory import RunDirectory
from lmpc_dist.storage.iteration import StoredIteration

_USE_THE_LOOP = "Use run.loop(), which takes measurements and gives inputs"
_USE_THE_LIMITS = "Use run.margins() to see how near to each limit it can rest"
_USE_THE_ROLLOUTS = "Use run.trajectories(), which has the outputs and the costs"


class Run:
    """A run's results, in the user's coordinates. Methods default to the last iteration."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self._directory = RunDirectory.open(self.path.absolute())
        self._stored = StoredRun(self._directory)
        self.problem = self._directory.problem

    def __repr__(self) -> str:
        return f"<Run {str(self.path)!r}, finished iterations: {self.iterations}>"

    @property
    def iterations(self) -> list[int]:
        """The numbers of the finished iterations."""
        return self._directory.iterations

    @property
    def summary(self) -> pd.DataFrame:
        """A row per finished iteration."""
        return self._directory.summary()

    @property
    def validations(self) -> pd.DataFrame:
        """A row for each later validation."""
        return pd.DataFrame(evidence.validations(self._directory.path, self.problem))

    @property
    def comparisons(self) -> pd.DataFrame:
        """A row for each controller, in the latest comparison of each iteration."""
        return pd.DataFrame(evidence.comparisons(self._directory.path))

    @property
    def warnings(self) -> list[str]:
        """The evidence against the claim, and every violation, fallback, stall or failed check."""
        if not self.iterations:
            return []
        found, number = self._directory.evidence(), self._stored.controller_number(None)
        against = objections(self._directory, found, number)
        return [*against, *run_warnings(found.rows(), self.problem)]

    def claim(self, iteration: int | None = None) -> Claim:
        """What `controller(iteration)` can claim, and what evidence stands against that."""
        self._directory.finished(None)
        return Claim.of(self._stored, self._stored.controller_number(iteration))

    @property
    def target(self) -> Array:
        """The state that the controller steers to, shape (n,)."""
        require_states(self, "target", "Use run.target_output")
        return self._stored.method.model.scaling.target.state.copy()

    @property
    def target_output(self) -> Array:
        """The outputs at the target, shape (outputs,)."""
        if not self.problem.system.outputs:
            raise InputError("target_output: this model has no outputs. Use run.target.")
        target = self._stored.method.model.scaling.target
        return signals(self.problem)["output"].at(target.state, target.input)

    @property
    def target_input(self) -> Array:
        """The input that holds the target, shape (d,)."""
        return self._stored.method.model.scaling.target.input.copy()

    @property
    def gain(self) -> Array:
        """K of the goal set's law u = target_input + K (x - target), shape (d, n).

        Behind sensors, x is the estimate.
        """
        return self._whole_gain("gain")[:, : self.problem.system.sizes[0]]

    @property
    def previous_input_gain(self) -> Array:
        """The gain on previous_input - target_input that rates add to that law, shape (d, d)."""
        gain, d = self._whole_gain("previous_input_gain"), self.problem.system.sizes[1]
        return gain[:, -d:] if self.problem.has_rates else np.zeros((d, d))

    @property
    def goal_vertices(self) -> Array:
        """The vertices of the goal set, shape (k, n)."""
        require_states(self, "goal_vertices", _USE_THE_LIMITS)
        model = self._stored.method.model
        if not isinstance(model.goal.set, Polytope):
            raise InputError(
                f"A {self.problem.learning.method} run has no vertices: its goal set may have far "
                "too many to list. Use goal_halfspaces."
            )
        return model.scaling.user_states(model.goal.set.vertices)

    @property
    def goal_halfspaces(self) -> tuple[Array, Array]:
        """The goal set as H x <= h. H has shape (k, n) and unit rows, and h has shape (k,).

        Where rates or delays matter, this is the set after the target's input, as at a start. Where
        W is learned or margins are sampled, it is that of the last controller. Behind sensors, x
        is the estimate.
        """
        require_states(self, "goal_halfspaces", _USE_THE_LIMITS)
        model = self._stored.model()
        (H, h), n = model.goal.set.rows, model.scaling.n
        on_state = np.abs(H[:, :n]).max(axis=1) > tolerances.ZERO
        H = H[on_state, :n] / model.scaling.state[:n]
        lengths = np.linalg.norm(H, axis=1)
        return H / lengths[:, None], (h[on_state] + H @ model.scaling.target.state) / lengths

    @property
    def next_starts(self) -> Array:
        """The starts of the next iteration, under the controller it would use, shape (k, n)."""
        require_states(self, "next_starts", "Its roll-outs start at rest at run.target_output")
        setup = self._stored.setup(self._directory.last + 1)
        return self._stored.method.model.scaling.user_states(setup.starts)

    def disturbance_set(self, iteration: int | None = None) -> pa.Table:
        """The W learned by an iteration's end, for the next controller: a1..an, lower, upper.

        Each row says lower <= a . w <= upper, for the term w on the state as in the trajectories.
        """
        require_states(self, "disturbance_set", "Its W is the problem's own disturbance.set")
        stored = self._iteration(iteration)
        if self.problem.samples_margins:
            raise InputError("disturbance_set: sampled margins rest on no W. Use run.margins().")
        if not stored.has_table("residuals"):
            raise InputError(
                "No W has been learned by then, so it is the problem's own disturbance.set. To "
                "learn one, set disturbance.learn = true, and give a simulator or logs."
            )
        return stored.table("residuals").slice(0, self.problem.system.sizes[0])

    def margins(self) -> pd.DataFrame:
        """A row for each limit, with the most that the last controller keeps free of it.

        The columns disturbance, noise and delay add up to total. All are shares of the limit's
        distance from the target. needed is the share that a first plan from rest must have.

        Sampled margins have no split by cause, so those three are NaN. They add worst_case, the
        total of worst-case margins on the linear model, which is NaN if there are none.
        """
        if (method := self.problem.learning.method) != DEFAULT_METHOD:
            raise InputError(
                f"A {method} run has no margins: it plans for every disturbance instead. Only tube "
                "learning tightens the limits."
            )
        with single_threaded_blas():
            return margin_table(self.problem, self._stored.model())

    def bases(self, iteration: int | None = None) -> pd.DataFrame:
        """A row for each size of basis that was tried for a controller, smallest first.

        The columns are variables, kind, pole, reach, extra_cost and kept. Reach is a share of what
        the task needs, and extra cost of the widest basis's, each at the worst start or move.
        """
        if not searches(self.problem):
            raise InputError(
                "This run did not search for a basis. Tube learning does, unless learning.horizon "
                "is given."
            )
        number = self._stored.controller_number(iteration)
        return bases_tried(self.problem, self._stored.controller(number))

    def scenario(
        self,
        iteration: int | None = None,
        *,
        schedule: ArrayLike | None = None,
        rollouts: int = 1,
        sampler: Sampler | None = None,
        simulator: Callable[..., Any] | str | None = None,
        simulator_outputs: Callable[..., Any] | str | None = None,
        simulator_start: ArrayLike | Mapping[str, float] | None = None,
    ) -> pa.Table:
        """Simulate reference.schedule, or another `schedule`, until its last move has settled.

        With neither it is one move within reference.range, or else to the target.
        The columns are those of `trajectories`, any nearest safe rests rest1.. and the time. The
        plant is the linear model unless a `simulator` is given. Uniform draws stand in for the
        run's `sampler` unless that is given again, or normal ones if it has no set.
        """
        settings: dict[str, Any] = {"reference.schedule": schedule, "learning.validation": rollouts}
        settings |= {"task.simulator_start": simulator_start}
        given = given_settings(settings) | _functions(sampler, simulator, simulator_outputs)
        return scenario_table(self._directory.path, self.problem, iteration, given)

    def starts(self, iteration: int | None = None) -> pa.Table:
        """A row for each start: start, x1..xn, rollouts, failed and the costs."""
        return self._directory.starts(self._directory.finished(iteration))

    def trajectories(self, iteration: int | None = None) -> pa.Table:
        """The first roll-outs, as many as `learning.keep` says, and the costliest."""
        return self._iteration(iteration).trajectories()

    def hyperplanes(self, iteration: int | None = None) -> pa.Table:
        """Each step's fit a . x + b: step, a1..an, b. Several starts add the column start."""
        return self._table("hyperplanes", iteration)

    def hulls(self, iteration: int | None = None) -> pa.Table:
        """The points that span each step's set: step, x1..xn, value. Several starts add start."""
        return self._table("hulls", iteration)

    def value_function(self, iteration: int | None = None) -> ValueFunction:
        """Q^j. Unless an iteration 0 seeded the safe set, Q^0 is finite on the goal set alone."""
        require_states(self, "value_function", _USE_THE_ROLLOUTS)
        number = 0 if iteration == 0 else self._directory.finished(iteration)
        scaling = self._stored.method.model.scaling
        return ValueFunction(self._stored.value_function(number), scaling)

    def controller(self, iteration: int | None = None) -> LearnedController:
        """The controller that ran in iteration j, built on Q^(j-1). j may be the next one too.

        That is the default where the last iteration came from logs.
        """
        require_states(self, "controller", _USE_THE_LOOP)
        if cause := self.problem.cause_of_memory:
            raise InputError(
                f"A controller with {cause} needs a memory, so it is no function of the state. Use "
                "run.loop(): call its reset(y) once, and then step(y) at every sample."
            )
        number = self._stored.controller_number(iteration)
        return LearnedController(Loop(self._stored.controller(number)))

    def loop(self, iteration: int | None = None) -> ControlLoop:
        """The same controller with a memory, for a plant that is sampled step by step."""
        number = self._stored.controller_number(iteration)
        return ControlLoop(Loop(self._stored.controller(number)))

    def failed_rollouts(
        self, iteration: int | None = None, *, validation: bool = False
    ) -> list[int]:
        """The numbers of the first 100 that broke a constraint or ran out of steps."""
        stored = self._iteration(iteration)
        if stored.has_table("failures"):
            table = stored.table("failures").to_pandas()
            return list(table["rollout"][table["validation"] == validation].tolist())
        # Older formats only counted them, so they are simulated again.
        simulator, key, count = self._phase(self._stored, iteration, validation)
        tally = Tally()
        for batch in simulator.batches(key, range(count)):
            tally.add(Tally.of(batch))
        return [int(number) for number in tally.failed]

    def replay(
        self,
        iteration: int,
        rollout: int,
        *,
        validation: bool = False,
        sampler: Sampler | None = None,
        simulator: Callable[..., Any] | str | None = None,
        simulator_outputs: Callable[..., Any] | str | None = None,
    ) -> pa.Table:
        """Simulate one roll-out again, whether or not it was stored.

        It is a learning roll-out unless `validation`. A Python sampler or simulator must be given
        again. A simulator's file is imported.
        """
        stored, given = self._stored, _functions(sampler, simulator, simulator_outputs)
        if given or self.problem.task.simulator is not None:
            stored = stored.simulating(given)
        closed_loop, key, count = self._phase(stored, iteration, validation)
        if not isinstance(rollout, Integral) or not 0 <= rollout < count:
            raise InputError(f"rollout: expected 0 to {count - 1}, found {rollout!r}.")
        batch = closed_loop.run(key, np.array([rollout], dtype=np.intp))
        return trajectory_table(batch, closed_loop.controller.model, 1)

    def _phase(
        self, stored: StoredRun, iteration: int | None, validation: bool
    ) -> tuple[Simulator, int, int]:
        """The simulator, the random key and the count of an iteration's learning or validation."""
        number, seed = self._directory.finished(iteration), self.problem.learning.seed
        if stored.is_recorded(number):
            raise InputError(
                f"Iteration {number} is recorded data, which was not simulated. Its trajectories "
                "have all of it, with a blank cost_to_go where a roll-out failed."
            )
        setup, row = stored.setup(number), self._iteration(number).row()
        if not validation:
            key = stream_key(seed, Purpose.LEARNING, number)
            return setup.simulator, key, row["closed_loop_rollouts"]
        setup, _ = stored.method.validation(setup, stored.value_function(number), row["certified"])
        return setup.simulator, stream_key(seed, Purpose.VALIDATION, number), setup.validation

    def _whole_gain(self, name: str) -> Array:
        require_states(self, name, _USE_THE_LOOP)
        model = self._stored.method.model
        if terms := hidden_terms(model):
            cause = "an input delay" if self.problem.has_delays else "a correlated w"
            raise InputError(
                f"{name}: with {cause} the law also acts on {terms}, so a gain on x would not be "
                f"all of it. {_USE_THE_LOOP}."
            )
        return model.scaling.user_gain(model.K)

    def _table(self, name: str, iteration: int | None) -> pa.Table:
        require_states(self, name, _USE_THE_ROLLOUTS)
        stored = self._iteration(iteration)
        if not stored.has_table(name):
            raise InputError(
                f"A {self.problem.learning.method} run has no {name}, as it fits nothing to its "
                "roll-outs. Call value_function() on the states that you need."
            )
        return stored.table(name)

    def _iteration(self, iteration: int | None) -> StoredIteration:
        return self._directory.iteration(self._directory.finished(iteration))


def _functions(sampler: object, simulator: object, outputs: object) -> dict[str, Any]:
    """Those that are given, by dotted key."""
    of_plant = {"task.simulator": simulator, "task.simulator_outputs": outputs}
    return given_settings({"disturbance.sampler": sampler, **of_plant})


def require_states(run: Run, name: str, remedy: str) -> None:
    """Refuses to show states that mean nothing to the user, such as a transfer model's."""
    if run.problem.system.hides_states:
        raise InputError(f"{name}: {run.problem.system.no_states}. {remedy}.")


def hidden_terms(model: AnyModel) -> str:
    """What K acts on besides x and the last input that rates need, in words. It may be empty."""
    is_used = np.abs(model.K).max(axis=0) > tolerances.ZERO
    is_load = np.zeros(model.n, dtype=bool)
    is_load[model.scaling.layout.loads] = True
    delays = slice(model.scaling.n, model.n - model.d * model.scaling.has_rates)
    terms = {
        "the inputs that are on their way": (is_used & ~is_load)[delays].any(),
        "the estimate of w": (is_used & is_load).any(),
    }
    return " and ".join(term for term, acts in terms.items() if acts)


def stored(run: Run) -> StoredRun:
    """The run in internal units, for the report."""
    return run._stored


def path_of(run: Run | str | os.PathLike[str]) -> Path:
    return run.path if isinstance(run, Run) else Path(run)


def open_run(path: str | os.PathLike[str]) -> Run:
    """Open a run directory, finished or live. It never imports a simulator."""
    return Run(path)
