"""Audit a run directory with pandas and scipy alone: nothing here imports lmpc_dist.

python scripts/audit.py runs/demo
"""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import linprog, milp, nnls
from scipy.signal import cont2discrete

TOLERANCE = 1e-6  # relative to the size of each coordinate
SPOT_CHECKS = 12  # for checks that need a linear program each


class AuditError(AssertionError):
    pass


def require(condition, message):
    if not np.all(condition):
        raise AuditError(message)


def hull_gap(vertices, point, size):
    """The distance from the point to the hull, in units of `size`."""
    system = np.vstack([((vertices - point) / size).T, np.ones(len(vertices))])
    return nnls(system, np.eye(len(system))[-1], maxiter=100 * len(vertices))[1]


def envelope(vertices, values, point, size):
    """Q at a point, by its definition. The point may miss the safe set by the tolerance."""
    rows = np.vstack([((vertices - point) / size).T, np.ones(len(values))])
    scale, miss = values.max() or 1, np.full(len(rows) - 1, TOLERANCE / 10)
    # With no integer variable, `milp` solves an LP in z >= 0, and with less overhead than linprog.
    result = milp(values / scale, constraints=(rows, np.append(-miss, 1), np.append(miss, 1)))
    return result.fun * scale if result.success else np.inf


def l1_distance(vertices, point, weights):
    gaps = ((vertices - point) * weights).T
    scale, (n, k) = np.abs(gaps).max() or 1, gaps.shape
    # The variables mix the vertices, and then split each gap into two parts that are at least 0.
    is_mix, totals = np.append(np.ones(k), np.zeros(2 * n)), np.eye(n + 1)[-1]
    rows = np.vstack([np.hstack([gaps / scale, np.eye(n), -np.eye(n)]), is_mix])
    return milp(1 - is_mix, constraints=(rows, totals, totals)).fun * scale


def squared_distance(vertices, point, weights):
    # The nearest point of a hull, from the non-negative least squares of its homogeneous form.
    gaps = ((vertices - point) * np.sqrt(weights)).T
    scale = np.abs(gaps).max() or 1
    system = np.vstack([gaps / scale, np.ones(len(vertices))])
    mix = nnls(system, np.eye(len(system))[-1], maxiter=100 * len(vertices))[0]
    return np.sum((gaps @ mix / mix.sum()) ** 2)


def inside(given, points, size):
    """Which points lie in a set of the problem file."""
    if "vertices" in given:
        vertices = np.array(given["vertices"])
        return np.array([hull_gap(vertices, point, size) <= TOLERANCE for point in points], bool)
    if "H" in given:
        H, h = np.array(given["H"]), np.array(given["h"], float)
        return (points @ H.T <= h + TOLERANCE * np.abs(H) @ size).all(axis=1)
    lower, upper = np.array(given["lower"], float), np.array(given["upper"], float)
    return ((points >= lower - TOLERANCE * size) & (points <= upper + TOLERANCE * size)).all(axis=1)


def support(given, direction):
    """The point of a bounded set that lies furthest in a direction."""
    if "vertices" in given:
        return max(np.array(given["vertices"]), key=lambda vertex: vertex @ direction)
    if "H" in given:
        H, h = np.array(given["H"]), np.array(given["h"], float)
        return linprog(-direction, A_ub=H, b_ub=h, bounds=(None, None)).x
    return np.where(direction > 0, given["upper"], given["lower"])


def seen_from(origin, given):
    """A set of the problem file, in deviations from a point."""
    if "vertices" in given:
        return {"vertices": np.array(given["vertices"]) - origin}
    if "H" in given:
        return {"H": given["H"], "h": np.array(given["h"], float) - np.array(given["H"]) @ origin}
    return {end: np.array(given[end], float) - origin for end in ("lower", "upper")}


def spot(rows):
    return rows[np.random.default_rng(0).permutation(len(rows))[:SPOT_CHECKS]]


def sizes(columns):
    """Each column's largest magnitude. One that never moves takes the largest of the others'."""
    extents = columns.abs().max().fillna(0).to_numpy()
    return np.where(extents > 1e-9 * extents.max(), extents, extents.max() or 1)


