"""Ordinary tube MPC, which the peers solve. It is built on the twin, and not on lmpc_dist.

    minimise    the sum over k < N of |x_k - x_s|_Q^2 + |u_k - u_s|_R^2, plus |x_N - x_s|_P^2
    subject to  x_0 = x,  x_{k+1} = A x_k + B u_k,
                u_0 to u_{N-1} and x_1 to x_N within their limits, less the margin of that step

P and the margins are the LQR's, and (x_s, u_s) is the rest at s. The set-point r is first clipped
to the nearest safe rest. There are three versions:

- The textbook's has s = r and a terminal set on (x_N, s). Its horizon must span a whole move.
- With a free rest, s is a variable too, and |s - r|_T^2 is added to the cost (Limon et al., 2008).
  It stays feasible for any set-point, as ours does.
- With no terminal set, s = r. Nothing guarantees that the next step is feasible.
"""

from bisect import bisect_left
from dataclasses import dataclass
from functools import cached_property

import daqp
import numpy as np
import scipy.sparse as sp

from scripts.cortex_m4.rests import Rests, Rows
from scripts.cortex_m4.tasks import BROKEN, Task

COST_TOLERANCE = 0.02
TEXTBOOK, FREE_REST, NO_TERMINAL_SET = VERSIONS = "textbook", "free rest", "no terminal set"


@dataclass(frozen=True)
class Condensed:
    """min |v|^2 subject to lower <= M v + S (x, r) <= upper. The rows of M have length 1.

    The inputs' rows come first, and are upper triangular, so DAQP takes them as simple bounds.
    The input to apply is `of_v` @ (the last entries of v) + `of_parameter` @ (x, r).
    """

    M: np.ndarray
    S: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    scales: np.ndarray  # what half of its signal's range is in each row
    of_v: np.ndarray
    of_parameter: np.ndarray


@dataclass(frozen=True)
class Sparse:
    """min y' P y / 2 + (`linear` @ (x, r))' y subject to lower <= A y <= upper.

    y is (u_0, x_1, u_1, ..., x_N) and any s, each in units of half its range, so that one
    tolerance suits them all. Both limits of the first n rows are `of_state` @ x.
    """

    P: sp.csc_matrix
    A: sp.csc_matrix
    lower: np.ndarray
    upper: np.ndarray
    linear: np.ndarray
    of_state: np.ndarray


