"""The protocol of a learning method. The coordinator, the API and the report know no more of one.

A method's state is its value function Q, whose domain is the safe set. An iteration maps Q and
some workers to the next Q and a typed result. A method holds no state itself, and must pickle.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Generic, ParamSpec, Protocol, Self, TypeVar

import pyarrow as pa

from lmpc_dist import registry
from lmpc_dist.codegen.solver import Exporter
from lmpc_dist.errors import InputError, SolverError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.sets import ConvexSet
from lmpc_dist.geometry.tables import NamedArrays, Tables, packed, to_table
from lmpc_dist.learning.iteration import IterationResult, IterationSetup, UpdateFigures, start_table
from lmpc_dist.learning.logged_steps import LoggedSteps
from lmpc_dist.learning.validation import BellmanCheck, Validation
from lmpc_dist.loop.controller import Controller
from lmpc_dist.loop.rollouts import Rollouts
from lmpc_dist.loop.tally import LearningTally, Tally, failure_table
from lmpc_dist.loop.world import World, during, make_world
from lmpc_dist.plant.logs.reading import read_log
from lmpc_dist.plant.logs.recorded_log import RecordedLog
from lmpc_dist.plant.model import AnyModel
from lmpc_dist.problem.problem import Problem, way_to_tube

# Maps states (m, n) to values (m,), which are infinite outside the safe set.
QFunction = TypeVar("QFunction", bound=Callable[[Array], Array])
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

CRAWLING = (
    "Exploration crawls: at this pace it needs very many iterations just to reach the starts that "
    "are safe under u = K x. Use --method tube, with a quadratic cost, which begins beyond them."
)


@dataclass(frozen=True)
class Reduction:
    """How a method learns from roll-outs without receiving them all."""

    reduce: Callable[[Iterable[Rollouts]], Tables]  # on a worker, for the batches of one block
    merge: Callable[[Tables], None]  # on the coordinator, for each block in order


class Workers(Protocol):
    """What a method may ask of the runtime."""

    def roll_out(
        self,
        setup: IterationSetup,
        reduction: Reduction | None = None,
        done: LearningTally | None = None,
    ) -> LearningTally:
        """Simulate the learning roll-outs after those that are `done`, and store the kept ones."""

    def validate(self, setup: IterationSetup, check: BellmanCheck) -> Validation: ...

    def spread(
        self, phase: str, job: Callable[[range], _Result], blocks: Sequence[range]
    ) -> Iterator[_Result]:
        """The job's result for each block of roll-outs, in order."""

    def compute(
        self,
        step: Callable[_Arguments, _Result],
        *args: _Arguments.args,
        **kwargs: _Arguments.kwargs,
    ) -> _Result:
        """Call a costly function. In a sweep that happens on a worker."""


@dataclass(frozen=True, kw_only=True)
class ValueUpdate(Generic[QFunction]):
    """The next Q, with what an iteration stores and reports of it."""

    Q: QFunction
    tables: Tables  # to be stored, in the user's units. `Method.read` gets Q back from them
    figures: UpdateFigures


@dataclass(frozen=True, kw_only=True)
class RecordedIteration:
    """An iteration that comes from logs."""

    trajectories: pa.Table
    update: ValueUpdate[Any]
    result: IterationResult


@dataclass(frozen=True, kw_only=True)
class Preparation:
    """A problem that has passed every check that could refuse it."""

    method: "Method[Any]"
    setup: IterationSetup  # of the first simulated iteration
    recorded: RecordedIteration | None = None
    reason: str | None = None  # for a choice that the user would not expect


@dataclass(frozen=True, kw_only=True)
class Wording:
    """What the common figures mean for a method, in the words of the terminal and the report."""

    region: str = "the safe set"  # that epsilon counts the exits from
    gamma: str = "Q falls by less than a step costs"
    bound: str = "controller's bound"  # what `cost_bound` is
    no_guarantee: str = "the certificate's check failed"
    certificate: str = "Bellman residual"
    certificate_remedy: str = ""
    certified_validation: str = ""  # if that runs another controller than the roll-outs do


