"""What tube learning keeps from one iteration to the next: its basis, and any W or windows."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.tables import (
    NamedArrays,
    Tables,
    names,
    numbered,
    packed,
    to_matrix,
    to_table,
    unpacked,
)
from lmpc_dist.tube.controller import TubeController, tube_controller
from lmpc_dist.tube.learned_set import LearnedSet
from lmpc_dist.tube.model import QuadraticModel
from lmpc_dist.tube.residuals import Residuals
from lmpc_dist.tube.stored import from_arrays
from lmpc_dist.tube.tails import with_plan


@dataclass(frozen=True, kw_only=True)
class TailLibrary:
    """The stored tails or the basis that was chosen, and any learned W.

    Called on states it is the value function: x' P x plus the least cost of such a plan.
    """

    model: QuadraticModel
    tails: Array  # (steps, d, count): orthonormal under Psi, measured in the user's units of cost
    learned: LearnedSet | None = None  # if the problem learns W, which `model` then has
    chosen: NamedArrays = field(default_factory=dict)  # a controller that takes the tails' place
    logged_starts: Array  # (k, n): of logs, which the search for a basis aims at
    extremes: Array | None = None  # the largest windows of a simulator or logs, as widths

    @classmethod
    def empty(cls, model: QuadraticModel, learned: LearnedSet | None) -> "TailLibrary":
        tails, starts = np.zeros((0, model.d, 0)), np.zeros((0, model.n))
        return cls(model=model, tails=tails, learned=learned, logged_starts=starts)

    @property
    def has_estimate(self) -> bool:
        """Whether residuals have taken the place of the problem's own W."""
        return self.learned is not None and self.learned.residuals.count > 0

    @property
    def count(self) -> int:
        return int(self.tails.shape[2])

    def __call__(self, states: Array) -> Array:
        return self.tail_controller.values(states)

    @cached_property
    def tail_controller(self) -> TubeController:
        if self.chosen:
            return from_arrays(self.model, self.chosen)
        return tube_controller(self.model, 0, self.tails)

    def with_plan(self, plan: Array) -> "TailLibrary":
        """The library with a plan (steps, d) and its shifts."""
        tails = with_plan(self.model, self.tails, plan)
        return self if tails is self.tails else replace(self, tails=tails)

    def with_residuals(self, residuals: Residuals) -> "TailLibrary":
        """The library under the W of these residuals. Only rows depend on the margins."""
        assert self.learned is not None, "the problem learns W"
        learned, model = self.learned.updated(residuals, self.model)
        chosen = {name: entry for name, entry in self.chosen.items() if name != "rows"}
        return replace(self, model=model, learned=learned, chosen=chosen)

    def with_extremes(self, extremes: Array) -> "TailLibrary":
        known = extremes if self.extremes is None else self.extremes
        return replace(self, extremes=np.maximum(known, extremes))

    def require_room(self, remedy: str) -> None:
        if self.learned is not None:
            self.learned.require_room(self.model, remedy)

    def tables(self) -> Tables:
        steps, d, count = self.tails.shape
        corrections = self.tails.transpose(2, 0, 1).reshape(count * steps, d)
        table = {
            "tail": np.repeat(np.arange(count), steps),
            "step": np.tile(np.arange(steps), count),
            **numbered("c", corrections * self.model.scaling.input),
        }
        learned = {} if self.learned is None else self.learned.tables(self.model)
        search = {"chosen": self.chosen, "logged_starts": self.logged_starts}
        if self.extremes is not None:
            search["extremes"] = self.extremes
        return {"tails": to_table(table), **learned} | (
            {"basis": packed(search)} if self.chosen else {}
        )

    def as_stored(self, tables: Mapping[str, pa.Table]) -> "TailLibrary":
        """What `tables` stored, in a run that began with this empty library."""
        stored, model, learned = tables["tails"], self.model, self.learned
        tail, step = stored["tail"].to_numpy(), stored["step"].to_numpy()
        tails = np.zeros((step.max(initial=-1) + 1, model.d, tail.max(initial=-1) + 1))
        tails[step, :, tail] = to_matrix(stored, names("c", model.d)) / model.scaling.input
        if "residuals" in tables:
            learned, model = LearnedSet.read(tables, model)
        search = unpacked(tables["basis"]) if "basis" in tables else {}
        return replace(self, model=model, tails=tails, learned=learned, **search)
