"""A stored controller as C."""

import os
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lmpc_dist import activity, log
from lmpc_dist.api.results import Run, path_of
from lmpc_dist.claim.claim import Claim
from lmpc_dist.codegen.check import FEWEST_PROBES, Checks, built
from lmpc_dist.codegen.driver import find_compiler
from lmpc_dist.codegen.exported_code import controller_id
from lmpc_dist.codegen.plant import Plant
from lmpc_dist.codegen.precision import DOUBLE, SINGLE, Precision
from lmpc_dist.codegen.probes import spread
from lmpc_dist.codegen.reference import Reference
from lmpc_dist.codegen.source import MARK, Findings, Source, file_names
from lmpc_dist.errors import InfeasibleError, InputError, SolverError, StorageError
from lmpc_dist.learning.iteration import IterationSetup
from lmpc_dist.loop.loop import Loop
from lmpc_dist.loop.random import Purpose, stream_key
from lmpc_dist.problem.problem import Problem
from lmpc_dist.runtime.machine import single_threaded_blas
from lmpc_dist.runtime.stored_run import StoredRun
from lmpc_dist.storage.directory import RunDirectory
from lmpc_dist.storage.evidence import store_export
from lmpc_dist.storage.summary import ESTIMATED
from lmpc_dist.text import number, today

_FEWEST_STEPS, _MOST_STEPS = 50, 4000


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
    the figures of those checks. The run keeps a record of them, if it can be written to.
    """
    targets = [Path(out, name) for name in file_names(prefix)]
    _require_replaceable(targets)
    compiler, stored = find_compiler(), StoredRun(RunDirectory.open(path_of(run)))
    stored.directory.finished(None)
    iteration = stored.controller_number(iteration)
    _require_room(stored.directory.rows()[-1])
    if float32 and compiler is None:
        raise InputError(
            "float32: no C compiler was found, and only a run of the C can show that single "
            "precision is enough. Install gcc or clang, or name one in CC; or export without "
            "--float32."
        )
    with single_threaded_blas():
        source, checks, claim = prepared(stored, iteration, prefix, SINGLE if float32 else DOUBLE)
        solver, findings = source.solver, None
        figures: dict[str, Any] = {
            "files": targets,
            "iteration": iteration,
            "claim": claim,
            "run": source.run_id,
            "controller": solver.title,
            "samples_margins": source.problem.samples_margins,
            "precision": solver.precision.name,
            "table_bytes": source.table_bytes,
            "code_bytes": solver.code_bytes,
            "workspace_bytes": solver.memory_bytes,
            "stack_bytes": solver.stack_bytes,
            "max_iterations": solver.max_iterations,
            "max_operations": solver.max_operations,
            "vectors": len(source.vectors["expected"]),
            "compiler": compiler and shlex.join(compiler),
            **dict.fromkeys(Findings._fields),
        }
        if compiler is not None:
            activity.working_on("compiling")
            with built(source, compiler) as compiled:
                activity.working_on("running the compiled controller")
                findings = checks.run(compiled)
            figures |= findings._asdict()
            _require_passed(figures, claim.certified or source.problem.samples_margins)
        activity.working_on("writing the files")
        source.write(Path(out), findings)
    record = {key: value for key, value in figures.items() if key not in ("files", "claim")}
    try:
        store_export(stored.directory.path, record | {"date": today()})
    except StorageError:
        log.note(f"{path_of(run)} cannot be written to, so its report will not know of this C.")
    if not activity.listener().shows_results:
        for sentence in export_warnings(figures):
            log.warn(sentence)
    return figures


def prepared(
    stored: StoredRun, iteration: int, prefix: str, precision: Precision
) -> tuple[Source, Checks, Claim]:
    """An iteration's C, its checks and its claim. The checks use the linear model, no simulator."""
    problem, setup = stored.directory.problem, stored.setup(iteration)
    controller, exporter = setup.simulator.controller, stored.method.exporter(setup)
    claim = Claim.of(stored, iteration)
    claim = claim.in_single_precision(problem) if precision is SINGLE else claim
    plant = Plant(
        loop=Loop(controller),
        world=stored.method.world(_as_checked(problem), stored.built_on(iteration)),
        key=stream_key(problem.learning.seed, Purpose.EXPORT, iteration),
        max_steps=_checked_steps(setup, problem),
    )
    activity.working_on("choosing the test vectors")
    visited = plant.visited(spread(setup.starts, FEWEST_PROBES))
    solver, starts = exporter(visited, precision), setup.starts
    if problem.task.has_learned_starts:
        starts = Reference(solver).within_reach(starts)
    checks = Checks.of(solver, plant, starts, visited)
    source = Source(
        problem=problem,
        iteration=iteration,
        run_id=controller_id(stored.directory, iteration),
        claim=claim.paragraphs(),
        prefix=prefix,
        solver=checks.reference.solver,
        vectors=checks.vectors,
    )
    return source, checks, claim


