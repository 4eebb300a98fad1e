"""What users would otherwise build: a linear law that is cut off at the input and rate limits.

Both rivals get the model's own estimator, its delays and its nearest safe rests. So they differ
from the learned controller in how they treat the limits, and not in what they know.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array, Indices, Mask, add_product
from lmpc_dist.loop.controller import Solution
from lmpc_dist.loop.loop import NO_MEMORY, Decision, Loop, Memory
from lmpc_dist.plant.gain import lqr_gain
from lmpc_dist.plant.model import AnyModel, time_constant
from lmpc_dist.plant.reference import TrackedSignals, independent_rows
from lmpc_dist.problem.problem import Problem

# The integrators' time constant, as a share of the closed loop's, and the shortest in steps.
_RESET, _SHORTEST_RESET = 0.5, 3


@dataclass(frozen=True)
class SaturatedGain:
    """u = K x about each set-point's rest. It ignores all limits but those of the actuators."""

    model: AnyModel
    plan_steps: int = 0
    planner: None = None

    @classmethod
    def lqr(cls, model: AnyModel) -> "SaturatedGain":
        """The LQR of the problem's own cost. If that has none, the gain is that of [goal]."""
        try:
            weights = model.cost.quadratic_weights
            K = lqr_gain(model.dynamics, weights, model.constraints.free)
        except InputError:
            K = model.K
        set_points = model.set_points and replace(model.set_points, offset_removal=None)
        return cls(replace(model, goal=replace(model.goal, gain=K), set_points=set_points))

    def wanted(self, states: Array) -> Array:
        """The inputs before they are cut off. Each state is followed by any s."""
        model, gain = self.model, self.model.K
        if model.set_points is not None:
            rest, held_input = np.split(model.set_points.steady, [model.n])
            gain = np.hstack([gain, held_input - gain @ rest])
        return add_product(np.zeros(model.d), gain, states)

    def solve(self, states: Array, warm_start: None = None) -> Solution:
        own = states[:, : self.model.n]
        return Solution(inputs=self.model.constraints.saturated(own, self.wanted(states)))

    def values(self, states: Array) -> Array:
        """NaN, as it solves no problem and so knows no cost."""
        return np.full(len(states), np.nan)


@dataclass(frozen=True)
class SaturatedLqr(Loop):
    """The loop of a `SaturatedGain`, which no goal set takes over from."""

    controller: SaturatedGain

    def solve(
        self, states: Array, memory: Memory = NO_MEMORY, in_goal: Mask | None = None
    ) -> Solution:
        return self.controller.solve(np.hstack([states, self._held(memory, len(states))]))


@dataclass(frozen=True, kw_only=True)
class _Integrating(Memory):
    integrals: Array | None  # (m, r). There are none before the first step

    def take(self, plants: Indices | slice) -> "_Integrating":
        integrals = None if self.integrals is None else self.integrals[plants]
        return _Integrating(**vars(super().take(plants)), integrals=integrals)


@dataclass(frozen=True)
class SaturatedLqg(SaturatedLqr):
    """The same with integrators q on the measured errors e, as a servo of two degrees of freedom.

        wanted = LQR's input - rate * pinv(G) (q + M z),      q+ = q + e - G (u - wanted)

    G is the signals' steady gain under K. M z is all that q still has to sum while K alone takes z
    to rest, so a move that goes as the model says leaves no overshoot to unwind. The last term is
    anti-windup by back-calculation. The poles are those of the LQR and the estimator, and 1 - rate.
    """

    rows: Array  # (r, n + d): the signals, on (z, u)
    on_readings: Array  # (r, p): how much of each sensor's reading is in each

    @classmethod
    def of(cls, lqr: SaturatedGain, problem: Problem) -> "SaturatedLqg":
        """It integrates the tracked signals, or else the first sensors that the inputs can hold."""
        model = lqr.model
        C = model.sensing
        if problem.reference is None:
            every = cls(lqr, np.pad(C, ((0, 0), (0, model.d))), np.eye(len(C)))
            kept = independent_rows(every._steady_gain * model.constraints.free)
            return cls(lqr, every.rows[kept], every.on_readings[kept])
        signals = TrackedSignals.of(problem.replace({"reference.offset_free": None}), model.scaling)
        weights = np.zeros((len(signals.rows), len(C) + model.d))
        if signals.from_readings is not None:
            units = np.append(model.reading_scale[1], model.scaling.input)
            weights = signals.from_readings * units / signals.unit[:, None]
        on_readings, on_inputs = np.split(weights, [len(C)], axis=1)
        # A signal is taken as it is read, however late. If no sensor shows it, its estimate does.
        is_read = weights.any(axis=1, keepdims=True)
        as_read = np.hstack([on_readings @ C, on_inputs])
        return cls(lqr, np.where(is_read, as_read, signals.rows), on_readings)

    @property
    def needs_memory(self) -> bool:
        return True

    def begin(self, count: int) -> Memory:
        return _Integrating(**vars(super().begin(count)), integrals=None)

    def step(
        self, states: Array, memory: Memory = NO_MEMORY, in_goal: Mask | None = None
    ) -> Decision:
        assert isinstance(memory, _Integrating), "`begin` made the memory"
        assert memory.belief is not None, "`estimate` comes first"
        model, held = self.controller.model, self._held(memory, len(states))
        to_come = states @ self._still_to_sum.T
        integrals = -to_come if memory.integrals is None else memory.integrals
        wanted = self.controller.wanted(np.hstack([states, held]))
        wanted -= (integrals + to_come) @ self._integral_gain.T
        inputs = model.constraints.saturated(states, wanted)

        errors = np.hstack([states, inputs]) - np.append(model.rest, model.K @ model.rest)
        if model.set_points is not None:
            errors -= held @ model.set_points.steady.T
        # What the sensors show beyond the estimate makes the error a measured one.
        unexplained = memory.belief.readings - states @ model.sensing.T
        errors = errors @ self.rows.T + unexplained @ self.on_readings.T
        integrals = integrals + errors - (inputs - wanted) @ self._steady_gain.T
        decision = self.decide(states, Solution(inputs=inputs), memory)
        return replace(decision, memory=_Integrating(**vars(decision.memory), integrals=integrals))

    @cached_property
    def _still_to_sum(self) -> Array:
        """M, shape (r, n)."""
        model, identity = self.controller.model, np.eye(self.controller.model.n)
        under_gain = self.rows @ np.vstack([identity, model.K])
        return np.linalg.solve((identity - model.A - model.B @ model.K).T, under_gain.T).T

    @cached_property
    def _steady_gain(self) -> Array:
        """G, shape (r, d)."""
        model = self.controller.model
        return np.asarray(self._still_to_sum @ model.B + self.rows[:, model.n :])

    @cached_property
    def _integral_gain(self) -> Array:
        model = self.controller.model
        steps = max(_RESET * time_constant(model), _SHORTEST_RESET)
        return np.asarray(np.linalg.pinv(self._steady_gain * model.constraints.free) / steps)
