"""The basis of plans: the corrections c_k of u_k = K x_k + c_k are linear in the QP's variables v.

Each kind of basis is one function here, and `plan_basis` puts them together. The controller stays
feasible for ever if the shift of each plan is a plan too, which the certificate checks.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from lmpc_dist.geometry.arrays import Array
from lmpc_dist.tube.model import QuadraticModel


@dataclass(frozen=True, kw_only=True)
class Basis:
    """c_k = sequences[k] @ v, and the sum of all c_k' Psi c_k is price * |v|^2."""

    sequences: Array  # (steps, d, variables). Later corrections are 0
    price: float
    horizon: int = 0  # the first steps, whose corrections are free

    @classmethod
    def spanning(cls, model: QuadraticModel, sequences: Array) -> "Basis":
        """The basis of any independent `sequences` (steps, d, count).

        Its price is the least that a unit correction can cost, so v has about an input's size.
        """
        (steps, d, count), Psi = sequences.shape, model.cost.Psi
        price = float(np.linalg.eigvalsh(Psi)[0])
        flat, weighted = (part.reshape(steps * d, count) for part in (sequences, Psi @ sequences))
        factor = np.linalg.cholesky(flat.T @ weighted / price)
        orthogonal = solve_triangular(factor, flat.T, lower=True, check_finite=False).T
        return cls(sequences=orthogonal.reshape(sequences.shape), price=price)

    @property
    def steps(self) -> int:
        return len(self.sequences)

    @property
    def variables(self) -> int:
        return int(self.sequences.shape[2])

    @property
    def first_step(self) -> Array:
        """c_0 as a function of v, shape (d, variables)."""
        return np.asarray(self.sequences[0]) if self.steps else np.zeros(self.sequences.shape[1:])

    def closure_defect(self, Psi: Array) -> float:
        """How far the shift of a plan with |v| = 1 can lie from the span, as a length like |v|."""
        if not self.variables:
            return 0.0
        whitened = np.linalg.cholesky(Psi / self.price).T @ self.sequences
        columns, shifted = (it.reshape(-1, self.variables) for it in (whitened, shift(whitened)))
        return float(np.linalg.norm(shifted - columns @ (columns.T @ shifted), 2))

    def then(self, later: "Basis") -> "Basis":
        """Plans that go on in the `later` basis where this one's have ended."""
        size = self.variables + later.variables
        sequences = np.zeros((self.steps + later.steps, self.sequences.shape[1], size))
        sequences[: self.steps, :, : self.variables] = self.sequences
        sequences[self.steps :, :, self.variables :] = later.sequences
        return Basis(sequences=sequences, price=self.price, horizon=self.horizon)


def plan_basis(model: QuadraticModel, horizon: int, tails: Array) -> Basis:
    """The controller's basis: free steps, and then a combination of `tails` (steps, d, count)."""
    return free_steps(model, horizon).then(Basis.spanning(model, tails))


def free_steps(model: QuadraticModel, horizon: int) -> Basis:
    """The basis in which each input that is not pinned is free at each of `horizon` steps."""
    one = Basis.spanning(model, np.eye(model.d)[None, :, model.constraints.free])
    sequences: Array = np.asarray(np.kron(np.eye(horizon), one.first_step))
    shape = horizon, model.d, horizon * one.variables
    return Basis(sequences=sequences.reshape(shape), price=one.price, horizon=horizon)


def shift(sequences: Array) -> Array:
    """(c_1, c_2, ..., 0) for each sequence (c_0, c_1, ...), with steps along the first axis."""
    return np.concatenate([sequences[1:], np.zeros_like(sequences[:1])])
