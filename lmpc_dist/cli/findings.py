"""What `lmpc check` learns, as messages from the process that works to the one that prints."""

from dataclasses import dataclass

from lmpc_dist.runtime.estimate import Estimate


@dataclass(frozen=True)
class Fact:
    label: str
    text: str


@dataclass(frozen=True)
class Working:
    detail: str


@dataclass(frozen=True)
class Compiling:
    active: bool


@dataclass(frozen=True)
class Sound:
    """The problem has passed every check that a run begins with."""


Finding = Fact | Working | Compiling | Sound | Estimate
