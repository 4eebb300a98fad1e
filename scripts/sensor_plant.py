"""A plant with real sensors and delays, and its limits, simulated with numpy and scipy alone.

It is built from a problem's dict, and takes box-shaped sets.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, expm, null_space, orth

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


def extent(given):
    """The ends of a box that has this mean and std, if it is drawn from uniformly."""
    return given.get("mean", 0) + np.outer([-1, 1], np.sqrt(3) * np.array(given["std"]))


class Plant:
    """A batch of plants. `sections` is a problem's `to_dict()`.

    Its signals are the states, if it has any, and then the outputs. u and w are held over a step.
    A sensor with no delay is read just before u changes. Inside, x and u are deviations from the
    operating point, and time is counted in steps.
    """

    def __init__(self, sections):
        self.sections, system = sections, sections["system"]
        self.period, self.is_continuous = system.get("sampling_time", 1), system.get("continuous")
        given = sections["disturbance"]
        self.W = ends(given["set"]) if "set" in given else extent(given)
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
        self.noise = extent(given) if "std" in given else self.noise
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

    def rests(self, generator, count, share, is_loaded=True):
        """A third at the target, and the others at rests that take up to `share` of a limit.

        If `is_loaded`, half of those are under a corner of W, where that keeps within the share.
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
        rests = is_loaded * (kinds == 2) * w @ loaded.T
        is_rest = np.abs(rests @ self.change.T).max(axis=1) < 1e-10
        rests[~is_rest | (self.used(rests @ self.at_rest.T).max(axis=1) > share)] = 0
        left = share - self.used(rests @ self.at_rest.T).max(axis=1)
        moves = generator.normal(size=(count, len(scaled))) @ directions.T
        lengths = left * generator.uniform(0, 1.5, count).clip(max=1)
        moves *= (lengths / np.abs(moves @ scaled.T).max(axis=1))[:, None]
        return self.target + rests + (kinds > 0) * moves
