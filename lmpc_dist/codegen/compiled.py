"""Exported C as its checks call it: under any iteration limit, and with its memory in view."""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lmpc_dist.codegen.driver import COLD, FIRST, LATER, USE_NATIVE, Driver, main_program, questions
from lmpc_dist.codegen.plant import Answers, Samples
from lmpc_dist.codegen.probes import switched_on
from lmpc_dist.codegen.solver import ExportedSolver
from lmpc_dist.codegen.source import Source, file_names
from lmpc_dist.errors import SolverError
from lmpc_dist.geometry.arrays import Array


@dataclass(kw_only=True)
class Compiled(Driver):
    """A new export's program, which begins by running the test vectors."""

    solver: ExportedSolver

    def error(self, fault: str, remedy: str, said: str = "") -> SolverError:
        return SolverError(
            f"The C cannot be checked, so no file was written: {fault}. {USE_NATIVE}{said}"
        )

    def __call__(self, states: Array) -> Answers:
        """Calls the controller with no plan, once it is switched on at each internal state."""
        solver, model = self.solver, self.solver.model
        states, applied, is_told = switched_on(model, states)
        references = np.full((len(states), solver.references), np.nan)
        told = np.where(is_told[:, None], states, np.nan)
        rows = questions(
            model,
            np.zeros(len(states), np.intp),
            states @ model.sensing.T,
            references,
            applied,
            told,
        )
        return self._answers(self.ask(COLD, rows, solver.max_iterations))

    def step(self, now: Samples, max_iterations: int) -> Answers:
        """Steps each roll-out's own memory, which is initialised at the time 0."""
        is_first = not now.times.any()
        applied = np.where(is_first | now.is_overridden[:, None], now.applied, np.nan)
        told = np.where(now.is_told[:, None], now.states, np.nan)
        rows = questions(
            self.solver.model, now.rollouts, now.readings, now.references, applied, told
        )
        return self._answers(self.ask(FIRST if is_first else LATER, rows, max_iterations))

    def _answers(self, rows: Array) -> Answers:
        model, plan = self.solver.model, self.solver.memory_arrays.get("plan", 0)
        inputs, counts, *kept = np.split(rows, np.cumsum([model.d, 3, model.n, plan]), axis=1)
        return Answers(inputs, counts[:, 0], counts[:, 1], counts[:, 2], *kept)


@contextmanager
def built(source: Source, compiler: Sequence[str]) -> Iterator[Compiled]:
    """The source's files as a program, which ends with the block."""
    has_level = any(word.startswith("-O") for word in compiler)
    (_, code, test), adjustable = file_names(source.prefix), "test/adjustable.c"
    texts = source.texts() | {adjustable: source.render("adjustable.c", {})}
    compiled = Compiled(
        path=Path(code),
        files={name: text.encode() for name, text in texts.items()},
        command=[*compiler, "-std=c99", *([] if has_level else ["-O2"])],
        arguments=[f"-D{source.prefix.upper()}_NO_MAIN", adjustable, test],
        main=main_program(source.prefix, source.model, source.solver),
        solver=source.solver,
    )
    with closing(compiled):
        _ = compiled.facts  # it is compiled and started now, not at its first call
        yield compiled
