"""The time that a study is likely to take. Reading one needs no numerical library."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """The study's time, as far as the trial has come."""

    seconds: float
    rollouts: int  # of an iteration, which a risk target may raise
    is_lower_bound: bool  # the trial has not seen a typical iteration yet
    iterations_left: int  # that the trial has not finished
    allowance: float  # how long the trial's present iteration is expected to take

    def after(self, waited: float) -> float:
        """The seconds if the trial has since spent `waited` on an iteration, without ending it."""
        return self.seconds + max(waited - self.allowance, 0) * self.iterations_left
