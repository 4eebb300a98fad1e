"""A plant with real sensors and delays, simulated with numpy and scipy alone, under a stored run.

    python -m scripts.sensor_twin RUN               # 1000 roll-outs in Python and in float32 C
    python -m scripts.sensor_twin RUN 10000

The disturbance and the noise stay at corners of their sets, and set-points jump. No true limit may
break, also between the samples unless the run disclaims that, and no step may be a best effort. The
plant is built from the problem's dict, and takes box-shaped sets. Of lmpc_dist only the public loop
and the exported C are used.
"""

import ctypes
import math
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, expm, null_space, orth

import lmpc_dist as lmpc

SAFE = (0, 4)
# The share of a limit by which it may be passed: by rounding, and as promised between samples.
AT_SAMPLES, BETWEEN_SAMPLES = 1e-6, 1e-3
_INSTANT = 1e-7  # of a step


class Route(NamedTuple):
    """One way from (u, w) into the plant."""

    source: np.ndarray  # a row on (u, w)
    delay: float  # in steps
    to_states: np.ndarray
    to_signals: np.ndarray


def polynomials(entry):
    """The numerator and the denominator of a transfer function's entry, of equal length."""
    num, den = entry.get("gain", 1) * np.array(entry.get("num", [1.0])), entry.get("den", [1.0])
    for time in entry.get("leads", []):
        num = np.polymul(num, [time, 1])
    for time in entry.get("lags", []):
        den = np.polymul(den, [time, 1])
    num, den = np.trim_zeros(num, "f"), np.trim_zeros(np.array(den, float), "f")
    return np.pad(num, (len(den) - len(num), 0)) / den[0], den / den[0]


def observer_form(entry, pace):
    """A, b and the direct gain, per step, of an entry whose first state is its output."""
    num, den = (part * pace ** np.arange(len(part)) for part in polynomials(entry))
    A = np.eye(len(den) - 1, k=1)
    A[:, :1] = -den[1:, None]
    return A, (num - num[0] * den)[1:], num[0]


def spanned(A, columns):
    """An orthonormal basis of all that the powers of A make of the columns."""
    basis = orth(columns, 1e-10)
    while True:
        moved = A @ basis
        for _ in range(2):
            moved = moved - basis @ (basis.T @ moved)
        left, sizes, _ = np.linalg.svd(moved, full_matrices=False)
        if not (is_new := sizes > 1e-9 * np.abs(A).max(initial=0)).any():
            return basis
        basis = np.hstack([basis, left[:, is_new]])


def ends(box):
    return np.array([box["lower"], box["upper"]], float)


