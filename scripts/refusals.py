"""Check by other means that the reason given for refusing a problem is true."""

import numpy as np
from scipy.linalg import solve_discrete_are
from scipy.optimize import linprog

from lmpc_dist.geometry.convex_function import ConvexFunction
from lmpc_dist.minmax.model import polytopic_model
from lmpc_dist.minmax.solvers.reference import ReferenceSolver
from lmpc_dist.plant.target import find_target
from scripts.audit import AuditError, inside, require, seen_from, support


def confirm_refusal(problem, message):
    """The reason, in a few words. Raises AuditError if it is false or unknown."""
    for phrase, (reason, is_true) in REASONS.items():
        if phrase in message:
            require(is_true(problem), f"the stated reason is false: {message}")
            return reason
    raise AuditError(f"an unexpected refusal: {message}")


def balanced(problem):
    """A and B in the coordinates in which the LQR weights are 1, and those coordinates' units."""
    x, u = (
        np.diag(weight) ** -0.5 for weight in (problem.goal.state_weight, problem.goal.input_weight)
    )
    return (
        np.array(problem.system.A) * x / x[:, None],
        np.array(problem.system.B) * u / x[:, None],
        x,
        u,
    )


def unstabilisable(problem):
    A, B, *_ = balanced(problem)
    values, left = np.linalg.eig(A.T)
    return ((np.abs(values) >= 1 - 1e-9) & (np.abs(left.T @ B).max(axis=1) < 1e-7)).any()


def halfspaces(given):
    if "H" in given:
        return np.array(given["H"]), np.array(given["h"])
    unit = np.eye(len(given["lower"]))
    return np.vstack([unit, -unit]), np.append(given["upper"], np.negative(given["lower"]))


def minimal_set_breaks_a_limit(problem):
    (A, B, x, u), sections = balanced(problem), problem.to_dict()
    P = solve_discrete_are(A, B, np.eye(len(x)), np.eye(len(u)))
    K = -np.linalg.solve(np.eye(len(u)) + B.T @ P @ B, B.T @ P @ A)
    (Hx, hx), (Hu, hu) = (halfspaces(sections["constraints"][key]) for key in ("state", "input"))
    target = find_target(problem)
    W = seen_from(target.disturbance, sections["disturbance"]["set"])
    rows, needed = np.vstack([Hx * x, Hu * u @ K]), np.append(np.zeros_like(hx), Hu @ target.input)
    for _ in range(3000):
        needed += np.array([row @ support(W, row) for row in rows / x])
        rows = rows @ (A + B @ K)
    return (needed * (1 + 1e-5) > np.append(hx, hu)).any()


def no_tube_reaches_the_start(problem, steps=100):
    """One dense linear program over the nominal inputs."""
    model, start = polytopic_model(problem), np.array(problem.task.start)
    if not inside(problem.to_dict()["constraints"]["state"], start[None], 0 * start)[0]:
        return True
    n, d, spread = model.n, model.d, model.W.vertices - model.W.centre
    unit = np.eye((steps + 1) * n + steps * d)
    z, v = (
        unit[: (steps + 1) * n].reshape(steps + 1, n, -1),
        unit[(steps + 1) * n :].reshape(steps, d, -1),
    )
    errors, rows, bounds = [], [], []
    for step in range(steps + 1):
        limits = [(model.goal.set, z[step], np.eye(n))]
        if step < steps:
            limits = [(model.X, z[step], np.eye(n)), (model.U, v[step], model.K)]
        for target, variables, gain in limits:
            H, h = target.rows
            rows.append(H @ variables)
            bounds.append(h - sum((H @ gain @ e.T).max(axis=1) for e in errors))
        errors = [spread, *(e @ (model.A + model.B @ model.K).T for e in errors)]
    result = linprog(
        np.zeros(len(unit)),
        np.vstack(rows),
        np.concatenate(bounds),
        np.vstack([z[0], *(z[1:] - model.A @ z[:-1] - model.B @ v)]),
        np.append(start / model.scaling.state, np.tile(model.W.centre, steps)),
        bounds=(None, None),
    )
    return result.status == 2


def reference_reach(problem):
    model = polytopic_model(problem)
    direction = np.array(problem.task.direction) / model.scaling.state
    goal = model.goal.set.vertices
    Q = ConvexFunction(goal, np.zeros(len(goal)))
    solver = ReferenceSolver(model, Q, problem.learning.horizon)
    return solver.furthest(direction / np.abs(direction).max())


def forgets_the_direction(problem):
    """Whether any multiple of it decays to 0 within the horizon, and breaks no limit on the way."""
    A, _, x, _ = balanced(problem)
    H, h = halfspaces(problem.to_dict()["constraints"]["state"])
    rows, state = (H * x)[np.isfinite(h)], np.array(problem.task.direction) / x
    for _ in range(problem.learning.horizon):
        if (rows @ state > 1e-9).any():
            return False
        state = A @ state
    return np.abs(state).max() < 1e-9


def no_input_holds_the_origin(problem):
    """Against the middle of a box W, and within U."""
    sections = problem.to_dict()
    W, (H, h) = sections["disturbance"]["set"], halfspaces(sections["constraints"]["input"])
    push = -np.mean([W["lower"], W["upper"]], axis=0)
    return linprog(0 * H[0], H, h, problem.system.B, push, bounds=(None, None)).status == 2


REASONS = {
    "the default target": ("no input holds the origin", no_input_holds_the_origin),
    "not stabilisable": ("(A, B) is not stabilisable", unstabilisable),
    "for this disturbance.set": ("W is too large for the constraints", minimal_set_breaks_a_limit),
    "task.start: the start": ("the start is infeasible", no_tube_reaches_the_start),
    "every start on this line": ("no start on the line", lambda p: reference_reach(p) is None),
    "without end": ("no furthest start", forgets_the_direction),
}
