"""More Monte-Carlo on a stored controller, under its own disturbances or others."""

import json
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.api.results import Run
from lmpc_dist.errors import InputError
from lmpc_dist.model import sets
from lmpc_dist.model.model import AnyModel
from lmpc_dist.problem.sections import Set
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
    seed: int = 0,
    workers: int | None = None,
    address: str | None = None,
) -> dict[str, Any]:
    """Validate an iteration with fresh roll-outs. The figures also go into `run.validations`.

    `disturbance` changes keys of [disturbance], such as {"distribution": "vertices"}, for the
    simulated plant only: the controller stays as it was learned. Under a set that is not within
    the run's own, `beyond_W` is true and `certified` is false.
    """
    settings = {f"disturbance.{key}": value for key, value in (disturbance or {}).items()}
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
        setup, check = stored.method.validation(setup, stored.value_function(number), certified)
        observer.began("Starting the workers")
        with connect(workers, address) as executor:
            monte_carlo = MonteCarlo(changed.learning, executor, observer)
            validation = monte_carlo.validate(setup, check, Purpose.LATER_VALIDATION)
    return {
        "iteration": number,
        "distribution": changed.disturbance.distribution,
        "disturbance": json.dumps(json.loads(files.json_bytes(changed.to_dict()["disturbance"]))),
        "certified": certified,
        "beyond_W": beyond_W,
        "seed": changed.learning.seed,
        **validation.figures(),
    }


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
