"""The rows of task.data, by roll-out and step."""

import hashlib
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lmpc_dist import tolerances
from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array, Indices, Mask
from lmpc_dist.geometry.sets import ConvexSet
from lmpc_dist.plant.model import AnyModel


@dataclass(frozen=True, kw_only=True)
class RecordedLog:
    """An entry for each row, by roll-out and step, in internal units. A missing number is NaN."""

    path: NDArray[np.object_]
    label: Indices  # the roll-out's number in its file
    rollout: Indices  # no two roll-outs share one, even if they share a label
    step: Indices
    x: Array  # or the readings, behind sensors
    u: Array
    w: Array
    x_rounding: Array  # how far the file's rounding may have moved each number
    u_rounding: Array
    w_rounding: Array
    has_blank_cost: Mask  # in a column cost_to_go, which is how a run marks a failed roll-out

    @property
    def last(self) -> Mask:
        return np.append(np.diff(self.rollout) != 0, True)

    @property
    def firsts(self) -> Indices:
        return np.flatnonzero(np.roll(self.last, 1))

    @property
    def inputs(self) -> Array:
        """u, with 0 in each roll-out's last row, whose input has no effect and may be blank."""
        return np.where(self.last[:, None], 0, self.u)

    @property
    def digests(self) -> Indices:
        """A digest of each roll-out's numbers alone: not of its label, file or format."""
        parts = np.split(np.hstack([self.x, self.inputs]) + 0.0, self.firsts[1:])
        hashes = (hashlib.sha256(part.astype("<f8").tobytes()).digest()[:8] for part in parts)
        return np.frombuffer(b"".join(hashes), "<i8").astype(np.intp)

    def residuals(self, model: AnyModel) -> tuple[Array, Array]:
        """The term w that takes each row to the next, and how far rounding may have moved it."""
        implied = np.roll(self.x, -1, axis=0) - self.x @ model.A.T - self.inputs @ model.B.T
        rounding = np.roll(self.x_rounding, -1, axis=0) + self.x_rounding @ np.abs(model.A).T
        rounding += self.u_rounding @ np.abs(model.B).T
        implied[:, model.scaling.n :] = rounding[:, model.scaling.n :] = 0  # any last input
        return implied + model.held_disturbance, rounding

    def require_no_gaps(self, measured: str = "state") -> None:
        moves = ~self.last
        gap = np.roll(self.step, -1) - self.step
        self.refuse(moves & (gap == 0), "it appears twice. Give each roll-out a number of its own.")
        self.refuse(
            moves & (gap > 1), "the next step is missing. Add it, or split the roll-out there."
        )
        self.refuse(~np.isfinite(self.x.sum(axis=1)), f"the {measured} is missing. Fill it in.")
        self.refuse(moves & ~np.isfinite(self.u.sum(axis=1)), "the input is missing. Fill it in.")

    def anywhere(self, marked: Mask) -> Mask:
        """Whether any row of its roll-out is marked, for each row."""
        return np.isin(self.rollout, self.rollout[marked])

    def take(self, rows: Indices | Mask) -> "RecordedLog":
        return RecordedLog(**{key: entries[rows] for key, entries in vars(self).items()})

    def refusal(self, row: int | np.intp, fault: str) -> InputError:
        place = f"{self.path[row]}, roll-out {self.label[row]}, step {self.step[row]}"
        return InputError(f"task.data: {place}: {fault}")

    def refuse(self, faulty: Mask, fault: str) -> None:
        if faulty.any():
            raise self.refusal(faulty.argmax(), fault)


def may_be_in(allowed: ConvexSet, points: Array, rounding: Array) -> Mask:
    """Whether each point is in the set, or misses it by no more than its rounding."""
    return allowed.contains(points, np.linalg.norm(rounding, axis=1) + tolerances.RECORDED)