class Plant:
    """A batch of plants. `sections` is a problem's `to_dict()`.

    Its signals are the states, if it has any, and then the outputs. u and w are held over a step.
    A sensor with no delay is read just before u changes. Inside, x and u are deviations from the
    operating point, and time is counted in steps.
    """

    def __init__(self, sections):
        self.sections, system = sections, sections["system"]
        self.period, self.is_continuous = system.get("sampling_time", 1), system.get("continuous")
        self.W = ends(sections["disturbance"]["set"])
        self.d, self.q = len(sections["constraints"]["input"]["lower"]), self.W.shape[1]
        point = system.get("operating_point", {})
        self.u0 = np.array(point.get("input", np.zeros(self.d)))
        delays = np.array(system.get("input_delay", np.zeros(self.d)))
        build = self.from_transfer if "transfer" in system else self.from_matrices
        build(system, point, delays, self.period if self.is_continuous else 1)
        self.find_sensors(system)
        self.following = self.states_at(1)
        shares = {route.delay % 1 for route in self.routes} | {0.25, 0.5, 0.75, 1}
        shares |= {share - 10 * _INSTANT for share in shares}  # a direct path jumps there
        inside = sorted(share for share in shares if 0 < share < 1 and self.is_continuous)
        self.at_instants = np.array([self.signals_at(share) for share in [0, *inside]])
        self.at_sensors = np.array(
            [self.signals_at(-delay % 1)[signal] for signal, delay in self.sensors]
        )

    def from_matrices(self, system, point, delays, pace):
        self.A, B = pace * np.array(system["A"]), pace * np.array(system["B"])
        self.states = n = len(B)
        C = np.reshape(system.get("C", []), (-1, n))
        D = np.array(system.get("D", np.zeros((len(C), self.d))))
        self.C, D = np.vstack([np.eye(n), C]), np.vstack([0 * B, D])
        self.origin = self.C @ point.get("state", np.zeros(n)) + D @ self.u0
        self.origin[n:] = point.get("output", self.origin[n:])
        rows = np.eye(self.d + self.q)
        self.routes = [
            Route(rows[j], self.in_steps(delays[j]), B[:, j], D[:, j]) for j in range(self.d)
        ]
        for row, column in zip(rows[self.d :], np.transpose(system.get("E", [])), strict=False):
            self.routes.append(Route(row, 0, pace * column, np.zeros(len(D))))
        self.kicks = np.zeros((n, self.q)) if "E" in system else np.eye(n)

    def from_transfer(self, system, point, delays, pace):
        rows, outputs = np.eye(self.d + self.q), np.eye(len(system["transfer"]))
        loads = system.get("disturbance_transfer")
        inputs = rows[: self.d] if loads else rows[: self.d] + rows[self.d :]
        entries = [
            (output, source, self.in_steps(delay + entry.get("delay", 0)), entry)
            for matrix, sources, before in (
                (system["transfer"], inputs, delays),
                (loads or [], rows[self.d :], np.zeros(self.q)),
            )
            for output, row in zip(outputs, matrix, strict=False)
            for source, delay, entry in zip(sources, before, row, strict=True)
        ]
        forms = [observer_form(entry, pace) for *_, entry in entries]
        self.A, self.routes, first = block_diag(*(A for A, _, _ in forms)), [], 0
        self.C, self.kicks = np.zeros((len(outputs), len(self.A))), np.zeros((len(self.A), self.q))
        for (output, source, delay, _), (_, b, direct) in zip(entries, forms, strict=True):
            placed = np.eye(len(self.A), len(b), -first)
            self.routes.append(Route(source, delay, placed @ b, direct * output))
            self.C += np.outer(output, placed[:, :1].sum(axis=1))
            first += len(b)
        self.states, self.origin = 0, np.array(point.get("output", np.zeros(len(outputs))))

    def find_sensors(self, system):
        self.numbers = {}
        for kind, letter, signals in (
            ("state", "x", range(self.states)),
            ("output", "y", range(self.states, len(self.C))),
        ):
            self.numbers |= {f"{letter}{i + 1}": signal for i, signal in enumerate(signals)}
            self.numbers |= zip(system.get(f"{kind}_names", []), signals, strict=False)
        given = self.sections.get("measurement", {})
        signals = [self.numbers[name] for name in given["signals"]] if given else range(self.states)
        none = np.zeros(len(signals))
        self.sensors = [*zip(signals, map(self.in_steps, given.get("delay", none)), strict=True)]
        self.noise = ends(given.get("noise", {"lower": none, "upper": none}))
        self.resolution = np.array(given.get("resolution", none))

    def in_steps(self, time):
        return round(time / self.period, 8)

    def states_at(self, share):
        """x at a share of a step, as a matrix on x and each route's values before and after a jump.

        The earlier value acts for all that time, and the jump adds a step response of its own.
        """
        n, B = len(self.A), np.transpose([route.to_states for route in self.routes])
        if not self.is_continuous:
            return np.hstack([self.A, 0 * B, B] if share else [np.eye(n), 0 * B, 0 * B])

        def flow(time):
            return expm(np.block([[self.A, np.eye(n)], [np.zeros((n, 2 * n))]]) * max(time, 0))[:n]

        jumps = [flow(share - route.delay % 1)[:, n:] @ route.to_states for route in self.routes]
        free, held = np.hsplit(flow(share), 2)
        return np.hstack([free, held @ B - np.transpose(jumps), np.transpose(jumps)])

    def signals_at(self, share):
        D = np.transpose([route.to_signals for route in self.routes])
        jumped = np.array([share > route.delay % 1 - _INSTANT for route in self.routes])
        return self.C @ self.states_at(share) + np.hstack([0 * self.C, D * ~jumped, D * jumped])

    def real_states(self):
        """A basis of the x that the plant can be found in.

        Transfer functions have only those that u and w lead to: outputs that integrate the same
        input stay in step. Of those, any that no signal shows could run away unseen.
        """
        if self.states:
            return np.eye(self.states)
        reached = spanned(self.A, sum(np.outer(it.to_states, it.source) for it in self.routes))
        return reached @ spanned((reached.T @ self.A @ reached).T, (self.C @ reached).T)

    def steady(self):
        """Two matrices on (x, u, w): what is 0 at every rest, and the signals there.

        Entries may drift apart at rest, as two flows that cancel do, where no signal shows it.
        """
        n, sources = len(self.A), np.array([route.source for route in self.routes])
        held = block_diag(np.eye(n), np.vstack([sources, sources]))
        change = self.following @ held - np.eye(n, held.shape[1])
        change[:, n + self.d :] += self.kicks
        change[np.abs(change) < 1e-14] = 0
        return spanned(self.A.T, self.C.T).T @ change, self.at_instants[0] @ held

    def begin(self, rests):
        """Places a plant at each row (x, u, w), as if it had always been there."""
        self.x, held = np.hsplit(rests, [len(self.A)])
        self.past = [held] * (math.floor(max(route.delay for route in self.routes)) + 1)
        lag = math.ceil(max(delay for _, delay in self.sensors))
        self.on_their_way = [self.acting(held) @ self.at_sensors.T] * lag

    @property
    def last_input(self):
        return self.u0 + self.past[0][:, : self.d]

    def acting(self, now):
        """x, and each route's value before and after it jumps, in a step of this (u, w)."""
        history = [now, *self.past]
        values = [
            history[math.floor(route.delay) + age] @ route.source
            for age in (1, 0)
            for route in self.routes
        ]
        return np.column_stack([self.x, *values])

    def exact_readings(self, w):
        present = self.acting(np.hstack([self.past[0][:, : self.d], w])) @ self.at_sensors.T
        history = [present, *self.on_their_way]
        return np.column_stack(
            [
                self.origin[signal] + history[math.ceil(delay)][:, sensor]
                for sensor, (signal, delay) in enumerate(self.sensors)
            ]
        )

    def readings(self, w, noise):
        y, steps = self.exact_readings(w) + noise, np.where(self.resolution, self.resolution, 1)
        return np.where(self.resolution, np.round(y / steps) * steps, y)

    def advance(self, u, w):
        """Takes a step. Returns the signals at its start and within it: (instants, m, signals)."""
        now = np.hstack([u - self.u0, w])
        acting = self.acting(now)
        self.x = acting @ self.following.T + w @ self.kicks.T
        self.past = [now, *self.past][:-1]
        self.on_their_way = [acting @ self.at_sensors.T, *self.on_their_way][:-1]
        return self.origin + acting @ self.at_instants.transpose(0, 2, 1)