class Audit:
    """What holds for every method. It works in deviations from the run's target."""

    def __init__(self, path, manifest):
        self.path, self.problem = path, manifest["problem"]
        self.summary = pd.read_csv(path / "summary.csv")
        self.K, system = np.array(manifest["goal"]["gain"]), self.problem["system"]
        self.A, self.B = np.array(system["A"]), np.array(system["B"])
        n, d = self.B.shape
        self.E = np.array(system["E"]) if "E" in system else None
        if system.get("continuous"):
            inputs = self.B if self.E is None else np.hstack([self.B, self.E])
            model = self.A, inputs, np.eye(n), np.zeros(inputs.shape)
            self.A, held, *_ = cont2discrete(model, system["sampling_time"])
            self.B, self.E = held[:, :d], None if self.E is None else held[:, d:]
        self.x, self.u, self.w = (
            [f"{letter}{i + 1}" for i in range(size)]
            for letter, size in zip("xuw", (n, d, n), strict=True)
        )
        self.C = np.array(system.get("C", np.zeros((0, n))))
        self.D = np.array(system.get("D", np.zeros((len(self.C), d))))
        origin = {"state": np.zeros(n), "input": np.zeros(d), "disturbance": 0.0}
        target = {key: np.array(at) for key, at in manifest.get("target", origin).items()}
        self.target, self.target_input = target["state"], target["input"]
        centre = target["disturbance"] + np.zeros(n if self.E is None else self.E.shape[1])
        self.held = centre if self.E is None else self.E @ centre
        self.W = seen_from(centre, self.problem["disturbance"]["set"])
        at_target = self.signals(self.target, self.target_input, self.target_input)
        self.limits = {
            name: seen_from(at_target[name], given)
            for name, given in self.problem["constraints"].items()
        }
        self.X, self.U = self.limits["state"], self.limits["input"]
        # Sizes come from what happened, so that a loose limit loosens no check.
        visited = pd.concat([self.read(j, "trajectories") for j in self.summary.iteration])
        self.size, self.input_size = (sizes(visited[names]) for names in (self.x, self.u))

    def read(self, iteration, name):
        suffix = "" if name == "trajectories" else ".parquet"
        table = pd.read_parquet(self.path / "iterations" / f"{iteration:04}" / f"{name}{suffix}")
        for names, origin in (
            (self.x, self.target),
            (self.u, self.target_input),
            (self.w, self.held),
        ):
            if names[0] in table and origin.any():
                table[names] -= origin
        return table

    def signals(self, x, u, last_input):
        output = x @ self.C.T + u @ self.D.T
        return {"state": x, "input": u, "output": output, "input_rate": u - last_input}

    def last_inputs(self, data):
        """At a start it is the target's."""
        inputs = np.roll(data[self.u].to_numpy(), 1, axis=0)
        return np.where((data.step == 0).to_numpy()[:, None], 0, inputs)

    def keeps_derived_limits(self, x, u, last_input, size, input_size):
        """Those on outputs and rates."""
        signals, kept = self.signals(x, u, last_input), np.ones(len(x), dtype=bool)
        sizes = {"output": np.abs(self.C) @ size + np.abs(self.D) @ input_size}
        for name in {"output", "input_rate"} & set(self.limits):
            kept &= inside(self.limits[name], signals[name], sizes.get(name, input_size))
        return kept

    def check_target(self):
        """Its input must hold it, and it must be the one that was asked for."""
        task, point = self.problem["task"], self.problem["system"].get("operating_point", {})
        x, u = self.target - point.get("state", 0), self.target_input - point.get("input", 0)
        error = self.A @ x + self.B @ u + self.held - x
        size = self.size + np.abs(self.A) @ np.abs(self.target)
        require(np.abs(error) <= 1e-9 * size, "the target's input does not hold it")
        found, wanted = self.target, task.get("target", point.get("state", 0))
        if "target_output" in task:
            found, wanted = self.C @ self.target + self.D @ self.target_input, task["target_output"]
        require(np.allclose(found, wanted, rtol=1e-5), "the target is not the one asked for")

    def run(self):
        self.check_target()
        self.check_goal_set()
        for row in self.summary.itertuples():
            data = self.read(row.iteration, "trajectories")
            self.check_dynamics(data, row)
            self.check_costs(data, row)
            self.check_guarantees(row)
            self.check_learning(data.dropna(subset="cost_to_go"), row)

    def extreme_disturbance(self, direction):
        """The term E w that goes furthest in a direction."""
        if self.E is None:
            return support(self.W, direction)
        return self.E @ support(self.W, direction @ self.E)

    def directions(self):
        return np.random.default_rng(0).standard_normal((8, len(self.A))) / self.size

    def check_dynamics(self, data, row):
        x, u, w = (data[names].to_numpy() for names in (self.x, self.u, self.w))
        last = np.append(np.diff(data.rollout) != 0, True)
        require(
            np.isnan(np.hstack([u, w])).all(axis=1) == last,
            "u and w are null elsewhere than at the end",
        )
        require(data.step == data.groupby("rollout").cumcount(), "steps are out of order")
        error = (x @ self.A.T + u @ self.B.T + w - np.roll(x, -1, axis=0))[~last]
        require(np.abs(error) <= 1e-9 * self.size, "a step breaks the dynamics")
        failed = data.cost_to_go.isna().to_numpy()
        doomed = np.roll(last & failed, -1)  # its last input may be why a roll-out failed
        require(inside(self.U, u[~last & ~doomed], self.input_size), "an input leaves U")
        if self.E is None:
            require(inside(self.W, w[~last], self.size), "a disturbance leaves W")
        for direction in self.directions():
            most = direction @ self.extreme_disturbance(direction)
            require(w[~last] @ direction <= most + TOLERANCE, "a disturbance leaves E W")
        require(inside(self.X, x[~(last & failed)], self.size), "a state leaves X")
        previous, overdriven = self.last_inputs(data), np.zeros(len(x), dtype=bool)
        overdriven[~last] = ~self.keeps_derived_limits(
            x[~last], u[~last], previous[~last], self.size, self.input_size
        )
        require(~overdriven | doomed, "an output or a rate breaks its limit")
        overdriven[~last] |= ~inside(self.U, u[~last], self.input_size)
        broken = ~inside(self.X, x[last], self.size) | np.roll(overdriven, 1)[last]
        require(broken.sum() <= row.violations, "an uncounted violation")
        require((last & failed).sum() <= row.violations + row.unfinished, "an uncounted failure")
        for end in spot(np.hstack([x, previous])[last & ~failed, : self.K.shape[1]]):
            require(self.in_goal_set(end), "a roll-out ends outside O")

    def check_costs(self, data, row):
        slack = TOLERANCE * max(data.stage_cost.max(), 1e-9)
        x, u, stated = data[self.x].to_numpy(), data[self.u].to_numpy(), data.stage_cost.to_numpy()
        previous = self.last_inputs(data)
        for i in spot(np.flatnonzero(~np.isnan(u[:, 0]))):
            cost = self.stage_cost(x[i], u[i], previous[i])
            require(abs(cost - stated[i]) <= slack, "a stage cost is wrong")
        data = data.dropna(subset="cost_to_go")
        if len(data):
            summed = data[::-1].groupby("rollout").stage_cost.cumsum()[::-1]
            require(np.abs(summed - data.cost_to_go) <= slack, "a cost-to-go is no sum of stages")
            require(
                abs(data.cost_to_go.max() - row.cost_max) <= slack, "the costliest is not stored"
            )

    def check_guarantees(self, row):
        """Only sampled learning may fail, and only once it has learned from samples."""
        if self.problem["learning"]["method"] != "sampled":
            require(row.certified, f"the certificate of iteration {row.iteration} failed")
            require(not row.epsilon > 0 and not row.gamma > 0, "a certified Q failed validation")
        elif row.Index > 0 or row.solver == "data":
            return
        for trouble in ("violations", "fallbacks"):
            count = getattr(row, trouble) + getattr(row, f"validation_{trouble}")
            require(count == 0, f"a guaranteed controller has {count} {trouble}")
        self.check_bound(row)


