"""Exported C against Python, on many more states than an export tries, and under sanitizers.

    python -m scripts.export_check [--infeasible] [RUN_OR_BUNDLED_NAME...]

With --infeasible it compares best efforts alone. With no name it takes the paper's problem and
every bundled tube plant. Differences are in the user's units, and excesses in internal ones.
"""

import math
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

import lmpc_dist as lmpc
from lmpc_dist.api.export import prepared
from lmpc_dist.api.results import stored
from lmpc_dist.codegen.check import built
from lmpc_dist.codegen.precision import DOUBLE, SINGLE
from lmpc_dist.codegen.probes import beside, edges, switched_on
from lmpc_dist.problem.file import examples
from lmpc_dist.runtime.machine import single_threaded_blas
from lmpc_dist.text import number
from scripts.benchmark.measure import show

STRICT = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic"]
SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
SANITIZED = ["gcc", *STRICT, "-O0", *SANITIZERS]
MARGINS = (1e-2, 1e-3, 1e-4, 1e-5)  # of an edge's distance, on either side of it
HALVINGS = 24
STATES, RAYS, ROLLOUTS, INFEASIBLE_STATES = 10_000, 125, 150, 1000


def exported(run, precision):
    """The source of a run's default controller, and its checks."""
    return prepared(stored(run), stored(run).controller_number(None), "lmpc", precision)[:2]


def feasible_edges(checks, compiled, towards):
    """The C finds this edge, as it is quicker. Python has its own say on every state."""

    def is_optimal(states):
        return compiled(states).is_safe

    model = checks.plant.model
    return edges(is_optimal, model.rest, switched_on(model, towards).states, HALVINGS)


def probe_states(checks, compiled, count, rays):
    """Visited states, and those where each ray leaves the goal set and the feasible set."""
    plant, model = checks.plant, checks.plant.model
    generator, centre = np.random.default_rng(0), model.rest
    starts = checks.starts[checks.reference.has_optimum(checks.starts)]
    copies = math.ceil(1.5 * count / len(plant.visited(starts)))
    visited = plant.visited(np.tile(starts, (copies, 1)))
    if model.needs_memory:  # switched on there, with its inputs held, a plant may have no plan
        visited = switched_on(model, visited).states
        visited = visited[compiled(visited).is_safe]
    sizes = np.abs(visited - centre).max(axis=0)
    towards = centre + sizes * generator.normal(size=(rays, model.n))
    of_goal = edges(model.goal.reached, centre, towards, HALVINGS)
    found = np.vstack([of_goal, feasible_edges(checks, compiled, towards)])
    shares = [sign * margin for margin in MARGINS for sign in (-1, 1)]
    boundary = np.vstack([beside(found, centre, share) for share in shares])
    # Those outside the goal set first: the others only test u = K x.
    visited = generator.permutation(np.unique(visited, axis=0))
    visited = visited[np.argsort(model.goal.reached(visited), kind="stable")]
    return np.vstack([np.resize(visited, (count - len(boundary), model.n)), boundary])


def infeasible_states(checks, compiled, count):
    """States that Python finds infeasible, from just beyond the edge to ten times as far out."""
    reference, model, generator = checks.reference, checks.plant.model, np.random.default_rng(0)
    sizes = np.abs(checks.starts - model.rest).max(axis=0).clip(min=0.1)
    towards = model.rest + sizes * generator.normal(size=(max(count // 10, 20), model.n))
    found = feasible_edges(checks, compiled, towards)
    shares = np.geomspace(2 * reference.solver.precision.probe_margin, 9, count)[:, None]
    states = beside(np.resize(found, (count, model.n)), model.rest, shares)
    return states[~reference.has_optimum(states)]


def compared(checks, compiled, states):
    states = switched_on(checks.plant.model, states).states
    answers = compiled(states)
    differences, disagrees = checks.reference.compare(states, answers)
    is_optimal, other_status = answers.is_safe, np.isinf(differences[:, 0])
    differences = differences[~other_status]
    return {
        "states": len(states),
        "optimal": int(is_optimal.sum()),
        "other status": int(other_status.sum()),
        "disagreements": int(disagrees.sum()),
        "difference": float(differences.max()),
        "as a share": float((differences / checks.plant.model.scaling.input).max()),
        "iterations": int(answers.iterations[is_optimal].max(initial=0)),
        "at any state": int(answers.iterations.max()),
    }


def best_efforts(source, checks):
    with built(source, ["gcc", *STRICT]) as compiled:
        return compared(checks, compiled, infeasible_states(checks, compiled, INFEASIBLE_STATES))


def figures(source, checks):
    with built(source, ["gcc", *STRICT]) as compiled:
        states = probe_states(checks, compiled, STATES, RAYS)
        starts = np.resize(checks.starts, (ROLLOUTS, states.shape[1]))
        loop = replace(checks, starts=starts).run(compiled)
    with built(source, SANITIZED) as compiled:
        failed, found = compiled.facts.failed_vectors, compared(checks, compiled, states)
    return {
        **found,
        "allowed": source.solver.max_iterations,
        "failed vectors": failed,
        "steps": loop.steps,
        "their disagreements": loop.disagreements,
        "their difference": loop.largest_difference,
        "not safe": loop.fallbacks,
        "broken": loop.violations,
        "beyond margins": loop.beyond_margins,
        "excess": loop.largest_excess,
        "slowest ms": 1000 * loop.worst_seconds,
        "tables kB": source.table_bytes / 1000,
        "memory kB": source.solver.memory_bytes / 1000,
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
                with single_threaded_blas():
                    measured = measure(*exported(run, precision))
                found = {key: number(it, 3) for key, it in measured.items()}
                rows.append({"run": run.problem.name, "precision": precision.name, **found})
                print(f"{name}, {precision.name}: done", file=sys.stderr)
    show(sorted(rows, key=lambda row: row["precision"]))


if __name__ == "__main__":
    main(sys.argv[1:])
