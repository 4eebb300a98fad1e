"""The basis of plans: the corrections of u_k = K x_k + c_k are c_k = C T^k v.

A plan that is one step older is T v, which is a plan again. That keeps the controller feasible for
ever. Free steps, stored tails, Laguerre sequences and a constant are all blocks of one (C, T).

Stored tails span some earlier plans and all their shifts. They have the shape (steps, d, count),
and are orthonormal under Psi in the user's units of cost.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.plant.model import time_constant
from lmpc_dist.tube.model import QuadraticModel

_CONSTANT_SPAN = 3  # a constant costs as much as so many time constants of it


@dataclass(frozen=True, kw_only=True)
class Basis:
    """c_k = C T^k v. The sum of all c_k' Psi c_k is price * |v|^2, but for any constant's part."""

    C: Array  # (d, variables)
    T: Array  # (variables, variables)
    price: float
    steps: int  # after which the corrections have ended. With a pole, they have nearly ended
    horizon: int = 0  # the first steps, whose corrections are free
    tails: int = 0  # how many of the variables weigh stored tails
    pole: float = 0  # at which the sequences decay
    constants: int = 0  # the last variables, whose corrections stay for ever

    @classmethod
    def spanning(cls, model: QuadraticModel, sequences: Array) -> "Basis":
        """The basis of independent `sequences` (steps, d, count), whose span holds their shifts.

        Its price is the least that a unit correction can cost, so v has about an input's size.
        """
        (steps, d, count), Psi = sequences.shape, model.cost.Psi
        price = float(np.linalg.eigvalsh(Psi)[0])
        flat, weighted = (part.reshape(steps * d, count) for part in (sequences, Psi @ sequences))
        factor = np.linalg.cholesky(flat.T @ weighted / price)
        flat = solve_triangular(factor, flat.T, lower=True, check_finite=False).T
        orthogonal = flat.reshape(sequences.shape)
        T = flat.T @ _shift(Psi @ orthogonal / price).reshape(flat.shape)
        C = orthogonal[0] if steps else np.zeros((d, count))
        return cls(C=C, T=T, price=price, steps=steps, tails=count)

    @property
    def variables(self) -> int:
        return len(self.T)

    @property
    def ends(self) -> bool:
        """Whether every correction is 0 from `steps` on."""
        return not (self.pole or self.constants)

    def corrections(self, v: Array) -> Array:
        """A plan's corrections less any constant, until they have died away. Shape (steps, d)."""
        v, found = np.where(np.arange(len(v)) < len(v) - self.constants, v, 0), list[Array]()
        least = tolerances.NEW_TAIL**2 * (v @ v)
        while len(found) < self.steps or (self.pole and v @ v > least):
            found.append(self.C @ v)
            v = self.T @ v
        return np.reshape(found, (-1, len(self.C)))

    def closure_defect(self, Psi: Array) -> float:
        """How far a step's cost can lie from the fall in price * |v|^2 that the shift gives.

        It is a share of that cost. Sequences whose span lacks their shifts have a large defect.
        """
        fading = slice(self.variables - self.constants)
        C, T = self.C[:, fading], self.T[fading, fading]
        defect = C.T @ Psi @ C / self.price + T.T @ T - np.eye(len(T))
        return float(np.linalg.norm(defect, 2)) if len(T) else 0.0

    def slowed(self, pole: float) -> "Basis":
        """The basis with each step drawn out into a Laguerre sequence of this pole.

        Every delay becomes the all-pass filter (1/z - pole) / (1 - pole/z), which keeps all costs.
        """
        if not (pole and self.variables):
            return self
        identity = np.eye(self.variables)
        inverse = np.linalg.inv(identity + pole * self.T)
        C, T = math.sqrt(1 - pole**2) * self.C @ inverse, (self.T + pole * identity) @ inverse
        steps = math.ceil(self.steps * (1 + pole) / (1 - pole))
        return replace(self, C=C, T=T, steps=steps, horizon=0, pole=pole)


