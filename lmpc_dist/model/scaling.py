"""Internal units, in which the task's states, inputs and costs are of order 1."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from lmpc_dist.geometry.arrays import Array
from lmpc_dist.problem.sections import Cost


@dataclass(frozen=True)
class Scaling:
    """user's value = unit * scaled value. Units are powers of two, so converting loses no bit."""

    state: Array
    input: Array
    cost: float

    @classmethod
    def of(cls, state: Array, inputs: Array, cost: Cost) -> "Scaling":
        """From the sizes of the states and inputs. The cost's unit is its largest term at those."""
        state, inputs = power_of_two(state), power_of_two(inputs)
        costs = np.append(
            state**cost.exponent * _diagonal(cost.state_weight),
            inputs**cost.exponent * _diagonal(cost.input_weight),
        )
        return cls(state, inputs, float(power_of_two(costs.max())))

    @classmethod
    def from_dict(cls, units: Mapping[str, Any]) -> "Scaling":
        return cls(np.array(units["state"], float), np.array(units["input"], float), units["cost"])

    def user_gain(self, K: Array) -> Array:
        return K * self.input[:, None] / self.state

    def internal_gain(self, K: Array) -> Array:
        return K * self.state / self.input[:, None]


def extent(lower: Array, upper: Array) -> Array:
    """How far from 0 a box reaches along each axis."""
    return np.maximum(np.abs(lower), np.abs(upper))


def power_of_two(sizes: Array) -> Array:
    """The nearest, or 1 for a size that is 0 or infinite."""
    return np.exp2(np.round(np.log2(np.where((sizes > 0) & np.isfinite(sizes), sizes, 1))))


def _diagonal(weight: list[float] | list[list[float]]) -> Array:
    return np.diag(weight) if np.ndim(weight) == 2 else np.array(weight)
