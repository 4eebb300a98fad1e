"""The residuals x+ - A x - B u of any number of steps, as mergeable moments and extremes.

Workers return only those, so a box's axes must be known before its roll-outs run. Three sets of
axes are followed: those of the last W, the states' own, and the principal axes of the earlier
residuals together with a few of the new ones. Principal axes alone would do badly where the
residuals are about as wide in several directions: they are then arbitrary, and each turn of a box
enlarges it.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array, Moments
from lmpc_dist.geometry.sets import Box, LinearImage
from lmpc_dist.geometry.tables import Tables, names, numbered, to_matrix, to_table
from lmpc_dist.loop.rollouts import Rollouts
from lmpc_dist.tube.model import QuadraticModel, needed_room

_TIE = 1e-6  # shares of the limits that are this close count as equal


@dataclass(frozen=True)
class RotatedBox:
    """A rotated box: lower <= axes @ w <= upper, for orthonormal rows `axes`."""

    axes: Array
    lower: Array
    upper: Array

    @classmethod
    def around(cls, points: Array, axes: Array) -> "RotatedBox":
        """The least box along these axes that holds the points. With no points it is empty."""
        heights = axes @ points.T
        return cls(axes, heights.min(axis=1, initial=np.inf), heights.max(axis=1, initial=-np.inf))

    @property
    def set(self) -> LinearImage:
        return LinearImage(self.axes.T, Box(self.lower, self.upper))

    def merged(self, other: "RotatedBox") -> "RotatedBox":
        """The least box that holds both, which must have the same axes."""
        lower, upper = np.minimum(self.lower, other.lower), np.maximum(self.upper, other.upper)
        return RotatedBox(self.axes, lower, upper)

    def as_W(self, model: QuadraticModel) -> LinearImage:
        """The box less what the target's input makes up for, and 0 beyond the user's states."""
        held = self.axes @ model.held_disturbance[: model.scaling.n]
        box = Box(self.lower - held, self.upper - held)
        return LinearImage(model.scaling.padded(self.axes).T, box)

    def shares(self, model: QuadraticModel) -> Array:
        """The share of each limit's room that it uses up as W. Below 1, a goal set fits."""
        h = model.constraints.under_gain(model.K)[1]
        needed = needed_room(replace(model, W=self.as_W(model)))
        needed += tolerances.ROOM * np.abs(needed) + tolerances.NEGLIGIBLE
        # A limit may exclude the target, if the guessed W's centre holds the plant away from it.
        return np.where(h > 0, needed / np.where(h > 0, h, 1), np.where(needed < h, 0, np.inf))


@dataclass(frozen=True)
class Residuals(Moments):
    """The moments of some residuals of the user's states, and boxes that each hold them all."""

    boxes: tuple[RotatedBox, ...]

    @classmethod
    def none(cls, frames: Sequence[Array]) -> "Residuals":
        """No residual yet, with an empty box along each of these sets of axes."""
        n = len(frames[0])
        boxes = tuple(RotatedBox.around(np.zeros((0, n)), axes) for axes in frames)
        return cls(0, np.zeros(n), np.zeros((n, n)), boxes)

    def emptied(self) -> "Residuals":
        return Residuals.none([box.axes for box in self.boxes])

    def with_points(self, points: Array) -> "Residuals":
        if not len(points):
            return self
        mean = points.mean(axis=0)
        boxes = tuple(RotatedBox.around(points, box.axes) for box in self.boxes)
        deviations = points - mean
        return self.merged(Residuals(len(points), mean, deviations.T @ deviations, boxes))

    def with_rollouts(self, batches: Iterable[Rollouts]) -> "Residuals":
        """The union with the residuals of every step of the batches."""
        total, n = self, len(self.mean)
        for batch in batches:
            total = total.with_points(np.vstack([step.disturbances[:, :n] for step in batch.steps]))
        return total

    def merged(self, other: "Residuals") -> "Residuals":
        """The union with other residuals, whose boxes have the same axes."""
        boxes = tuple(map(RotatedBox.merged, self.boxes, other.boxes))
        return replace(super().merged(other), boxes=boxes)

    def expecting(self, sample: "Residuals", times: int = 1) -> "Residuals":
        """A copy with one more box, along the principal axes that `times` such samples would give.

        It encloses what the other boxes have in common.
        """
        repeated = replace(sample, count=times * sample.count, comoments=times * sample.comoments)
        axes = np.linalg.eigh(self.merged(repeated).comoments)[1].T[::-1]  # the widest first
        axes = axes * np.sign(axes[np.arange(len(axes)), np.abs(axes).argmax(axis=1)])[:, None]
        box = RotatedBox.around(axes[:0], axes)
        if self.count:
            upper = np.min([known.set.support(axes) for known in self.boxes], axis=0)
            lower = -np.min([known.set.support(-axes) for known in self.boxes], axis=0)
            box = RotatedBox(axes, np.minimum(lower, upper), upper)
        return replace(self, boxes=(*self.boxes, box))

    def best_for(self, model: QuadraticModel) -> "Residuals":
        """A copy with the box that uses up least of the limits, and that along the states' axes."""
        sizes = np.array([box.shares(model).clip(min=0).sum() for box in self.boxes])
        best = self.boxes[int((sizes <= sizes.min() + _TIE).argmax())]
        own = next(box for box in self.boxes if (box.axes == np.eye(len(box.axes))).all())
        return replace(self, boxes=(best, own))

    def to_tables(self, units: Array) -> Tables:
        """Tables in the states' `units`, which are powers of two so that no bit is lost."""
        n = len(units)
        moments = {
            "count": np.full(n, self.count),
            "mean": self.mean * units,
            **numbered("comoment", self.comoments * np.outer(units, units)),
        }
        return {"residual_moments": to_table(moments), "residuals": box_table(self.boxes, units)}

    @classmethod
    def from_tables(cls, tables: Mapping[str, pa.Table], units: Array) -> "Residuals":
        moments = tables["residual_moments"]
        return cls(
            count=moments["count"][0].as_py(),
            mean=moments["mean"].to_numpy() / units,
            comoments=to_matrix(moments, names("comoment", len(units))) / np.outer(units, units),
            boxes=read_boxes(tables["residuals"], units),
        )


def box_table(boxes: Sequence[RotatedBox], units: Array) -> pa.Table:
    """The boxes in the user's units: n rows for each, which say lower <= a . w <= upper."""
    return to_table(
        {
            **numbered("a", np.vstack([box.axes for box in boxes]) / units),
            "lower": np.concatenate([box.lower for box in boxes]),
            "upper": np.concatenate([box.upper for box in boxes]),
        }
    )


def read_boxes(table: pa.Table, units: Array) -> tuple[RotatedBox, ...]:
    n = len(units)
    frames = (to_matrix(table, names("a", n)) * units).reshape(-1, n, n)
    lowers, uppers = (table[end].to_numpy().reshape(-1, n) for end in ("lower", "upper"))
    return tuple(map(RotatedBox, frames, lowers, uppers))
