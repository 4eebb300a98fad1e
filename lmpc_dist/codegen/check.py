"""Exported C against the controller in Python: test vectors, and a closed loop."""

from dataclasses import dataclass

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.codegen.compiled import Answers, CompiledController
from lmpc_dist.codegen.precision import Precision
from lmpc_dist.codegen.probes import ClosedLoop, optimal_inputs
from lmpc_dist.codegen.solver import Arrays, ExportedSolver
from lmpc_dist.control.controller import Controller
from lmpc_dist.geometry.arrays import Array, Mask
from lmpc_dist.model.scaling import Scaling


@dataclass(frozen=True, kw_only=True)
class ClosedLoopFigures:
    rollouts: int
    steps: int
    largest_difference: float  # from Python's input, in the user's units
    disagreements: int  # steps at which only one has an optimum, or the two are too far apart
    fallbacks: int  # steps with any status but 0
    violations: int  # roll-outs that broke a constraint
    largest_excess: float  # over any limit, in internal units
    worst_iterations: int
    worst_seconds: float


@dataclass(frozen=True)
class Reference:
    """The controller in Python, asked about the very numbers that the C gets."""

    controller: Controller
    solver: ExportedSolver
    precision: Precision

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

    def inputs(self, x: Array, previous: Array) -> Array:
        """In the user's coordinates, and NaN where the C is to have no optimum."""
        states = self.scaling.internal_states(x, previous)
        return self.scaling.user_inputs(self._internal_inputs(states))

    def _internal_inputs(self, states: Array) -> Array:
        inputs = np.full((len(states), self.controller.model.d), np.nan)
        in_range = np.abs(states).max(axis=1) <= self.solver.largest_state
        inputs[in_range] = optimal_inputs(self.controller, states[in_range])
        largest = np.abs(inputs).max(axis=1)
        inputs[np.isinf(largest) | (largest > self.solver.largest_input)] = np.nan
        return inputs

    def vectors(self, states: Array) -> Arrays:
        """The tables of templates/test.c.jinja: these states, and then NaN and infinity."""
        x, previous = self.arguments(states)
        expected = self.inputs(x, previous)
        faults = np.array([[np.nan], [np.inf]]).repeat(x.shape[1], axis=1)
        at_rest = np.tile(self.scaling.target.input, (len(faults), 1))
        return {
            "has_optimum": np.append(np.isfinite(expected[:, 0]), [False] * len(faults)),
            "x": np.vstack([x, faults]),
            "previous": np.vstack([previous, at_rest]),
            "expected": np.vstack([expected, np.full(at_rest.shape, np.nan)]),
        }

    def closed_loop(
        self, compiled: CompiledController, loop: ClosedLoop, starts: Array
    ) -> ClosedLoopFigures:
        steps: list[Answers] = []
        expected: list[Array] = []

        def control(states: Array) -> Array:
            arguments = self.arguments(states)
            steps.append(compiled(*arguments))
            expected.append(self.inputs(*arguments))
            return self.scaling.internal_inputs(steps[-1].inputs)

        excess = loop.run(control, starts)[2]
        inputs, wanted = np.vstack([step.inputs for step in steps]), np.vstack(expected)
        is_optimal = np.concatenate([step.statuses for step in steps]) == 0
        has_optimum = np.isfinite(wanted[:, 0])
        differences = np.abs(inputs - wanted)[is_optimal & has_optimum]
        too_far = (differences > self.precision.agreement * self.scaling.input).any(axis=1)
        return ClosedLoopFigures(
            rollouts=len(starts),
            steps=len(inputs),
            largest_difference=float(differences.max(initial=0)),
            disagreements=int(too_far.sum() + (is_optimal != has_optimum).sum()),
            fallbacks=int((~is_optimal).sum()),
            violations=int((excess > tolerances.VIOLATION).sum()),
            largest_excess=float(excess.max()),
            worst_iterations=max(int(step.iterations.max()) for step in steps),
            worst_seconds=max(float(step.seconds.max()) for step in steps),
        )