class Limits:
    """The limits on the signals, the inputs and their rates, and the rests within them."""

    def __init__(self, plant, target_input=None):
        self.plant, given, d = plant, plant.sections["constraints"], plant.d
        sizes = {"state": plant.states, "output": len(plant.C) - plant.states}
        sizes |= {"input": d, "input_rate": d}
        self.names = [f"{kind} {i + 1}" for kind, size in sizes.items() for i in range(size)]
        bounds = np.hstack(
            [
                ends(given[kind]) if kind in given else np.outer([-np.inf, np.inf], np.ones(size))
                for kind, size in sizes.items()
            ]
        )
        self.change, signals = plant.steady()
        inputs = np.eye(d, signals.shape[1], len(plant.A))
        self.at_rest = np.vstack([signals, inputs, 0 * inputs])
        self.target = self.find_target(signals, target_input)
        self.centre = self.at_rest @ self.target + np.r_[plant.origin, plant.u0, np.zeros(d)]
        self.room = bounds - self.centre

    def find_target(self, signals, target_input):
        """The rest (x, u, w) at the target. Of several inputs that hold it, the run picks one."""
        plant, task = self.plant, self.plant.sections["task"]
        by_outputs = "target_output" in task or not plant.states
        chosen = slice(plant.states, None) if by_outputs else slice(plant.states)
        origin = plant.origin[chosen]
        wanted = task.get("target_output", task.get("target", origin)) - origin
        held = plant.W.mean(axis=0)
        held = held if target_input is None else np.append(target_input - plant.u0, held)
        free, fixed = np.hsplit(np.vstack([self.change, signals[chosen]]), [-len(held)])
        sides = np.append(np.zeros(len(self.change)), wanted) - fixed @ held
        found = np.linalg.lstsq(free, sides, rcond=1e-11)[0]
        if np.abs(free @ found - sides).max() > 1e-7 * (1 + np.abs(sides).max()):
            raise AssertionError(f"the target is not held, with the input {target_input}")
        return np.append(found, held)

    def used(self, deviations):
        """The share that these take of the way from the target to each limit."""
        return np.maximum(deviations / self.room[0], deviations / self.room[1])

    def rests(self, generator, count, share):
        """A third at the target, and the others at rests that take up to `share` of a limit.

        Half of those are under a corner of W, if such a rest keeps within that share.
        """
        plant, kinds = self.plant, np.arange(count)[:, None] % 3
        free, loads = np.hsplit(self.change, [-plant.q])
        shown = block_diag(plant.real_states(), np.eye(plant.d))
        directions = np.pad(shown @ null_space(free @ shown, 1e-10), ((0, plant.q), (0, 0)))
        loaded = shown @ np.linalg.lstsq(free @ shown, -loads, rcond=1e-10)[0]
        loaded = np.vstack([loaded, np.eye(plant.q)])
        sizes = np.abs(self.room).min(axis=0)
        scaled = self.at_rest / np.where(np.isfinite(sizes), sizes, 1e3)[:, None]
        directions = directions @ np.linalg.pinv(scaled @ directions)
        loaded -= directions @ scaled @ loaded
        w = np.where(generator.random((count, plant.q)) < 0.5, *plant.W) - plant.W.mean(axis=0)
        rests = (kinds == 2) * w @ loaded.T
        is_rest = np.abs(rests @ self.change.T).max(axis=1) < 1e-10
        rests[~is_rest | (self.used(rests @ self.at_rest.T).max(axis=1) > share)] = 0
        left = share - self.used(rests @ self.at_rest.T).max(axis=1)
        moves = generator.normal(size=(count, len(scaled))) @ directions.T
        lengths = left * generator.uniform(0, 1.5, count).clip(max=1)
        moves *= (lengths / np.abs(moves @ scaled.T).max(axis=1))[:, None]
        return self.target + rests + (kinds > 0) * moves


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


