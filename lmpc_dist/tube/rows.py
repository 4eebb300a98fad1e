"""The limits that a plan must keep, as the rows that margins tighten and the QP is built from."""

from dataclasses import dataclass

import numpy as np

from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.sets import Halfspaces
from lmpc_dist.qp.least_norm import Bands
from lmpc_dist.tube.model import QuadraticModel


@dataclass(frozen=True, kw_only=True)
class Rows:
    step: Bands  # on (z, u), at every step of the plan
    pushes: Array  # (step rows, n): how the step's own w moves a row between the samples
    goal: Bands  # on z, where the plan ends

    @classmethod
    def of(cls, model: QuadraticModel) -> "Rows":
        """A step's rows are those of X, of U, and then all others."""
        n, d, mixed, inner = model.n, model.d, model.constraints.mixed, model.constraints.inner
        others = np.vstack(
            [np.pad(mixed.H, ((0, 0), (0, n))), np.hstack([inner.rows, inner.pushes])]
        )
        parts = [
            Bands.of(limits)
            for limits in (model.X, model.U, Halfspaces(others, np.append(mixed.h, inner.bounds)))
        ]
        placed = [
            part.rows @ np.eye(part.rows.shape[1], 2 * n + d, first)
            for part, first in zip(parts, (0, n, 0), strict=True)
        ]
        rows, pushes = np.split(np.vstack(placed), [n + d], axis=1)
        lower, upper = np.hstack([[part.lower, part.upper] for part in parts])
        step = Bands(rows=rows, lower=lower, upper=upper)
        return cls(step=step, pushes=pushes, goal=Bands.of(model.goal.set))
