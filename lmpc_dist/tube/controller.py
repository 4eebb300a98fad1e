"""The tube controller."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from lmpc_dist.geometry.arrays import Array
from lmpc_dist.loop.best_effort import BestEffort
from lmpc_dist.loop.controller import Decision
from lmpc_dist.qp.batch import Guess, Solutions, solve_batch
from lmpc_dist.tube.model import QuadraticModel
from lmpc_dist.tube.program import TubeProgram


@dataclass(frozen=True)
class TubeController:
    """With a horizon of 0 only the tails act, and `values` is Q.

    A state's result is the same, to rounding, in any batch.
    """

    model: QuadraticModel
    horizon: int
    tails: Array  # (steps, d, count)

    @cached_property
    def program(self) -> TubeProgram:
        return TubeProgram.of(self.model, self.horizon, self.tails)

    @cached_property
    def best_effort(self) -> BestEffort:
        return BestEffort.of(self.model, self.horizon + len(self.tails))

    def __getstate__(self) -> dict[str, Any]:
        # The program is quicker to build again than to send.
        return {"model": self.model, "horizon": self.horizon, "tails": self.tails}

    def inputs(self, states: Array) -> Array:
        return states @ self.model.K.T + self._solve(states).outputs

    def values(self, states: Array) -> Array:
        """x' P x plus the cost of the corrections."""
        return self.model.cost.final(states) + self.correction_costs(states)

    def correction_costs(self, states: Array) -> Array:
        return self.program.price * self._solve(states).squares

    def plan(self, state: Array) -> Array | None:
        """The optimal corrections (steps, d) from one state, or None if none were found."""
        program = self.program
        found = solve_batch(program.tightened, state[None], np.eye(program.plans.shape[2]))
        return program.plans @ found.outputs[0] if np.isfinite(found.squares[0]) else None

    def plan_cost(self, state: Array) -> float:
        """The quadratic cost of the optimal plan with no disturbance. It is inf if none was found.

        For the LQR gain this is the optimal value. For another gain the two differ.
        """
        model, plan, total = self.model, self.plan(state), 0.0
        if plan is None:
            return np.inf
        for correction in plan:
            u = model.K @ state + correction
            total += state @ model.cost.Q @ state + u @ model.cost.R @ u
            total += 2 * state @ model.cost.N @ u
            state = model.A @ state + model.B @ u
        return float(total + state @ model.cost.P @ state)

    def decide(self, states: Array, guesses: Sequence[tuple[Array, Guess]] = ()) -> Decision:
        found = self._solve(states, guesses)
        costs, feedback = self.program.price * found.squares, (self.model.K @ states.T).T
        stuck, inputs = ~np.isfinite(costs), feedback + found.outputs
        if stuck.any():
            inputs[stuck] = self.best_effort.inputs(states[stuck])
        return Decision(
            inputs=inputs,
            fallbacks=int(stuck.sum()),
            solver_failures=int(np.isnan(costs).sum()),
            corrections=costs,
            decide_next=partial(self.decide, guesses=self._one_step_on(found, inputs)),
        )

    def _one_step_on(self, found: Solutions, inputs: Array) -> list[tuple[Array, Guess]]:
        """A state that follows its plan meets the same limits, each a step sooner."""
        A, B, sooner = self.model.A, self.model.B, self.program.a_step_sooner
        return [
            (A @ found.states[index] + B @ inputs[index], Guess(sooner(active), sooner(loose)))
            for index, (active, loose) in found.guesses.items()
        ]

    def _solve(self, states: Array, guesses: Sequence[tuple[Array, Guess]] = ()) -> Solutions:
        """Its outputs are c_0."""
        return solve_batch(self.program.tightened, states, self.first_step, guesses)

    @property
    def first_step(self) -> Array:
        """c_0 as a function of v. With no horizon and no tail there is none."""
        plans = self.program.plans
        return np.asarray(plans[0]) if len(plans) else np.zeros((self.model.d, 0))