def no_tails(model: QuadraticModel) -> Array:
    return np.zeros((0, model.d, 0))


def free_steps(model: QuadraticModel, horizon: int) -> Basis:
    """The basis in which each input that is not pinned is free at each of `horizon` steps."""
    return after_free_steps(model, horizon, Basis.spanning(model, no_tails(model)))


def after_free_steps(model: QuadraticModel, horizon: int, later: Basis) -> Basis:
    """Plans that go on in the `later` basis after `horizon` free steps."""
    if not horizon:
        return later
    one = _unit_corrections(model)
    width = one.shape[1]
    free = horizon * width
    T = block_diag(np.eye(free, k=width), later.T)
    T[free - width : free, free:] = np.linalg.lstsq(one, later.C)[0]
    C = np.pad(one, ((0, 0), (0, len(T) - width)))
    return replace(later, C=C, T=T, steps=horizon + later.steps, horizon=horizon + later.horizon)


def with_constant(model: QuadraticModel, basis: Basis) -> Basis:
    """Plans that tend to a constant correction, and so to any steady state."""
    span = _CONSTANT_SPAN * max(time_constant(model), 1 / (1 - basis.pole))
    one = _unit_corrections(model) / math.sqrt(span)
    C, T = np.hstack([basis.C, one]), block_diag(basis.T, np.eye(one.shape[1]))
    return replace(basis, C=C, T=T, constants=one.shape[1])


def with_plan(model: QuadraticModel, stored: Array, plan: Array) -> Array:
    """The `stored` tails with the directions that are new among a plan (steps, d) and its shifts.

    The plan is taken from its end. Each shift is one correction followed by a sequence that is
    in the span already, so it has the coordinates (correction, weights of the tails), and is
    orthogonalised in those. A new tail is then itself a correction followed by old tails. So
    the span is closed by construction, however nearly dependent the shifts are, and what is
    dropped as too small changes the stored plan a little but never the closure.
    """
    whitening = np.linalg.cholesky(model.cost.Psi * model.scaling.cost).T
    d, plan, known = model.d, plan @ whitening.T, stored.shape[2]
    most = known + len(plan)
    tails = np.zeros((len(stored) + len(plan), d, most))
    tails[: len(stored), :, :known] = whitened = whitening @ stored
    # A column for each tail: its first correction, and the weights that give the rest of it.
    coordinates = np.zeros((d + most, most))
    coordinates[:d, :known] = tails[0, :, :known]
    coordinates[d : d + known, :known] = np.tensordot(whitened, _shift(whitened), ((0, 1), (0, 1)))
    weights, count = np.zeros(most), known
    threshold = tolerances.NEW_TAIL * np.linalg.norm(plan)
    for correction in plan[::-1]:
        shifted = np.append(correction, weights)
        weights = coordinates.T @ shifted
        residual = shifted - coordinates @ weights
        residual -= coordinates @ (coordinates.T @ residual)  # twice is enough for rounding
        length = np.linalg.norm(residual)
        if length > threshold:
            coordinates[:, count], weights[count] = residual / length, length
            tails[1:, :, count] = tails[:-1, :, :count] @ residual[d : d + count] / length
            tails[0, :, count] = residual[:d] / length
            count += 1
    if count == known:
        return stored
    sizes = np.abs(tails).max(axis=(1, 2))
    steps = np.flatnonzero(sizes > tolerances.ZERO)[-1] + 1
    added: Array = np.linalg.inv(whitening) @ tails[:steps, :, :count]
    added[: len(stored), :, :known] = stored  # so that stored tails never change
    return added


def _shift(sequences: Array) -> Array:
    """(c_1, c_2, ..., 0) for each sequence (c_0, c_1, ...), with steps along the first axis."""
    return np.concatenate([sequences[1:], np.zeros_like(sequences[:1])])


def _unit_corrections(model: QuadraticModel) -> Array:
    """Corrections of the free inputs that are orthogonal and of equal cost, shape (d, free)."""
    return Basis.spanning(model, np.eye(model.d)[None, :, model.constraints.free]).C
