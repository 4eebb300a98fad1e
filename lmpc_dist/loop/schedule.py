"""Plans of the tube controller, followed without solving again."""

from dataclasses import dataclass

import numpy as np

from lmpc_dist.geometry.arrays import Array, Indices, add_product


@dataclass(frozen=True)
class Schedule:
    """u_k = K x_k + c_k. From a plan's start it keeps every limit, whatever the disturbance."""

    gain: Array
    corrections: Array  # (starts, steps, d); later ones are 0

    def inputs(self, states: Array, starts: Indices, time: int) -> Array:
        """`starts` says whose plan each state follows."""
        planned = time < self.corrections.shape[1]
        correction = self.corrections[starts, time] if planned else np.zeros(len(self.gain))
        return add_product(correction, self.gain, states)
