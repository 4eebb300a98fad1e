"""A linear model whose inputs and disturbances act after delays, sampled exactly.

Time is counted in steps. A signal that is held over each step, and delayed by k + f steps, has its
value of k + 1 steps ago for the share f of a step, and then that of k steps ago. So its past values
are further states, a *delay line*, and the step falls into *pieces* in which nothing switches.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from lmpc_dist import limits
from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array

_MOST_GROWTH = 1e12
_DIGITS = 9  # to which two shares of a step are the same


class Tap(NamedTuple):
    """One path from a source, which is a row on (u, w), into the states and the outputs."""

    source: int
    delay: float
    to_states: Array
    to_outputs: Array


class Piece(NamedTuple):
    """A part of a step. Its matrices act on (z, u, w), where only the continuous states move."""

    length: float
    rates: Array
    outputs: Array


@dataclass(frozen=True, kw_only=True)
class Sampled:
    """z+ = step @ (z, u, w), and y = outputs @ (z, u, w), in which w has no part."""

    step: Array
    outputs: Array
    pieces: list[Piece]  # none, if nothing is known of the time between samples

    @property
    def size(self) -> int:
        return len(self.step)

    def outputs_and_states_at(self, time: float) -> tuple[Array, Array]:
        """y and z at a share of the step, as functions of (z, u, w) at its start."""
        flow, time = np.eye(self.step.shape[1]), round(time, _DIGITS)
        for piece in self.pieces:
            flow = transition(piece.rates, min(piece.length, time)) @ flow
            if (time := round(time - piece.length, _DIGITS)) < 0:
                break
        return piece.outputs @ flow, flow[: self.size]

    def with_line(self, head: Array, length: int) -> "Sampled":
        """The model with the last `length` values of the signal head @ (z, u, w), newest first."""
        size = self.size
        _require_few(size + length)

        def widened(matrix: Array) -> Array:
            return np.insert(matrix, [size] * length, 0, axis=1)

        line = np.eye(length, len(head) + length, size - 1)
        line[0] = widened(head[None])
        still = np.zeros_like(line)
        return Sampled(
            step=np.vstack([widened(self.step), line]),
            outputs=widened(self.outputs),
            pieces=[
                Piece(
                    piece.length, np.vstack([widened(piece.rates), still]), widened(piece.outputs)
                )
                for piece in self.pieces
            ],
        )


def sampled(
    A: Array, C: Array, sources: Array, taps: Sequence[Tap], is_continuous: bool
) -> Sampled:
    """The model x' = A x + the taps, y = C x + the taps. x' is the rate per step, or the next x.

    Its state is x, and then a line for each source, as long as that one's longest delay.
    """
    n, lengths = len(A), np.zeros(len(sources), dtype=int)
    for tap in taps:
        lengths[tap.source] = max(lengths[tap.source], math.ceil(tap.delay))
    size = n + int(lengths.sum())
    _require_few(size)
    width, firsts = size + sources.shape[1], n + lengths.cumsum() - lengths

    def value(source: int, age: int) -> Array:
        """A source's value so many steps ago, as a row on (z, u, w)."""
        if age:
            return np.eye(1, width, firsts[source] + age - 1).ravel()
        return np.pad(sources[source], (size, 0))

    def acting(time: float) -> tuple[Array, Array]:
        """z' and y at a share of the step."""
        change, outputs = np.zeros((size, width)), np.pad(C, ((0, 0), (0, width - n)))
        change[:n, :n] = A
        for tap in taps:
            row = value(tap.source, math.ceil(tap.delay - time))
            change[:n] += np.outer(tap.to_states, row)
            outputs += np.outer(tap.to_outputs, row)
        return change, outputs

    (step, outputs), pieces = acting(0), []
    if is_continuous:
        switches = sorted({0, 1, *(round(tap.delay % 1, _DIGITS) for tap in taps)})
        pieces = [
            Piece(end - start, *acting((start + end) / 2)) for start, end in pairwise(switches)
        ]
        flow = np.eye(width)
        for piece in pieces:
            flow = transition(piece.rates, piece.length) @ flow
        step = flow[:size]
    for source, (first, length) in enumerate(zip(firsts, lengths, strict=True)):
        for age in range(length):
            step[first + age] = value(source, age)
    return Sampled(step=step, outputs=outputs, pieces=pieces)


def transition(rates: Array, time: float) -> Array:
    """What this time does to a vector whose first entries move at `rates`. The others stay."""
    count, width = rates.shape
    with np.errstate(over="ignore", invalid="ignore"):
        moved: Array = expm(np.vstack([rates, np.zeros((width - count, width))]) * time)
    if not np.abs(moved).max() < _MOST_GROWTH:
        raise InputError(
            "system.sampling_time: the state grows over 1e12-fold in a step. Use a shorter one."
        )
    return moved


def _require_few(states: int) -> None:
    limits.require_at_most(
        "system.sampling_time: states of the model and of its delays, one for each step of each",
        states,
        limits.STATES + limits.INPUTS,
        "Use a longer sampling time, or a simpler model.",
    )