class Method(ABC, Generic[QFunction]):
    """A learning method, bound to one problem. Arrays are in internal units.

    Arguments are positional, so that a method may call Q by what it is there.
    """

    wording: ClassVar[Wording] = Wording()
    problem: Problem  # with any setting that the method chose filled in
    model: AnyModel

    @classmethod
    @abstractmethod
    def prepare(cls, problem: Problem) -> Preparation:
        """Checks the problem and sets up its first iteration, or raises `InputError`."""

    @abstractmethod
    def manifest(self) -> dict[str, Any]:
        """The entries of run.json that `restore` needs, `solver`, `units` and `goal` among them."""

    @classmethod
    @abstractmethod
    def restore(cls, problem: Problem, manifest: Mapping[str, Any]) -> Self:
        """The method as a stored run began with it. The manifest is in the present format."""

    @abstractmethod
    def read(self, tables: Mapping[str, pa.Table]) -> QFunction:
        """Q from an iteration's stored tables, bit for bit. With none, it is Q before learning."""

    @abstractmethod
    def safe_set(self, Q: QFunction, /) -> ConvexSet: ...

    @abstractmethod
    def setup(
        self, iteration: int, Q: QFunction, /, stored: Controller | None = None
    ) -> IterationSetup:
        """The controller that is built on Q, unless the `stored` one is given, and its starts.

        Iteration 0 seeds the safe set for a start that is out of reach.
        """

    @abstractmethod
    def learn(
        self, setup: IterationSetup, Q: QFunction, workers: Workers, /
    ) -> tuple[LearningTally, ValueUpdate[QFunction]]:
        """Rolls out, and finds the next Q."""

    @abstractmethod
    def validation(
        self, setup: IterationSetup, learned: QFunction, certified: bool
    ) -> tuple[IterationSetup, BellmanCheck]:
        """The roll-outs that validate an iteration which ran `setup`, and the check on them."""

    def initial(self) -> QFunction:
        """Q before any learning, whose safe set is the goal set."""
        return self.read({})

    def model_of(self, Q: QFunction, /) -> AnyModel:
        """What a controller built on Q believes. Only its W and its goal set can be learned."""
        return self.model

    def world(self, problem: Problem, Q: QFunction, /) -> World:
        """The plant that a controller built on Q meets: the problem's own, or that of a variant."""
        return make_world(self.model, problem, list_corners=True)

    def controller_arrays(self, setup: IterationSetup) -> NamedArrays:
        """What an iteration stores of its controller. With nothing, `setup` builds it again."""
        return {}

    def next_controller_arrays(self, iteration: int, Q: QFunction, /) -> NamedArrays:
        """What logs store of the next controller, if building it again could alter it."""
        return {}

    def stored_controller(self, Q: QFunction, arrays: NamedArrays, /) -> Controller:
        """The controller that was built on Q, from its `controller_arrays`."""
        raise NotImplementedError("a method that stores arrays must read them")

    def exporter(self, setup: IterationSetup) -> Exporter:
        """What makes the C tables of an iteration's controller. Raises `InputError` if none can."""
        raise InputError(
            f"A {self.problem.learning.method} run cannot be exported. Learn again, into another "
            f"--out, with {way_to_tube(self.problem)}."
        )

    def facts(self, setup: IterationSetup) -> dict[str, str]:
        """What `lmpc check` says of the goal set and the controller, by label."""
        return {}

    def learn_from(self, log: RecordedLog, iteration: int, Q: QFunction, /) -> RecordedIteration:
        """An iteration that learns from logs in place of roll-outs."""
        raise InputError(
            f"task.data: {self.problem.learning.method} learning cannot learn from logs, which "
            'cover only the disturbances that happened. Use method = "sampled" or "tube".'
        )

    def read_log(self, source: str) -> RecordedLog:
        if self.problem.measurement is not None or self.problem.has_delays:
            raise InputError(
                "task.data: worst-case margins need logs of the model's whole state, which sensors "
                'and delays hide. With learning.margins = "sampled", readings will do.'
            )
        return read_log(source, self.problem.system, self.model.scaling)

    def log_tally(self, log: RecordedLog, Q: QFunction, /) -> Tally:
        """What logs show against the controller that was built on Q, even if they are refused."""
        return LoggedSteps.of(log, self.model_of(Q)).tally()

    def recorded(self, log: RecordedLog, iteration: int, Q: QFunction) -> RecordedIteration:
        """Learns from logs, and adds the digests by which they are known if they come again."""
        recorded = self.learn_from(log, iteration, Q)
        tables = recorded.update.tables | {"logs": to_table({"digest": log.digests})}
        return replace(recorded, update=replace(recorded.update, tables=tables))

    def first_log(self) -> RecordedLog | None:
        """The logs that make iteration 0, if the problem has any."""
        source = self.problem.task.data
        return None if source is None else self.read_log(source)

    def first_iteration(self) -> Preparation:
        """The setup of iteration 1, after any logs; or of iteration 0, if a start is too far."""
        task, Q = self.problem.task, self.initial()
        if (log := self.first_log()) is not None:
            recorded = self.recorded(log, 0, Q)
            setup = self.setup(1, recorded.update.Q)
            return Preparation(method=self, setup=setup, recorded=recorded)
        setup = self.setup(1, Q)
        if task.start is not None and not math.isfinite(setup.cost_bound):
            setup = self.setup(0, Q)
        return Preparation(method=self, setup=setup)

    def breaks_ties(self, controller: Controller) -> bool:
        """Whether it takes the same of several optimal inputs under any version of a library."""
        return True

    def goal_remark(self) -> str | None:
        """A sentence, if the goal set is not as the problem asks."""
        return None

    def stalled(self, points: Array, previous_points: Array | None, Q: QFunction) -> bool:
        """Whether an explored start has stopped at a place that a longer horizon would get past."""
        return False

    def validated(
        self, setup: IterationSetup, learned: QFunction, certified: bool, workers: Workers
    ) -> tuple[Validation, bool]:
        """The validation, and whether the certificate stands. A step outside W voids it."""
        plan = workers.compute(self.validation, setup, learned, certified)
        with during("validation", setup.iteration):
            validation = workers.validate(*plan)
        if not validation.tally.outside_W:
            return validation, certified
        # Without the certificate, its own controller is no longer the one to test.
        if certified and self.wording.certified_validation:
            return self.validated(setup, learned, False, workers)
        return validation, False

    def iterate(
        self, setup: IterationSetup, Q: QFunction, previous_starts: Array | None, workers: Workers
    ) -> tuple[ValueUpdate[QFunction], IterationResult]:
        """Runs one iteration: its roll-outs, the update of Q, and any validation."""
        validation = Validation()
        try:
            stalled, failures = workers.compute(self.stalled, setup.starts, previous_starts, Q), 0
        except SolverError:  # it is only a diagnosis, so the run goes on
            stalled, failures = False, 1
        with during("roll-outs", setup.iteration):
            tally, update = self.learn(setup, Q, workers)
        certified = update.figures.certified and not tally.outside_W
        if setup.validation:
            validation, certified = self.validated(setup, update.Q, certified, workers)
        failures += update.figures.solver_failures
        figures = replace(update.figures, certified=certified, solver_failures=failures)
        result = IterationResult(setup.iteration, tally, figures, setup, stalled, validation)
        tables = {
            "failures": failure_table(tally, validation.tally),
            "starts": start_table(setup, tally.by_start, self.model.scaling),
        }
        if arrays := self.controller_arrays(setup):
            tables["controller"] = packed(arrays)
        return replace(update, tables=update.tables | tables), result


def method_class(problem: Problem) -> type[Method[Any]]:
    location = registry.METHODS[problem.learning.method].location
    found: type[Method[Any]] = registry.load(
        registry.SAMPLED_MARGINS if problem.samples_margins else location
    )
    return found
