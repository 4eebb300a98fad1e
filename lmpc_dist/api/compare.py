"""The learned controller beside the usual alternatives."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from lmpc_dist import log
from lmpc_dist.api.results import Run, path_of
from lmpc_dist.api.variant import Variant, given_settings
from lmpc_dist.api.verdicts import comparison_verdicts
from lmpc_dist.control.controller import Controller
from lmpc_dist.control.saturated import SaturatedGain
from lmpc_dist.errors import InputError
from lmpc_dist.learning import comparison
from lmpc_dist.runtime.blas import single_threaded_blas
from lmpc_dist.runtime.connect import check_options, connect
from lmpc_dist.runtime.monte_carlo import MonteCarlo
from lmpc_dist.runtime.observer import Observer
from lmpc_dist.simulation.random import Purpose, stream_key
from lmpc_dist.simulation.user_world import during
from lmpc_dist.storage import comparisons, evidence
from lmpc_dist.storage.directory import RunDirectory


def compare(
    run: Run | str | os.PathLike[str],
    rollouts: int = 1000,
    *,
    iteration: int | None = None,
    simulator: Callable[..., Any] | str | None = None,
    seed: int = 0,
    workers: int | None = None,
    address: str | None = None,
) -> pd.DataFrame:
    """A row each for an iteration's controller, the first one, saturated LQR and long-horizon MPC.

    All meet the same starts and disturbances, on the run's own plant or on a `simulator`. The table
    also goes into `run.comparisons` and the report, and what it comes to is logged.
    """
    settings = {"task.simulator": simulator, "learning.validation": rollouts, "learning.seed": seed}
    path = path_of(run)
    rows = observed_comparison(
        path, iteration, given_settings(settings), workers, address, Observer()
    )
    store_comparison(path, rows)
    for sentence in comparison_verdicts(rows):
        log.note(f"{path}: {sentence}")
    return pd.DataFrame(rows)


def observed_comparison(
    path: Path,
    iteration: int | None,
    settings: Mapping[str, Any],
    workers: int | None,
    address: str | None,
    observer: Observer,
) -> list[dict[str, Any]]:
    check_options(workers, address)
    observer.began("Building the controllers")
    with single_threaded_blas():
        variant = Variant.of(path, iteration, settings)
        setup, learning = variant.setup.validating(), variant.problem.learning
        rivals, horizons = _rivals(variant)
        pilot_key = stream_key(learning.seed, Purpose.PROBES, setup.iteration + 1)
        with during("comparison", setup.iteration):
            simulator = comparison.for_a_fixed_time(setup.simulator, pilot_key)
            observer.began("Starting the workers")
            with connect(workers, address) as executor:
                records = MonteCarlo(learning, executor, observer).compare(setup, simulator, rivals)
    common = {
        "steps": simulator.duration,
        "simulator": variant.simulator_label,
        "seed": learning.seed,
    }
    return [
        {
            "iteration": setup.iteration,
            "controller": name,
            "horizon": horizons.get(name),
            **record.figures(simulator.controller.model.scaling.cost),
            **common,
        }
        for name, record in records.items()
    ]


def store_comparison(path: Path, rows: list[dict[str, Any]]) -> Path:
    """What speaks against the learned controller outlasts the next comparison."""
    learned = next(row for row in rows if row["controller"] == comparison.LEARNED)
    if learned["violations"] or learned["outside_W"]:
        keys = "iteration", "rollouts", "violations", "outside_W", "share_outside"
        counts = {key: learned[key] for key in keys}
        finding = evidence.Finding(source=evidence.COMPARISON, name=learned["simulator"], **counts)
        RunDirectory.open(path).add_finding(finding)
    return comparisons.store(path, rows)


def _rivals(variant: Variant) -> tuple[dict[str, Controller], dict[str, int]]:
    """By name, and with the horizons of all the controllers that have one."""
    setup = variant.setup
    first = variant.stored.setup(1)
    rivals: dict[str, Controller] = {
        comparison.FIRST: first.simulator.controller,
        comparison.LQR: SaturatedGain.lqr(setup.simulator.controller.model),
    }
    horizons = {comparison.LEARNED: setup.horizon, comparison.FIRST: first.horizon}
    try:
        controller, horizon = variant.stored.method.long_horizon(setup)
        rivals[comparison.LONG], horizons[comparison.LONG] = controller, horizon
    except InputError as error:  # such as a limit through the target, which leaves a tube no room
        log.warn(f"Tube MPC is left out, as it cannot serve this problem. {error}")
    return rivals, horizons
