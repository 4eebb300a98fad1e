"""More Monte-Carlo on a stored controller, under its own disturbances and starts or others."""

import json
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lmpc_dist import tolerances
from lmpc_dist.api.results import Run
from lmpc_dist.control.controller import is_infeasible
from lmpc_dist.errors import InfeasibleError, InputError
from lmpc_dist.learning.setup import IterationSetup
from lmpc_dist.learning.starts import fixed_starts, region_starts, shown
from lmpc_dist.model import sets
from lmpc_dist.model.model import AnyModel
from lmpc_dist.problem.problem import Problem
from lmpc_dist.problem.set_forms import Set
from lmpc_dist.problem.task import START_KEYS, Task
from lmpc_dist.runtime.blas import single_threaded_blas
from lmpc_dist.runtime.connect import check_options, connect
from lmpc_dist.runtime.monte_carlo import MonteCarlo
from lmpc_dist.runtime.observer import Observer
from lmpc_dist.runtime.stored_run import StoredRun
from lmpc_dist.simulation.random import Purpose
from lmpc_dist.simulation.world import World
from lmpc_dist.storage import files, validations
from lmpc_dist.storage.directory import RunDirectory


def validate(
    run: Run | str | os.PathLike[str],
    rollouts: int = 10_000,
    *,
    iteration: int | None = None,
    disturbance: Mapping[str, Any] | None = None,
    start: ArrayLike | None = None,
    region: Any = None,
    seed: int = 0,
    workers: int | None = None,
    address: str | None = None,
) -> dict[str, Any]:
    """Validate an iteration with fresh roll-outs. The figures also go into `run.validations`.

    `disturbance` changes keys of [disturbance], such as {"distribution": "vertices"}, for the
    simulated plant only: the controller stays as it was learned. Under a set that is not within
    the run's own, `beyond_W` is true and `certified` is false. A `start`, which may be a list, or a
    `region` takes the place of the iteration's own, and is written as in [task].
    """
    settings = {f"disturbance.{key}": value for key, value in (disturbance or {}).items()}
    starts = {"task.start": start, "task.region": region}
    settings |= {key: value for key, value in starts.items() if value is not None}
    settings |= {"learning.validation": rollouts, "learning.seed": seed}
    path = run.path if isinstance(run, Run) else Path(run)
    row = observed_validation(path, iteration, settings, workers, address, Observer())
    validations.store(path, row)
    return row


def observed_validation(
    path: Path,
    iteration: int | None,
    settings: Mapping[str, Any],
    workers: int | None,
    address: str | None,
    observer: Observer,
) -> dict[str, Any]:
    check_options(workers, address)
    directory = RunDirectory.open(path)
    number, changed = directory.finished(iteration), directory.problem.replace(settings)
    if not changed.learning.validation:
        raise InputError("rollouts: expected at least 1 roll-out to validate with, found 0.")
    observer.began("Building the controller")
    stored, certified = StoredRun(directory), directory.iteration(number).row()["certified"]
    with single_threaded_blas():
        setup, world = stored.setup(number), stored.method.world(changed.disturbance)
        _try_once(world, stored.method.model)
        beyond_W = not _is_within(changed.disturbance.set, directory.problem.disturbance.set)
        certified = certified and not beyond_W
        setup = replace(
            setup,
            simulator=replace(setup.simulator, world=world),
            validation=changed.learning.validation,
        )
        other_starts = any(key.startswith("task.") for key in settings)
        if other_starts:
            setup = _starting_from(changed.task, setup)
        setup, check = stored.method.validation(setup, stored.value_function(number), certified)
        observer.began("Starting the workers")
        with connect(workers, address) as executor:
            monte_carlo = MonteCarlo(changed.learning, executor, observer)
            validation = monte_carlo.validate(setup, check, Purpose.LATER_VALIDATION)
    return {
        "iteration": number,
        "distribution": changed.disturbance.distribution,
        "disturbance": _as_json(changed.setting("disturbance")),
        "task": _as_json(_start_keys(changed)) if other_starts else None,
        "certified": certified,
        "beyond_W": beyond_W,
        "seed": changed.learning.seed,
        **validation.figures(),
    }


def _as_json(value: Any) -> str:
    return json.dumps(json.loads(files.json_bytes(value)))


def _start_keys(problem: Problem) -> dict[str, Any]:
    return {key: value for key, value in problem.setting("task").items() if key in START_KEYS}


def _starting_from(task: Task, setup: IterationSetup) -> IterationSetup:
    """A schedule is safe only from its own starts, so the controller takes over."""
    controller = setup.simulator.controller
    setup = replace(setup, simulator=replace(setup.simulator, schedule=None))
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


def _is_within(inner: Set, outer: Set) -> bool:
    if inner == outer:
        return True
    key = "disturbance.set"
    sizes = np.abs([*sets.bounds(key, inner), *sets.bounds(key, outer)]).max(axis=0)
    units = np.where(sizes > 0, sizes, 1)
    H, h = sets.scaled(key, outer, units).rows
    return bool((sets.scaled(key, inner, units).support(H) <= h + tolerances.INSIDE).all())


def _try_once(world: World, model: AnyModel) -> None:
    """So that a missing sampler is refused before Ray starts."""
    world.step(np.zeros((1, model.n)), np.zeros((1, model.d)), 0, np.arange(1), 0)