class TubeAudit(Audit):
    def __init__(self, path, manifest):
        super().__init__(path, manifest)
        # Where rates matter, O and K take the last input after the state.
        size, goal = self.K.shape[1], manifest["goal"]
        self.goal = seen_from(np.append(self.target, self.target_input)[:size], goal)
        self.goal_size = np.append(self.size, self.input_size)[:size]

    def in_goal_set(self, state):
        return inside(self.goal, state[None], self.goal_size)[0]

    def stage_cost(self, x, u, last_input):
        total = 0
        for name, signal in self.signals(x, u, last_input).items():
            if f"{name}_weight" in self.problem["cost"]:
                weight = np.array(self.problem["cost"][f"{name}_weight"])
                total += signal @ (np.diag(weight) if weight.ndim == 1 else weight) @ signal
        return total

    def check_goal_set(self):
        """At the points where rays from its fixed point meet its boundary."""
        H, h = np.array(self.goal["H"]), self.goal["h"]
        (n, d), size = self.B.shape, self.K.shape[1]
        closed_loop = np.vstack([self.A @ np.eye(n, size) + self.B @ self.K, self.K])[:size]
        extremes = np.array([self.extreme_disturbance(row[:n]) for row in H]) @ np.eye(n, size)
        rest = np.linalg.solve(np.eye(size) - closed_loop, extremes.mean(axis=0))
        for ray in np.random.default_rng(0).standard_normal((8, size)) * self.goal_size:
            state = rest + ray / (H @ ray / (h - H @ rest)).max()
            extent = np.maximum(self.goal_size, np.abs(state))
            x, u, last_input = state[None, :n], state[None] @ self.K.T, state @ np.eye(size, d, -n)
            input_size = np.maximum(np.abs(self.K) @ extent, self.input_size)
            require(inside(self.X, x, extent[:n]), "O leaves X")
            require(inside(self.U, u, input_size), "K O leaves U")
            kept = self.keeps_derived_limits(x, u, last_input, extent[:n], input_size)
            require(kept, "O breaks a limit on an output or a rate")
            require(inside(self.goal, closed_loop @ state + extremes, extent), "O is not invariant")

    def check_bound(self, row):
        """Its cost_bound is an undisturbed plan's cost, and bounds no other."""

    def check_learning(self, data, row):
        """The span of the tails must hold their shifts."""
        table = self.read(row.iteration, "tails")
        if len(table):
            tails = table.filter(regex=r"^c\d").to_numpy() / self.input_size
            tails = tails.reshape(table["tail"].nunique(), -1)
            shifts = np.roll(tails, -len(self.u), axis=1)
            shifts[:, -len(self.u) :] = 0
            outside = shifts.T - tails.T @ np.linalg.lstsq(tails.T, shifts.T)[0]
            require(np.abs(outside) <= TOLERANCE * np.abs(tails).max(), "a tail's shift is missing")


