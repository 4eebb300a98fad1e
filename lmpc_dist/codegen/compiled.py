"""Exported C, built with this machine's compiler and called in a process of its own."""

import os
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from subprocess import PIPE
from typing import NamedTuple

import numpy as np

from lmpc_dist.codegen.plant import Samples
from lmpc_dist.codegen.solver import ExportedSolver
from lmpc_dist.codegen.source import Source, file_names
from lmpc_dist.codegen.switching_on import switched_on
from lmpc_dist.errors import InputError, SolverError
from lmpc_dist.geometry.arrays import Array, Mask
from lmpc_dist.loop.loop import Status

_COLD, _FIRST, _LATER = range(3)  # kinds of call, as templates/driver.c.jinja numbers them
_SHOWN = 2000  # characters of a failed program's output


def find_compiler() -> list[str] | None:
    """The command in CC, or else the first of the usual ones that is installed."""
    given = os.environ.get("CC", "").strip()
    if not given:
        return next(([name] for name in ("cc", "gcc", "clang") if shutil.which(name)), None)
    try:
        command = shlex.split(given)
    except ValueError:
        command = [given]
    if not shutil.which(command[0]):
        raise InputError(
            f"CC: there is no compiler {given!r}. Name one that is installed, or unset CC."
        )
    if os.sep in command[0]:  # it will run in another folder
        command[0] = str(Path(command[0]).absolute())
    return command


class Answers(NamedTuple):
    """What the C gave at m steps."""

    inputs: Array  # (m, d), in the user's coordinates
    statuses: Array
    iterations: Array
    seconds: Array
    # Of its memory afterwards. They have no columns if it has no such thing.
    estimates: Array
    plans: Array  # NaN where it has none
    held: Array

    @property
    def is_safe(self) -> Mask:
        return np.isin(self.statuses, (Status.OPTIMAL, Status.FOLLOWING))


@dataclass(frozen=True)
class Compiled:
    """The exported test program, and a running driver through which Python calls the controller."""

    folder: Path
    solver: ExportedSolver
    driver: "subprocess.Popen[bytes]"

    def failed_vectors(self) -> int:
        return _run([self.folder / "vectors"], self.folder, allowed=(0, 1)).count("failed")

    def __call__(self, states: Array) -> Answers:
        """Calls the controller with no plan, once it is switched on at each internal state."""
        model = self.solver.model
        states, applied, is_told = switched_on(model, states)
        calls = np.tile([_COLD, 0, self.solver.max_iterations, 1], (len(states), 1))
        references = np.full((len(states), self.solver.references), np.nan)
        signals = self._signals(states @ model.sensing.T, references, applied, states)
        return self._ask(np.column_stack([calls, is_told, signals]))

    def step(self, now: Samples, max_iterations: int) -> Answers:
        """Steps each roll-out's own memory, which is initialised at the time 0."""
        is_first = now.times == 0
        kinds, limits = np.where(is_first, _FIRST, _LATER), np.full(len(is_first), max_iterations)
        calls = kinds, now.rollouts, limits, is_first | now.is_overridden, now.is_told
        signals = self._signals(now.readings, now.references, now.applied, now.states)
        return self._ask(np.column_stack([*calls, signals]))

    def _signals(self, readings: Array, references: Array, applied: Array, states: Array) -> Array:
        """These four side by side, in the user's coordinates."""
        model, scaling = self.solver.model, self.solver.model.scaling
        if model.set_points is not None:
            references = model.set_points.signals.user(references)
        y, u = model.user_readings(readings), scaling.user_inputs(applied)
        return np.hstack([y, references, u, scaling.user_states(states)])

    def _ask(self, questions: Array) -> Answers:
        solver, driver = self.solver, self.driver
        assert driver.stdin is not None, "`built` gives it pipes"
        assert driver.stdout is not None
        # The records go by file, as a pipe could fill up.
        (self.folder / "questions").write_bytes(questions.astype(float).tobytes())
        with suppress(BrokenPipeError):
            driver.stdin.write(b"\n")
        if not driver.stdout.read(1):
            complaint = (self.folder / "complaints").read_text(errors="replace")
            raise _unchecked("driver", _ending(driver.wait(), complaint))
        sizes = [
            solver.model.d,
            3,
            solver.model.n,
            solver.memory_arrays.get("plan", 0),
            solver.held,
        ]
        answers = np.frombuffer((self.folder / "answers").read_bytes()).reshape(-1, sum(sizes))
        inputs, counts, *kept = np.split(answers, np.cumsum(sizes[:-1]), axis=1)
        return Answers(inputs, counts[:, 0], counts[:, 1], counts[:, 2], *kept)


@contextmanager
def built(source: Source, compiler: Sequence[str]) -> Iterator[Compiled]:
    """The source's files, written and compiled in a temporary folder."""
    has_level = any(word.startswith("-O") for word in compiler)
    command = [*compiler, "-std=c99", *([] if has_level else ["-O2"])]
    test = file_names(source.prefix)[2]
    with tempfile.TemporaryDirectory(prefix="lmpc-export-") as name:
        folder = Path(name)
        source.write(folder)
        for part in ("adjustable.c", "driver.c"):
            (folder / "test" / part).write_text(source.render(part, {}))
        _run([*command, "-c", "test/adjustable.c", "-o", "controller.o"], folder)
        for main, program in ((test, "vectors"), ("test/driver.c", "driver")):
            _run([*command, "-O0", main, "controller.o", "-lm", "-o", program], folder)
        with _started(folder) as driver:
            yield Compiled(folder, source.solver, driver)


def _started(folder: Path) -> "subprocess.Popen[bytes]":
    """The driver, which ends when its input is closed."""
    try:
        with (folder / "complaints").open("w") as complaints:
            return subprocess.Popen(
                [folder / "driver"], 0, cwd=folder, stdin=PIPE, stdout=PIPE, stderr=complaints
            )
    except OSError as error:
        raise _unchecked("driver", f"could not be run: {error.strerror}") from None


def _run(command: Sequence[str | Path], folder: Path, allowed: Sequence[int] = (0,)) -> str:
    """What a command prints. Any exit status but the `allowed` ones is an error."""
    try:
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    except OSError as error:
        cause = f"could not be run: {error.strerror}"
    else:
        # A test program that ends with a complaint has not reached its verdict.
        if done.returncode == 0 or (done.returncode in allowed and not done.stderr):
            return done.stdout
        cause = _ending(done.returncode, done.stderr)
    raise _unchecked(Path(command[0]).name, cause)


def _ending(status: int, complaint: str) -> str:
    return f"ended with status {status}: {complaint.strip()[:_SHOWN]}"


def _unchecked(program: str, cause: str) -> SolverError:
    return SolverError(
        f"The C cannot be checked, so no file was written: {program} {cause}. Set "
        "CC to a gcc or clang that builds for this machine, and TMPDIR to a folder in which "
        "programs may run."
    )
