"""A plan as a system with no input. Its state y = (v, z) moves on by

v+ = T v,   z+ = A z + B u,   where u = K z + C v.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from lmpc_dist.geometry.arrays import Array, Indices
from lmpc_dist.tube.basis import Basis
from lmpc_dist.tube.model import QuadraticModel

STEADY = 2**40  # a step by which only a constant is left of any plan
_MOSTLY_ZEROS = 300  # entries of y, beyond which most of them are free steps


@dataclass(frozen=True)
class Predictions:
    """y+ = A y, and (z, u) = pair @ y."""

    A: Array
    pair: Array

    @classmethod
    def of(cls, model: QuadraticModel, basis: Basis) -> "Predictions":
        pair = np.block(
            [[np.zeros((model.n, basis.variables)), np.eye(model.n)], [basis.C, model.K]]
        )
        shifts = np.pad(basis.T, ((0, 0), (0, model.n)))
        return cls(np.vstack([shifts, np.hstack([model.A, model.B]) @ pair]), pair)

    def pairs(self, steps: Indices) -> Array:
        """(z_k, u_k) as functions of y_0 at these rising steps, shape (steps, n + d, len(y))."""
        strides = np.diff(steps, prepend=0).tolist()
        leaps = {stride: np.linalg.matrix_power(self.A, stride) for stride in set(strides)}
        if 1 in leaps and len(self.A) > _MOSTLY_ZEROS:
            leaps[1] = csr_array(self.A)
        found, pair = np.empty((len(steps), *self.pair.shape)), self.pair
        for index, stride in enumerate(strides):
            found[index] = pair = pair @ leaps[stride]
        return found
