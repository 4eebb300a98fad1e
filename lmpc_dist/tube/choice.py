"""What the search for a small basis found, beside the controller itself."""

from dataclasses import dataclass
from typing import NamedTuple

from lmpc_dist.geometry.arrays import Array


class Standing(NamedTuple):
    """How a basis compares with the widest that was tried, at the worst of the starts and moves."""

    variables: int
    pole: float
    tails: int
    reach: float  # as a share of what the task needs
    extra_cost: float  # as a share of the widest's
    does_task: bool


@dataclass(frozen=True, kw_only=True)
class Choice:
    starts: Array  # (k, n): of the roll-outs
    standings: list[Standing]  # of each size that was tried
    widest: tuple[int, int]  # its `Shape`
    move_steps: int  # of the longest move between set-points
    out_of_range: bool  # whether longer plans than the search allows would reach further
    excess: float  # what the basis and the rows add to the certificate
