"""Counting how often fresh roll-outs leave the safe set or break the Bellman inequality."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
import pyarrow as pa

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array, Indices, kernel
from lmpc_dist.geometry.tables import Tables, names, to_matrix, to_table
from lmpc_dist.learning import risk
from lmpc_dist.loop.rollouts import Rollouts
from lmpc_dist.loop.tally import Tally
from lmpc_dist.plant.scaling import Scaling

# What is counted of each roll-out. "failed" is 1 if it never reached the goal set.
_CHECKED, _EXPLAINED = ("transitions", "exits", "rises", "failed"), ("steps", "outside_W")


@dataclass
class Settling:
    """How well roll-outs hold the target after they reach the goal set. Blocks add up."""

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

    def to_table(self) -> pa.Table:
        """A row for each state. The counts are the same in all of them."""
        columns = np.broadcast_arrays(*map(np.atleast_1d, vars(self).values()))
        return to_table(dict(zip(vars(self), columns, strict=True)))

    def add_table(self, table: pa.Table) -> None:
        self.arrived += table["arrived"][0].as_py()
        self.strayed += table["strayed"][0].as_py()
        self.finished += table["finished"][0].as_py()
        self.final_sum = self.final_sum + table["final_sum"].to_numpy()
        self.final_worst = np.maximum(self.final_worst, table["final_worst"].to_numpy())

    def figures(self, scaling: Scaling) -> dict[str, float]:
        """Columns of the summary, in the user's units. They are NaN if nothing settled."""
        n, units = scaling.n, scaling.state if self.finished else scaling.state * np.nan
        means, worst = self.final_sum * units / max(self.finished, 1), self.final_worst * units
        return {
            **risk.clopper_pearson(self.strayed, self.arrived).columns("goal_exit_probability"),
            **dict(zip(names("offset_x", n), means[:n].tolist(), strict=True)),
            **dict(zip(names("worst_offset_x", n), worst[:n].tolist(), strict=True)),
        }


class BellmanCheck(Protocol):
    def counts(self, batch: Rollouts) -> Array:
        """Each roll-out's checked transitions, exits and rises, shape (3, roll-outs)."""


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


@dataclass(frozen=True)
class Outcomes:
    """How many roll-outs had each combination of some counts. Blocks add up in any order."""

    names: tuple[str, ...]
    rollouts: Counter[tuple[int, ...]] = field(default_factory=Counter)

    def add_counts(self, counts: Indices) -> None:
        """Adds `counts`, with a row for each of `names` and a column for each roll-out."""
        # One number for each outcome sorts far faster than its column would.
        shape = counts.max(axis=1) + 1
        codes, rollouts = np.unique(np.ravel_multi_index(counts, shape), return_counts=True)
        self._add_rows(np.column_stack([*np.unravel_index(codes, shape), rollouts]))

    def to_table(self) -> pa.Table:
        return to_table(dict(zip([*self.names, "rollouts"], self.columns(), strict=True)))

    def add_table(self, table: pa.Table) -> None:
        self._add_rows(to_matrix(table, [*self.names, "rollouts"]))

    def columns(self) -> Array:
        """A row for each of `names`, then the roll-outs. Sorted, so blocks change no rounding."""
        rows = [(*outcome, rollouts) for outcome, rollouts in sorted(self.rollouts.items())]
        return np.array(rows, dtype=float).reshape(-1, len(self.names) + 1).T

    def _add_rows(self, rows: Array) -> None:
        for *outcome, rollouts in rows.astype(np.intp).tolist():
            self.rollouts[tuple(outcome)] += rollouts


@dataclass
class Validation:
    """All that validation counts. Blocks add up."""

    outcomes: Outcomes = field(default_factory=lambda: Outcomes(_CHECKED))
    residuals: Outcomes = field(default_factory=lambda: Outcomes(_EXPLAINED))
    settling: Settling = field(default_factory=Settling)
    tally: Tally = field(default_factory=Tally)
    drawn: int = 0  # starts from a region, of which only the feasible ones were rolled out

    def add_rollouts(self, batch: Rollouts, check: BellmanCheck) -> None:
        counts = np.vstack([check.counts(batch), np.isnan(batch.costs)])
        self.outcomes.add_counts(counts.astype(np.intp))
        if batch.outside_W is not None:
            self.residuals.add_counts(np.vstack([batch.lengths, batch.outside_W]))
        self.settling.add_rollouts(batch)
        self.tally.add(Tally.of(batch))

    def to_tables(self) -> Tables:
        return {
            "outcomes": self.outcomes.to_table(),
            "residuals": self.residuals.to_table(),
            "settling": self.settling.to_table(),
            "tally": self.tally.to_table(),
        }

    def add_tables(self, tables: Tables) -> None:
        self.outcomes.add_table(tables["outcomes"])
        self.residuals.add_table(tables["residuals"])
        self.settling.add_table(tables["settling"])
        self.tally.add(Tally.from_table(tables["tally"]))

    def figures(self) -> dict[str, float]:
        """Columns of the summary. An estimate and its interval are NaN without any evidence.

        A roll-out with no checked transition could not have had an exit, so it does not count.
        From an infeasible start nothing keeps the limits, so the upper end counts it as broken.
        """
        tally = self.tally
        infeasible = self.drawn - tally.rollouts if self.drawn else 0
        transitions, exits, rises, failed, rollouts = self.outcomes.columns()
        steps, outside, alike = self.residuals.columns()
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
        figures: dict[str, float] = {}
        for name, estimate in estimates.items():
            figures |= estimate.columns(name)
        return figures | {
            "validation": tally.rollouts + infeasible,
            "validation_steps": tally.steps,
            "validation_violations": tally.violations,
            "validation_unfinished": tally.unfinished,
            "validation_fallbacks": tally.fallbacks,
            "validation_solver_failures": tally.solver_failures,
            "validation_outside_W": tally.outside_W,
        }
