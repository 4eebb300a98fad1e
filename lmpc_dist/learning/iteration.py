"""What an iteration will simulate, and its figures, whose names are the summary's columns."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.tables import names, numbered, to_table
from lmpc_dist.learning.blocks import block_size, blocks
from lmpc_dist.learning.risk import trials_to_show
from lmpc_dist.learning.starts import region_starts
from lmpc_dist.learning.validation import Validation
from lmpc_dist.loop.controller import Controller
from lmpc_dist.loop.distributions import DrawnStarts, ListedStarts
from lmpc_dist.loop.simulator import Simulator
from lmpc_dist.loop.tally import StartTally, Tally
from lmpc_dist.loop.world import World
from lmpc_dist.plant.scaling import Scaling
from lmpc_dist.problem.problem import Problem
from lmpc_dist.registry import RECORDED
from lmpc_dist.text import today


@dataclass(frozen=True, kw_only=True)
class IterationSetup:
    """What an iteration will simulate: its controller, starts and counts."""

    iteration: int
    solver: str  # as the summary names it
    horizon: int
    simulator: Simulator
    starts: Array  # (k, n): those of the learning roll-outs
    plan_costs: Array  # (k,): of the controller's optimal plan from each
    frontier: tuple[Array, ...] = ()  # a state just beyond each start that is to move outwards
    has_bound: bool = True  # false if `plan_costs` are no bound, as under another method's seeder
    region: DrawnStarts | None = None  # where validation starts instead
    rollouts: int
    validation: int
    risk: float | None = None  # that the counts are to show
    default_keep: bool  # whether learning.keep was left out, so that long roll-outs may lower it
    crawling: bool = False  # exploration moves so slowly that another method should be used
    out_of_range: bool = False  # a start stops at a limit of this package, not of the problem
    variables: float = math.nan  # this and the next: of the controller's QP, if it has one
    rows: float = math.nan
    duration: float = math.nan  # of a roll-out, in the user's unit of time, if it is fixed
    block_factor: float  # larger where a roll-out is cheap beside sending a task

    @classmethod
    def of(
        cls,
        problem: Problem,
        iteration: int,
        world: World,
        controller: Controller,
        starts: Array,
        **own: Any,
    ) -> "IterationSetup":
        """The setup with the problem's counts, limits and region, and a method's `own` fields."""
        learning = problem.learning
        risk = learning.risk if iteration else None  # iteration 0 only seeds
        simulator = Simulator(
            world=world,
            controller=controller,
            starts=ListedStarts(starts),
            max_steps=learning.max_steps,
            settle_steps=learning.settle_steps or 0,
        )
        return cls(
            iteration=iteration,
            simulator=simulator,
            starts=starts,
            region=region_starts(problem.task, controller.model),
            rollouts=max(learning.rollouts, len(starts)),
            validation=max(learning.validation, 0 if risk is None else trials_to_show(risk)),
            risk=risk,
            default_keep=not problem.gives("learning.keep"),
            **own,
        )

    @property
    def start(self) -> Array:
        """The costliest start, or the first of several that tie within the solver's tolerance."""
        costs = np.where(np.isnan(self.plan_costs), np.inf, self.plan_costs)
        return np.asarray(self.starts[(costs >= costs.max() * (1 - tolerances.TIED_COST)).argmax()])

    @property
    def cost_bounds(self) -> Array:
        return self.plan_costs if self.has_bound else np.full(len(self.starts), np.nan)

    @property
    def cost_bound(self) -> float:
        return float(self.cost_bounds.max())

    def simulating(self, **changes: Any) -> "IterationSetup":
        """The setup with these fields of its simulator replaced."""
        return replace(self, simulator=replace(self.simulator, **changes))

    def validating(self) -> "IterationSetup":
        """The setup of validation, whose starts are random: from the region, or else the list."""
        if self.region is None:
            return self.simulating(starts=ListedStarts(self.starts, at_random=True))
        return self.simulating(starts=self.region, screen=self.simulator.controller)

    def block_size(self, count: int) -> int:
        return block_size(count, self.block_factor)

    def blocks(self, count: int) -> list[range]:
        return list(blocks(count, self.block_size(count)))

    def phase(self, name: str) -> str:
        """How progress names a phase of this iteration."""
        return f"Iteration {self.iteration}: {name}"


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
    room_used: float = math.nan  # by a learned W, or by sampled margins
    margins: str | None = None  # their kind, unless they are the worst case's
    risk_bound: float = math.nan  # of sampled margins on the linear model
    scored: int = 0  # the roll-outs of that model's errors which the bound rests on


