"""Settling time, overshoot and offset of each signal's moves in a scenario.

All are measured on the mean of several roll-outs, whose spread says how far noise blurs them.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pyarrow as pa

from lmpc_dist.api.results import Run, stored
from lmpc_dist.api.scenario import is_out_of_reach
from lmpc_dist.claim import words
from lmpc_dist.claim.signals import Channel, chosen
from lmpc_dist.errors import LmpcError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.tables import names
from lmpc_dist.problem.problem import Problem
from lmpc_dist.storage.evidence import simulator_label
from lmpc_dist.text import number, percent, to_within

BAND = 0.05  # of a move's size. Within this of its end, it has settled
_TAIL = 0.1  # of the time until the next change, over which the offset is measured
_SURE = 3  # standard errors
_HELD = 1e-3  # of a signal's whole range in the scenario. A smaller move is none
_FEWEST, _MOST = 10, 50  # roll-outs. Between these it takes as many as the run did
_UNLIMITED = 100  # internal units, which stand in for the width of limits that a state lacks
_STORED_ROWS = 100_000


@dataclass(frozen=True, kw_only=True)
class Response:
    """What one signal did from one change of the set-points to the next, in the user's units."""

    channel: Channel
    time: float  # of the change
    span: float  # until the next one
    start: float
    set_point: float  # or the target
    goal: float  # the same, or its nearest safe rest if it is out of reach
    is_move: bool  # if not, only other signals' set-points have changed
    settling: float  # infinite if it has not settled, and NaN if noise hides that or nothing moves
    overshoot: float  # as a share of the move, or NaN
    peak: float  # the furthest that it was from where it should rest
    offset: float  # from the set-point
    offset_error: float  # this and the next: `_SURE` standard errors
    blur: float  # of the mean at one time
    began_unsettled: bool = False

    @classmethod
    def of(
        cls,
        channel: Channel,
        paths: Array,
        period: float,
        first: int,
        set_point: float,
        goal: float,
        is_move: bool,
    ) -> "Response":
        """`paths` has a column for each roll-out, and a row for each step from the `first`."""
        mean, tail = paths.mean(axis=1), paths[-math.ceil(_TAIL * len(paths)) :]
        others = max(paths.shape[1] - 1, 1)
        blur = _SURE * math.sqrt(tail.var(axis=1).mean() / others)
        # At a limit, noise keeps the mean some way from the nearest safe rest.
        errors = mean - (set_point if goal == set_point else tail.mean())
        settling = overshoot = math.nan
        if is_move := is_move and bool(errors[0]):
            overshoot = max(-(errors / errors[0]).min(), 0)
            settling = period * _settling_steps(np.abs(errors), len(tail), blur)
        return cls(
            channel=channel,
            time=first * period,
            span=len(paths) * period,
            start=mean[0],
            set_point=set_point,
            goal=goal,
            is_move=is_move,
            settling=settling,
            overshoot=overshoot,
            peak=np.abs(errors).max(),
            offset=tail.mean() - set_point,
            offset_error=_SURE * math.sqrt(tail.mean(axis=0).var() / others),
            blur=blur,
        )

    def cells(self, problem: Problem) -> dict[str, str]:
        """Its figures in words, by heading."""
        unit, time_unit = f" {self.channel.unit}".rstrip(), words.time_unit(problem)
        start, wanted, goal = (
            to_within(it, self.peak / 200) for it in (self.start, self.set_point, self.goal)
        )
        change = f"{start} to {wanted}{unit}" if self.is_move else f"held at {wanted}{unit}"
        settling = f"{number(self.settling, 3)} {time_unit}"
        overshoot = percent(round(self.overshoot, 3))
        if not self.is_move:
            settling, overshoot = "-", f"strays by {number(self.peak, 2)}{unit}"
        elif self.settling == math.inf:
            settling = f"not within {number(self.span)} {time_unit}"
        elif math.isnan(self.settling):
            settling = "lost in noise"
        if (
            round(self.overshoot, 3) > 0
            and self.overshoot * abs(self.goal - self.start) <= self.blur
        ):
            overshoot += ", within noise"
        overshoot += ", from an unsettled start" * self.began_unsettled
        digits = max(self.offset_error / 2, self.peak / 1e4)
        offset, error = (to_within(it, digits) for it in (self.offset, self.offset_error))
        return {
            "signal": self.channel.name,
            "at": words.named_time(self.time, problem),
            "move": change,
            "out of reach; nearest safe rest": "-"
            if self.goal == self.set_point
            else f"{goal}{unit}",
            "settling time": settling,
            "overshoot": overshoot,
            "offset": f"{offset} ± {error}{unit}" + ", unsettled" * (self.settling == math.inf),
        }


def _settling_steps(distances: Array, tail: int, blur: float) -> float:
    """From when the mean stays in the band, for two tails or more. An exit within noise is none."""
    band = BAND * distances[0]
    if blur > band:
        return math.inf if distances[-tail:].min() > band + blur else math.nan
    left = np.flatnonzero(distances > band + blur)[-1]
    inside = left + np.flatnonzero(distances[left:] <= band)
    first = float(inside[0]) if len(inside) else math.inf
    return first if first <= len(distances) - 2 * tail else math.inf


def steered(run: Run) -> list[Channel]:
    """The signals with set-points, or else the outputs, or else one state.

    That one starts furthest out against its limits. Others may have to swing in order to move it.
    """
    problem, model = run.problem, stored(run).method.model
    signals = chosen(problem, problem.setting("reference.signals"))
    if problem.reference or problem.system.outputs:
        return signals
    rows = stored(run).directory.rows()
    start = next((it.vector("start_x") for it in rows[::-1] if not it.is_logged), run.target)
    widths = np.ptp(model.X.bounds, axis=0).clip(max=_UNLIMITED)
    return [signals[(np.abs(model.scaling.internal_states(np.array(start))) / widths).argmax()]]


