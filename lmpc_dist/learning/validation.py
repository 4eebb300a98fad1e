"""Counting how often fresh roll-outs leave the safe set or break the Bellman inequality."""

from dataclasses import dataclass, field
from itertools import pairwise
from typing import ClassVar, Protocol

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array, Indices, kernel
from lmpc_dist.geometry.tables import names
from lmpc_dist.learning import risk
from lmpc_dist.loop.loop import Status
from lmpc_dist.loop.planner import Planner
from lmpc_dist.loop.rollouts import Rollouts, Step
from lmpc_dist.loop.tally import Tally, Totals
from lmpc_dist.loop.windows import Gauge
from lmpc_dist.plant.scaling import Scaling


@dataclass
class Settling(Totals):
    """How well roll-outs hold the target after they reach the goal set."""

    merges: ClassVar = {"final_worst": np.maximum}

    arrived: int = 0
    strayed: int = 0  # those that left the goal set again, or broke a limit after reaching it
    finished: int = 0
    final_sum: Array | float = 0.0  # of the last states of those
    final_worst: Array | float = 0.0  # the furthest that each entry of one lay from the target

    def add_rollouts(self, batch: Rollouts) -> None:
        if batch.arrivals is None or batch.strayed is None:
            return
        arrived, finals = np.isfinite(batch.arrivals), batch.final_states
        self.arrived += int(arrived.sum())
        self.strayed += int((batch.strayed | (arrived & np.isnan(batch.costs))).sum())
        self.finished += len(finals)
        self.final_sum = self.final_sum + finals.sum(axis=0)
        self.final_worst = np.maximum(self.final_worst, np.abs(finals).max(axis=0, initial=0))

    def figures(self, scaling: Scaling) -> dict[str, float]:
        """Columns of the summary, in the user's units. They are NaN if nothing settled."""
        n, units = scaling.layout.shown, scaling.state if self.finished else scaling.state * np.nan
        means, worst = self.final_sum * units / max(self.finished, 1), self.final_worst * units
        return {
            **risk.clopper_pearson(self.strayed, self.arrived).columns("goal_exit_probability"),
            **dict(zip(names("offset_x", n), means[:n].tolist(), strict=True)),
            **dict(zip(names("worst_offset_x", n), worst[:n].tolist(), strict=True)),
        }


class BellmanCheck(Protocol):
    def counts(self, batch: Rollouts) -> Array:
        """Each roll-out's checked transitions, exits and rises, shape (3, roll-outs)."""


@dataclass(frozen=True)
class StatusCheck:
    """Checks that a safe status is followed by another, and that a plan's cost does not rise.

    A cost is a squared distance from the plan at rest, so its root may grow by as much as that
    plan moves. This serves a loop with a memory, whose input is no function of the state.
    """

    planner: Planner | None = None  # unless the loop reports no costs

    def counts(self, batch: Rollouts) -> Array:
        counts = np.zeros((3, len(batch.numbers)))
        for step, later in pairwise(batch.steps):
            before, after = self._costs(step), np.where(np.isnan(later.costs_to_go), np.inf, 0)
            after[later.moving] = self._costs(later)
            if self.planner is not None and step.held is not None and later.held is not None:
                moves = (later.held - step.held[later.moving]) @ self.planner.G.T
                distances = np.sqrt(self.planner.price * np.square(moves).sum(axis=1))
                before[later.moving] = np.square(np.sqrt(before[later.moving]) + distances)
            count_transitions(counts, later.members, before, after, np.zeros(len(after)))
        return counts

    def _costs(self, step: Step) -> Array:
        """The cost of each moving roll-out's plan, 0 if it may rise, or infinite if not safe."""
        must_fall = self.planner is not None and self.planner.keeps_cheaper
        is_safe = (step.statuses == Status.OPTIMAL) | (step.statuses == Status.FOLLOWING)
        costs = step.correction_costs if must_fall else None
        return np.where(is_safe, 0 if costs is None else costs, np.inf)


def count_transitions(
    counts: Array, members: Indices, before: Array, after: Array, costs: Array
) -> None:
    """Add one step to `counts`. A value should stay finite, and fall by the step's cost.

    The tolerance on that is relative for values above 1. A NaN after the step counts as an exit.
    """
    _count(counts, members, before, after, costs, tolerances.BELLMAN)


@kernel
def _count(
    counts: Array, members: Indices, before: Array, after: Array, costs: Array, tolerance: float
) -> None:
    for i in range(len(members)):
        inside = before[i] < np.inf
        allowed = before[i] + tolerance * max(before[i], 1.0)
        counts[0, members[i]] += inside
        counts[1, members[i]] += inside & (not after[i] < np.inf)
        counts[2, members[i]] += inside & (not after[i] + costs[i] <= allowed)


def _histogram(counts: Indices) -> Indices:
    """Each distinct column of `counts` as a row, which ends in how many roll-outs had it."""
    # One number for each outcome sorts far faster than its column would.
    shape = counts.max(axis=1) + 1
    codes, rollouts = np.unique(np.ravel_multi_index(counts, shape), return_counts=True)
    return np.column_stack([*np.unravel_index(codes, shape), rollouts])


def _merged_histograms(one: Indices, other: Indices) -> Indices:
    """The sum of two histograms. Its rows are sorted, so blocks change no rounding."""
    rows = np.vstack([one, other])
    outcomes, groups = np.unique(rows[:, :-1], axis=0, return_inverse=True)
    return np.column_stack([outcomes, np.bincount(groups, rows[:, -1]).astype(np.intp)])


