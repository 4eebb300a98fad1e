"""The learned controller beside the usual alternatives: running them, and the verdict in words."""

import json
import math
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from lmpc_dist import activity, log
from lmpc_dist.api.results import Run, path_of
from lmpc_dist.api.variant import Variant, given_settings
from lmpc_dist.errors import InputError
from lmpc_dist.learning.comparison import FIRST, LEARNED, LONG, LQG, LQR, for_a_fixed_time
from lmpc_dist.learning.linear_rivals import SaturatedGain, SaturatedLqg, SaturatedLqr
from lmpc_dist.loop.controller import Controller
from lmpc_dist.loop.loop import Loop
from lmpc_dist.loop.random import Purpose, stream_key
from lmpc_dist.loop.world import during
from lmpc_dist.problem.disturbance import Sampler
from lmpc_dist.problem.grid import Settings
from lmpc_dist.runtime.connect import check_options
from lmpc_dist.runtime.machine import single_threaded_blas
from lmpc_dist.storage import evidence
from lmpc_dist.storage.directory import RunDirectory
from lmpc_dist.text import percent
from lmpc_dist.tube.baseline import long_horizon_rival
from lmpc_dist.tube.controller import TubeController

_Row = Mapping[str, Any]
_NO_GAIN = 1e-3  # of the cost
_NO_SIZE = {"horizon": None, "variables": None}
_NAMES = {
    FIRST: "The first iteration's controller",
    LQR: "Saturated LQR",
    LQG: "Saturated LQG with integral action",
    LONG: "Long-horizon tube MPC",
}


def compare(
    run: Run | str | os.PathLike[str],
    rollouts: int = 1000,
    *,
    iteration: int | None = None,
    sampler: Sampler | None = None,
    simulator: Callable[..., Any] | str | None = None,
    simulator_outputs: Callable[..., Any] | str | None = None,
    simulator_start: ArrayLike | None = None,
    parameters: Any = None,
    seed: int = 0,
    workers: int | None = None,
    address: str | None = None,
) -> pd.DataFrame:
    """A row each for an iteration's controller, the first one, saturated LQR and long-horizon MPC.

    With sensors or set-points there is one for saturated LQG with integral action too. All meet the
    same starts, disturbances, noise and set-points, on the run's own plant or a `simulator`, whose
    keys are as in [task]. The first is left out if it is the one compared. The table also goes into
    `run.comparisons` and the report, and its conclusions are logged. A Python `sampler` must be
    given again.
    """
    settings = {
        "task.simulator": simulator,
        "task.simulator_outputs": simulator_outputs,
        "task.simulator_start": simulator_start,
        "task.parameters": parameters,
        "disturbance.sampler": sampler,
        "learning.validation": rollouts,
        "learning.seed": seed,
    }
    path = path_of(run)
    rows = comparison_rows(path, iteration, given_settings(settings), workers, address)
    store_comparison(path, rows)
    for sentence in comparison_verdicts(rows):
        log.note(f"{path}: {sentence}")
    return pd.DataFrame(rows)


def comparison_rows(
    path: Path, iteration: int | None, settings: Settings, workers: int | None, address: str | None
) -> list[dict[str, Any]]:
    """Compare under dotted `settings`. The caller stores the rows, and may show them first."""
    check_options(workers, address)
    activity.listener().began("Building the controllers")
    with single_threaded_blas():
        variant = Variant.of(path, iteration, settings)
        setup, learning = variant.setup.validating(), variant.problem.learning
        rivals, sizes = _rivals(variant)
        pilot_key = stream_key(learning.seed, Purpose.PROBES, setup.iteration + 1)
        with during("comparison", setup.iteration):
            simulator = for_a_fixed_time(setup.simulator, pilot_key)
            with variant.monte_carlo(workers, address) as monte_carlo:
                records = monte_carlo.compare(setup, simulator, rivals)
    of_margins = _of_margins(variant)
    return [
        {
            "iteration": setup.iteration,
            "controller": name,
            **sizes.get(name, _NO_SIZE),
            **record.figures(simulator.controller.model.scaling.cost),
            "steps": simulator.duration,
            "simulator": evidence.simulator_label(variant.problem),
            "seed": learning.seed,
            **of_margins,
        }
        for name, record in records.items()
    ]


def _of_margins(variant: Variant) -> dict[str, Any]:
    """What sampled margins allow, and whether these roll-outs put that to the test."""
    if not variant.problem.samples_margins:
        return {}
    shares = variant.problem.constraints.share_of_time
    return {
        "promised_risk": variant.stored.directory.evidence().promised_risk(variant.setup.iteration),
        "own_conditions": variant.has_own_conditions,
        **({"allowed_shares": json.dumps(shares)} if shares else {}),
    }


def allowed_shares(row: _Row) -> list[evidence.ShareOfTime]:
    """The shares of the time that a comparison's row has measured."""
    given = json.loads(row.get("allowed_shares", "{}"))
    return [share for share in evidence.ShareOfTime.listed(given) if share.column in row]


