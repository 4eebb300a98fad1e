"""Exported C against the controller in Python: test vectors, and a closed loop."""

from dataclasses import dataclass

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.codegen.compiled import Answers, CompiledController
from lmpc_dist.codegen.precision import Precision
from lmpc_dist.codegen.probes import ClosedLoop, beside, optimal_inputs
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

    def _internal_inputs(self, states: Array) -> Array:
        """NaN where the C is to have no optimum."""
        inputs = np.full((len(states), self.controller.model.d), np.nan)
        in_range = np.abs(states).max(axis=1) <= self.solver.largest_state
        inputs[in_range] = optimal_inputs(self.controller, states[in_range])
        largest = np.abs(inputs).max(axis=1)
        inputs[np.isinf(largest) | (largest > self.solver.largest_input)] = np.nan
        return inputs

    def vectors(self, states: Array) -> Arrays:
        """The tables of templates/test.c.jinja: these states, and then NaN and infinity."""
        x, previous = self.arguments(states)
        states = self.scaling.internal_states(x, previous)
        expected = self.scaling.user_inputs(self._internal_inputs(states))
        faults = np.array([[np.nan], [np.inf]]).repeat(x.shape[1], axis=1)
        at_rest = np.tile(self.scaling.target.input, (len(faults), 1))
        return {
            "has_optimum": np.append(np.isfinite(expected[:, 0]), [False] * len(faults)),
            "x": np.vstack([x, faults]),
            "previous": np.vstack([previous, at_rest]),
            "expected": np.vstack([expected, np.full(at_rest.shape, np.nan)]),
        }

    def differences(self, states: Array, answers: Answers) -> Array:
        """How far each input lies from Python's, in the user's units.

        It is 0 where neither has an optimum, and infinite where only one has. At an edge, the C's
        rounding may put a state on either side, so there the answer of either side counts.
        """
        model, scaling, inputs = self.controller.model, self.scaling, answers.inputs
        states = scaling.internal_states(*self.arguments(states))
        expected = scaling.user_inputs(self._internal_inputs(states))
        is_optimal, has_optimum = answers.statuses == 0, np.isfinite(expected[:, 0])
        found = np.where((is_optimal & has_optimum)[:, None], np.abs(inputs - expected), 0)

        gap = np.abs(model.goal.set.excess(states) - model.goal.tolerance)
        at_goal = is_optimal & has_optimum & (gap <= self.precision.noise)
        if at_goal.any():
            near = states[at_goal]
            sides = scaling.user_inputs(np.array([near @ model.K.T, self.controller.inputs(near)]))
            found[at_goal] = np.fmin(*np.abs(inputs[at_goal] - sides))

        unmatched = is_optimal != has_optimum
        only_here = is_optimal & ~has_optimum
        nearer = beside(states[only_here], model.rest, -self.precision.agreement)
        unmatched[only_here] = ~self.has_optimum(nearer)
        found[unmatched] = np.inf
        return found

    def closed_loop(
        self, compiled: CompiledController, loop: ClosedLoop, starts: Array
    ) -> ClosedLoopFigures:
        steps: list[Answers] = []
        found: list[Array] = []

        def control(states: Array) -> Array:
            steps.append(compiled(*self.arguments(states)))
            found.append(self.differences(states, steps[-1]))
            return self.scaling.internal_inputs(steps[-1].inputs)

        excess, differences = loop.run(control, starts)[1], np.vstack(found)
        agree = (differences <= self.precision.agreement * self.scaling.input).all(axis=1)
        return ClosedLoopFigures(
            rollouts=len(starts),
            steps=len(differences),
            largest_difference=float(differences[~np.isinf(differences)].max(initial=0)),
            disagreements=int((~agree).sum()),
            fallbacks=sum(int(np.count_nonzero(step.statuses)) for step in steps),
            violations=int((excess > tolerances.VIOLATION).sum()),
            largest_excess=float(excess.max()),
            worst_iterations=max(int(step.iterations.max()) for step in steps),
            worst_seconds=max(float(step.seconds.max()) for step in steps),
        )
