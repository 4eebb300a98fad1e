"""Internal coordinates: 0 at the target, and in units that make the task's numbers of order 1."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from lmpc_dist.geometry.arrays import Array


@dataclass(frozen=True, kw_only=True)
class Target:
    """A steady state in the user's coordinates: `input` holds `state` if w is `disturbance`."""

    state: Array
    input: Array
    disturbance: Array

    @classmethod
    def origin(cls, n: int, d: int, disturbances: int) -> "Target":
        return cls(state=np.zeros(n), input=np.zeros(d), disturbance=np.zeros(disturbances))


class Layout(NamedTuple):
    """How the controller's state z is made up: x, and then what it remembers."""

    n: int  # entries of x
    past_inputs: Array  # (remembered, d): the entries after x, if an input has long been held
    has_rates: bool = False  # then z ends in the last input
    hides_states: bool = False  # as a transfer model does
    loads: range = range(0)  # the entries of z that hold the last w

    @classmethod
    def plain(cls, n: int, d: int) -> "Layout":
        return cls(n, np.zeros((0, d)))

    def held(self, states: Array, inputs: Array) -> Array:
        """The z that begin as these states do, after these inputs have long been held."""
        return np.hstack([states[..., : self.n], inputs @ self.past_inputs.T])

    @property
    def shown(self) -> int:
        """The number of states that users see."""
        return 0 if self.hides_states else self.n


@dataclass(frozen=True)
class Scaling:
    """The change of coordinates: user's value = target + unit * internal value.

    Units are powers of two, so a deviation from the target loses no bit. `state` has the units
    of the whole internal state, with all that the `layout` remembers.
    """

    state: Array
    input: Array
    cost: float
    target: Target
    layout: Layout

    @classmethod
    def of(
        cls,
        state: Array,
        inputs: Array,
        weights: Array,
        exponent: int,
        target: Target,
        layout: Layout,
    ) -> "Scaling":
        """Units near these sizes of the states and inputs, and near the cost's largest term."""
        state, inputs = power_of_two(state), power_of_two(inputs)
        costs = np.append(state, inputs) ** exponent * weights
        return cls(state, inputs, float(power_of_two(costs.max())), target, layout)

    @classmethod
    def from_manifest(cls, manifest: Mapping[str, Any], layout: Layout) -> "Scaling":
        units = manifest["units"]
        target = Target(**{key: np.array(at, float) for key, at in manifest["target"].items()})
        state, inputs = np.array(units["state"], float), np.array(units["input"], float)
        return cls(state, inputs, units["cost"], target, layout)

    def manifest(self) -> dict[str, Any]:
        units = {"state": self.state, "input": self.input, "cost": self.cost}
        return {"units": units, "target": asdict(self.target)}

    @property
    def n(self) -> int:
        """The number of the plant's own states."""
        return self.layout.n

    @property
    def has_rates(self) -> bool:
        return self.layout.has_rates

    @property
    def origin(self) -> Array:
        """The internal state 0, with all that it remembers, in the user's coordinates."""
        return self.layout.held(self.target.state, self.target.input)

    def user_states(self, states: Array) -> Array:
        """The user's x for one internal state or a batch. What it remembers is dropped."""
        return self.user_axes(states[..., : self.n], range(self.n))

    def shown_states(self, states: Array) -> Array:
        """As `user_states`, but with no entries for a model whose states users do not see."""
        return self.user_states(states)[..., : self.layout.shown]

    def user_axes(self, points: Array, axes: Sequence[int]) -> Array:
        """The user's coordinates of points that have only these axes of the state."""
        return points * self.state[axes] + self.target.state[axes]

    def user_inputs(self, inputs: Array) -> Array:
        return inputs * self.input + self.target.input

    def internal_states(self, states: Array, last_inputs: Array | None = None) -> Array:
        """The internal states for the user's. Past inputs are the target's by default."""
        scaled = self.internal_deviations(states - self.target.state)
        if last_inputs is not None:
            scaled[..., self.n :] = self.internal_inputs(last_inputs) @ self.layout.past_inputs.T
        return scaled

    def last_inputs(self, states: Array) -> Array:
        """The internal inputs (m, d) that these states remember last, or else the target's."""
        inputs = np.zeros((len(states), len(self.input)))
        for entry, line in enumerate(self.layout.past_inputs.T):
            if line.any():
                inputs[:, entry] = states[
                    :, self.n + np.flatnonzero(line)[-1 if self.has_rates else 0]
                ]
        return inputs

    def internal_deviations(self, deviations: Array) -> Array:
        """The internal form of differences of the user's states, such as directions."""
        return self.padded(deviations) / self.state

    def internal_inputs(self, inputs: Array) -> Array:
        return (inputs - self.target.input) / self.input

    def padded(self, rows: Array) -> Array:
        """Rows on the user's n states, extended with zeros for what is remembered."""
        missing = np.zeros((*rows.shape[:-1], len(self.state) - rows.shape[-1]))
        return np.concatenate([rows, missing], axis=-1)

    def user_gain(self, K: Array) -> Array:
        return K * self.input[:, None] / self.state

    def internal_gain(self, K: Array) -> Array:
        return self.padded(K) * self.state / self.input[:, None]


def extent(lower: Array, upper: Array) -> Array:
    """How far from 0 a box reaches along each axis."""
    return np.maximum(np.abs(lower), np.abs(upper))


def power_of_two(sizes: Array) -> Array:
    """The nearest power of two to each size, or 1 for a size that is 0 or infinite."""
    return np.exp2(np.round(np.log2(np.where((sizes > 0) & np.isfinite(sizes), sizes, 1))))
