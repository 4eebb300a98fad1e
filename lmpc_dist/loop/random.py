"""Counter-based random numbers: a draw is a pure function of its key, roll-out and position.

The generator is SplitMix64 (Steele, Lea and Flood, 2014), used twice: once to give each roll-out
a stream, and once along that stream.
"""

from enum import IntEnum

import numpy as np

from lmpc_dist.geometry.arrays import Array, Indices, kernel

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
# Roll-outs whose disturbances come from `key` draw their starts from key ^ STARTS, and their
# simulator's parameters from key ^ PARAMETERS. Any bits would do; these are pi's.
STARTS, PARAMETERS = 0x243F6A8885A308D3, 0x13198A2E03707344
CHANGES, SET_POINTS = 0xA4093822299F31D0, 0x082EFA98EC4E6C89  # when those change, and to what
NOISE = 0x452821E638D01377  # of the sensors
RENEWALS = 0xBE5466CF34E90C6C  # when a correlated w is drawn anew


class Purpose(IntEnum):
    """What a stream is for, to keep streams apart. The numbers are part of the stored format."""

    LEARNING = 0
    VALIDATION = 1
    LATER_VALIDATION = 2
    CORNERS = 3
    PROBES = 4
    COMPARISON = 5
    EXPORT = 6
    SHAPE = 7  # this and the next: of sampled margins
    SCORES = 8
    TUNING = 9


def stream_key(seed: int, purpose: Purpose, iteration: int) -> int:
    sequence = np.random.SeedSequence(seed, spawn_key=(int(purpose), iteration))
    return int(sequence.generate_state(1, np.uint64)[0])


def uniforms(key: int, rollouts: Indices, first: int, count: int) -> Array:
    """Each roll-out's draws in (0, 1) from position `first` on, shape (roll-outs, count)."""
    return uniforms_in(np.zeros(count), np.ones(count), key, rollouts, first)


def uniforms_in(corner: Array, widths: Array, key: int, rollouts: Indices, first: int) -> Array:
    """The draws of `uniforms`, stretched over a box."""
    result = np.empty((len(corner), len(rollouts)))
    _fill(result, corner, widths, np.uint64(key), rollouts, np.uint64(first))
    return result.T


@kernel
def _mix(z: np.uint64) -> np.uint64:
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@kernel
def _fill(
    result: Array, corner: Array, widths: Array, key: np.uint64, rollouts: Indices, first: np.uint64
) -> None:
    streams = np.empty(len(rollouts), dtype=np.uint64)
    for i in range(len(rollouts)):
        streams[i] = _mix(key + np.uint64(rollouts[i]) * _GOLDEN)
    for draw in range(len(result)):
        target, offset = result[draw], (first + np.uint64(draw + 1)) * _GOLDEN
        lowest, width = corner[draw], widths[draw]
        for i in range(len(rollouts)):
            bits = _mix(streams[i] + offset)
            target[i] = lowest + width * ((np.int64(bits >> np.uint64(12)) + 0.5) * 2.0**-52)
