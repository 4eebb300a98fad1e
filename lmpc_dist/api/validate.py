"""More Monte-Carlo on a stored controller, under its own disturbances and starts or others."""

import json
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lmpc_dist import activity, tolerances
from lmpc_dist.api.results import Run, path_of
from lmpc_dist.api.variant import Variant, given_settings
from lmpc_dist.plant import sets
from lmpc_dist.problem.grid import Settings
from lmpc_dist.problem.sections import START_KEYS
from lmpc_dist.problem.set_forms import Set
from lmpc_dist.runtime.connect import check_options
from lmpc_dist.runtime.machine import single_threaded_blas
from lmpc_dist.storage import files
from lmpc_dist.storage.directory import RunDirectory
from lmpc_dist.storage.evidence import simulator_label


def validate(
    run: Run | str | os.PathLike[str],
    rollouts: int = 10_000,
    *,
    iteration: int | None = None,
    disturbance: Mapping[str, Any] | None = None,
    start: ArrayLike | None = None,
    region: Any = None,
    simulator: Callable[..., Any] | str | None = None,
    parameters: Any = None,
    settle_steps: int | None = None,
    seed: int = 0,
    workers: int | None = None,
    address: str | None = None,
) -> dict[str, Any]:
    """Validate an iteration with fresh roll-outs. The figures also go into `run.validations`.

    `disturbance` changes keys of [disturbance], such as {"distribution": "vertices"}, for the
    simulated plant only: the controller stays as it was learned. Under a set that is not within
    the run's own, `beyond_W` is true and `certified` is false. A `start`, which may be a list, a
    `region`, a `simulator` and its `parameters` take the place of the run's own, and are written
    as in [task]. Roll-outs go on for `settle_steps` after they reach the goal set.
    """
    task = {"start": start, "region": region, "simulator": simulator, "parameters": parameters}
    settings = {f"disturbance.{key}": value for key, value in (disturbance or {}).items()}
    settings |= given_settings({f"task.{key}": value for key, value in task.items()})
    settings |= given_settings({"learning.settle_steps": settle_steps})
    settings |= {"learning.validation": rollouts, "learning.seed": seed}
    row = validation_row(path_of(run), iteration, settings, workers, address)
    RunDirectory.open(path_of(run)).add_validation(row)
    return row


def validation_row(
    path: Path, iteration: int | None, settings: Settings, workers: int | None, address: str | None
) -> dict[str, Any]:
    """Validate under dotted `settings`. The caller stores the row, and may show it first."""
    check_options(workers, address)
    activity.listener().began("Building the controller")
    with single_threaded_blas():
        variant = Variant.of(path, iteration, settings)
        stored, changed, setup = variant.stored, variant.problem, variant.setup
        own = stored.directory.problem.disturbance
        # The next iteration's controller is built on the last Q, and has that one's certificate.
        last = [row for row in stored.directory.rows() if row["iteration"] <= setup.iteration][-1]
        # A learned W is no set of w. The residuals that leave it are counted instead.
        beyond_W = not last.has_learned_W and not _is_within(changed.disturbance.set, own.set)
        Q, certified = stored.value_function(last["iteration"]), last["certified"] and not beyond_W
        with variant.monte_carlo(workers, address) as monte_carlo:
            validation, certified = stored.method.validated(setup, Q, certified, monte_carlo)
    task = changed.setting("task")
    starts = {key: value for key, value in task.items() if key in START_KEYS}
    return {
        "iteration": setup.iteration,
        "distribution": changed.disturbance.distribution,
        "disturbance": _as_json(changed.setting("disturbance")),
        "task": _as_json(starts) if variant.has_other_starts else None,
        "simulator": simulator_label(changed),
        "parameters": _as_json(task["parameters"]) if "parameters" in task else None,
        "settle_steps": setup.simulator.settle_steps,
        "certified": certified,
        "beyond_W": beyond_W,
        "seed": changed.learning.seed,
        **validation.figures(),
        **validation.settling.figures(stored.method.model.scaling),
    }


def _as_json(value: Any) -> str:
    return json.dumps(json.loads(files.json_bytes(value)))


def _is_within(inner: Set, outer: Set) -> bool:
    if inner == outer:
        return True
    key = "disturbance.set"
    sizes = np.abs([*sets.bounds(key, inner), *sets.bounds(key, outer)]).max(axis=0)
    units = np.where(sizes > 0, sizes, 1)
    H, h = sets.scaled(key, outer, units).rows
    return bool((sets.scaled(key, inner, units).support(H) <= h + tolerances.INSIDE).all())
