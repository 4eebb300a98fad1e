"""One plan of the tube controller, followed without solving again."""

from dataclasses import dataclass

import numpy as np

from lmpc_dist.geometry.arrays import Array, add_product


@dataclass(frozen=True)
class Schedule:
    """u_k = K x_k + c_k. From the plan's start it keeps every limit, whatever the disturbance."""

    gain: Array
    corrections: Array  # (steps, d); later ones are 0

    def inputs(self, states: Array, time: int) -> Array:
        planned = time < len(self.corrections)
        correction = self.corrections[time] if planned else np.zeros(len(self.gain))
        return add_product(correction, self.gain, states)
