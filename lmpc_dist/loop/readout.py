"""The sensors as roll-outs meet them: with drawn noise, and through a true quantiser."""

from dataclasses import dataclass

import numpy as np

from lmpc_dist.geometry.arrays import Array, Indices, add_product
from lmpc_dist.loop.distributions import Distribution, Normal, at_corners, uniform_on
from lmpc_dist.loop.random import NOISE
from lmpc_dist.plant.model import AnyModel
from lmpc_dist.plant.sensors import NOISE_KEY, Sensors, factors
from lmpc_dist.problem.disturbance import HALF_WIDTH_PER_STD
from lmpc_dist.problem.problem import Problem


@dataclass(frozen=True)
class Readout:
    sensors: Sensors
    noise: Distribution | None
    noise_units: Array  # (p, p): from the distribution's to those of the readings

    @classmethod
    def of(cls, model: AnyModel, problem: Problem) -> "Readout | None":
        """The model's sensors, if any. Bounded noise is uniform, or at its corners if w is."""
        if model.estimator is None:
            return None
        sensors = model.estimator.sensors
        units, source = factors(sensors.noise)
        if source.is_point:
            return cls(sensors, None, units)
        if problem.measurement is not None and problem.measurement.std is not None:
            return cls(sensors, Normal(source.centre, source.bounds[1] / HALF_WIDTH_PER_STD), units)
        if problem.disturbance.distribution == "vertices":
            return cls(sensors, at_corners(source), units)
        return cls(sensors, uniform_on(source, NOISE_KEY, "Give it as a box."), units)

    def read(self, states: Array, key: int, rollouts: Indices, time: int) -> Array:
        """The internal readings (m, p), which are a pure function of the arguments."""
        sensors = self.sensors
        readings = add_product(np.zeros(len(sensors.C)), sensors.C, states)
        if self.noise is not None:
            drawn = self.noise.draw(key ^ NOISE, rollouts, time)
            readings = add_product(readings, self.noise_units, drawn)
        for entry in np.flatnonzero(sensors.resolution):  # its steps count from the user's 0
            step, origin = sensors.resolution[entry], sensors.origin[entry] / sensors.unit[entry]
            readings[:, entry] = np.rint((readings[:, entry] + origin) / step) * step - origin
        return readings