def _as_checked(problem: Problem) -> Problem:
    """The problem on its linear model, with w at corners unless the margins are sampled."""
    drawn = {"disturbance.distribution": "vertices"}
    if problem.samples_margins:
        drawn = problem.disturbance.without_sampler
    return problem.replace({"task.simulator": None, "task.parameters": None, **drawn})


def _checked_steps(setup: IterationSetup, problem: Problem) -> int:
    """The most steps of a check's roll-out. With set-points, half a duration has room for moves."""
    duration, steps = setup.simulator.duration, problem.learning.max_steps
    if problem.reference is not None and duration is not None:
        steps = duration // 2
    elif problem.samples_margins:  # then the noise may keep a plant out of the goal set
        steps = duration or steps
    else:
        return steps
    return min(max(steps, _FEWEST_STEPS), _MOST_STEPS)


def export_warnings(figures: Mapping[str, Any]) -> list[str]:
    """The warnings of an export.

    Those of the checks are failures for a certified controller, and within sampled margins.
    """
    if figures["compiler"] is None:
        return [
            "No C compiler was found, so the C has not been run. Install gcc or clang, or name one "
            "in CC, and export again; or run the test program on your target."
        ]
    sentences = []
    if figures["fallbacks"]:
        sentences.append(
            f"At {figures['fallbacks']:,} steps of roll-outs from feasible states the C had no "
            "safe input, and made a best effort."
        )
    if figures["violations"]:
        sentences.append(
            f"{figures['violations']:,} of those roll-outs broke a constraint, by up to "
            f"{number(figures['largest_excess'], 2)} of that signal's size in the task."
        )
    return sentences


def _require_passed(figures: Mapping[str, Any], must_be_safe: bool) -> None:
    """Refuse C that failed a check, with a sentence for each."""
    faults, steps = [], f"of {figures['steps']:,} steps"
    if count := figures["failed_vectors"]:
        faults.append(f"The C fails {count:,} of its {figures['vectors']} test vectors.")
    if count := figures["disagreements"]:
        faults.append(
            f"At {count:,} {steps} the C and Python disagree on the input, or on whether there is "
            "a safe one."
        )
    if count := figures["unsafe_steps"]:
        faults.append(f"At {count:,} {steps} the C calls an input safe that can break a limit.")
    faults += export_warnings(figures) if must_be_safe else []
    if not faults:
        return
    remedy = "Check the compiler and flags in CC, or export an earlier --iteration."
    if figures["precision"] == SINGLE.name:
        remedy = "Single precision is too coarse for this controller. Export without --float32."
    raise SolverError(f"{' '.join(faults)} So no file was written. {remedy}")


def _require_room(last: Mapping[str, Any]) -> None:
    """Refuse a run that has learned too large a W or margins. That tells on earlier controllers."""
    if not last["room_used"] >= 1:
        return
    cause, evidence = "disturbance.learn: the learned W leaves", "residuals"
    if last["margins"] == ESTIMATED:
        cause, evidence = "learning.margins: the estimated margins leave", "plant's errors"
    raise InfeasibleError(
        f"{cause} no room, so no controller of this run is safe and none is exported. The "
        f"{evidence} need {number(last['room_used'], 3)} times the room that the tightest limit "
        "gives. Learn again with a better model or wider limits."
    )


def _require_replaceable(targets: list[Path]) -> None:
    """Refuse to replace any file but that of an earlier export."""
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
