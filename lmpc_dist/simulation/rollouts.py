"""A batch of roll-outs, held step by step."""

from dataclasses import dataclass

from lmpc_dist.geometry.arrays import Array, Indices, Mask


@dataclass(frozen=True, kw_only=True)
class Step:
    """The roll-outs that have a state at this step. The `moving` ones also have a next state."""

    members: Indices  # positions in the batch
    states: Array
    moving: Mask
    inputs: Array  # this and the next three: of the moving roll-outs
    disturbances: Array
    stage_costs: Array
    corrections: Array | None = None  # as in `Decision`
    costs_to_go: Array  # of all members; NaN where the roll-out never reached the goal set


@dataclass(frozen=True, kw_only=True)
class Rollouts:
    numbers: Indices
    starts: Indices  # the group of each, as `Starts` numbers them
    steps: list[Step]
    violations: int  # roll-outs that ended by breaking a constraint
    unfinished: int  # roll-outs that ran out of steps
    fallbacks: int = 0  # control steps
    solver_failures: int = 0
    arrivals: Array | None = None  # the step at which each first reached O; None if they end there

    @property
    def costs(self) -> Array:
        return self.steps[0].costs_to_go


def add_up_costs(steps: list[Step]) -> None:
    """Fill in the costs-to-go, backwards from those of each roll-out's last state."""
    for time in reversed(range(len(steps) - 1)):
        step = steps[time]
        step.costs_to_go[step.moving] = step.stage_costs + steps[time + 1].costs_to_go
