"""The plants, their targets, and the scenario that every controller runs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

import lmpc_dist as lmpc
from scripts.tube_twin import TubeTwin

SEED = 0
STEPS = 20_000
MOVES = 8
KICKS = 100  # directions, each of which the harness tries at many sizes
BROKEN = 1e-6  # the share of a limit by which it must be passed to count as broken


@dataclass(frozen=True)
class Scenario:
    """x+ = A x + B u + disturbance, from rest at 0. The other arrays have a row for each step."""

    A: np.ndarray
    B: np.ndarray
    references: np.ndarray
    disturbances: np.ndarray
    kicks: np.ndarray  # a direction in which to try kicks before that step, or 0
    C: np.ndarray | None = None  # what is measured, unless that is the state
    resolution: float = 0  # of a quantiser

    @property
    def sensing(self):
        return np.eye(len(self.A)) if self.C is None else self.C


@dataclass(frozen=True)
class Task:
    """A bundled problem with set-points for some states, and the most that its C may take."""

    name: str
    tracked: tuple  # indices of states
    lower: tuple
    upper: tuple
    move_steps: int  # about as many as it takes to cross the range and come to rest
    long_horizon: int  # beyond which ordinary MPC gains nothing
    max_instructions: int
    max_flash: int | None = None
    max_ram: int | None = None

    def problem(self):
        settings = {
            "task.start": None,
            "task.direction": None,
            "reference.signals": [f"x{index + 1}" for index in self.tracked],
            "reference.range": {"lower": list(self.lower), "upper": list(self.upper)},
        }
        return lmpc.load_problem(self.name, settings)

    @cached_property
    def twin(self):
        return TubeTwin(lmpc.load_problem(self.name).to_dict())

    def scenario(self, steps=STEPS, kicks=KICKS):
        (A, B, E), seeds = self.twin.plant, np.random.default_rng(SEED).spawn(3)
        references = _take(self._references(seeds[0]), steps)
        disturbances = _take(self._disturbances(seeds[1]), steps) @ E.T
        return Scenario(A, B, references, disturbances, self._kicks(seeds[2], steps, kicks))

    def moves(self):
        """Whole moves from rest to rest, between corners and random points, to compare costs on.

        The scenario would not do: a sluggish controller gains from each unforeseen reversal.
        """
        random, (A, B, _) = np.random.default_rng(SEED), self.twin.plant
        inside = random.uniform(self.lower, self.upper, (MOVES - 2, len(self.lower)))
        points = np.vstack([self.upper, self.lower, inside])
        references = points.repeat(self.move_steps * 5 // 4, axis=0)
        nothing = np.zeros((len(references), len(A)))
        return Scenario(A, B, references, nothing, nothing)

    def excess(self, states, inputs):
        """By how much each step breaks its worst limit, as a share of that limit."""
        twin = self.twin
        return ((states @ twin.F.T + inputs @ twin.G.T) / twin.h - 1).max(axis=1).clip(min=0)

    def _references(self, random):
        """Set-points, each repeated for as long as it is held."""
        lower, upper, move = np.array(self.lower), np.array(self.upper), self.move_steps
        # A slow peer sees only the opening, so it has a move from rest and a reversal at speed.
        for point, steps in (upper, move * 3 // 4), (lower, move // 2), (upper, move):
            yield np.tile(point, (steps, 1))
        is_high = np.ones(len(lower), dtype=bool)
        while True:
            is_high = ~is_high if random.random() < 0.7 else random.random(len(lower)) < 0.5
            corner = np.where(is_high, upper, lower)
            point = corner if random.random() < 0.7 else random.uniform(lower, upper)
            # A few steps, part of a move, or until the plant rests.
            holds = [(1, 6), (6, move * 3 // 4), (move, move * 5 // 4)]
            yield np.tile(point, (random.integers(*holds[random.choice(3, p=[0.3, 0.5, 0.2])]), 1))

    def _disturbances(self, random):
        """Corners of W: held, alternating with the opposite one, or drawn at each step."""
        lower, upper = self.twin.w_lower, self.twin.w_upper
        while True:
            steps, kind = random.integers(1, self.move_steps), random.integers(3)
            is_high = random.random((steps, len(lower))) < 0.5
            if kind == 0:
                is_high[:] = is_high[0]
            elif kind == 1:
                is_high = is_high[0] ^ (np.arange(steps)[:, None] // random.integers(1, 20) % 2 > 0)
            yield np.where(is_high, upper, lower)

    def _kicks(self, random, steps, count):
        """Along one state or across all. A kick of size 2 crosses a state's whole range."""
        box = self.twin.sections["constraints"]["state"]
        half_widths = (np.array(box["upper"]) - box["lower"]) / 2
        kicks = np.zeros((steps, len(half_widths)))
        for step in random.choice(steps, count, replace=False):
            direction = random.normal(size=len(half_widths))
            if random.random() < 0.5:
                direction *= np.arange(len(direction)) == random.integers(len(direction))
            kicks[step] = half_widths * direction / np.abs(direction).max()
        return kicks


def _take(blocks, steps):
    rows = []
    while len(rows) < steps:
        rows.extend(next(blocks))
    return np.array(rows[:steps], dtype=float)


TASKS = {
    task.name: task
    for task in [
        Task("cart-pole", (0,), (-3,), (3,), 200, 150, 200_000, max_flash=16_000, max_ram=2_000),
        Task("fast-servo", (0,), (-20,), (20,), 480, 150, 400_000),
        Task("quadcopter", (3, 4, 5), (-10, -10, 0), (10, 10, 10), 70, 40, 3_000_000),
    ]
}
