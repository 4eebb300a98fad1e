"""The discrete-time linear model."""

import math
from dataclasses import dataclass

import numpy as np

from lmpc_dist.geometry.arrays import Array, add_product
from lmpc_dist.geometry.sets import LinearImage
from lmpc_dist.plant import sets
from lmpc_dist.plant.delays import transition
from lmpc_dist.plant.transfer import realised
from lmpc_dist.problem.problem import Problem
from lmpc_dist.problem.system import System


@dataclass(frozen=True, kw_only=True)
class Dynamics:
    """x+ = A x + B u + E w. With no E, w has an entry for each state."""

    A: Array
    B: Array
    E: Array | None = None  # it takes w in the user's units

    @classmethod
    def of(cls, system: System) -> "Dynamics":
        """The model of x in the user's units. A continuous one has u and w held over the step.

        Only a transfer model has its delays here. They change no steady state.
        """
        if system.transfer is not None:
            return cls.split(realised(system).step, system.sizes[1])
        A, B = np.array(system.A), np.array(system.B)
        given = None if system.E is None else np.array(system.E)
        if not system.continuous:
            return cls(A=A, B=B, E=given)
        assert system.sampling_time is not None, "`System.resolved` requires it"
        held = None if given is None else hold(A, given, system.sampling_time)[1]
        A, B = hold(A, B, system.sampling_time)
        return cls(A=A, B=B, E=held)

    @classmethod
    def split(cls, matrix: Array, inputs: int) -> "Dynamics":
        """The model of a matrix that has A, B and E side by side."""
        A, B, E = np.split(matrix, [len(matrix), len(matrix) + inputs], axis=1)
        return cls(A=A, B=B, E=E)

    @property
    def disturbance_matrix(self) -> Array:
        return np.eye(len(self.A)) if self.E is None else self.E

    def image_of(self, problem: Problem, centre: Array) -> LinearImage:
        """The set of the model's terms E w, for the problem's w less this `centre`."""
        given = problem.disturbance.extent.seen_from(centre)
        units = sets.own_units("disturbance.set", given)
        source = sets.drawable("disturbance.set", given, units)
        return LinearImage(self.disturbance_matrix * units * fresh_share(problem), source)

    def scaled(self, state_units: Array, input_units: Array) -> "Dynamics":
        return Dynamics(
            A=self.A * state_units / state_units[:, None],
            B=self.B * input_units / state_units[:, None],
            E=None if self.E is None else self.E / state_units[:, None],
        )

    def advance(self, states: Array, inputs: Array, disturbances: Array) -> Array:
        """The next states (m, n). `disturbances` are the additive terms on the state."""
        return add_product(disturbances, np.hstack([self.A, self.B]), states, inputs)


def fresh_share(problem: Problem) -> float:
    """The size of what is new in w at each step, as a share of w's own."""
    return math.sqrt(1 - problem.load_correlation**2)


def hold(A: Array, B: Array, sampling_time: float) -> tuple[Array, Array]:
    """The zero-order-hold discretisation of dx/dt = A x + B u."""
    n, held = len(A), transition(np.hstack([A, B]), sampling_time)
    return held[:n, :n], held[:n, n:]
