"""What an export's checks found."""

from typing import NamedTuple


class Findings(NamedTuple):
    """Fallbacks, violations and excesses count only undisturbed roll-outs from feasible starts.

    Those have nothing worse than disturbances in W and jumps of the set-point. Under sampled
    margins they have the problem's own w, and those that are `beyond_margins` do not count.
    """

    failed_vectors: int
    rollouts: int
    steps: int
    largest_difference: float  # from Python's input, in the user's units
    disagreements: int  # steps at which only one has a safe input, or the two are too far apart
    fallbacks: int  # steps with a best effort
    unsafe_steps: int  # called safe, though errors that the margins allow for can break a limit
    violations: int  # roll-outs that broke a constraint
    largest_excess: float  # over any limit, in internal units
    beyond_margins: int  # roll-outs that broke one or lost their plan after passing sampled margins
    needed_iterations: int  # by a step of an undisturbed roll-out, at the most
    worst_iterations: int  # by any step
    following: int  # steps that followed the stored plan
    worst_seconds: float
