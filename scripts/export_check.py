"""Exported C against Python, on many more states than an export tries, and under sanitizers.

    python -m scripts.export_check [--infeasible] [RUN_OR_BUNDLED_NAME...]

With --infeasible it compares best efforts alone. With no name it takes the paper's problem and
every bundled tube plant. Differences are in the user's units, and excesses in internal ones.
"""

import math
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import lmpc_dist as lmpc
from lmpc_dist.api.export import prepared
from lmpc_dist.api.results import stored
from lmpc_dist.codegen.precision import DOUBLE, SINGLE
from lmpc_dist.codegen.probes import beside, edges, optimal_inputs
from lmpc_dist.problem.file import examples
from lmpc_dist.runtime.machine import single_threaded_blas
from lmpc_dist.text import number
from scripts.benchmark.measure import show

STRICT = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic"]
SANITIZED = ["gcc", *STRICT, "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
MARGINS = (1e-2, 1e-3, 1e-4, 1e-5)  # of an edge's distance, on either side of it
HALVINGS = 24
STATES, RAYS, ROLLOUTS, INFEASIBLE_STATES = 10_000, 125, 150, 1000


def exported(run, precision):
    return prepared(stored(run), stored(run).controller_number(None), "lmpc", precision)[0]


def probe_states(made, compiled, count, rays):
    """Visited states, and those where each ray leaves the goal set and the feasible set.

    The C finds that last edge, as it is quicker. Python has its own say on every state.
    """
    reference, model = made.reference, made.loop.model
    generator, centre = np.random.default_rng(0), model.rest
    control = partial(optimal_inputs, reference.controller)
    starts = made.starts[reference.has_optimum(made.starts)]
    few = made.loop.run(control, starts)[0]
    copies = math.ceil(1.5 * count / len(few))
    visited = made.loop.run(control, np.tile(starts, (copies, 1)))[0]
    towards = np.abs(visited - centre).max(axis=0) * generator.normal(size=(rays, model.n))

    def is_optimal(states):
        return compiled(*reference.arguments(states)).statuses == 0

    found = [
        edges(it, centre, centre + towards, HALVINGS) for it in (model.goal.reached, is_optimal)
    ]
    shares = [sign * margin for margin in MARGINS for sign in (-1, 1)]
    boundary = np.vstack([beside(np.vstack(found), centre, share) for share in shares])
    # Those outside the goal set first: the others only test u = K x.
    visited = generator.permutation(np.unique(visited, axis=0))
    visited = visited[np.argsort(model.goal.reached(visited), kind="stable")]
    return np.vstack([np.resize(visited, (count - len(boundary), model.n)), boundary])


def infeasible_states(made, compiled, count):
    """From just beyond the feasible set to ten times as far out. Python finds each infeasible."""
    reference, model, generator = made.reference, made.loop.model, np.random.default_rng(0)
    sizes = np.abs(made.starts - model.rest).max(axis=0).clip(min=0.1)
    towards = model.rest + sizes * generator.normal(size=(max(count // 10, 20), model.n))
    found = edges(lambda z: compiled(*reference.arguments(z)).statuses == 0, model.rest, towards)
    shares = np.geomspace(2 * reference.precision.probe_margin, 9, count)[:, None]
    states = beside(np.resize(found, (count, model.n)), model.rest, shares)
    return states[~reference.has_optimum(states)]


def compared(made, compiled, states):
    answers = compiled(*made.reference.arguments(states))
    differences, is_optimal = made.reference.differences(states, answers), answers.statuses == 0
    disagreements = made.reference.disagreements(states, answers, differences)
    other_status = np.isinf(differences[:, 0])
    differences = differences[~other_status]
    return {
        "states": len(states),
        "optimal": int(is_optimal.sum()),
        "other status": int(other_status.sum()),
        "disagreements": disagreements,
        "difference": float(differences.max()),
        "as a share": float((differences / made.loop.model.scaling.input).max()),
        "iterations": int(answers.iterations[is_optimal].max(initial=0)),
        "with best efforts": int(answers.iterations.max()),
    }


def best_efforts(run, precision):
    with single_threaded_blas():
        made = exported(run, precision)
        with made.compiled(["gcc", *STRICT]) as compiled:
            return compared(made, compiled, infeasible_states(made, compiled, INFEASIBLE_STATES))


def figures(run, precision):
    with single_threaded_blas():
        made = exported(run, precision)
        with made.compiled(["gcc", *STRICT]) as compiled:
            states = probe_states(made, compiled, STATES, RAYS)
            starts = np.resize(made.starts, (ROLLOUTS, states.shape[1]))
            loop = made.reference.closed_loop(compiled, made.loop, starts)
        with made.compiled(SANITIZED) as compiled:
            failed, found = compiled.failed_vectors(), compared(made, compiled, states)
    return {
        **found,
        "allowed": made.source.solver.most_iterations,
        "failed vectors": failed,
        "steps": loop.steps,
        "their difference": loop.largest_difference,
        "not optimal": loop.fallbacks,
        "broken": loop.violations,
        "excess": loop.largest_excess,
        "slowest ms": 1000 * loop.worst_seconds,
        "tables kB": made.source.table_bytes / 1000,
        "workspace kB": made.source.workspace_bytes / 1000,
    }


def main(arguments):
    measure = best_efforts if "--infeasible" in arguments else figures
    names = [name for name in arguments if name != "--infeasible"]
    tubes = [name for name in examples() if lmpc.load_problem(name).learning.method == "tube"]
    rows = []
    for name in names or ["paper", *tubes]:
        with tempfile.TemporaryDirectory() as folder:
            run = lmpc.open_run(name) if Path(name).is_dir() else lmpc.run(name, folder, workers=0)
            for precision in (DOUBLE, SINGLE):
                found = {key: number(it, 3) for key, it in measure(run, precision).items()}
                rows.append({"run": run.problem.name, "precision": precision.name, **found})
                print(f"{name}, {precision.name}: done", file=sys.stderr)
    show(sorted(rows, key=lambda row: row["precision"]))


if __name__ == "__main__":
    main(sys.argv[1:])
