"""The section [measurement]: what the sensors read, how badly, and how late."""

from lmpc_dist import limits
from lmpc_dist.problem.named_signals import named_signals, one_each
from lmpc_dist.problem.set_forms import Set
from lmpc_dist.problem.system import System
from lmpc_dist.problem.values import Finite, KeyedError, Section, Texts, at_most, vector


class Measurement(Section):
    signals: Texts | None = None
    noise: Set | None = None
    resolution: Finite | None = None  # a quantiser's step, or 0 for none
    delay: Finite | None = None

    def resolved(self, system: System) -> "Measurement":
        signals = [signal.name for signal in named_signals(self.signals, system)]
        count = len(signals)
        at_most("signals", "sensors", count, limits.STATES, "Name those that are measured")
        try:
            noise = (self.noise or Set(lower=0, upper=0)).resolved("noise", count)
            resolution = vector("resolution", self.resolution or 0, count)
            delay = vector("delay", self.delay or 0, count)
        except KeyedError as error:
            raise KeyedError(error.key, f"{error}. {one_each(signals)}") from None
        if resolution.min() < 0:
            raise KeyedError("resolution", f"expected 0 or more, found {resolution.min():g}")
        return Measurement(
            signals=signals,
            noise=noise,
            resolution=resolution if resolution.any() else None,
            delay=system.delays("delay", delay.tolist(), count),
        )
