"""What a user would pick in place of tube learning: tube MPC with a horizon just long enough."""

import warnings
from dataclasses import dataclass

import cvxpy as cp
import daqp
import numba
import numpy as np

from lmpc_dist.loop.random import _GOLDEN, _mix
from lmpc_dist.tube.controller import TubeController, tube_controller
from scripts.benchmark.measure import seconds
from scripts.tube_twin import TubeTwin

LONG_HORIZON = 400
CVXPY_STATES = 15  # at most
DAQP_ROLLOUTS = 20
FLOOR_ROLLOUTS = 5000


@dataclass
class Peers:
    """Each method gives the seconds of one control step, on the way from a run's last start."""

    twin: TubeTwin
    goal: tuple
    plain: TubeController  # with no tails
    steps: list  # the states of some roll-outs at each step, in internal units

    @classmethod
    def of(cls, problem, simulator):
        """The peers of a run's problem and of its last simulator."""
        twin = TubeTwin(problem.to_dict())
        model, batch = simulator.controller.model, simulator.run(0, np.arange(DAQP_ROLLOUTS))
        steps = [np.ascontiguousarray(step.states[step.moving]) for step in batch.steps[:-1]]
        goal = twins_goal(twin, model)
        horizon = _shortest_horizon(twin, goal, steps[0][0] * model.scaling.state)
        return cls(twin, goal, tube_controller(model, horizon), steps)

    def step_times(self):
        return {
            "floor": self.floor(),
            "Clarabel": self.cvxpy(cp.CLARABEL),
            "OSQP": self.cvxpy(cp.OSQP),
            "DAQP along": self.daqp_along(),
            "DAQP across": self.daqp_across(),
        }

    def cvxpy(self, solver):
        """Parametrised once, with its default settings, at a state from each of some steps."""
        twin, units = self.twin, self.plain.model.scaling.state
        solve = twin.controller(self.plain.horizon, solver=solver, goal=self.goal)
        at_target = np.append(twin.target, twin.target_input)[: twin.n]
        every = 1 + len(self.steps) // CVXPY_STATES
        path = [at_target + step[0] * units for step in self.steps[::every]]
        n, values = len(twin.target), []

        def follow(states):
            values.extend(solve(z[:n], z[n:] if twin.n > n else None)[1] for z in states)

        with warnings.catch_warnings(action="ignore"):  # OSQP's time counts even if it gives up
            follow(path[:1])  # which compiles the problem
            elapsed = seconds(lambda: follow(path))
        assert solver == cp.OSQP or np.isfinite(values).all()
        return elapsed / len(path)

    def daqp_along(self):
        """Each solve starts from that of the step before, as in a loop over roll-outs."""
        rollouts = [[step[i] for step in self.steps if i < len(step)] for i in range(DAQP_ROLLOUTS)]
        return self._daqp(np.vstack(rollouts))

    def daqp_across(self):
        """Each solve starts from that of another roll-out at the same step."""
        return self._daqp(np.vstack(self.steps))

    def _daqp(self, states):
        """On the condensed problem with unit rows and a unit Hessian, which suits it best."""
        program, model = self.plain.qp, daqp.Model()
        rows, size = ~program.fixed, program.variables
        S, lower, upper = program.S[rows], program.lower[rows].clip(-1e30), program.upper[rows]
        model.setup(np.eye(size), np.zeros(size), program.M[rows], upper, lower)

        def solve(state):
            shift = S @ state
            model.update(bupper=upper - shift, blower=lower - shift)
            return model.solve()[0]

        solve(states[0])
        found = []
        elapsed = seconds(lambda: found.extend(solve(state) for state in states))
        costs = self.plain.basis.price * np.square(found).sum(axis=1)
        np.testing.assert_allclose(costs, self.plain.correction_costs(states), 1e-3, 1e-3)
        return elapsed / len(states)

    def floor(self):
        """The same steps under u = K x, compiled, with no limit, cost or record."""
        model, E = self.plain.model, self.twin.E / self.plain.model.scaling.state[:, None]
        widths = E * (self.twin.w_upper - self.twin.w_lower)
        matrix = np.hstack([model.A + model.B @ model.K, widths[:, widths.any(axis=0)]])
        arguments = matrix, self.steps[0][0], len(self.steps), FLOOR_ROLLOUTS
        _linear_rollouts(*arguments)
        return seconds(lambda: _linear_rollouts(*arguments)) / (len(self.steps) * FLOOR_ROLLOUTS)


def twins_goal(twin, model):
    H, h = model.goal.set.rows
    H = H / model.scaling.state
    return H, h + H[:, : len(twin.target)] @ twin.target


def _shortest_horizon(twin, goal, start):
    short, long = 0, LONG_HORIZON
    while long - short > 1:
        middle = (short + long) // 2
        with warnings.catch_warnings(action="ignore"):  # of accuracy, at the longest horizons
            feasible = twin.reach(start, middle, goal=goal) >= np.linalg.norm(start)
        short, long = (short, middle) if feasible else (middle, long)
    return long


@numba.njit
def _linear_rollouts(matrix, start, steps, rollouts):
    """x+ = matrix @ (x, w), with w uniform about 0. Each row of `both` is one entry of (x, w)."""
    n, both = len(start), np.empty((matrix.shape[1], rollouts))
    for row in range(n):
        both[row] = start[row]
    for step in range(steps):
        for row in range(n, len(both)):
            offset = np.uint64(step * len(both) + row) * _GOLDEN
            for i in range(rollouts):
                bits = _mix(_mix(np.uint64(i) * _GOLDEN) + offset) >> np.uint64(12)
                both[row, i] = (np.int64(bits) + 0.5) * 2.0**-52 - 0.5
        both[:n] = matrix @ both
    return both[:n].sum()
