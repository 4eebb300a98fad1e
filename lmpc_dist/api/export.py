"""A stored controller as C."""

import os
import shlex
from collections.abc import Mapping
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from lmpc_dist import activity, log
from lmpc_dist.api.results import Run, path_of
from lmpc_dist.codegen.c_text import checked_prefix
from lmpc_dist.codegen.check import ClosedLoopFigures
from lmpc_dist.codegen.compiled import find_compiler
from lmpc_dist.codegen.export import Export, file_names
from lmpc_dist.codegen.precision import DOUBLE, SINGLE
from lmpc_dist.codegen.source import MARK
from lmpc_dist.errors import InputError
from lmpc_dist.runtime.blas import single_threaded_blas
from lmpc_dist.runtime.stored_run import StoredRun
from lmpc_dist.storage.directory import RunDirectory
from lmpc_dist.text import number


def export(
    run: Run | str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    prefix: str = "lmpc",
    float32: bool = False,
    iteration: int | None = None,
) -> dict[str, Any]:
    """Write a controller to the folder `out` as C99, with a program that tests it.

    If there is a C compiler, the C is also built, tested, and run in closed loop. The result has
    the files, the sizes and the figures of those checks. Whatever they find amiss is logged.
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
    with single_threaded_blas():
        made = Export.of(stored, number, prefix, SINGLE if float32 else DOUBLE)
        activity.working_on("writing the files")
        made.write(out)
        figures: dict[str, Any] = {
            "files": targets,
            "iteration": number,
            "controller": made.source.solver.title,
            "precision": made.source.precision.name,
            "table_bytes": made.source.table_bytes,
            "workspace_bytes": made.source.solver.workspace_bytes,
            "max_iterations": made.source.solver.most_iterations,
            "vectors": len(made.vectors["x"]),
            "compiler": compiler and shlex.join(compiler),
            "failed_vectors": None,
            **dict.fromkeys(field.name for field in fields(ClosedLoopFigures)),
        }
        if compiler is not None:
            activity.working_on("compiling")
            with made.compiled(compiler, out) as compiled:
                activity.working_on("running the compiled controller")
                figures["failed_vectors"] = compiled.failed_vectors()
                figures |= asdict(made.reference.closed_loop(compiled, made.loop, made.starts))
    return figures


def export_warnings(figures: Mapping[str, Any]) -> list[str]:
    if figures["compiler"] is None:
        return [
            "No C compiler was found, so the C has not been run. Install gcc or clang, or name one "
            "in CC, and export again; or run the test program on your target."
        ]
    sentences, is_single = [], figures["precision"] == SINGLE.name
    remedy = " Export without --float32." if is_single else ""
    if figures["failed_vectors"]:
        sentences.append(
            f"The C fails {figures['failed_vectors']} of its {figures['vectors']} test vectors, so "
            f"do not use it.{remedy}"
        )
    if figures["disagreements"]:
        sentences.append(
            f"At {figures['disagreements']:,} of {figures['steps']:,} steps the C and Python "
            "disagree on the input, or on whether there is an optimal one."
        )
    if figures["fallbacks"]:
        sentences.append(
            f"At {figures['fallbacks']:,} of {figures['steps']:,} steps the C had no optimal "
            "input, and made a best effort."
        )
    if figures["violations"]:
        sentences.append(
            f"{figures['violations']:,} of {figures['rollouts']:,} roll-outs broke a constraint, "
            f"by up to {number(figures['largest_excess'], 2)} of that signal's size in the task."
        )
        if is_single and not figures["fallbacks"]:
            sentences[-1] += " To allow for this rounding, learn with slightly tighter limits."
    return sentences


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