class MinMaxAudit(Audit):
    def __init__(self, path, manifest):
        super().__init__(path, manifest)
        self.goal = np.array(manifest["goal"]["vertices"]) - self.target
        self.size = sizes(self.read(self.summary.iteration.max(), "value_function")[self.x])
        self.settle_steps = self.problem["learning"].get("settle_steps", 0)
        self.previous = self.goal, np.zeros(len(self.goal))

    def in_goal_set(self, state):
        # A goal set that is one point is only ever approached.
        return hull_gap(self.goal, state, self.size) <= (TOLERANCE if len(self.goal) > 1 else 1e-3)

    def stage_cost(self, x, u, last_input):
        cost = self.problem["cost"]
        distance = l1_distance if cost["kind"] == "l1" else squared_distance
        of_state = distance(self.goal, x, np.array(cost["state_weight"]))
        return of_state + distance(self.goal @ self.K.T, u, np.array(cost["input_weight"]))

    def check_goal_set(self):
        require(inside(self.X, self.goal, self.size), "O leaves X")
        inputs = self.goal @ self.K.T
        require(inside(self.U, inputs, self.input_size), "K O leaves U")
        kept = self.keeps_derived_limits(self.goal, inputs, inputs, self.size, self.input_size)
        require(kept, "O breaks a limit on an output")
        extremes = [self.extreme_disturbance(direction) for direction in self.directions()]
        for state in spot(self.goal) @ (self.A + self.B @ self.K).T:
            gaps = [hull_gap(self.goal, state + w, self.size) for w in extremes]
            require(max(gaps) <= TOLERANCE, "O is not invariant")

    def check_bound(self, row):
        costliest_step = self.read(row.iteration, "trajectories").stage_cost.max()
        slack = 10 * TOLERANCE * max(costliest_step, 1e-9)
        require(not row.cost_max > row.cost_bound + slack, "a cost exceeds its bound")

    def check_learning(self, data, row):
        Q = self.read(row.iteration, "value_function")
        previous, current = self.previous, (Q[self.x].to_numpy(), Q.value.to_numpy())
        self.previous = current
        require(inside(self.X, current[0], self.size), "the safe set leaves X")
        slack = 10 * TOLERANCE * max(current[1].max(), previous[1].max())
        planes = self.read(row.iteration, "hyperplanes")
        # Roll-outs take the starts in turn.
        starts = getattr(row, "starts", 1)
        planes = (planes if starts > 1 else planes.assign(start=0)).set_index(["start", "step"])
        # Nothing is learned from the steps that settle in O.
        data = data[data.step + self.settle_steps <= data.groupby("rollout").step.transform("max")]
        states = data[self.x].to_numpy()
        if self.problem["learning"]["method"] == "sampled":
            own = planes.loc[list(zip(data.rollout % max(starts, 1), data.step, strict=True))]
            heights = (own.to_numpy()[:, :-1] * (states + self.target)).sum(
                axis=1
            ) + own.b.to_numpy()
            require(heights >= data.cost_to_go - slack / 100, "a hyperplane lies below its data")
            if not row.dropped_vertices:
                for i in spot(np.arange(len(states))):
                    value = envelope(*current, states[i], self.size)
                    require(value <= heights[i] + slack, "Q lies above a step's hyperplane")
        for i in spot(np.arange(len(previous[1]))):
            if not row.dropped_vertices or previous[1][i] == 0:
                value = envelope(*current, previous[0][i], self.size)
                require(value <= previous[1][i] + slack, "Q rose, or the safe set shrank")


def audit(path):
    """Raises AuditError at the first thing that is wrong."""
    manifest = json.loads((Path(path) / "run.json").read_text())
    kind = MinMaxAudit if "vertices" in manifest["goal"] else TubeAudit
    kind(Path(path), manifest).run()


if __name__ == "__main__":
    audit(sys.argv[1])
    print("The audit found nothing wrong.")
