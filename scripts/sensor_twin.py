"""A stored run in closed loop with the plant of `sensor_plant`, at the corners of its sets.

    python -m scripts.sensor_twin RUN               # 1000 roll-outs in Python and in float32 C
    python -m scripts.sensor_twin RUN 10000

The disturbance and the noise stay at corners, and set-points jump. No true limit may break, also
between the samples unless the run disclaims that, and no step may be a best effort. Of lmpc_dist
only the public loop and the exported C are used.
"""

import sys
from dataclasses import dataclass

import numpy as np

import lmpc_dist as lmpc
from scripts.compiled_loop import CompiledLoop
from scripts.sensor_plant import Limits, Plant, ends

SAFE = (0, 4)
# The share of a limit by which it may be passed: by rounding, and as promised between samples.
AT_SAMPLES, BETWEEN_SAMPLES = 1e-6, 1e-3


class Corners:
    """Corners of a box. Each entry is held, alternates, is a slower square wave, or is random."""

    def __init__(self, generator, box, count):
        self.generator, self.box, shape = generator, box, (count, box.shape[1])
        kinds = generator.integers(4, size=shape)
        waves = np.exp(generator.uniform(np.log(2), np.log(100), shape)).round()
        self.lengths, self.is_random = np.choose(kinds, [10**9, 1, waves, 1]), kinds == 3
        self.phases = generator.integers(2 * self.lengths.astype(int))

    def at(self, step):
        tossed = self.generator.random(self.lengths.shape) < 0.5
        is_low = np.where(self.is_random, tossed, (step + self.phases) // self.lengths % 2)
        return np.where(is_low, *self.box)


def jumping_set_points(generator, box, count, steps):
    """Yields set-points inside the range, at its corners and far beyond it, held long or short."""
    (lower, upper), shape = box, (count, box.shape[1])
    chances, held = generator.choice([2, 4, 4, 10, steps / 3], (count, 1)) / steps, None
    while True:
        spread = generator.choice([0.3, 1, 1, 1.5, 10, 1000], (count, 1))
        unit = generator.uniform(-1, 1, shape)
        unit = np.where(spread < 1, unit, spread * np.sign(unit))
        drawn = (upper + lower + unit * (upper - lower)) / 2
        jumps = generator.random((count, 1)) < chances
        yield (held := drawn if held is None else np.where(jumps, drawn, held))


def closed_loop(plant, loop, rests, surroundings):
    """From the rests, yields the signals, u and its change for each (w, noise, set-points)."""
    plant.begin(rests)
    for step, (w, noise, set_points) in enumerate(surroundings):
        # The first reading is of the rest, even where a new w would show at once.
        w = w if step else rests[:, -plant.q :]
        y, last = plant.readings(w, noise), plant.last_input
        if not step:
            loop.reset(y, applied=last)
        u = loop.step(y, set_points)
        yield plant.advance(u, w), u, u - last


@dataclass(frozen=True)
class Findings:
    rollouts: int
    steps: int
    declined: int  # rests at which the very first status was not safe
    declined_at_target: int  # of those
    best_efforts: int  # roll-outs with one, of the others
    broken: int  # roll-outs that broke a limit, of the others
    closest: dict  # the most that each limit was used at the samples
    closest_between: float

    @property
    def passed(self):
        return not (self.best_efforts or self.broken or self.declined_at_target)

    def __str__(self):
        used = ", ".join(f"{name} {share:.6f}" for name, share in self.closest.items())
        return (
            f"{self.rollouts} roll-outs of {self.steps} steps: {self.broken} broke a limit, "
            f"{self.best_efforts} had a best effort, {self.declined} were declined at the start "
            f"({self.declined_at_target} at the target). "
            f"Most used of each limit: {used}; between samples {self.closest_between:.6f}"
        )


def at_corners(run, loop, count, steps=None, share=0.8, seed=0, sections=None):
    """The findings of roll-outs. With `sections`, the plant is another than the run's."""
    sections, generator = sections or run.problem.to_dict(), np.random.default_rng(seed)
    plant = Plant(sections)
    limits = Limits(plant, run.target_input)
    steps = steps or round(sections["task"].get("duration", 200 * plant.period) / plant.period)
    loads, noises = Corners(generator, plant.W, count), Corners(generator, plant.noise, count)
    set_points = iter([None] * steps)
    if "reference" in sections:
        box = ends(sections["reference"]["range"])
        set_points = jumping_set_points(generator, box, count, steps)
    rests = limits.rests(generator, count, share)
    surroundings = ((loads.at(k), noises.at(k), next(set_points)) for k in range(steps))
    used, between, safe = np.zeros((count, len(limits.names))), np.zeros(count), []
    signal_count = len(plant.C)
    centre, (below, above) = limits.centre[:signal_count], limits.room[:, :signal_count]
    for signals, u, change in closed_loop(plant, loop, rests, surroundings):
        used = np.maximum(used, limits.used(np.hstack([signals[0], u, change]) - limits.centre))
        lowest, highest = signals.min(axis=0) - centre, signals.max(axis=0) - centre
        between = np.maximum(between, np.maximum(lowest / below, highest / above).max(axis=1))
        safe.append(np.isin(loop.status, SAFE))
    counts = safe[0]
    is_kept = used.max(axis=1) <= 1 + AT_SAMPLES
    if "Nothing is claimed between them" not in str(run.claim()):
        is_kept &= between <= 1 + BETWEEN_SAMPLES
    closest = zip(limits.names, used[counts].max(axis=0, initial=0), limits.room.T, strict=True)
    return Findings(
        rollouts=count,
        steps=steps,
        declined=int((~counts).sum()),
        declined_at_target=int((~counts & (rests == limits.target).all(axis=1)).sum()),
        best_efforts=int((counts & ~np.all(safe, axis=0)).sum()),
        broken=int((counts & ~is_kept).sum()),
        closest={name: float(most) for name, most, room in closest if np.isfinite(room).any()},
        closest_between=float(between[counts].max(initial=0)),
    )


def main(path, count=1000):
    run, passed = lmpc.open_run(path), True
    for name, loop in (("Python", run.loop()), ("float32 C", CompiledLoop(run, float32=True))):
        findings = at_corners(run, loop, int(count))
        print(f"{name}: {findings}", flush=True)
        passed &= findings.passed
    return not passed


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
