"""The stored tails: a basis for the plans so far and all their shifts.

The shift of a sequence (c_0, c_1, ...) is (c_1, c_2, ...). Because the span is closed under shifts,
what is left of a feasible plan is feasible at the next step, whatever the disturbance.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.tables import Tables, names, numbered, to_matrix, to_table
from lmpc_dist.tube.basis import shift
from lmpc_dist.tube.controller import TubeController, tube_controller
from lmpc_dist.tube.learned_set import LearnedSet
from lmpc_dist.tube.model import QuadraticModel
from lmpc_dist.tube.residuals import Residuals


@dataclass(frozen=True)
class TailLibrary:
    """The stored tails, and any learned W.

    Called on states it is the value function: x' P x plus the least cost of a tail that keeps x
    safe by itself.
    """

    model: QuadraticModel
    tails: Array  # (steps, d, count): orthonormal under Psi, measured in the user's units of cost
    learned: LearnedSet | None = None  # if the problem learns W, which `model` then has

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
        return tube_controller(self.model, 0, self.tails)

    def with_plan(self, plan: Array) -> "TailLibrary":
        """The library with the directions that are new among a plan (steps, d) and its shifts.

        The plan is taken from its end. Each shift is one correction followed by a sequence that is
        in the span already, so it has the coordinates (correction, weights of the tails), and is
        orthogonalised in those. A new tail is then itself a correction followed by old tails. So
        the span is closed by construction, however nearly dependent the shifts are, and what is
        dropped as too small changes the stored plan a little but never the closure.
        """
        d, plan = self.model.d, plan @ self._whitening.T
        known, most = self.count, self.count + len(plan)
        tails = np.zeros((len(self.tails) + len(plan), d, most))
        tails[: len(self.tails), :, :known] = whitened = self._whitening @ self.tails
        # A column for each tail: its first correction, and the weights that give the rest of it.
        coordinates = np.zeros((d + most, most))
        coordinates[:d, :known] = tails[0, :, :known]
        coordinates[d : d + known, :known] = np.tensordot(
            whitened, shift(whitened), ((0, 1), (0, 1))
        )
        weights, count = np.zeros(most), known
        threshold = tolerances.NEW_TAIL * np.linalg.norm(plan)
        for correction in plan[::-1]:
            shifted = np.append(correction, weights)
            weights = coordinates.T @ shifted
            residual = shifted - coordinates @ weights
            residual -= coordinates @ (coordinates.T @ residual)  # twice is enough for rounding
            length = np.linalg.norm(residual)
            if length > threshold:
                coordinates[:, count], weights[count] = residual / length, length
                tails[1:, :, count] = tails[:-1, :, :count] @ residual[d : d + count] / length
                tails[0, :, count] = residual[:d] / length
                count += 1
        if count == known:
            return self
        sizes = np.abs(tails).max(axis=(1, 2))
        steps = np.flatnonzero(sizes > tolerances.ZERO)[-1] + 1
        added = np.linalg.inv(self._whitening) @ tails[:steps, :, :count]
        added[: len(self.tails), :, :known] = self.tails  # so that stored tails never change
        return replace(self, tails=added)

    def with_residuals(self, residuals: Residuals) -> "TailLibrary":
        """The library under the W of these residuals. The tails do not depend on the margins."""
        assert self.learned is not None, "the problem learns W"
        learned, model = self.learned.updated(residuals, self.model)
        return replace(self, model=model, learned=learned)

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
        return {"tails": to_table(table), **learned}

    def as_stored(self, tables: Mapping[str, pa.Table]) -> "TailLibrary":
        """What `tables` stored, in a run that began with this empty library."""
        stored, model, learned = tables["tails"], self.model, self.learned
        tail, step = stored["tail"].to_numpy(), stored["step"].to_numpy()
        tails = np.zeros((step.max(initial=-1) + 1, model.d, tail.max(initial=-1) + 1))
        tails[step, :, tail] = to_matrix(stored, names("c", model.d)) / model.scaling.input
        if "residuals" in tables:
            learned, model = LearnedSet.read(tables, model)
        return TailLibrary(model, tails, learned)

    @cached_property
    def _whitening(self) -> Array:
        """Maps a correction to a vector whose squared length is its cost."""
        return np.asarray(np.linalg.cholesky(self.model.cost.Psi * self.model.scaling.cost).T)
