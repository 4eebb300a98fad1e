"""A stored controller as C."""

import os
import shlex
from collections.abc import Mapping
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from lmpc_dist import activity, log
from lmpc_dist.api.results import Run, path_of
from lmpc_dist.claim.claim import Claim
from lmpc_dist.codegen.c_text import checked_prefix
from lmpc_dist.codegen.check import ClosedLoopFigures
from lmpc_dist.codegen.compiled import find_compiler
from lmpc_dist.codegen.export import Export, file_names
from lmpc_dist.codegen.header import Facts
from lmpc_dist.codegen.precision import DOUBLE, SINGLE, Precision
from lmpc_dist.codegen.source import MARK
from lmpc_dist.errors import InfeasibleError, InputError, SolverError
from lmpc_dist.runtime.machine import single_threaded_blas
from lmpc_dist.runtime.stored_run import StoredRun
from lmpc_dist.storage.directory import RunDirectory
from lmpc_dist.text import number

_AT_CORNERS = {
    "disturbance.distribution": "vertices",
    "task.simulator": None,
    "task.parameters": None,
}


def export(
    run: Run | str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    prefix: str = "lmpc",
    float32: bool = False,
    iteration: int | None = None,
) -> dict[str, Any]:
    """Write a controller to the folder `out` as C99, with a program that tests it.

    If there is a C compiler, the C is first built, tested, and run in closed loop. If it fails a
    check, no file is written and `SolverError` is raised. The result has the files, the sizes and
    the figures of those checks.
    """
    figures = exported(path_of(run), Path(out), prefix, float32, iteration)
    for sentence in export_warnings(figures):
        log.warn(sentence)
    return figures


def exported(
    path: Path, out: Path, prefix: str, float32: bool, iteration: int | None
) -> dict[str, Any]:
    targets = [out / name for name in file_names(checked_prefix(prefix))]
    _require_replaceable(targets)
    compiler, stored = find_compiler(), StoredRun(RunDirectory.open(path))
    stored.directory.finished(None)
    number = stored.controller_number(iteration)
    _require_room(stored.directory.rows()[-1])
    if float32 and compiler is None:
        raise InputError(
            "float32: no C compiler was found, and only a run of the C can show that single "
            "precision is enough. Install gcc or clang, or name one in CC; or export without "
            "--float32."
        )
    with single_threaded_blas():
        made, claim = prepared(stored, number, prefix, SINGLE if float32 else DOUBLE)
        figures: dict[str, Any] = {
            "files": targets,
            "iteration": number,
            "claim": claim,
            "controller": made.source.solver.title,
            "precision": made.source.precision.name,
            "table_bytes": made.source.table_bytes,
            "workspace_bytes": made.source.workspace_bytes,
            "max_iterations": made.source.solver.most_iterations,
            "vectors": len(made.vectors["x"]),
            "compiler": compiler and shlex.join(compiler),
            "failed_vectors": None,
            **dict.fromkeys(field.name for field in fields(ClosedLoopFigures)),
        }
        if compiler is not None:
            activity.working_on("compiling")
            with made.compiled(compiler) as compiled:
                activity.working_on("running the compiled controller")
                figures["failed_vectors"] = compiled.failed_vectors()
                figures |= asdict(made.reference.closed_loop(compiled, made.loop, made.starts))
            _require_passed(figures, claim.certified)
        activity.working_on("writing the files")
        made.write(out, is_checked=compiler is not None)
    return figures


def prepared(
    stored: StoredRun, iteration: int, prefix: str, precision: Precision
) -> tuple[Export, Claim]:
    """An iteration's C and its claim. The checks use the linear model, and no simulator."""
    problem, method, setup = stored.directory.problem, stored.method, stored.setup(iteration)
    controller, exporter = setup.simulator.controller, method.exporter(setup)
    world = method.world(problem.replace(_AT_CORNERS), stored.built_on(iteration))
    claim = Claim.of(stored, iteration)
    claim = claim.in_single_precision() if precision is SINGLE else claim
    facts = Facts.of(problem, method.model.scaling.target, iteration, claim.paragraphs())
    made = Export.of(problem, controller, exporter, world, setup.starts, facts, prefix, precision)
    return made, claim


def export_warnings(figures: Mapping[str, Any]) -> list[str]:
    if figures["compiler"] is None:
        return [
            "No C compiler was found, so the C has not been run. Install gcc or clang, or name one "
            "in CC, and export again; or run the test program on your target."
        ]
    return _losses(figures)


def _losses(figures: Mapping[str, Any]) -> list[str]:
    """What a controller with no certificate may do in Python too."""
    sentences = []
    if figures["fallbacks"]:
        sentences.append(
            f"At {figures['fallbacks']:,} steps of roll-outs from feasible states the C had no "
            "optimal input, and made a best effort."
        )
    if figures["violations"]:
        sentences.append(
            f"{figures['violations']:,} of those roll-outs broke a constraint, by up to "
            f"{number(figures['largest_excess'], 2)} of that signal's size in the task."
        )
    return sentences


def _require_passed(figures: Mapping[str, Any], is_certified: bool) -> None:
    steps = f"of {figures['steps']:,} steps"
    checks = {
        "failed_vectors": f"The C fails {{:,}} of its {figures['vectors']} test vectors.",
        "disagreements": f"At {{:,}} {steps} the C and Python disagree on the input, or on whether "
        "there is an optimal one.",
        "unsafe_steps": f"At {{:,}} {steps} the C calls an input optimal that can break a limit.",
    }
    faults = [text.format(figures[key]) for key, text in checks.items() if figures[key]]
    faults += _losses(figures) if is_certified else []
    if not faults:
        return
    remedy = "Check the compiler and flags in CC, or export an earlier --iteration."
    if figures["precision"] == SINGLE.name:
        remedy = "Single precision is too coarse for this controller. Export without --float32."
    raise SolverError(f"{' '.join(faults)} So no file was written. {remedy}")


def _require_room(last: Mapping[str, Any]) -> None:
    """The residuals are the plant's, so they count against every earlier controller too."""
    if last["room_used"] >= 1:
        raise InfeasibleError(
            "disturbance.learn: the learned W leaves no room, so no controller of this run is safe "
            f"and none is exported. The residuals need {number(last['room_used'], 3)} times the "
            "room that the tightest limit gives. Learn again with a better model or wider limits."
        )


def _require_replaceable(targets: list[Path]) -> None:
    """Only the files of an earlier export are."""
    for target in targets:
        try:
            with target.open("rb") as file:
                is_ours = MARK.encode() in file.read(100)
        except FileNotFoundError:
            continue
        except OSError as error:
            raise InputError(
                f"out: cannot write {target}: {error.strerror}. Choose another folder."
            ) from None
        if not is_ours:
            raise InputError(
                f"out: {target} exists, and no export wrote it. Nothing was changed. Choose "
                "another folder or prefix."
            )
