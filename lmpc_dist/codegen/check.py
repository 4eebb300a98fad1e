"""Exported C against the controller in Python: test vectors, and a closed loop."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.codegen.compiled import Answers, CompiledController
from lmpc_dist.codegen.precision import Precision
from lmpc_dist.codegen.probes import ClosedLoop, beside, optimal_inputs
from lmpc_dist.codegen.solver import Arrays, ExportedSolver
from lmpc_dist.geometry.arrays import Array, Mask
from lmpc_dist.loop.controller import Controller
from lmpc_dist.plant.scaling import Scaling

_PUSHED_STEPS = 10  # of a roll-out that begins outside the feasible set


@dataclass(frozen=True, kw_only=True)
class ClosedLoopFigures:
    """Roll-outs that begin outside the feasible set count only in the comparison and the times."""

    rollouts: int
    steps: int
    largest_difference: float  # from Python's input, in the user's units
    disagreements: int  # steps at which only one has an optimum, or the two are too far apart
    fallbacks: int  # steps with any status but 0
    unsafe_steps: int  # with the status 0, though some disturbance in W would break a limit
    violations: int  # roll-outs that broke a constraint
    largest_excess: float  # over any limit, in internal units
    worst_iterations: int
    worst_seconds: float


@dataclass(frozen=True)
class Reference:
    """The controller in Python, asked about the very numbers that the C gets."""

    solver: ExportedSolver
    precision: Precision

    @property
    def controller(self) -> Controller:
        return self.solver.controller

    @property
    def scaling(self) -> Scaling:
        return self.controller.model.scaling

    def has_optimum(self, states: Array) -> Mask:
        return np.isfinite(self._internal_inputs(states)[:, 0])

    def arguments(self, states: Array) -> tuple[Array, Array]:
        """x and the previous input, as the C is called with them."""
        scaling = self.scaling
        last = states[:, scaling.n :] if scaling.has_rates else np.zeros((len(states), 1))
        x, previous = scaling.user_states(states), scaling.user_inputs(last)
        return self.precision.rounded(x), self.precision.rounded(previous)

    def _internal_inputs(self, states: Array) -> Array:
        """NaN where the C is to have no optimum."""
        inputs = np.full((len(states), self.controller.model.d), np.nan)
        in_range = np.abs(states).max(axis=1) <= self.solver.largest_state
        inputs[in_range] = optimal_inputs(self.controller, states[in_range])
        largest = np.abs(inputs).max(axis=1)
        inputs[np.isinf(largest) | (largest > self.solver.largest_input)] = np.nan
        return inputs

    def _best_efforts(self, states: Array) -> Array:
        return self.scaling.user_inputs(self.solver.best_effort.inputs(states))

    def _allowing_for_rounding(self, states: Array) -> Iterator[Array]:
        """Python's inputs under each of the C's attempts, whose limits may be tighter."""
        for controller in self.solver.rounded:
            yield self.scaling.user_inputs(controller.solve(states).inputs)

    def vectors(self, states: Array) -> Arrays:
        """The tables of templates/test.c.jinja: these states, and then NaN and infinity."""
        scaling, (x, previous) = self.scaling, self.arguments(states)
        states = scaling.internal_states(x, previous)
        expected = scaling.user_inputs(self._internal_inputs(states))
        has_optimum = np.isfinite(expected[:, 0])
        for inputs in reversed(list(self._allowing_for_rounding(states))):
            expected = np.where(np.isfinite(inputs), inputs, expected)
        expected[~has_optimum] = self._best_efforts(states[~has_optimum])
        faults = np.array([[np.nan], [np.inf]]).repeat(x.shape[1], axis=1)
        at_rest = np.zeros((len(faults), expected.shape[1]))
        stand_in = scaling.user_inputs(self.controller.model.U.pull_inside(at_rest))
        return {
            "has_optimum": np.append(has_optimum, [False] * len(faults)),
            "x": np.vstack([x, faults]),
            "previous": np.vstack([previous, scaling.user_inputs(at_rest)]),
            "expected": np.vstack([expected, stand_in]),
        }

    def differences(self, states: Array, answers: Answers) -> Array:
        """How far each optimum or best effort lies from Python's, in the user's units.

        It is infinite where only one has an optimum. At an edge, the C's rounding may put a state
        on either side, so there the answer of either side counts.
        """
        model, scaling, inputs = self.controller.model, self.scaling, answers.inputs
        states = scaling.internal_states(*self.arguments(states))
        expected = scaling.user_inputs(self._internal_inputs(states))
        is_optimal, has_optimum = answers.statuses == 0, np.isfinite(expected[:, 0])
        expected[~is_optimal] = self._best_efforts(states[~is_optimal])
        found = np.where((is_optimal & ~has_optimum)[:, None], 0, np.abs(inputs - expected))

        gap = np.abs(model.goal.set.excess(states) - model.goal.tolerance)
        at_goal = is_optimal & has_optimum & (gap <= self.precision.slack)
        if at_goal.any():
            near = states[at_goal]
            sides = scaling.user_inputs(
                np.array([near @ model.K.T, self.controller.solve(near).inputs])
            )
            found[at_goal] = np.fmin(*np.abs(inputs[at_goal] - sides))

        for status, share in ((True, -self.precision.agreement), (False, self.precision.agreement)):
            unmatched = np.flatnonzero((is_optimal == status) & (has_optimum != status))
            across = self.has_optimum(beside(states[unmatched], model.rest, share))
            found[unmatched[across != status]] = np.inf
        return found

    def disagreements(self, states: Array, answers: Answers, differences: Array) -> int:
        """The states with too large a difference, which no allowance for rounding explains."""
        tolerance = self.precision.agreement * self.scaling.input
        far = np.flatnonzero(~(differences <= tolerance).all(axis=1))
        states = self.scaling.internal_states(*self.arguments(states[far]))
        explained = np.zeros(len(states), dtype=bool)
        for inputs in self._allowing_for_rounding(states):
            explained |= (np.abs(answers.inputs[far] - inputs) <= tolerance).all(axis=1)
        return int((~explained | (answers.statuses[far] != 0)).sum())

    def closed_loop(
        self, compiled: CompiledController, loop: ClosedLoop, starts: Array
    ) -> ClosedLoopFigures:
        steps: list[Answers] = []
        found: list[Array] = []
        unsafe: list[int] = []
        disagreements: list[int] = []

        def control(states: Array) -> Array:
            steps.append(answers := compiled(*self.arguments(states)))
            found.append(self.differences(states, answers))
            disagreements.append(self.disagreements(states, answers, found[-1]))
            inputs = self.scaling.internal_inputs(answers.inputs)
            may_break = loop.worst_excess(states, inputs) > tolerances.VIOLATION
            unsafe.append(int((may_break & (answers.statuses == 0)).sum()))
            return inputs

        is_feasible = self.has_optimum(starts)
        excess = loop.run(control, starts[is_feasible])[1]
        fallbacks = sum(int(np.count_nonzero(step.statuses)) for step in steps)
        if not is_feasible.all():
            replace(loop, max_steps=_PUSHED_STEPS).run(control, starts[~is_feasible])
        differences = np.vstack(found)
        return ClosedLoopFigures(
            rollouts=len(starts),
            steps=len(differences),
            largest_difference=float(differences[~np.isinf(differences)].max(initial=0)),
            disagreements=sum(disagreements),
            fallbacks=fallbacks,
            unsafe_steps=sum(unsafe),
            violations=int((excess > tolerances.VIOLATION).sum()),
            largest_excess=float(excess.max(initial=0)),
            worst_iterations=max(int(step.iterations.max()) for step in steps),
            worst_seconds=max(float(step.seconds.max()) for step in steps),
        )
