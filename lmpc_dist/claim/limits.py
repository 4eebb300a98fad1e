"""Each limit against the worst value that any roll-out of one controller has seen."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from lmpc_dist import tolerances
from lmpc_dist.claim import words
from lmpc_dist.claim.risks import rolled_out
from lmpc_dist.claim.signals import Channel, channels, named_limit
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.learning.comparison import LEARNED
from lmpc_dist.plant.constraints import Limit
from lmpc_dist.plant.scaling import Target
from lmpc_dist.runtime.stored_run import StoredRun
from lmpc_dist.storage.evidence import comparisons, shares_of_time, simulator_label
from lmpc_dist.storage.summary import Row
from lmpc_dist.text import one_line, percent, to_within

_STORED_ROWS = 500_000  # that are read of a run which tallied no worst values


class Trial(NamedTuple):
    """Roll-outs that tested the controller."""

    name: str
    plant: str
    rollouts: int
    violations: int
    clearances: list[float]  # one for each limit, or none
    measured: int  # the roll-outs that those are of


@dataclass(frozen=True, kw_only=True)
class Check:
    """One limit, sign * signal <= sign * bound, in the user's units."""

    text: str  # as the model has it
    signal: str  # a name, or a weighted sum of several
    columns: list[str]  # of those
    unit: str
    sign: int
    bound: float
    room: float  # from the target to the bound
    margin: float  # from the worst value to the bound. It is negative beyond it, and NaN if unseen
    seen_in: str | None  # the name of the trial
    is_on_input: bool  # or on its rate
    allowed: float  # the share of the time for which it may be passed
    outside: float  # and the largest that a validation has measured, or NaN

    @property
    def worst(self) -> float:
        return self.bound - self.sign * self.margin

    @property
    def share(self) -> float:
        """The margin as a share of the room. A pinned input has none."""
        return self.margin / self.room if self.room else math.nan

    @property
    def is_broken(self) -> bool:
        return self.margin < 0 and not self.allowed

    def shown_worst(self, like: "Check") -> str:
        """In the digits that tell the worst value of `like` from its bound."""
        resolution = min(like.room / 200, abs(like.margin) / 10 or math.inf)
        return to_within(self.worst, resolution) if self.margin else self.shown_bound

    @property
    def allowance(self) -> str:
        measured = "" if math.isnan(self.outside) else f"outside for {percent(self.outside)}, "
        return f"{measured}{percent(self.allowed)} of the time allowed"

    @property
    def shown_bound(self) -> str:
        return to_within(self.bound, self.room / 1e5)

    def __str__(self) -> str:
        worst = f"{self.shown_worst(self)} {self.unit}".strip()
        allowance = f"; {self.allowance}" if self.allowed else ""
        return f"{self.signal} reached {worst} (limit {self.shown_bound}{allowance})"


