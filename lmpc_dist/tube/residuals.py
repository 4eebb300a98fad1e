"""The residuals x+ - A x - B u of any number of steps, as mergeable moments and extremes."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.sets import Box, LinearImage
from lmpc_dist.geometry.tables import Tables, names, numbered, to_matrix, to_table
from lmpc_dist.loop.rollouts import Rollouts


@dataclass(frozen=True)
class RotatedBox:
    """A rotated box: lower <= axes @ w <= upper, for orthonormal rows `axes`."""

    axes: Array
    lower: Array
    upper: Array

    @classmethod
    def empty(cls, axes: Array) -> "RotatedBox":
        return cls(axes, np.full(len(axes), np.inf), np.full(len(axes), -np.inf))

    @property
    def set(self) -> LinearImage:
        return LinearImage(self.axes.T, Box(self.lower, self.upper))

    def widened(self, lower: Array, upper: Array) -> "RotatedBox":
        return RotatedBox(self.axes, np.minimum(self.lower, lower), np.maximum(self.upper, upper))

    def holding(self, points: Array) -> "RotatedBox":
        heights = self.axes @ points.T
        return self.widened(heights.min(axis=1), heights.max(axis=1))


@dataclass(frozen=True, kw_only=True)
class Residuals:
    """The moments of some residuals of the user's states, and boxes that each hold them all."""

    count: int
    mean: Array
    comoments: Array  # the summed outer products of their deviations from the mean
    boxes: tuple[RotatedBox, ...]

    @classmethod
    def none(cls, frames: Sequence[Array]) -> "Residuals":
        """No residual yet, with an empty box along each of these sets of axes."""
        n, boxes = len(frames[0]), tuple(map(RotatedBox.empty, frames))
        return cls(count=0, mean=np.zeros(n), comoments=np.zeros((n, n)), boxes=boxes)

    @property
    def principal_axes(self) -> Array:
        """The principal axes as rows, the widest first. Each has its largest entry above 0."""
        axes = np.linalg.eigh(self.comoments)[1].T[::-1]
        largest = axes[np.arange(len(axes)), np.abs(axes).argmax(axis=1)]
        return np.asarray(axes * np.sign(largest)[:, None])

    def emptied(self) -> "Residuals":
        return Residuals.none([box.axes for box in self.boxes])

    def with_points(self, points: Array) -> "Residuals":
        if not len(points):
            return self
        mean = points.mean(axis=0)
        boxes = tuple(box.holding(points) for box in self.boxes)
        deviations = points - mean
        return self.merged(
            Residuals(
                count=len(points), mean=mean, comoments=deviations.T @ deviations, boxes=boxes
            )
        )

    def with_rollouts(self, batches: Iterable[Rollouts]) -> "Residuals":
        """These residuals and those of every step of the batches."""
        total, n = self, len(self.mean)
        for batch in batches:
            total = total.with_points(np.vstack([step.disturbances[:, :n] for step in batch.steps]))
        return total

    def merged(self, other: "Residuals") -> "Residuals":
        """These and other residuals along the same axes. The pairwise update does not cancel."""
        if not other.count:
            return self
        shift, share = other.mean - self.mean, other.count / (self.count + other.count)
        between = self.count * share * np.outer(shift, shift)
        pairs = zip(self.boxes, other.boxes, strict=True)
        return Residuals(
            count=self.count + other.count,
            mean=self.mean + share * shift,
            comoments=self.comoments + other.comoments + between,
            boxes=tuple(mine.widened(theirs.lower, theirs.upper) for mine, theirs in pairs),
        )

    def repeated(self, times: int) -> "Residuals":
        return replace(self, count=times * self.count, comoments=times * self.comoments)

    def with_axes(self, axes: Array) -> "Residuals":
        """These residuals with one more box, which encloses what the other boxes have in common."""
        box = RotatedBox.empty(axes)
        if self.count:
            upper = np.min([known.set.support(axes) for known in self.boxes], axis=0)
            lower = -np.min([known.set.support(-axes) for known in self.boxes], axis=0)
            box = RotatedBox(axes, np.minimum(lower, upper), upper)
        return replace(self, boxes=(*self.boxes, box))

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