def responses(run: Run, scenario: pa.Table) -> Iterator[Response]:
    """Those in a table of `run.scenario`. Roll-outs that failed are left out."""
    problem, model = run.problem, stored(run).model()
    rows = scenario.to_pandas().dropna(subset="cost_to_go")
    rows = rows[rows["step"] < rows.groupby("rollout")["step"].max().min()]
    if rows.empty:
        return
    target, count = model.scaling.target, rows["rollout"].nunique()
    signals = steered(run)
    wanted = goals = np.tile([it.at(target) for it in signals], (len(rows) // count, 1))
    if model.set_points is not None:
        wanted, rests = (
            rows[names(it, len(signals))].to_numpy()[: len(goals)] for it in ("r", "rest")
        )
        goals = np.where(is_out_of_reach(model.set_points, wanted, rests), rests, wanted)
    paths = np.stack([it.values(rows, target).reshape(count, -1).T for it in signals], axis=1)
    means, period = paths.mean(axis=2), problem.system.sampling_time or 1
    moves = np.abs(np.diff(goals, axis=0, prepend=means[:1])) > _HELD * np.ptp(
        [*means, *goals], axis=0
    )
    changes = [0, *np.flatnonzero(np.diff(wanted, axis=0).any(axis=1)) + 1, len(goals)]
    unsettled = [False] * len(signals)
    for first, end in pairwise(changes):
        if first or moves[0].any() or end == len(goals):  # else it only waits for the schedule
            for i, channel in enumerate(signals):
                aims = wanted[first, i], goals[first, i], bool(moves[first, i])
                response = Response.of(channel, paths[first:end, i], period, first, *aims)
                yield replace(response, began_unsettled=unsettled[i])
                unsettled[i] = response.settling == math.inf


@dataclass(frozen=True)
class Scenario:
    """The roll-outs that show how the last controller responds."""

    table: pa.Table | None  # unless they could not be simulated
    plant: str
    text: str  # on how they came about, or why they did not
    responses: list[Response]
    failures: str = ""

    @classmethod
    def of(cls, run: Run) -> "Scenario":
        """They are simulated on the model, unless a simulator's stored ones go to the target."""
        problem, directory = run.problem, stored(run).directory
        plant, drawn = words.named_plant(None, problem), _disturbances(problem)
        is_stored = problem.task.simulator and not stored(run).is_recorded(directory.last)
        if is_stored and problem.reference is None:
            plant, drawn = (
                words.named_plant(simulator_label(problem), problem),
                "the run's disturbances",
            )
            table = _from_the_costliest_start(run)
        else:
            try:
                table = run.scenario(rollouts=min(max(problem.learning.rollouts, _FEWEST), _MOST))
            except LmpcError as error:  # such as logs that leave no room for a next controller
                return cls(None, plant, f"It could not be simulated. {error}", [])
        origin = " from the costliest start" * (run.starts().num_rows > 1)
        costs = table.select(["rollout", "cost_to_go"]).to_pandas().drop_duplicates("rollout")
        failed, text = (
            costs["cost_to_go"].isna().sum(),
            f"{len(costs):,} roll-outs on {plant}{origin}, under {drawn}.",
        )
        failures = (
            f"{failed:,} of {len(costs):,} broke a limit or ran out of steps, and are left out."
        )
        return cls(table, plant, text, list(responses(run, table)), failures if failed else "")

    def summary(self, problem: Problem) -> str:
        """The worst of each figure over all moves, in one line."""
        if not self.responses:
            return f"Not measured. {self.text} {self.failures}".strip()
        moves = [it for it in self.responses if it.is_move]
        reached = [it for it in moves if it.goal == it.set_point]
        # A move that has not settled is the worst, and then one of which noise hides that.
        slowest = max(
            moves,
            key=lambda it: (it.settling == math.inf, math.isnan(it.settling), it.settling),
            default=None,
        )
        worst = {
            "settling time": slowest,
            "overshoot": max(moves, key=lambda it: it.overshoot, default=None),
            "offset": max(
                reached or moves or self.responses, key=lambda it: abs(it.offset) / (it.peak or 1)
            ),
        }
        is_one = len({it.channel.column for it in self.responses}) == 1
        figures = [
            f"{name} {it.cells(problem)[name]}" + ("" if is_one else f" ({it.channel.name})")
            for name, it in worst.items()
            if it is not None
        ]
        whose = f", for {self.responses[0].channel.name}" * is_one + ", at worst" * (
            len(self.responses) > 1
        )
        text = f"On {self.plant}{whose}: {'; '.join(figures)}."
        if missed := len({it.time for it in self.responses if it.goal != it.set_point}):
            text += f" Set-points out of reach: {missed}."
        return f"{text} {self.failures}".strip()


def _from_the_costliest_start(run: Run) -> pa.Table:
    directory = stored(run).directory
    last = directory.iteration(directory.last)
    table, row = last.trajectories(_STORED_ROWS), last.row()
    # Learning roll-outs take the starts in turn.
    return table.filter(
        (table["rollout"].to_numpy() - row["costliest_rollout"]) % row["starts"] == 0
    )


def _disturbances(problem: Problem) -> str:
    if problem.disturbance.distribution == "custom":
        kind = "normal" if problem.disturbance.set is None else "uniform"
        return f"{kind} draws in place of the run's sampler"
    is_learned = problem.disturbance.learn and not problem.samples_margins
    return "draws from W as learned so far" if is_learned else "the run's disturbances"
