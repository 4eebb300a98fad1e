"""Margins that come from roll-outs or logs, in place of those of the worst case."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lmpc_dist.geometry.arrays import Array


@dataclass(frozen=True, kw_only=True)
class SampledMargins:
    """They have a column for each of `Constraints.rows`, and cover a row's own push too."""

    untuned: Array  # (steps, rows). After the last step they stay as they are
    factors: Array  # (rows,): 1, but for limits that may be broken for a share of the time
    # How far below and above its prediction a reading may be, shape (2, readings). It has no
    # columns if the worst case's bounds serve.
    innovations: Array
    rollouts: int = 0  # of the linear model, that they hold the scores of
    risk_bound: float = np.nan  # that a new one passes them. Mere estimates have none

    @classmethod
    def none(cls, rows: int) -> "SampledMargins":
        """No margins at all, for a model that has yet to be given some."""
        return cls(untuned=np.zeros((1, rows)), factors=np.ones(rows), innovations=np.zeros((2, 0)))

    @cached_property
    def by_step(self) -> Array:
        return np.asarray(self.untuned * self.factors)

    @property
    def largest(self) -> Array:
        return np.asarray(self.by_step.max(axis=0))
