"""Moves between set-points, on which a basis is tried in closed loop with no disturbance.

A plan may stop short of its set-point, so its own cost says little.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.plant.cost import quadratic_form
from lmpc_dist.plant.model import time_constant
from lmpc_dist.plant.reference import diagonals
from lmpc_dist.tube.controller import TubeController
from lmpc_dist.tube.program import plan_system

_SOLVES_IN_A_TIME_CONSTANT, _MOST_SOLVES = 40, 2000
_ARRIVED = 1e-4  # the share of a move's cost that may be left
_MID_MOVE = 0.97  # of the speed of a move at its middle


@dataclass(frozen=True)
class Moves:
    """Each goes from a state to the rest of an s."""

    states: Array  # (moves, n)
    held: Array

    @classmethod
    def typical(cls, controller: TubeController) -> "Moves":
        """Moves across the range, shorter ones, and a stop and a reversal in mid-move.

        The controller only shows how fast a move goes.
        """
        set_points, n = controller.model.set_points, controller.model.n
        assert set_points is not None, "only then are there moves"
        ends = diagonals(*set_points.signals.range.bounds).swapaxes(0, 1)
        (one, other), to_state = map(set_points.nearest, ends), set_points.steady[:n].T
        near, far = one[:1], other[:1]
        middle, across = (near + far) / 2, far - near
        path = np.vstack(cls(near @ to_state, far).run(controller)[2])
        offsets = path - middle @ to_state
        passing = offsets[np.abs(offsets @ (across @ to_state)[0]).argmin()]
        moving = middle @ to_state + _MID_MOVE * passing
        rests = np.vstack([one, other, 0 * middle, far - across / 4, middle])
        return cls(
            states=np.vstack([rests @ to_state, moving, moving]),
            held=np.vstack([other, one, near, far, middle + across / 16, middle, near]),
        )

    def after(self, starts: Array) -> "Moves":
        """The moves from these starts to the target, and then its own."""
        held = np.pad(self.held, ((len(starts), 0), (0, 0)))
        return Moves(np.vstack([starts, self.states]), held)

    def run(self, controller: TubeController) -> tuple[Array, int, list[Array]]:
        """The cost of each in closed loop, the steps of the longest, and the states at each solve.

        A cost is infinite if there was no optimum. A finely sampled plant solves every few steps.
        """
        model, basis, planner = controller.model, controller.basis, controller.planner
        assert model.set_points is not None, "only then are there moves"
        assert planner is not None, "set-points need one"
        planner = replace(planner, keeps_cheaper=True)  # so that every move is sure to arrive
        stride = math.ceil(time_constant(model) / _SOLVES_IN_A_TIME_CONSTANT)
        leap = np.linalg.matrix_power(plan_system(model, basis)[0], stride - 1)
        between, C = np.zeros_like(basis.T), basis.C  # the cost of the steps between two solves
        for _ in range(stride - 1):
            between, C = between + C.T @ model.cost.Psi @ C, C @ basis.T
        states, held, stored = self.states, self.held, None
        holding, at_rest = held @ model.set_points.holding.T, held @ planner.G.T
        spent = model.cost.final(states - held @ model.set_points.steady[: model.n].T)
        path = []
        for _ in range(_MOST_SOLVES):
            path.append(states)
            found = planner.replan(states, held, stored)
            has_failed = found.following | ~np.isfinite(found.costs)
            costs = np.where(has_failed, np.inf, spent) + found.costs
            if has_failed.any() or (found.costs <= _ARRIVED * spent + tolerances.ZERO).all():
                break
            corrections, stored = found.inputs - states @ model.K.T - holding, found.stored
            spent = spent + quadratic_form(model.cost.Psi, corrections)
            spent += quadratic_form(between, stored.plans - at_rest)
            foretold = states @ model.A.T + found.inputs @ model.B.T
            later = np.hstack([stored.plans, foretold]) @ leap.T
            plans, states = np.split(later, [basis.variables], axis=1)
            stored = replace(stored, plans=plans)
        return costs, stride * (len(path) - 1), path
