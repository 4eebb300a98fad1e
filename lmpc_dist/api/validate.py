"""More Monte-Carlo on a stored controller, under its own disturbances and starts or others."""

import json
import math
import os
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lmpc_dist import activity, tolerances
from lmpc_dist.api.results import Run, path_of
from lmpc_dist.api.variant import Variant, given_settings
from lmpc_dist.codegen.exported_code import ExportedCode
from lmpc_dist.codegen.exported_loop import Stepper, through
from lmpc_dist.errors import InputError
from lmpc_dist.learning.validation import StatusCheck, Validation
from lmpc_dist.loop.world import during
from lmpc_dist.plant import sets
from lmpc_dist.problem.grid import Settings
from lmpc_dist.problem.problem import Problem
from lmpc_dist.problem.sections import START_KEYS
from lmpc_dist.problem.set_forms import Set
from lmpc_dist.problem.values import brief, parse_count
from lmpc_dist.runtime.connect import check_options
from lmpc_dist.runtime.machine import single_threaded_blas
from lmpc_dist.storage import files
from lmpc_dist.storage.directory import RunDirectory
from lmpc_dist.storage.evidence import simulator_label
from lmpc_dist.storage.summary import Row, with_intervals

_MOST_ITERATIONS = 2**31 - 1  # that a long holds on every target
_IN_PYTHON = {
    "code": None,
    "precision": None,
    "max_iterations": math.nan,
    "worst_iterations": math.nan,
}


def validate(
    run: Run | str | os.PathLike[str],
    rollouts: int = 10_000,
    *,
    iteration: int | None = None,
    disturbance: Mapping[str, Any] | None = None,
    start: ArrayLike | None = None,
    region: Any = None,
    simulator: Callable[..., Any] | str | os.PathLike[str] | None = None,
    simulator_outputs: Callable[..., Any] | str | None = None,
    simulator_start: ArrayLike | Mapping[str, float] | None = None,
    parameters: Any = None,
    settle_steps: int | None = None,
    duration: float | None = None,
    code: str | os.PathLike[str] | None = None,
    max_iterations: int | None = None,
    seed: int = 0,
    workers: int | None = None,
    address: str | None = None,
) -> dict[str, Any]:
    """Validate an iteration with fresh roll-outs. The figures also go into `run.validations`.

    `disturbance` changes keys of [disturbance], such as {"distribution": "vertices"}, for the
    simulated plant only: the controller stays as it was learned. Under a set that is not within
    the run's own, or with no bound, `beyond_W` is true and `certified` is false. A `start`, which
    may be a list, a `region`, a `simulator`, its outputs, its start and its `parameters` take the
    place of the run's own, and are written as in [task]. Roll-outs go on for `settle_steps` after
    they reach the goal set, or else last for a `duration`, in the unit of the sampling time.

    Sampled margins have no W. Their row has the controller's `margins` and `risk_bound`, and
    `own_conditions` says whether the plant and w were the run's own, for no longer a time.

    `code` is the folder or the header of an export. That C is compiled as it stands, with CC and
    CFLAGS, and runs in place of the controller in Python. `max_iterations` sets its limit.
    """
    task = {"start": start, "region": region, "simulator": simulator, "parameters": parameters}
    task |= {"simulator_outputs": simulator_outputs, "simulator_start": simulator_start}
    settings = {f"disturbance.{key}": value for key, value in (disturbance or {}).items()}
    settings |= given_settings({f"task.{key}": value for key, value in task.items()})
    settings |= given_settings({"learning.settle_steps": settle_steps, "task.duration": duration})
    settings |= {"learning.validation": rollouts, "learning.seed": seed}
    row = validation_row(path_of(run), iteration, settings, workers, address, code, max_iterations)
    RunDirectory.open(path_of(run)).add_validation(row)
    return row


