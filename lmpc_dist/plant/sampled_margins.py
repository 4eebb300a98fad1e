"""Margins that come from roll-outs or logs, in place of those of the worst case."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lmpc_dist.geometry.arrays import Array

WIDENING = 1.1  # of the largest windows of a simulator or logs
HELD_OUT = 0.3  # the last part of each log, which tests the margins of the rest


@dataclass(frozen=True, kw_only=True)
class SampledMargins:
    """They have a column for each of `Constraints.rows`, and cover a row's own push too."""

    untuned: Array  # (steps, rows). After the last step they stay as they are
    factors: Array  # (rows,): 1, but for limits that may be broken for a share of the time
    overestimates: Array  # (rows,): how much higher a row may be at the estimate than in truth
    # How far below and above its prediction a reading may be, shape (2, readings). It has no
    # columns if the worst case's bounds serve.
    innovations: Array
    rollouts: int = 0  # of the linear model, that they hold the scores of
    risk_bound: float = np.nan  # that a new one passes them. Mere estimates have none

    @classmethod
    def none(cls, rows: int) -> "SampledMargins":
        """No margins at all, for a model that has yet to be given some."""
        zeros = np.zeros(rows)
        return cls(
            untuned=zeros[None],
            factors=zeros + 1,
            overestimates=zeros,
            innovations=np.zeros((2, 0)),
        )

    @property
    def is_estimate(self) -> bool:
        """Whether they come from a true plant's errors, which the model's own error is part of."""
        return bool(np.isnan(self.risk_bound) and self.untuned.any())

    def equals(self, other: "SampledMargins | None") -> bool:
        """Whether they give the same controller."""
        parts = "by_step", "overestimates", "innovations"
        return other is not None and all(
            np.array_equal(getattr(self, part), getattr(other, part)) for part in parts
        )

    def scaled(self, factor: float) -> "SampledMargins":
        return replace(
            self,
            untuned=factor * self.untuned,
            overestimates=factor * self.overestimates,
            innovations=factor * self.innovations,
        )

    @cached_property
    def by_step(self) -> Array:
        return np.asarray(self.untuned * self.factors)

    @property
    def largest(self) -> Array:
        return np.asarray(self.by_step.max(axis=0))
