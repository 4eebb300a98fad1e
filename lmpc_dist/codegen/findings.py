"""What an export's checks found."""

from typing import NamedTuple


class Findings(NamedTuple):
    """Fallbacks, violations and excesses count only undisturbed roll-outs from feasible starts.

    Those have nothing worse than disturbances in W and jumps of the set-point.
    """

    failed_vectors: int
    rollouts: int
    steps: int
    largest_difference: float  # from Python's input, in the user's units
    disagreements: int  # steps at which only one has a safe input, or the two are too far apart
    fallbacks: int  # steps with a best effort
    unsafe_steps: int  # called safe, though some disturbance in W would break a limit
    violations: int  # roll-outs that broke a constraint
    largest_excess: float  # over any limit, in internal units
    needed_iterations: int  # by a step of an undisturbed roll-out, at the most
    worst_iterations: int  # by any step
    following: int  # steps that followed the stored plan, when the iterations were cut
    worst_seconds: float