def _speaks_against(learned: _Row) -> bool:
    """Under sampled margins, that takes the run's own plant and more than their risk allows."""
    if "own_conditions" not in learned:
        return bool(learned["violations"] or learned["outside_W"])
    is_allowed = learned["violation_probability_low"] <= learned["promised_risk"]
    return bool(learned["violations"] and learned["own_conditions"] and not is_allowed)


def store_comparison(path: Path, rows: list[dict[str, Any]]) -> Path:
    """Store the rows. What speaks against the learned controller is kept as a finding too."""
    learned = next(row for row in rows if row["controller"] == LEARNED)
    if _speaks_against(learned):
        keys = "iteration", "rollouts", "violations", "outside_W", "share_outside"
        counts = {key: learned[key] for key in keys}
        finding = evidence.Finding(source=evidence.COMPARISON, name=learned["simulator"], **counts)
        RunDirectory.open(path).add_finding(finding)
    return evidence.store_comparison(path, rows)


def _rivals(variant: Variant) -> tuple[dict[str, Loop], dict[str, _Row]]:
    """The other controllers by name, and the sizes of all the controllers that make plans."""
    problem, setup, learned = variant.problem, variant.setup, variant.setup.simulator.controller
    rivals: dict[str, Loop] = {}
    sizes = {LEARNED: _size(learned, setup.horizon)}
    if setup.iteration != 1:
        first = variant.stored.setup(1)
        rivals[FIRST] = first.simulator.loop
        sizes[FIRST] = _size(first.simulator.controller, first.horizon)
    lqr = SaturatedGain.lqr(learned.model)
    rivals[LQR] = SaturatedLqr(lqr)
    if problem.measurement is not None or problem.reference is not None:
        rivals[LQG] = SaturatedLqg.of(lqr, problem)
    try:
        long = long_horizon_rival(learned, setup.starts, problem.setting("learning.horizon"))
        rivals[LONG], sizes[LONG] = Loop(long), _size(long, long.plan_steps)
    except InputError as error:  # such as a limit through the target, which leaves a tube no room
        log.warn(f"Tube MPC is left out, as it cannot serve this problem. {error}")
    return rivals, sizes


def _size(controller: Controller, horizon: int) -> _Row:
    """A tube's variables, and the horizon unless a chosen basis takes its place."""
    if not isinstance(controller, TubeController):
        return _NO_SIZE | {"horizon": horizon}
    has_horizon = controller.choice is None and controller.basis.ends
    return {"horizon": horizon if has_horizon else None, "variables": controller.basis.variables}


def comparison_verdicts(rows: Sequence[_Row]) -> list[str]:
    """A sentence for each rival, and one if learning gained nothing over a simple one."""
    by_name = {row["controller"]: row for row in rows}
    learned = by_name.pop(LEARNED)
    if not learned["rollouts"]:
        return ["The learned controller has no safe input at any start drawn, so nothing ran."]
    sentences = [f"{_NAMES[name]} {_verdict(row)}." for name, row in by_name.items()]
    if learned["violations"] or allowed_shares(learned):
        sentences.insert(0, f"The learned controller {_limits(learned)}.")
    simpler = {FIRST: "the first iteration", LQR: LQR, LQG: LQG}
    as_good = [name for name, row in by_name.items() if _is_as_good(row, learned)]
    if matched := [text for name, text in simpler.items() if name in as_good]:
        sentences.append(
            f"Learning gained nothing over {' or '.join(matched)} in these roll-outs: no fewer "
            f"broken limits or fallbacks, and no clear saving of {percent(_NO_GAIN)} of the cost."
        )
    return sentences


def _is_as_good(rival: _Row, learned: _Row) -> bool:
    is_as_safe = all(rival[count] <= learned[count] for count in ("violations", "fallbacks"))
    costs_more = rival["extra_cost"] > _NO_GAIN and not rival["extra_cost_low"] <= 0
    overdraws = any(
        rival[f"{it.column}_low"] > max(it.allowed, learned[it.column])
        for it in allowed_shares(rival)
    )
    return is_as_safe and not (costs_more or overdraws)


def _limits(row: _Row) -> str:
    """What a controller did to the limits."""
    shares = allowed_shares(row)
    limit, count = "hard limit" if shares else "limit", row["violations"]
    text = (
        f"broke a {limit} in {count:,} of {row['rollouts']:,} roll-outs"
        if count
        else f"broke no {limit}"
    )
    for share in shares:
        text += (
            f", with '{share.signal}' outside for {percent(row[share.column])} of the time "
            f"({percent(share.allowed)} is allowed)"
        )
    return text


def _verdict(row: _Row) -> str:
    text = _limits(row)
    if row["fallbacks"]:
        text += f", with no solution at {row['fallbacks']:,} step(s)"
    extra = row["extra_cost"]
    if math.isnan(extra):
        return text
    if abs(extra) < _NO_GAIN:
        cost = f"costs the same as the learned one, to {percent(_NO_GAIN)}"
    else:
        cost = f"costs {percent(abs(extra))} {'more' if extra > 0 else 'less'} than the learned one"
    return f"{text}. Where it kept them, it {cost}" if row["violations"] else f"{text}, and {cost}"