_BATCH = """
#include <stddef.h>
#include "lmpc.h"
size_t memory_size(void) { return sizeof(lmpc_memory); }
void init_all(int count, lmpc_memory *memory, const lmpc_real *y, const lmpc_real *applied) {
    for (int i = 0; i < count; i++)
        lmpc_init(memory + i, y + i * LMPC_MEASUREMENTS,
            applied ? applied + i * LMPC_INPUTS : NULL, NULL);
}
void step_all(int count, lmpc_memory *memory, const lmpc_real *y, const lmpc_real *reference,
    lmpc_real *u, int *status) {
    for (int i = 0; i < count; i++)
        status[i] = lmpc_step(memory + i, y + i * LMPC_MEASUREMENTS,
            reference ? reference + i * LMPC_REFERENCES : NULL, NULL, u + i * LMPC_INPUTS);
}
"""


class CompiledLoop:
    """The exported C, with the calls of `run.loop()` for a batch."""

    def __init__(self, run, float32):
        self.real, self.d = np.float32 if float32 else np.float64, len(run.target_input)
        with tempfile.TemporaryDirectory() as folder:
            lmpc.export(run, folder, float32=float32)
            Path(folder, "batch.c").write_text(_BATCH)
            command = ["cc", "-std=c99", "-O2", "-shared", "-fPIC", "lmpc.c", "batch.c", "-lm"]
            subprocess.run([*command, "-o", "batch.so"], cwd=folder, check=True)
            self.library = ctypes.CDLL(str(Path(folder, "batch.so")))
        self.library.memory_size.restype = ctypes.c_size_t

    def given(self, rows):
        return None if rows is None else np.ascontiguousarray(rows, self.real).ctypes

    def reset(self, y, applied=None):
        self.memory = np.full(len(y) * self.library.memory_size(), 0xFF, np.uint8)
        self.library.init_all(len(y), self.memory.ctypes, self.given(y), self.given(applied))

    def step(self, y, reference=None):
        u, self.status = np.empty((len(y), self.d), self.real), np.empty(len(y), np.intc)
        arguments = self.given(y), self.given(reference), u.ctypes, self.status.ctypes
        self.library.step_all(len(y), self.memory.ctypes, *arguments)
        return u.astype(float)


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