@dataclass(frozen=True)
class IterationResult:
    """A finished iteration's figures, which are in internal units but for `update`."""

    iteration: int
    tally: Tally  # of the learning roll-outs
    update: UpdateFigures
    setup: IterationSetup | None = None  # an iteration from logs has none
    stalled: bool = False
    validation: Validation = field(default_factory=Validation)
    checks: Mapping[str, float] = field(default_factory=dict)  # of logs, in a validation's place

    @property
    def risk_met(self) -> bool | float:
        """Whether the target was shown, for any hull bound too. NaN without a target."""
        if self.setup is None or (risk := self.setup.risk) is None:
            return math.nan
        figures = self.validation.figures()
        if not math.isnan(self.update.risk_bound):  # it is proven, unless validation refutes it
            return (
                self.update.risk_bound <= risk and not figures["violation_probability_low"] > risk
            )
        shown = figures["violation_probability_high"] <= risk
        return shown and not self.update.hull_risk_bound > risk

    def row(self, scaling: Scaling, seconds: float) -> dict[str, Any]:
        """The iteration's row of the summary, in the user's units."""
        tally, setup, finished = self.tally, self.setup, self.tally.finished
        checked, update = self.validation.tally, asdict(self.update)
        has_costs = finished and math.isfinite(tally.cost_max)
        start = setup.start if setup else np.full(len(scaling.state), np.nan)
        shown = scaling.shown_states(start)
        return {
            "iteration": self.iteration,
            **dict(zip(names("start_x", len(shown)), shown, strict=True)),
            "rollouts": update.pop("scored") or tally.rollouts,
            "closed_loop_rollouts": tally.rollouts,
            "steps": tally.steps,
            "cost_mean": scaling.cost * tally.cost_sum / finished if has_costs else math.nan,
            "cost_max": scaling.cost * tally.cost_max if has_costs else math.nan,
            "cost_bound": scaling.cost * setup.cost_bound if setup else math.nan,
            "costliest_rollout": tally.costliest,
            "violations": tally.violations,
            "unfinished": tally.unfinished,
            "fallbacks": tally.fallbacks,
            **update,
            "solver_failures": tally.solver_failures + self.update.solver_failures,
            **self.validation.figures(),
            "held_out_window": math.nan,
            **self.checks,
            "stalled": self.stalled,
            "crawling": bool(setup and setup.crawling),
            "out_of_range": bool(setup and setup.out_of_range),
            "solver": setup.solver if setup else RECORDED,
            "seconds": seconds,
            "date": today(),
            **tally.clearance_figures(),
            "starts": len(setup.starts) if setup else 0,
            "reach": math.hypot(*(start * scaling.state)),
            "outside_W": tally.outside_W,
            "risk_met": self.risk_met,
            **self.validation.settling.figures(scaling),
            **{name: getattr(setup, name, math.nan) for name in ("variables", "rows", "duration")},
            "following": (tally.following + checked.following)
            / max(tally.steps + checked.steps, 1),
        }


def start_table(setup: IterationSetup, tally: StartTally, scaling: Scaling) -> pa.Table:
    """A row for each start, in the user's coordinates."""
    finished = tally.rollouts - tally.failed
    cost = np.where(finished > 0, scaling.cost, np.nan)
    return to_table(
        {
            "start": np.arange(len(setup.starts)),
            **numbered("x", scaling.shown_states(setup.starts)),
            "rollouts": tally.rollouts,
            "failed": tally.failed,
            "cost_mean": cost * tally.cost_sum / np.maximum(finished, 1),
            "cost_max": cost * tally.cost_max,
            "cost_bound": scaling.cost * setup.cost_bounds,
        }
    )