@dataclass(frozen=True)
class Limits:
    checks: list[Check]  # the tightest first
    trials: list[Trial]
    a_limit: str  # what a broken roll-out broke

    @classmethod
    def of(cls, stored: StoredRun, iteration: int, rows: list[Row]) -> "Limits":
        """The `rows` are those of the controller's own iteration and its later validations."""
        problem, model = stored.directory.problem, stored.method.model
        known, target, limits = channels(problem), model.scaling.target, model.constraints.limits
        sums = [_WeightedSum.of(limit, known, target) for limit in limits]
        trials = [it for it in _trials(stored, iteration, rows, sums) if it.rollouts]
        shares = {
            row: (
                soft.share,
                np.fmax.reduce([math.nan, *(it.get(share.column, math.nan) for it in rows)]),
            )
            for soft, share in zip(model.constraints.soft, shares_of_time(problem), strict=True)
            for row in soft.rows
        }
        checks = []
        for row, (limit, terms) in enumerate(zip(limits, sums, strict=True)):
            seen = [(it.clearances[row], it.name) for it in trials if it.clearances]
            margin, name = min(
                (it for it in seen if not math.isnan(it[0])), default=(math.nan, None)
            )
            signal, side, _ = limit.text.rsplit(" ", 2)
            sign, first = 1 if side == "<=" else -1, terms.channels[0]
            allowed, outside = shares.get(row, (0, math.nan))
            check = Check(
                text=limit.text,
                signal=one_line(named_limit(signal, problem.system)),
                columns=[it.column for it in terms.channels],
                unit=one_line(first.unit) if len(terms.channels) == 1 else "",
                sign=sign,
                bound=sign * terms.bound,
                room=terms.unit * limit.bound if limit.bound > tolerances.NEGLIGIBLE else 0,
                margin=0 if abs(margin) <= terms.unit * tolerances.VIOLATION else margin,
                seen_in=name,
                is_on_input=first.signal.name.startswith("input"),
                allowed=allowed,
                outside=outside,
            )
            checks.append(check)
        checks.sort(key=lambda it: (not it.is_broken, math.isnan(it.share), it.share))
        return cls(checks, trials, words.a_limit(problem))

    @property
    def violations(self) -> int:
        return sum(it.violations for it in self.trials)

    def __str__(self) -> str:
        """How many roll-outs broke a limit, every limit that was passed, and the nearest other."""
        if not self.trials:
            return "No roll-out has tested them."
        rollouts = sum(it.rollouts for it in self.trials)
        plants = " or ".join(dict.fromkeys(it.plant for it in self.trials))
        seen = [
            f"{'BROKEN' if it.is_broken else 'Passed'}: {it}" for it in self.checks if it.margin < 0
        ]
        kept = [it for it in self.checks if it.share > 0 or (it.share == 0 and not it.is_on_input)]
        if nearest := [it for it in kept if not it.is_on_input] or kept:
            seen += [] if seen else [f"Nearest: {nearest[0]}"]
        if saturated := [it.signal for it in self.checks if it.share == 0 and it.is_on_input]:
            seen.append(f"Saturated: {', '.join(dict.fromkeys(saturated))}")
        if (measured := sum(it.measured for it in self.trials)) < rollouts:
            seen.append(f"Worst values were stored for only {measured:,} of them")
        count = f"{self.violations:,} of {rollouts:,} roll-outs on {plants} broke {self.a_limit}"
        return f"{'. '.join([count, *seen])}."


class _WeightedSum(NamedTuple):
    """A limit as weights @ channels <= bound, whose largest weight is 1 in size."""

    channels: list[Channel]
    weights: Array
    bound: float
    unit: float  # of the limit's internal row

    @classmethod
    def of(cls, limit: Limit, known: dict[str, Channel], target: Target) -> "_WeightedSum":
        unit, entries = (
            1 / np.abs(limit.weights).max(),
            [it for it in known.values() if it.signal.key == limit.key],
        )
        used = np.flatnonzero(unit * np.abs(limit.weights) > tolerances.ZERO)
        terms, weights = [entries[entry] for entry in used], unit * limit.weights[used]
        bound = unit * limit.bound + weights @ [it.at(target) for it in terms]
        return cls(terms, weights, float(bound), float(unit))

    def clearance(self, rollouts: pd.DataFrame, target: Target) -> float:
        values = self.weights @ [it.values(rollouts, target) for it in self.channels]
        return float(self.bound - np.fmax.reduce(values))


def _trials(
    stored: StoredRun, iteration: int, rows: list[Row], sums: list[_WeightedSum]
) -> Iterator[Trial]:
    problem, target = stored.directory.problem, stored.method.model.scaling.target

    def trial(name: str, row: Row, count: int, prefix: str = "") -> Trial:
        plant = words.named_plant(row.get("simulator", simulator_label(problem)), problem)
        clearances = row.vector(f"{prefix}clearance")
        measured = count if len(clearances) == len(sums) else 0
        return Trial(name, plant, count, row[f"{prefix}violations"], clearances, measured)

    for row in (row for row in rows if not row.is_logged):
        if not row.is_later_validation:
            learning = trial("learning", row, row["closed_loop_rollouts"])
            if not learning.measured:  # in an older format
                kept = stored.directory.iteration(iteration).trajectories(_STORED_ROWS).to_pandas()
                clearances = [it.clearance(kept, target) for it in sums]
                learning = learning._replace(
                    clearances=clearances, measured=kept["rollout"].nunique()
                )
            yield learning
        name = words.named_validation(row) + ", beyond W" * row.get("beyond_W", False)
        if row["certified"] and stored.method.wording.certified_validation and not row.is_through_c:
            name += ", under the certificate's controller"
        yield trial(name, row, rolled_out(row), "validation_")
    for row in map(Row, comparisons(stored.directory.path)):
        if (row["iteration"], row["controller"]) == (iteration, LEARNED):
            yield trial("the comparison", row, row["rollouts"])
