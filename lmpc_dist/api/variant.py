"""A stored controller, set up to be simulated on its own plant and starts or on others."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from lmpc_dist import activity, log
from lmpc_dist.errors import InfeasibleError, InputError
from lmpc_dist.learning.iteration import IterationSetup
from lmpc_dist.learning.preparation import steps_until_settled
from lmpc_dist.learning.starts import fixed_starts, region_starts, shown
from lmpc_dist.loop.fingerprints import fingerprints, simulator_digest
from lmpc_dist.loop.loop import is_infeasible
from lmpc_dist.loop.random import Purpose
from lmpc_dist.problem.file import ready_to_simulate, with_code
from lmpc_dist.problem.problem import MARGINS, Problem
from lmpc_dist.problem.sections import START_KEYS, Task
from lmpc_dist.problem.user_simulator import CODE, KEY, OUTPUTS_KEY, is_fmu, is_unknown
from lmpc_dist.registry import DEFAULT_METHOD
from lmpc_dist.runtime.connect import connect
from lmpc_dist.runtime.monte_carlo import MonteCarlo
from lmpc_dist.runtime.stored_run import StoredRun
from lmpc_dist.storage.directory import RunDirectory
from lmpc_dist.storage.identity import warn_uncompared
from lmpc_dist.tube.controller import TubeController
from lmpc_dist.tube.rollouts import for_the_duration

_PARAMETERS, _SETTLE_STEPS, _DURATION = "task.parameters", "learning.settle_steps", "task.duration"
_SAMPLER = "disturbance.sampler"
_STARTS = tuple(f"task.{key}" for key in START_KEYS)


@dataclass(frozen=True, kw_only=True)
class Variant:
    """An iteration's controller, with the plant and starts of a validation or a comparison."""

    stored: StoredRun
    problem: Problem  # the run's own, with the changes
    setup: IterationSetup
    has_other_starts: bool

    @classmethod
    def of(cls, path: Path, iteration: int | None, settings: Mapping[str, Any]) -> "Variant":
        """A run's controller under other `settings`, by dotted key. It imports the simulator."""
        stored = StoredRun(RunDirectory.open(path))
        stored.directory.finished(None)
        number = stored.controller_number(iteration)
        problem = _changed_problem(stored.directory, settings)
        if not problem.learning.validation:
            raise InputError("rollouts: expected at least 1 roll-out to simulate, found 0.")
        _require_one_end(problem, settings)
        setup = stored.setup(number)
        if _DURATION in settings:
            assert isinstance(setup.simulator.controller, TubeController), "others were refused"
            setup = for_the_duration(setup, problem, setup.simulator.controller)
        world = stored.method.world(problem, stored.built_on(number))
        # So that a missing sampler is refused before Ray starts.
        world.distribution.draw(0, np.arange(1), 0)
        settle_steps = 0 if problem.task.duration else problem.learning.settle_steps or 0
        simulator = replace(setup.simulator, world=world, settle_steps=settle_steps)
        setup = replace(setup, simulator=simulator, validation=problem.learning.validation)
        has_other_starts = any(key.startswith(_STARTS) for key in settings)
        if has_other_starts:
            setup = _starting_from(problem.task, setup)
        is_timed = simulator.duration is not None or _fixes_settling(stored.directory, settings)
        if problem.task.simulator is not None and not is_timed:
            settle_steps = max(settle_steps, steps_until_settled(setup, problem.learning.seed))
            setup = replace(setup, simulator=replace(setup.simulator, settle_steps=settle_steps))
        return cls(stored=stored, problem=problem, setup=setup, has_other_starts=has_other_starts)

    @property
    def has_own_conditions(self) -> bool:
        """Whether the plant and its w are the run's own, and roll-outs last no longer."""
        own, changed = self.stored.directory.problem, self.problem
        stored = self.stored.directory.manifest["fingerprints"]
        given = fingerprints(changed.replace({"task.data": None}))
        # A sampler is known by its draws. Code that cannot be compared is taken on trust.
        keys = [
            key for key in (_SAMPLER, KEY, f"{KEY}{CODE}") if not is_unknown(given.get(key, ""))
        ]
        is_longer = any(
            (changed.setting(key) or 0) > (own.setting(key) or 0)
            for key in (_DURATION, _SETTLE_STEPS)
        )
        return (
            all(stored.get(key) == given.get(key) for key in keys)
            and _drawn(own) == _drawn(changed)
            and not is_longer
        )

    @contextmanager
    def monte_carlo(self, workers: int | None, address: str | None) -> Iterator[MonteCarlo]:
        """Connect to the workers. Their validation is independent of the iteration's own."""
        learning, listener = self.problem.learning, activity.listener()
        listener.began("Starting the workers")
        with connect(workers, address) as executor:
            yield MonteCarlo(learning, executor, listener, purpose=Purpose.LATER_VALIDATION)


