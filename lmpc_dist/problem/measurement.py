"""The section [measurement]: what the sensors read, how badly, and how late."""

import numpy as np

from lmpc_dist import limits
from lmpc_dist.problem.disturbance import HALF_WIDTH_PER_STD
from lmpc_dist.problem.named_signals import named_signals, one_each
from lmpc_dist.problem.set_forms import Set
from lmpc_dist.problem.system import System
from lmpc_dist.problem.values import Finite, KeyedError, Section, Texts, at_most, vector


class Measurement(Section):
    signals: Texts | None = None
    noise: Set | None = None
    std: Finite | None = None  # of normal noise
    resolution: Finite | None = None  # a quantiser's step, or 0 for none
    delay: Finite | None = None

    def resolved(self, system: System) -> "Measurement":
        signals = [signal.name for signal in named_signals(self.signals, system)]
        count = len(signals)
        at_most("signals", "sensors", count, limits.STATES, "Name those that are measured")
        try:
            noise = (self.noise or Set(lower=0, upper=0)).resolved("noise", count)
            std = vector("std", self.std or 0, count)
            resolution = vector("resolution", self.resolution or 0, count)
            delay = vector("delay", self.delay or 0, count)
        except KeyedError as error:
            raise KeyedError(error.key, f"{error}. {one_each(signals)}") from None
        for key, values in (("std", std), ("resolution", resolution)):
            if values.min() < 0:
                raise KeyedError(key, f"expected 0 or more, found {values.min():g}")
        if std.any() and any(np.any(part) for _, part in noise):
            raise KeyedError("std", "the noise is normal or in a set. Leave out std or noise")
        return Measurement(
            signals=signals,
            noise=noise,
            std=std if std.any() else None,
            resolution=resolution if resolution.any() else None,
            delay=system.delays("delay", delay.tolist(), count),
        )

    @property
    def extent(self) -> Set:
        """The noise's set. For normal noise, it is the box whose uniform draws have its std."""
        assert self.noise is not None, "it is resolved"
        if self.std is None:
            return self.noise
        half_widths = HALF_WIDTH_PER_STD * np.array(self.std)
        return Set(lower=-half_widths, upper=half_widths)
