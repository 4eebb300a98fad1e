"""A controller with its fallbacks: an input for every state."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lmpc_dist.control.controller import Controller
from lmpc_dist.geometry.arrays import Array, Indices, select
from lmpc_dist.geometry.linear_program import minimise
from lmpc_dist.geometry.polytope import Polytope
from lmpc_dist.problem.plant import Plant

_CONSTRAINT_PRIORITY = 1e4  # the price of leaving X, against 1 for missing the safe set
_NEAREST_FACETS = 200


@dataclass(frozen=True)
class Decision:
    inputs: Array
    fallbacks: Indices  # the states at which the controller itself gave no input
    solver_failures: int  # how many of those were not infeasible, but defeated the solver


@dataclass(frozen=True)
class Policy:
    """Tries the controller, then ever shorter horizons, then the least-violating input."""

    plant: Plant
    controller: Controller
    safe_set: Polytope

    def __call__(self, states: Array) -> Decision:
        inputs = self.controller.inputs(states)
        missing = ~np.isfinite(inputs[:, 0])
        if not missing.any():
            return Decision(inputs, np.zeros(0, dtype=np.intp), 0)
        failures, stuck = int(np.isnan(inputs[:, 0]).sum()), select(states, missing)
        if self._shorter is None:
            inputs[missing] = [self._least_violating(state) for state in stuck]
        else:
            inputs[missing] = self._shorter(stuck).inputs
        return Decision(inputs, np.flatnonzero(missing), failures)

    @cached_property
    def _shorter(self) -> "Policy | None":
        controller = self.controller.shortened()
        return None if controller is None else Policy(self.plant, controller, self.safe_set)

    def _least_violating(self, state: Array) -> Array:
        """The input whose worst next state is least outside X, and then nearest the safe set."""
        plant, d = self.plant, self.plant.d
        rows, bounds = (
            [plant.U.H @ np.eye(d, d + 2), -np.eye(d + 2)[d : d + 1]],
            [plant.U.h, np.zeros(1)],
        )
        for slack, target in enumerate((plant.X, self.safe_set), start=d):
            room = target.h - plant.W.support(target.H) - target.H @ plant.A @ state
            near = np.argsort(room, kind="stable")[:_NEAREST_FACETS] if slack > d else slice(None)
            rows.append(target.H[near] @ plant.B @ np.eye(d, d + 2) - np.eye(d + 2)[slack])
            bounds.append(room[near])
        cost = np.append(np.zeros(d), [_CONSTRAINT_PRIORITY, 1])
        return minimise(cost, np.vstack(rows), np.concatenate(bounds)).point[:d]
