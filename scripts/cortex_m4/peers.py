"""DAQP's C and OSQP's generated code, built for the board. None of their code is kept here."""

import subprocess
import sys
import tarfile
import tempfile
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

import numpy as np
import osqp

from scripts.cortex_m4 import board

BUILD = board.HERE.parents[1] / "build"
BUDGET = 2.5e9  # instructions, after which a peer's scenario ends
# Of half a signal's range. At 1e-5 rounding can double its iterations, and its default is 1e-6.
DAQP_TOLERANCE = 1e-4
OSQP_RHOS = (0.01, 0.03, 0.1, 0.3, 1, 3)


def measure_daqp(mpc, scenario):
    program, source = mpc.condensed, _daqp_source()
    simple = mpc.horizon * mpc.task.twin.d
    tables = {
        "triangle": np.concatenate([program.M[row, row:] for row in range(simple)]),
        "M": program.M[simple:],
        "S": program.S,
        "scales": program.scales,
        "of_v": program.of_v,
        "of_parameter": program.of_parameter,
    }
    options = [
        *("-DDAQP_SINGLE_PRECISION", "-DDAQP_NO_SOFT_WEIGHTS", f"-I{source / 'include'}"),
        "-fsingle-precision-constant",  # or its constants would bring in emulated doubles
        *(f"-DSIMPLE_ROWS={simple}", f"-DTOLERANCE={DAQP_TOLERANCE}"),
    ]
    sources = [source / "src" / name for name in ("daqp.c", "auxiliary.c", "factorization.c")]
    with tempfile.TemporaryDirectory() as folder:
        _write_tables(Path(folder), mpc, program, program.M.shape, tables)
        sources.append(board.HERE / "daqp_step.c")
        return _measure(mpc, sources, [*options, f"-I{folder}"], scenario)


def _daqp_source():
    """The C of the installed version, from its source package."""
    wanted = version("daqp")
    folder = BUILD / f"daqp-{wanted}"
    if not folder.exists():
        download = ["download", "--quiet", "--no-binary", "daqp", "--no-deps", "--dest", BUILD]
        subprocess.run([sys.executable, "-m", "pip", *download, f"daqp=={wanted}"], check=True)
        with tarfile.open(BUILD / f"daqp-{wanted}.tar.gz") as archive:
            archive.extractall(BUILD, filter="data")
    return folder / "csrc"


def measure_osqp(mpc, scenario):
    program, rho = mpc.sparse, _best_rho(mpc)
    tables = {"of_state": program.of_state, "linear": program.linear}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name) / "generated"
        _osqp_solver(mpc, rho).codegen(folder, "vectors", extension_name=None, use_float=True)
        _write_tables(folder, mpc, program, program.A.shape, tables)
        sources = [*folder.glob("src/*.c"), folder / "workspace.c", board.HERE / "osqp_step.c"]
        options = [f"-I{folder / part}" for part in ("", "inc/public", "inc/private")]
        return _measure(mpc, sources, options, scenario)


def _osqp_solver(mpc, rho):
    """With its defaults for single precision, which leave out the test of the duality gap."""
    program, solver = mpc.sparse, osqp.OSQP()
    # It scales the cost by the linear term that it is set up with, so that is a typical one.
    linear = program.linear @ np.append(np.zeros(mpc.task.twin.n), mpc.task.upper)
    settings = {"rho": rho, "adaptive_rho": False, "check_dualgap": False, "verbose": False}
    solver.setup(program.P, linear, program.A, program.lower, program.upper, **settings)
    return solver


def _best_rho(mpc):
    """Code that updates only vectors cannot adapt rho. This one has the best worst step."""
    program, opening = mpc.sparse, mpc.task.scenario(2 * mpc.task.move_steps, kicks=0)
    states, references = mpc.closed_loop(opening)[0], mpc.rests.nearest_safe(opening.references)

    def most_and_total(rho):
        solver, counts = _osqp_solver(mpc, rho), []
        lower, upper = program.lower.copy(), program.upper.copy()
        for state, reference in zip(states, references, strict=True):
            lower[: len(state)] = upper[: len(state)] = program.of_state @ state
            solver.update(q=program.linear @ np.append(state, reference), l=lower, u=upper)
            counts.append(solver.solve(raise_error=False).info.iter)
        return max(counts), sum(counts)

    return min(OSQP_RHOS, key=most_and_total)


def _measure(mpc, sources, options, scenario):
    references = mpc.rests.nearest_safe(scenario.references)
    scenario = replace(scenario, references=references, kicks=np.zeros_like(scenario.kicks))
    return board.measure(sources, options, scenario, BUDGET)


def _write_tables(folder, mpc, program, shape, tables):
    d = mpc.task.twin.d
    tables = tables | {
        "lower": program.lower,
        "upper": program.upper,
        "input_lower": mpc.rests.lower[0, :d],
        "input_upper": mpc.rests.upper[0, :d],
    }
    lines = [f"#define ROWS {shape[0]}", f"#define VARIABLES {shape[1]}"]
    for name, table in tables.items():
        sizes = "".join(f"[{size}]" for size in table.shape)
        values = str(table.tolist()).translate(str.maketrans("[]", "{}"))
        lines.append(f"static const float {name}{sizes} = {values};")
    (folder / "tables.h").write_text("\n".join(lines))


def input_errors(mpc, scenario, steps):
    """How far each solved step's input is from the host's, as a share of half its range.

    It is NaN where the host finds the same state infeasible.
    """
    control, sizes = mpc.controller(), mpc.rests.sizes[: mpc.task.twin.d]
    references, errors = mpc.rests.nearest_safe(scenario.references), []
    for step in np.flatnonzero(steps.statuses == board.OPTIMAL):
        exact = control(steps.states[step], references[step])
        errors.append(
            np.nan if exact is None else np.abs((steps.inputs[step] - exact) / sizes).max()
        )
    return np.array(errors)
