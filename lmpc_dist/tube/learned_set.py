"""Learning W: the box that holds every residual so far, and the model that is built on it.

Workers return only moments and extremes, so a box's axes must be known before its roll-outs run.
Three sets of axes are followed: those of the last W, the states' own, and the principal axes of the
earlier residuals together with a few of the new ones. Of the three boxes, W is the one whose
margins use up least of the limits. Principal axes alone would do badly where the residuals are
about as wide in several directions: they are then arbitrary, and each turn of a box enlarges it.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from lmpc_dist import tolerances
from lmpc_dist.errors import InfeasibleError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.sets import Box, Halfspaces, LinearImage
from lmpc_dist.geometry.tables import Tables, names, numbered, to_matrix, to_table
from lmpc_dist.text import number, point
from lmpc_dist.tube.model import QuadraticModel, needed_room, with_disturbances
from lmpc_dist.tube.residuals import Residuals, RotatedBox, box_table, read_boxes

_TIE = 1e-6  # shares of the limits that are this close count as equal


@dataclass(frozen=True, kw_only=True)
class LearnedSet:
    """What a run knows of the true plant. The first box of `residuals` is the best."""

    residuals: Residuals
    W: RotatedBox | None = None  # the best box that has left room; None while the guess stands

    @classmethod
    def nothing(cls, model: QuadraticModel) -> "LearnedSet":
        return cls(residuals=Residuals.none([np.eye(model.scaling.n)]))

    def expecting(self, sample: Residuals, times: int = 1) -> Residuals:
        """The residuals so far, with a box along the axes that `times` such samples would give."""
        expected = self.residuals.merged(sample.repeated(times))
        return self.residuals.with_axes(expected.principal_axes)

    def updated(
        self, residuals: Residuals, model: QuadraticModel
    ) -> "tuple[LearnedSet, QuadraticModel]":
        """The set after these residuals, and the model under it.

        Where the best box leaves no room the model stays, and the next iteration is refused.
        """
        if not residuals.count:
            return self, model
        sizes = np.array([_shares(box, model).clip(min=0).sum() for box in residuals.boxes])
        best = residuals.boxes[int((sizes <= sizes.min() + _TIE).argmax())]
        own = next(box for box in residuals.boxes if (box.axes == np.eye(len(box.axes))).all())
        learned = replace(self, residuals=replace(residuals, boxes=(best, own)))
        if learned.room_used(model) >= 1:
            return learned, model
        return replace(learned, W=best), with_disturbances(model, as_model_set(best, model))

    def room_used(self, model: QuadraticModel) -> float:
        """The largest share of a limit that the residuals alone can use up under u = K x."""
        if not self.residuals.count:
            return math.nan
        return float(_shares(self.residuals.boxes[0], model).max(initial=0))

    def require_room(self, model: QuadraticModel, remedy: str) -> None:
        if not self.room_used(model) >= 1:
            return
        box, scaling = self.residuals.boxes[0], model.scaling
        shares = _shares(box, model)
        key, limit = model.constraints.describe(int(shares.argmax()))
        lowest, highest = (point(end * scaling.state[: scaling.n]) for end in box.set.bounds)
        raise InfeasibleError(
            f"disturbance.learn: the learned W leaves no room. The residuals x+ - A x - B u range "
            f"from {lowest} to {highest}. Under u = K x they need {number(shares.max(), 3)} times "
            f"the room that the limit {limit} of {key} gives. {remedy}"
        )

    def tables(self, model: QuadraticModel) -> Tables:
        """The stored residuals, W and O. O is H and h on the deviations from the target."""
        if not self.residuals.count:
            return {}
        units = model.scaling.state
        tables = self.residuals.to_tables(units[: model.scaling.n])
        if self.W is not None:
            H, h = model.goal.set.rows
            tables["disturbance_set"] = box_table([self.W], units[: model.scaling.n])
            tables["goal"] = to_table({**numbered("H", H / units), "h": h})
        return tables

    @classmethod
    def read(
        cls, tables: Mapping[str, pa.Table], model: QuadraticModel
    ) -> "tuple[LearnedSet, QuadraticModel]":
        """The stored set and the model under it, from the `model` with the guessed W."""
        units, n = model.scaling.state, model.scaling.n
        residuals, box = Residuals.from_tables(tables, units[:n]), None
        if "goal" in tables:
            goal, [box] = tables["goal"], read_boxes(tables["disturbance_set"], units[:n])
            rows = Halfspaces(to_matrix(goal, names("H", model.n)) * units, goal["h"].to_numpy())
            model = with_disturbances(model, as_model_set(box, model), rows)
        return cls(residuals=residuals, W=box), model


def as_model_set(box: RotatedBox, model: QuadraticModel) -> LinearImage:
    """The box as a model's W: less what the target's input makes up for, and 0 beyond x."""
    held = box.axes @ model.held_disturbance[: model.scaling.n]
    return LinearImage(model.scaling.padded(box.axes).T, Box(box.lower - held, box.upper - held))


def _shares(box: RotatedBox, model: QuadraticModel) -> Array:
    """The share of each limit's room that the box uses up. Below 1, a goal set fits."""
    h = model.constraints.under_gain(model.K)[1]
    needed = needed_room(replace(model, W=as_model_set(box, model)))
    needed += tolerances.ROOM * np.abs(needed) + tolerances.NEGLIGIBLE
    # A limit may exclude the target, if the guessed W's centre holds the plant away from it.
    return np.where(h > 0, needed / np.where(h > 0, h, 1), np.where(needed < h, 0, np.inf))