def given_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that were not left at None."""
    return {key: value for key, value in settings.items() if value is not None}


def _drawn(problem: Problem) -> tuple[object, ...]:
    """The settings that w and a simulator's parameters are drawn by, and its start."""
    given = problem.setting("disturbance")
    unused = ("mean", "std") if given["distribution"] == "custom" else ()
    of_plant = map(problem.setting, (_PARAMETERS, "task.simulator_start"))
    return {key: given[key] for key in given if key not in unused}, *of_plant


def _require_one_end(problem: Problem, settings: Mapping[str, Any]) -> None:
    """Refuse a way of ending roll-outs that would have no effect."""
    method, duration = problem.learning.method, problem.task.duration
    if _DURATION in settings and method != DEFAULT_METHOD:
        raise InputError(
            f"duration: the roll-outs of {method} learning end at the goal set. To go on from "
            "there, give --settle-steps instead."
        )
    if duration is not None and _SETTLE_STEPS in settings and problem.learning.settle_steps:
        raise InputError(
            f"settle_steps: these roll-outs last for a duration of {duration:g} wherever they get "
            "to, so no steps are counted from the goal set. Leave --settle-steps out, and give a "
            "longer --duration for more steps."
        )


def _fixes_settling(directory: RunDirectory, settings: Mapping[str, Any]) -> bool:
    """Whether the user has said how long roll-outs settle, now or for the run."""
    was_chosen = _SETTLE_STEPS in directory.manifest["chosen"]
    return _SETTLE_STEPS in settings or (directory.problem.gives(_SETTLE_STEPS) and not was_chosen)


def _changed_problem(directory: RunDirectory, settings: Mapping[str, Any]) -> Problem:
    own, kept = directory.problem, dict[str, Any]()
    if own.learning.method == DEFAULT_METHOD:  # whatever another plant's default would be
        kept[MARGINS] = own.learning.margins or "worst-case"
    if KEY in settings and is_fmu(settings[KEY]) != is_fmu(own.setting(KEY)):
        kept |= {f"{KEY}_{name}": None for name in ("outputs", "start", "timeout")}
    problem = with_code(own.replace({**kept, **settings}))
    simulator = problem.task.simulator
    if simulator is None:
        return problem
    if KEY not in settings and OUTPUTS_KEY not in settings:
        _warn_if_edited(directory, problem)
    has_parameters = any(key.startswith(_PARAMETERS) for key in settings)
    if KEY in settings and not (has_parameters or simulator.is_fmu or simulator.takes(4)):
        problem = problem.replace({_PARAMETERS: None})  # they were for the run's own simulator
    return ready_to_simulate(problem)


def _warn_if_edited(directory: RunDirectory, problem: Problem) -> None:
    then = directory.manifest["fingerprints"].get(f"{KEY}{CODE}")
    if then is None:
        warn_uncompared(directory.path, KEY)
    elif not is_unknown(then) and then != simulator_digest(problem):
        log.warn(
            f"{problem.setting(KEY)} is not as it was in the run: its code, a value that it uses "
            "or Python's version has changed. These figures are for what it is now."
        )


def _starting_from(task: Task, setup: IterationSetup) -> IterationSetup:
    """The setup from other starts. A stored plan is safe only from its own, so none is kept."""
    controller = setup.simulator.controller
    setup = replace(setup, simulator=replace(setup.simulator, plans=None))
    if task.region is not None:
        return replace(setup, region=region_starts(task, controller.model))
    points = fixed_starts(task, controller.model)
    infeasible = is_infeasible(controller, points)
    if infeasible.any():
        raise InfeasibleError(
            f"task.start: the controller of iteration {setup.iteration} has no safe input at the "
            f"start {shown(points[infeasible.argmax()], controller.model)}. Choose a start nearer "
            "to the target, or learn again with this one in task.start or task.region."
        )
    return replace(setup, starts=points, region=None)
