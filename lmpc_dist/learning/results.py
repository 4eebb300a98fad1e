"""The figures of a finished iteration. Field names are the summary's column names."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.tables import names, numbered, to_table
from lmpc_dist.learning.setup import IterationSetup
from lmpc_dist.learning.validation import Validation
from lmpc_dist.model.scaling import Scaling
from lmpc_dist.registry import RECORDED
from lmpc_dist.simulation.start_tally import StartTally
from lmpc_dist.simulation.tally import Tally


@dataclass(frozen=True, kw_only=True)
class UpdateFigures:
    """How learning went, in the user's units. NaN is a figure that the method does not give."""

    solver_failures: int = 0  # besides those of the roll-outs
    support_rollouts: float = math.nan
    hull_risk_bound: float = math.nan
    vertices: float = math.nan
    dropped_vertices: float = math.nan
    certified: bool = False
    bellman_residual: float = math.nan
    tails: float = math.nan
    converged: bool = False  # no further iteration would gain on this one
    room_used: float = math.nan  # by a learned W


@dataclass(frozen=True, kw_only=True)
class IterationResult:
    """In internal units, but for `update`."""

    iteration: int
    solver: str
    start: Array  # the costliest
    starts: int  # how many there are
    cost_bound: float
    stalled: bool
    crawling: bool = False
    out_of_range: bool = False
    tally: Tally  # of the learning roll-outs
    update: UpdateFigures
    validation: Validation
    risk: float | None = None  # that the iteration set out to show

    @classmethod
    def recorded(
        cls, iteration: int, size: int, tally: Tally, update: UpdateFigures
    ) -> "IterationResult":
        """Of logs, for a model of `size` states."""
        return cls(
            iteration=iteration,
            solver=RECORDED,
            start=np.full(size, np.nan),
            starts=0,
            cost_bound=np.nan,
            stalled=False,
            tally=tally,
            update=update,
            validation=Validation(),
        )

    @property
    def risk_met(self) -> bool | float:
        """Whether the target was shown, for any hull bound too. NaN without a target."""
        if self.risk is None:
            return math.nan
        shown = self.validation.figures()["violation_probability_high"] <= self.risk
        return shown and not self.update.hull_risk_bound > self.risk

    def row(self, scaling: Scaling, seconds: float) -> dict[str, Any]:
        """The iteration's row of the summary, in the user's units."""
        tally, start = self.tally, scaling.user_states(self.start)
        finished = tally.finished
        return {
            "iteration": self.iteration,
            **dict(zip(names("start_x", len(start)), start, strict=True)),
            "rollouts": tally.rollouts,
            "steps": tally.steps,
            "cost_mean": scaling.cost * tally.cost_sum / finished if finished else math.nan,
            "cost_max": scaling.cost * tally.cost_max if finished else math.nan,
            "cost_bound": scaling.cost * self.cost_bound,
            "costliest_rollout": tally.costliest,
            "violations": tally.violations,
            "unfinished": tally.unfinished,
            "fallbacks": tally.fallbacks,
            **asdict(self.update),
            "solver_failures": tally.solver_failures + self.update.solver_failures,
            **self.validation.figures(),
            "stalled": self.stalled,
            "crawling": self.crawling,
            "out_of_range": self.out_of_range,
            "solver": self.solver,
            "seconds": seconds,
            "starts": self.starts,
            "reach": math.hypot(*(self.start * scaling.state)),
            "outside_W": tally.outside_W,
            "risk_met": self.risk_met,
            **self.validation.settling.figures(scaling),
        }


def start_table(setup: IterationSetup, tally: StartTally, scaling: Scaling) -> pa.Table:
    """A row for each start, in the user's coordinates."""
    finished = tally.rollouts - tally.failed
    cost = np.where(finished > 0, scaling.cost, np.nan)
    return to_table(
        {
            "start": np.arange(len(setup.starts)),
            **numbered("x", scaling.user_states(setup.starts)),
            "rollouts": tally.rollouts,
            "failed": tally.failed,
            "cost_mean": cost * tally.cost_sum / np.maximum(finished, 1),
            "cost_max": cost * tally.cost_max,
            "cost_bound": scaling.cost * setup.cost_bounds,
        }
    )