def validation_row(
    path: Path,
    iteration: int | None,
    settings: Settings,
    workers: int | None,
    address: str | None,
    code: str | os.PathLike[str] | None = None,
    max_iterations: object = None,
) -> dict[str, Any]:
    """Validate under dotted `settings`. The caller stores the row, and may show it first."""
    check_options(workers, address)
    limit = _iteration_limit(max_iterations, has_code=code is not None)
    exported = None if code is None else _exported(code, RunDirectory.open(path), iteration)
    activity.listener().began("Building the controller")
    with single_threaded_blas():
        variant = Variant.of(path, exported.iteration if exported else iteration, settings)
        stored, changed, setup = variant.stored, variant.problem, variant.setup
        # The next iteration's controller is built on the last Q, and has that one's certificate.
        last = [row for row in stored.directory.rows() if row["iteration"] <= setup.iteration][-1]
        beyond_W = _is_beyond_W(changed, stored.directory.problem, last)
        certified = last["certified"] and not beyond_W
        if exported is None:
            Q, of_code = stored.value_function(last["iteration"]), _IN_PYTHON
            with variant.monte_carlo(workers, address) as monte_carlo:
                validation, certified = stored.method.validated(setup, Q, certified, monte_carlo)
        else:
            validation, of_code = _through_the_c(variant, exported, limit, workers, address)
            certified &= not (validation.tally.outside_W or validation.tally.violations)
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
        "duration": setup.duration,
        "certified": certified,
        "beyond_W": beyond_W,
        "seed": changed.learning.seed,
        **validation.figures(),
        **validation.settling.figures(stored.method.model.scaling),
        **of_code,
        **_promise(variant),
    }


def _is_beyond_W(changed: Problem, own: Problem, last: Row) -> bool:
    if own.samples_margins:  # which rest on no W
        return False
    if changed.disturbance.set is None:
        return True
    assert own.disturbance.set is not None, "a worst case needs one"
    # A learned W is no set of w. The residuals that leave it are counted instead.
    return not (last.has_learned_W or _is_within(changed.disturbance.set, own.disturbance.set))


def _promise(variant: Variant) -> dict[str, Any]:
    """What sampled margins promise, and whether these roll-outs put that to the test."""
    directory = variant.stored.directory
    if not directory.problem.samples_margins:
        return {}
    source = directory.evidence().margins_row(variant.setup.iteration)
    return {
        "margins": source["margins"],
        "risk_bound": source["risk_bound"],
        "own_conditions": variant.has_own_conditions,
    }


def _iteration_limit(given: object, has_code: bool) -> int | None:
    if given is None:
        return None
    if not has_code:
        raise InputError(
            "max_iterations: only exported C has such a limit. Give its folder in --code, or leave "
            "--max-iterations out."
        )
    try:
        limit = parse_count(given)
    except ValueError as error:
        raise InputError(f"max_iterations: {error}.") from None
    if not 0 <= limit <= _MOST_ITERATIONS:
        raise InputError(f"max_iterations: expected 0 to {_MOST_ITERATIONS:,}, found {limit:,}.")
    return limit


def _exported(code: object, directory: RunDirectory, iteration: int | None) -> ExportedCode:
    if not isinstance(code, str | os.PathLike) or not os.fspath(code):
        raise InputError(f"code: expected the folder of an export, found {brief(code)}.")
    directory.finished(None)
    return ExportedCode.read(Path(code), directory, iteration)


def _through_the_c(
    variant: Variant,
    code: ExportedCode,
    max_iterations: int | None,
    workers: int | None,
    address: str | None,
) -> tuple[Validation, dict[str, Any]]:
    """The validation, and the entries of its row that are the C's own."""
    setup = variant.setup.validating()
    activity.listener().began("Compiling the C")
    stepper = Stepper.started(code, setup.simulator.controller.model, max_iterations)
    with closing(stepper), variant.monte_carlo(workers, address) as monte_carlo:
        facts, digest = stepper.facts, stepper.digest
        setup = replace(setup, simulator=through(stepper, setup.simulator))
        with during("validation", setup.iteration):
            validation = monte_carlo.validate(setup, StatusCheck())
    return validation, {
        "code": digest,
        "precision": facts.precision.name,
        "max_iterations": facts.max_iterations,
        "worst_iterations": validation.tally.worst_iterations,
        **dict.fromkeys(with_intervals("gamma"), math.nan),  # the C gives no cost to check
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