@dataclass
class TimeShares(Totals):
    """How long roll-outs broke the limits that they may break for a share of the time."""

    merges: ClassVar = {"counts": _merged_histograms}

    # A histogram over roll-outs, of (such a limit's number, broken steps, all steps).
    counts: Indices = field(default_factory=lambda: np.zeros((0, 4), dtype=np.intp))

    def add_rollouts(self, batch: Rollouts) -> None:
        """Steps that a roll-out never took, as it broke another limit, count as broken."""
        if batch.soft_breaks is None or batch.duration is None:
            return
        broken = batch.soft_breaks + batch.duration - batch.lengths
        limits = np.arange(len(broken)).repeat(broken.shape[1])
        counts = np.vstack([limits, broken.ravel(), np.full(broken.size, batch.duration)])
        self.counts = _merged_histograms(self.counts, _histogram(counts))

    def estimates(self) -> list[risk.Estimate]:
        groups = (self.counts[self.counts[:, 0] == it] for it in np.unique(self.counts[:, 0]))
        return [risk.mean_share(group[:, 1] / group[:, 2], group[:, 3]) for group in groups]

    def figures(self) -> dict[str, float]:
        shares = self.estimates()
        named = zip(shares, names("share_of_time", len(shares)), strict=True)
        return {key: value for share, name in named for key, value in share.columns(name).items()}


@dataclass
class Passings(Totals):
    """How near the windows of roll-outs came to sampled margins."""

    merges: ClassVar = {"worst": np.maximum}

    rollouts: int = 0
    passed: int = 0  # those that passed a margin, or broke a limit
    worst: float = 0.0  # the largest window, as a share of its margin

    def add_rollouts(self, batch: Rollouts, gauge: Gauge) -> None:
        scores = gauge.scores(batch)
        passed = np.count_nonzero((scores > 1 + tolerances.ROOM) | np.isnan(batch.costs))
        self.add(Passings(len(scores), int(passed), float(scores.max())))

    def figures(self) -> dict[str, float]:
        return {
            **risk.clopper_pearson(self.passed, self.rollouts).columns("margin_exit_probability"),
            "worst_window": self.worst if self.rollouts else np.nan,
        }


@dataclass
class Validation(Totals):
    """The counts of validation roll-outs."""

    merges: ClassVar = dict.fromkeys(["outcomes", "residuals"], _merged_histograms)

    # Histograms over roll-outs: of (checked transitions, exits, rises, 1 if it never reached O),
    # and of (steps, steps outside W).
    outcomes: Indices = field(default_factory=lambda: np.zeros((0, 5), dtype=np.intp))
    residuals: Indices = field(default_factory=lambda: np.zeros((0, 3), dtype=np.intp))
    settling: Settling = field(default_factory=Settling)
    shares: TimeShares = field(default_factory=TimeShares)
    passings: Passings = field(default_factory=Passings)
    tally: Tally = field(default_factory=Tally)
    drawn: int = 0  # starts from a region, of which only the feasible ones were rolled out

    def add_rollouts(
        self, batch: Rollouts, check: BellmanCheck, gauge: Gauge | None = None
    ) -> None:
        counts = np.vstack([check.counts(batch), np.isnan(batch.costs)]).astype(np.intp)
        self.outcomes = _merged_histograms(self.outcomes, _histogram(counts))
        if batch.outside_W is not None:
            counts = np.vstack([batch.lengths, batch.outside_W])
            self.residuals = _merged_histograms(self.residuals, _histogram(counts))
        self.settling.add_rollouts(batch)
        self.shares.add_rollouts(batch)
        if gauge is not None:
            self.passings.add_rollouts(batch, gauge)
        self.tally.add(Tally.of(batch))

    def figures(self) -> dict[str, float]:
        """Columns of the summary. An estimate and its interval are NaN without any evidence.

        A roll-out with no checked transition could not have had an exit, so it does not count.
        From an infeasible start nothing keeps the limits, so the upper end counts it as broken.
        """
        tally = self.tally
        infeasible = self.drawn - tally.rollouts if self.drawn else 0
        transitions, exits, rises, failed, rollouts = self.outcomes.T.astype(float)
        steps, outside, alike = self.residuals.T.astype(float)
        checked, left = transitions > 0, exits > 0
        undecided = checked & ~left & (failed > 0)
        estimates = {
            "epsilon": risk.transition_share(exits, transitions, rollouts),
            "gamma": risk.transition_share(rises, transitions, rollouts),
            "exit_probability": risk.rollout_share(
                rollouts[left].sum(), rollouts[undecided].sum(), rollouts[checked].sum()
            ),
            "violation_probability": risk.rollout_share(
                tally.violations, tally.unfinished + infeasible, tally.rollouts + infeasible
            ),
            "coverage": risk.clopper_pearson(tally.rollouts, self.drawn),
            "residuals_outside": risk.transition_share(outside, steps, alike),
        }
        figures = self.passings.figures() | self.shares.figures()
        figures |= tally.clearance_figures("validation_clearance")
        for name, estimate in estimates.items():
            figures |= estimate.columns(name)
        return figures | {
            "validation": tally.rollouts + infeasible,
            "validation_steps": tally.steps,
            "following": tally.following / max(tally.steps, 1),
            "validation_violations": tally.violations,
            "validation_unfinished": tally.unfinished,
            "validation_fallbacks": tally.fallbacks,
            "validation_solver_failures": tally.solver_failures,
            "validation_outside_W": tally.outside_W,
        }
