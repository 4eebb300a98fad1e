"""Each limit against the worst value that any roll-out of one controller has seen."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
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
from lmpc_dist.problem.system import System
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
    channels: list[Channel]  # of that sum
    weights: Array  # of which the largest is 1 in size
    sign: int
    bound: float
    rounding: float  # by which it may be passed
    room: float  # from the target to the bound
    margin: float = math.nan  # from the worst value to the bound. It is negative beyond it
    seen_in: str | None = None  # the name of the trial
    allowed: float = 0  # the share of the time for which it may be passed
    outside: float = math.nan  # and the largest that a validation has measured

    @classmethod
    def unseen(
        cls, limit: Limit, known: Iterable[Channel], target: Target, system: System
    ) -> "Check":
        signal, side, _ = limit.text.rsplit(" ", 2)
        sign, unit = 1 if side == "<=" else -1, 1 / np.abs(limit.weights).max()
        is_used = unit * np.abs(limit.weights) > tolerances.ZERO
        terms = [it for it in known if it.signal.key == limit.key and is_used[it.entry]]
        weights, room = sign * unit * limit.weights[is_used], unit * limit.bound
        return cls(
            text=limit.text,
            signal=one_line(named_limit(signal, system)),
            channels=terms,
            weights=weights,
            sign=sign,
            bound=float(sign * room + weights @ [it.at(target) for it in terms]),
            rounding=unit * tolerances.VIOLATION,
            room=room if limit.bound > tolerances.NEGLIGIBLE else 0,
        )

    def margin_in(self, rollouts: pd.DataFrame, target: Target) -> float:
        values = self.weights @ [it.values(rollouts, target) for it in self.channels]
        return float(np.fmin.reduce(self.sign * (self.bound - values)))

    def after(self, margin: float, trial: str) -> "Check":
        """The check that has also seen this margin."""
        margin = 0 if abs(margin) <= self.rounding else margin
        is_worse = not (math.isnan(margin) or margin >= self.margin)
        return replace(self, margin=margin, seen_in=trial) if is_worse else self

    @property
    def unit(self) -> str:
        return one_line(self.channels[0].unit) if len(self.channels) == 1 else ""

    @property
    def is_on_input(self) -> bool:
        """Or on its rate."""
        return self.channels[0].signal.name.startswith("input")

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
        known, target = channels(problem).values(), model.scaling.target
        checks = [
            Check.unseen(it, known, target, problem.system) for it in model.constraints.limits
        ]
        trials = [it for it in _trials(stored, iteration, rows, checks) if it.rollouts]
        for trial in (it for it in trials if it.measured):
            pairs = zip(checks, trial.clearances, strict=True)
            checks = [check.after(margin, trial.name) for check, margin in pairs]
        for soft, share in zip(model.constraints.soft, shares_of_time(problem), strict=True):
            outside = max(
                (it[share.column] for it in rows if it.has(share.column)), default=math.nan
            )
            for row in soft.rows:
                checks[row] = replace(checks[row], allowed=soft.share, outside=outside)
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
        count = f"{self.violations:,} of {rollouts:,} roll-outs on {plants} broke {self.a_limit}"
        if where := dict.fromkeys(it.name for it in self.trials if it.violations):
            count += f", in {' and '.join(where)}"
        passed = [it for it in self.checks if it.margin < 0]
        # Inputs saturate by design, so how near they came says little.
        near = sorted((it for it in self.checks if it.share >= 0), key=lambda it: it.is_on_input)
        found = {
            "BROKEN": [str(it) for it in passed if it.is_broken],
            "Passed": [str(it) for it in passed if not it.is_broken],
            "Nearest": [] if passed else [str(it) for it in near[:1]],
            "Saturated": sorted({it.signal for it in near if it.is_on_input and not it.margin}),
        }
        sentences = [
            count,
            *(f"{name}: {'; '.join(texts)}" for name, texts in found.items() if texts),
        ]
        if (measured := sum(it.measured for it in self.trials)) < rollouts:
            sentences.append(f"Worst values were stored for only {measured:,} of them")
        return f"{'. '.join(sentences)}."


def _trials(
    stored: StoredRun, iteration: int, rows: list[Row], checks: list[Check]
) -> Iterator[Trial]:
    problem, target = stored.directory.problem, stored.method.model.scaling.target

    def trial(name: str, row: Row, count: int, prefix: str = "") -> Trial:
        plant = words.named_plant(row.get("simulator", simulator_label(problem)), problem)
        clearances = row.vector(f"{prefix}clearance")
        measured = count if len(clearances) == len(checks) else 0
        return Trial(name, plant, count, row[f"{prefix}violations"], clearances, measured)

    for row in (row for row in rows if not row.is_logged):
        if not row.is_later_validation:
            learning = trial("learning", row, row["closed_loop_rollouts"])
            if not learning.measured:  # in an older format
                kept = stored.directory.iteration(iteration).trajectories(_STORED_ROWS).to_pandas()
                clearances = [it.margin_in(kept, target) for it in checks]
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