@dataclass(frozen=True)
class OrdinaryMPC:
    task: Task
    rests: Rests
    horizon: int
    terminal_set: Rows | None = None
    has_free_rest: bool = False

    @cached_property
    def limits(self):
        """The lower and upper limits of (u_0, x_1, u_1, ..., x_N), in units of half their range."""
        rests, N, d = self.rests, self.horizon, self.task.twin.d
        return [
            (np.hstack([end[:N, :d], end[1 : N + 1, d:]]) / rests.sizes).ravel()
            for end in (rests.lower, rests.upper)
        ]

    @cached_property
    def offset_weight(self):
        """T: the stage cost of resting at s in place of r, for ten of the LQR's time constants."""
        twin, rests = self.task.twin, self.rests
        stage = rests.state.T @ twin.Q @ rests.state + rests.input.T @ twin.R @ rests.input
        return 10 / (1 - rests.slowest_pole) * stage

    @cached_property
    def condensed(self):
        """With u_k = u_s + K (x_k - x_s) + L v_k, the cost is |v|^2 and a constant."""
        twin, rests, N, terminal = self.task.twin, self.rests, self.horizon, self.terminal_set
        n, d, count = twin.n, twin.d, len(self.task.tracked)
        free = count if self.has_free_rest else 0  # variables for s
        size = free + N * d
        # Each signal is a matrix that multiplies (v, x, r).
        offset, v, x, s = np.split(np.eye(size + n + count), [free, size, size + n])
        if self.has_free_rest:
            # Without limits, s would minimise |x - x_s|_P^2 + |s - r|_T^2.
            T, pull = self.offset_weight, rests.state.T @ twin.P
            weight = T + pull @ rests.state
            s = np.linalg.solve(weight, pull @ x + T @ s) + _inverse_root(weight) @ offset
        signals = []
        for v_k in np.split(v, N):
            u = rests.input @ s + twin.K @ (x - rests.state @ s) + _inverse_root(twin.Psi) @ v_k
            x = twin.A @ x + twin.B @ u
            signals.append(np.vstack([u, x]))
        rows = Rows(np.vstack(signals / rests.sizes[:, None]), *self.limits)
        is_input = np.arange(N * (d + n)) % (d + n) < d
        parts = [rows.take(np.flatnonzero(is_input)[::-1]), rows.take(~is_input)]
        if terminal:
            rows = terminal._replace(matrix=terminal.matrix @ np.vstack([x, s]))
            parts.append(rows.take(rows.matrix[:, :size].any(axis=1)))  # the others are on r alone
        matrix, lower, upper = Rows.stacked(parts)
        scales = 1 / np.linalg.norm(matrix[:, :size], axis=1)
        M, S = np.split(scales[:, None] * matrix, [size], axis=1)
        of_v, of_parameter = signals[0][:d, : free + d], signals[0][:d, size:]
        return Condensed(
            M[:, ::-1].copy(),
            S,
            scales * lower,
            scales * upper,
            scales,
            of_v[:, ::-1],
            of_parameter,
        )

    @cached_property
    def sparse(self):
        """It has any version but the textbook's."""
        twin, rests, N, terminal = self.task.twin, self.rests, self.horizon, self.terminal_set
        n, d = twin.n, twin.d
        reference_units = rests.sizes[d:][list(self.task.tracked)]
        units = np.append(np.tile(rests.sizes, N), reference_units if self.has_free_rest else [])
        # Each signal is a matrix that multiplies y.
        plan, s = np.split(np.diag(units), [N * (d + n)])
        u, x = np.split(plan.reshape(N, d + n, -1), [d], axis=1)
        before = np.concatenate([np.zeros_like(x[:1]), x[:-1]])
        dynamics = np.vstack((x - twin.A @ before - twin.B @ u) / rests.sizes[d:, None])
        parts = [
            Rows(dynamics, np.zeros(N * n), np.zeros(N * n)),
            Rows(np.eye(*plan.shape), *self.limits),
        ]
        weights = sp.block_diag([*[twin.R, twin.Q] * (N - 1), twin.R, twin.P]).toarray()
        at_rest = np.tile(rests.signals, (N, 1))
        if self.has_free_rest:
            parts.append(terminal._replace(matrix=terminal.matrix @ np.vstack([x[-1], s])))
            away = plan - at_rest @ s
            T, pull = self.offset_weight, rests.state.T @ twin.Q  # of x_0 on s
            P = away.T @ weights @ away + s.T @ (T + pull @ rests.state) @ s
            linear = -s.T @ np.hstack([pull, T])
        else:
            P = plan.T @ weights @ plan
            linear = np.hstack([np.zeros((len(P), n)), -plan.T @ weights @ at_rest])
        A, lower, upper = Rows.stacked(parts)
        of_state = twin.A / rests.sizes[d:, None]
        return Sparse(_sparse(np.triu(P)), _sparse(A), lower, upper, linear, of_state)

    def controller(self):
        """A function of the state and a safe set-point, in double precision. None is infeasible."""
        program, model = self.condensed, daqp.Model()
        size, used = program.M.shape[1], program.of_v.shape[1]
        model.setup(np.eye(size), np.zeros(size), program.M, program.upper, program.lower)

        def control(state, reference):
            parameter = np.concatenate([state, reference])
            shift = program.S @ parameter
            model.update(bupper=program.upper - shift, blower=program.lower - shift)
            v, _, flag, _ = model.solve()
            return program.of_v @ v[-used:] + program.of_parameter @ parameter if flag > 0 else None

        return control

    def closed_loop(self, scenario):
        """Its states and inputs on the host, or None if it is infeasible or breaks a limit."""
        control, x, states, inputs = self.controller(), np.zeros(len(scenario.A)), [], []
        references = self.rests.nearest_safe(scenario.references)
        for reference, disturbance in zip(references, scenario.disturbances, strict=True):
            if (u := control(x, reference)) is None:
                return None
            states.append(x)
            inputs.append(u)
            x = scenario.A @ x + scenario.B @ u + disturbance
        signals = np.array(states), np.array(inputs)
        return signals if self.task.excess(*signals).max() <= BROKEN else None

    @cached_property
    def cost(self):
        """That of the task's moves."""
        moves = self.task.moves()
        signals = self.closed_loop(moves)
        return self.rests.cost(moves, *signals) if signals else np.inf


def _inverse_root(weight):
    """The lower triangular L with L' weight L = I."""
    return np.linalg.cholesky(np.linalg.inv(weight))


def _sparse(matrix):
    """Entries that are only rounding would cost the peer time."""
    return sp.csc_matrix(np.where(np.abs(matrix) > 1e-12 * np.abs(matrix).max(), matrix, 0))


def of_version(version, task, rests, horizon):
    terminal_set = None if version == NO_TERMINAL_SET else rests.terminal_set(horizon)
    return OrdinaryMPC(task, rests, horizon, terminal_set, has_free_rest=version == FREE_REST)


def shortest(version, task, rests, scenario, best_cost):
    """The first horizon that does the task. The textbook's need only be feasible at its opening."""
    if version == TEXTBOOK:
        horizons, opening = range(1, task.move_steps), task.scenario(task.move_steps * 9 // 4, 0)

        def is_feasible(horizon):
            return bool(of_version(version, task, rests, horizon).closed_loop(opening))

        return of_version(
            version, task, rests, horizons[bisect_left(horizons, True, key=is_feasible)]
        )
    for horizon in range(1, task.long_horizon):  # a longer one may fail where a shorter does not
        mpc = of_version(version, task, rests, horizon)
        if mpc.cost <= (1 + COST_TOLERANCE) * best_cost and mpc.closed_loop(scenario):
            return mpc
    raise RuntimeError(f"{task.name}: no horizon below {task.long_horizon} does the task.")
