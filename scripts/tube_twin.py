"""Tube MPC written out in cvxpy, in the user's units. Nothing here imports lmpc_dist.

It is what the tube controller is tested and timed against. It takes box-shaped sets.
"""

import cvxpy as cp
import numpy as np
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov
from scipy.signal import cont2discrete


def as_matrix(weight):
    return np.diag(weight) if np.ndim(weight) == 1 else np.array(weight)


def sampled(system):
    """A, B and E of x+ = A x + B u + E w."""
    A, B = np.array(system["A"]), np.array(system["B"])
    n, d = B.shape
    E = np.array(system.get("E", np.eye(n)))
    if not system.get("continuous"):
        return A, B, E
    model = A, np.hstack([B, E]), np.eye(n), np.zeros((n, d + E.shape[1]))
    A, held, *_ = cont2discrete(model, system["sampling_time"])
    return A, held[:, :d], held[:, d:] if "E" in system else E


class TubeTwin:
    """`sections` is a problem's `to_dict()`. The gain is the LQR's unless [goal] gives one.

    Its state z is x less the target, followed by the same for the last input if rates matter.
    With `instants`, a continuous model keeps its states' limits at that many inside each step too.
    """

    def __init__(self, sections, instants=0):
        self.sections, system = sections, sections["system"]
        self.plant = A, B, E = sampled(system)
        n, self.d = B.shape
        self.C = np.array(system.get("C", np.zeros((0, n))))
        self.D = np.array(system.get("D", np.zeros((len(self.C), self.d))))
        W = sections["disturbance"]["set"]
        self.find_target(np.mean([W["lower"], W["upper"]], axis=0))
        self.w_lower, self.w_upper = (W[end] - self.centre for end in ("lower", "upper"))

        has_rates = (
            "input_rate" in sections["constraints"] or "input_rate_weight" in sections["cost"]
        )
        self.n = n + self.d * has_rates
        x, last, u = np.split(np.eye(self.n + self.d), [n, self.n])
        # Each signal's deviation as a function of (z, u), and its value at the target.
        self.signals = {
            "state": (x, self.target),
            "input": (u, self.target_input),
            "output": (self.C @ x + self.D @ u, self.C @ self.target + self.D @ self.target_input),
        }
        if has_rates:
            self.signals["input_rate"] = u - last, np.zeros(self.d)
        following = np.vstack([A @ x + B @ u, u])[: self.n]
        self.A, self.B = np.split(following, [self.n], axis=1)
        self.E = np.eye(self.n, n) @ E
        self.find_gain()
        self.find_limits()
        for share in np.arange(1, instants + 1) / (instants + 1) * system.get("continuous", 0):
            self.add_instant(share)

    def find_target(self, centre):
        """For a target that only one input holds."""
        (A, B, E), system, task = self.plant, self.sections["system"], self.sections["task"]
        n, d = B.shape
        point = system.get("operating_point", {"state": np.zeros(n), "input": np.zeros(d)})
        self.operating_point = np.append(point["state"], point["input"])
        self.centre = centre
        signal, wanted = np.eye(n, n + d), task.get("target", point["state"])
        if "target_output" in task:
            signal, wanted = np.hstack([self.C, self.D]), task["target_output"]
        rows = np.vstack([np.hstack([np.eye(n) - A, -B]), signal])
        sides = np.append(E @ self.centre, wanted - signal @ self.operating_point)
        found = self.operating_point + np.linalg.lstsq(rows, sides)[0]
        self.target, self.target_input = found[:n], found[n:]

    def find_gain(self):
        cost, n, A, B = self.sections["cost"], self.n, self.A, self.B
        joint = sum(
            matrix.T @ as_matrix(cost[f"{name}_weight"]) @ matrix
            for name, (matrix, _) in self.signals.items()
            if f"{name}_weight" in cost
        )
        self.Q, self.R, N = joint[:n, :n], joint[n:, n:], joint[:n, n:]
        if "gain" in self.sections["goal"]:
            gain = np.array(self.sections["goal"]["gain"])
            self.K = gain @ np.eye(gain.shape[1], n)
        else:
            P = solve_discrete_are(A, B, self.Q, self.R, np.eye(n), N)
            self.K = -np.linalg.solve(self.R + B.T @ P @ B, B.T @ P @ A + N.T)
        self.Phi, under_gain = A + B @ self.K, np.vstack([np.eye(n), self.K])
        self.P = solve_discrete_lyapunov(self.Phi.T, under_gain.T @ joint @ under_gain)
        self.Psi = self.R + B.T @ self.P @ B

    def find_limits(self):
        """All of them as F z + G u <= h."""
        rows, h = [], []
        for sign, end in ((1, "upper"), (-1, "lower")):
            for name, box in self.sections["constraints"].items():
                matrix, at_target = self.signals[name]
                rows.append(sign * matrix)
                h.append(sign * (np.array(box[end], float) - at_target))
        rows, h = np.vstack(rows), np.concatenate(h)
        finite = np.isfinite(h)
        self.F, self.G, self.h = rows[finite, : self.n], rows[finite, self.n :], h[finite]

    def add_instant(self, share):
        """Without E, w comes at the sample, and must be centred."""
        system, box = self.sections["system"], self.sections["constraints"]["state"]
        A, B, E = sampled(system | {"sampling_time": share * system["sampling_time"]})
        for sign, end in ((1, "upper"), (-1, "lower")):
            pushed = np.abs(E) @ self.w_upper if "E" in system else 0
            h = sign * (np.array(box[end], float) - self.target) - pushed
            finite = np.isfinite(h)
            self.F = np.vstack([self.F, sign * A[finite] @ np.eye(len(A), self.n)])
            self.G, self.h = np.vstack([self.G, sign * B[finite]]), np.append(self.h, h[finite])

    def deviation(self, x, previous_input=None):
        last = self.target_input if previous_input is None else previous_input
        return np.append(x - self.target, last - self.target_input)[: self.n]

    def margins(self, rows, steps):
        """(steps + 1, rows): the support of E W + ... + Phi^(k-1) E W, for k = 0 to `steps`."""
        totals = [np.zeros(len(rows))]
        for _ in range(steps):
            gains = rows @ self.E
            totals.append(
                totals[-1] + np.maximum(gains * self.w_lower, gains * self.w_upper).sum(1)
            )
            rows = rows @ self.Phi
        return np.array(totals)

    def constraints(self, state, c, idle_steps=0, goal=None):
        """On the corrections c (steps, d), followed by `idle_steps` without any.

        Enough idle steps stand for all k to infinity. Or else the plan ends in `goal`, an (H, h)
        on x, followed by the last input's deviation if rates matter.
        """
        if idle_steps:
            c = cp.vstack([c, np.zeros((idle_steps, self.d))])
        steps, C = c.shape[0], self.F + self.G @ self.K
        # Interior-point solvers lose digits in uneven units, so each state counts by its cost.
        prices = self.P.diagonal()
        scale = np.diag(np.where(prices > 1e-12 * prices.max(), prices, 1) ** 0.5)
        z = cp.Variable((steps + 1, self.n)) @ np.linalg.inv(scale)
        constraints = [
            (z[0] - state) @ scale == 0,
            (z[1:] - z[:-1] @ self.Phi.T - c @ self.B.T) @ scale == 0,
            z[:-1] @ C.T + c @ self.G.T <= self.h - self.margins(C, steps)[:-1],
        ]
        if goal is not None:
            H, h = goal[0], goal[1] - goal[0][:, : len(self.target)] @ self.target
            constraints.append(H @ z[-1] <= h - self.margins(H, steps)[-1])
        return constraints

    def corrections(self, horizon, tails=None):
        """`horizon` free steps, and then any combination of `tails` (count, steps, d)."""
        parts = [cp.Variable((horizon, self.d))] if horizon else []
        if tails is not None and len(tails):
            weights = cp.Variable(len(tails))
            parts.append(cp.reshape(weights @ tails.reshape(len(tails), -1), tails.shape[1:], "C"))
        return cp.vstack(parts)

    def controller(self, horizon, tails=None, solver=cp.CLARABEL, options=None, **ending):
        """A function from a state to its input and value, which are inf if it is infeasible."""
        state, c = cp.Parameter(self.n), self.corrections(horizon, tails)
        cost = cp.sum_squares(c @ np.linalg.cholesky(self.Psi))
        problem = cp.Problem(cp.Minimize(cost), self.constraints(state, c, **ending))

        def solve(x, previous_input=None):
            z = state.value = self.deviation(x, previous_input)
            problem.solve(solver=solver, **(options or {}))
            if problem.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
                return np.full(self.d, np.inf), np.inf
            return self.target_input + self.K @ z + c.value[0], z @ self.P @ z + problem.value

        return solve

    def reach(self, direction, horizon, tails=None, **ending):
        """How far from the target, along a direction, the problem is feasible."""
        distance, unit = cp.Variable(), np.array(direction) / np.linalg.norm(direction)
        unit = unit @ np.eye(len(unit), self.n)
        constraints = self.constraints(distance * unit, self.corrections(horizon, tails), **ending)
        problem = cp.Problem(cp.Maximize(distance), constraints)
        try:
            return problem.solve(solver=cp.CLARABEL)
        except cp.SolverError:  # on a few degenerate LPs, which the simplex method solves
            return problem.solve(solver=cp.HIGHS)

    def literal_cost(self, start, steps):
        """The least cost with no disturbance, written on x, u, y and the rate as users state it.

        Only the margins use the gain. `steps` must be enough for the plant to come to rest.
        """
        (A, B, E), n = self.plant, len(self.target)
        x, u = cp.Variable((steps + 1, n)), cp.Variable((steps, self.d))
        last = cp.vstack([self.target_input[None], u[:-1]])
        signals = {
            "state": x[:-1],
            "input": u,
            "output": x[:-1] @ self.C.T + u @ self.D.T if len(self.C) else None,
            "input_rate": u - last,
        }

        def every_step(row):
            return np.tile(row, (steps, 1))

        x0, u0 = np.split(self.operating_point, [n])
        drift = x0 - A @ x0 - B @ u0 + E @ self.centre
        constraints = [x[0] == start, x[1:] == x[:-1] @ A.T + u @ B.T + every_step(drift)]
        cost = 0
        for name, (matrix, at_target) in self.signals.items():
            if (weight := self.sections["cost"].get(f"{name}_weight")) is not None:
                values, vectors = np.linalg.eigh(as_matrix(weight))
                root = vectors * np.sqrt(values.clip(min=0))
                cost += cp.sum_squares((signals[name] - every_step(at_target)) @ root)
            box, rows = (
                self.sections["constraints"].get(name),
                matrix @ np.vstack([np.eye(self.n), self.K]),
            )
            for sign, end in ((1, "upper"), (-1, "lower")) if box else ():
                room = sign * np.array(box[end], float) - self.margins(sign * rows, steps)[:-1]
                for entry in np.flatnonzero(np.isfinite(room[0])):
                    constraints.append(sign * signals[name][:, entry] <= room[:, entry])
        return cp.Problem(cp.Minimize(cost), constraints).solve(solver=cp.CLARABEL)
