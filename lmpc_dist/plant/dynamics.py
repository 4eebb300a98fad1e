"""The discrete-time linear model."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, expm

from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array, add_product
from lmpc_dist.geometry.sets import LinearImage
from lmpc_dist.plant import sets
from lmpc_dist.plant.signals import has_rates
from lmpc_dist.problem.problem import Problem
from lmpc_dist.problem.set_forms import Set
from lmpc_dist.problem.system import System

_MOST_GROWTH = 1e12


@dataclass(frozen=True, kw_only=True)
class Dynamics:
    """x+ = A x + B u + E w. With no E, w has an entry for each state."""

    A: Array
    B: Array
    E: Array | None = None  # it takes w in the user's units

    @classmethod
    def of(cls, system: System) -> "Dynamics":
        """The model in the user's units. A continuous one has u and w held over the step."""
        A, B = np.array(system.A), np.array(system.B)
        E = None if system.E is None else np.array(system.E)
        if system.continuous:
            assert system.sampling_time is not None, "`System.resolved` requires it"
            E = None if E is None else _hold(A, E, system.sampling_time)[1]
            A, B = _hold(A, B, system.sampling_time)
        return cls(A=A, B=B, E=E)

    @classmethod
    def with_rates(cls, problem: Problem) -> "Dynamics":
        """The model with the last input as further states, if a rate is limited or weighed."""
        plant = cls.of(problem.system)
        if not has_rates(problem):
            return plant
        d = plant.B.shape[1]
        return cls(
            A=block_diag(plant.A, np.zeros((d, d))),
            B=np.vstack([plant.B, np.eye(d)]),
            E=np.pad(plant.disturbance_matrix, ((0, d), (0, 0))),
        )

    @property
    def disturbance_matrix(self) -> Array:
        return np.eye(len(self.A)) if self.E is None else self.E

    def image_of(self, given: Set) -> LinearImage:
        """The set of the terms E w, for a bounded set of w in the user's units."""
        units = sets.own_units("disturbance.set", given)
        source = sets.drawable("disturbance.set", given, units)
        return LinearImage(self.disturbance_matrix * units, source)

    def scaled(self, state_units: Array, input_units: Array) -> "Dynamics":
        return Dynamics(
            A=self.A * state_units / state_units[:, None],
            B=self.B * input_units / state_units[:, None],
            E=None if self.E is None else self.E / state_units[:, None],
        )

    def advance(self, states: Array, inputs: Array, disturbances: Array) -> Array:
        """The next states (m, n). `disturbances` are the additive terms on the state."""
        return add_product(disturbances, np.hstack([self.A, self.B]), states, inputs)


def step_generator(system: System, state_units: Array, input_units: Array) -> Array:
    """G, for which expm(t G) moves (z, u, w) of a continuous model on by the share t of a step.

    Here w is the term that the whole step adds to the state, and it acts at a constant rate.
    """
    assert system.sampling_time is not None, "`System.resolved` requires it"
    (n, d), size = system.sizes, len(state_units)
    rates = Dynamics(A=np.array(system.A), B=np.array(system.B))
    rates = rates.scaled(state_units[:n], input_units)
    A, B = rates.A * system.sampling_time, rates.B * system.sampling_time
    generator = np.zeros((2 * size + d, 2 * size + d))
    generator[:n, :n], generator[:n, size : size + d] = A, B
    generator[:n, size + d : size + d + n] = np.linalg.pinv(_hold(A, np.eye(n), 1)[1])
    return generator


def _hold(A: Array, B: Array, sampling_time: float) -> tuple[Array, Array]:
    """The zero-order-hold discretisation of dx/dt = A x + B u."""
    n, d = B.shape
    with np.errstate(over="ignore", invalid="ignore"):
        held = expm(np.block([[A, B], [np.zeros((d, n + d))]]) * sampling_time)
    if not np.abs(held).max() < _MOST_GROWTH:
        raise InputError(
            "system.sampling_time: the state grows over 1e12-fold in a step. Use a shorter one."
        )
    return held[:n, :n], held[:n, n:]
