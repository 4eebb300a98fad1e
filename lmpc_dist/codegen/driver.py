"""Exported C, compiled into a program that steps a whole batch of plants at each request.

The C may be wrong, or may have been edited, so it runs in a process of its own. A crash, or an
endless loop in edited C, then ends only that process, and becomes an ordinary error.
"""

import os
import shlex
import shutil
import signal
import socket
import subprocess
import tempfile
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from subprocess import DEVNULL, PIPE
from typing import IO, Any, NamedTuple

import numpy as np

from lmpc_dist.codegen.precision import DOUBLE, SINGLE, Precision
from lmpc_dist.codegen.solver import ExportedSolver
from lmpc_dist.codegen.source import rendered
from lmpc_dist.errors import InputError, LmpcError
from lmpc_dist.geometry.arrays import Array, Indices
from lmpc_dist.plant.model import AnyModel

LATER, FIRST, COLD = range(3)  # kinds of request, as templates/driver.c.jinja numbers them
UNDO = "Undo any edits and flags in CC or CFLAGS, or export it again."
USE_NATIVE = (
    "Set CC to a gcc or clang that builds for this machine, and TMPDIR to a folder in which "
    "programs may run."
)
_PROGRAM = "lmpc-driver"  # no prefix has a hyphen
_PATIENCE_SECONDS = 5.0  # of processor time, for one call
_STUCK = 97  # the program's exit status after that
_SHOWN = 2000  # characters of what a failed program printed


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


class Facts(NamedTuple):
    """What the compiled C says of itself, after any edits and flags."""

    real_bytes: int
    memory_bytes: int
    max_iterations: int
    answer_size: int
    failed_vectors: int  # if it is an export's checks that run it

    @property
    def precision(self) -> Precision:
        return SINGLE if self.real_bytes == SINGLE.size else DOUBLE


class _Process(NamedTuple):
    child: "subprocess.Popen[bytes]"
    complaints: IO[bytes]
    end: Callable[[], object]  # which the driver's own end calls at the latest


@dataclass(kw_only=True)
class Driver(ABC):
    """The program. Each process that uses a copy compiles it once, and leaves no file."""

    path: Path  # of the controller's .c, as errors give it
    files: dict[str, bytes]
    command: list[str]  # the compiler and its flags
    arguments: list[str]  # the files to compile, and any macros for them
    main: bytes  # a `main_program`

    @abstractmethod
    def error(self, fault: str, remedy: str, said: str = "") -> LmpcError:
        """What to raise for a fault, of which the compiler or the program may have `said` more."""

    @cached_property
    def facts(self) -> Facts:
        """What the program begins by saying. Asking for it compiles and starts the program."""
        with tempfile.TemporaryDirectory(prefix="lmpc-", ignore_cleanup_errors=True) as folder:
            self._compile(Path(folder))
            self._start(Path(folder))
            return Facts(*map(int, self._read(1, len(Facts._fields))[0]))

    def ask(self, kind: int, questions: Array, limit: int = 0) -> Array:
        """One sample for each of m plants, in the rows that templates/driver.c.jinja describes."""
        if not len(questions):
            return np.zeros((0, self.facts.answer_size))
        width, (child, complaints, _) = self.facts.answer_size, self._process
        assert child.stdin is not None, "it is a pipe"
        if kind != LATER:
            complaints.truncate(0)  # or C that logs every step would fill the disk
        with suppress(BrokenPipeError):  # the program has ended, which reading reports
            child.stdin.write(np.array([kind, limit, *questions.shape], float).tobytes())
            child.stdin.write(np.ascontiguousarray(questions.T, float).data)
            child.stdin.flush()
        return self._read(len(questions), width)

    def close(self) -> None:
        vars(self).pop("facts", None)
        if process := vars(self).pop("_process", None):
            process.end()

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def _start(self, folder: Path) -> None:
        complaints = tempfile.TemporaryFile("a+b")  # noqa: SIM115 - `_stop` closes it
        try:
            child = subprocess.Popen(
                [folder / _PROGRAM], cwd=folder, stdin=PIPE, stdout=PIPE, stderr=complaints
            )
        except OSError as error:
            complaints.close()
            fault = f"the compiled C cannot be run on {socket.gethostname()}: {error.strerror}"
            raise self.error(fault, USE_NATIVE) from None
        end = weakref.finalize(self, _stop, child, complaints)
        self._process = _Process(child, complaints, end)

    def _compile(self, folder: Path) -> None:
        (folder / "test").mkdir()
        for name, content in (self.files | {f"{_PROGRAM}.c": self.main}).items():
            (folder / name).write_bytes(content)
        command = [*self.command, *self.arguments, f"{_PROGRAM}.c", "-lm", "-o", _PROGRAM]
        try:
            done = subprocess.run(command, cwd=folder, stdin=DEVNULL, capture_output=True)
        except OSError as error:
            raise self.error(
                f"the compiler {command[0]!r} cannot be run on {socket.gethostname()}: "
                f"{error.strerror}",
                "Each worker compiles the C, so install it on every node, or use --workers 0.",
            ) from None
        if done.returncode:
            fault = f"{self.path} does not compile with {shlex.join(self.command)}"
            raise self.error(fault, UNDO, _said("The compiler", done.stderr))

    def _read(self, rows: int, width: int) -> Array:
        child, complaints, _ = self._process
        assert child.stdout is not None, "it is a pipe"
        size = rows * width * np.dtype(float).itemsize
        if len(content := child.stdout.read(size)) == size:
            return np.frombuffer(content).reshape(width, rows).T
        fault = f"ended its program with status {child.wait()}"
        if child.returncode == _STUCK:
            fault = f"did not return from a call in {_PATIENCE_SECONDS:g} s of processor time"
        elif child.returncode < 0:
            fault = f"crashed ({signal.strsignal(-child.returncode)})"
        complaints.seek(max(complaints.seek(0, os.SEEK_END) - _SHOWN, 0))
        said = _said("It", complaints.read())
        self.close()
        raise self.error(f"{self.path} {fault}", UNDO, said)


def main_program(prefix: str, model: AnyModel, solver: ExportedSolver | None = None) -> bytes:
    """The C that calls the controller. With its `solver`, it also reports the memory."""
    return rendered(
        "driver.c",
        prefix,
        DOUBLE,
        model=model,
        solver=solver,
        # C that is not edited needs no watch, and the largest QP might outlast one.
        patience_microseconds=0 if solver else round(_PATIENCE_SECONDS * 1e6),
        stuck_status=_STUCK,
    ).encode()


def questions(
    model: AnyModel, slots: Indices, readings: Array, references: Array | None, *known: Array
) -> Array:
    """A request's table, from internal values. `known` is nothing, or the inputs and the states."""
    parts = [slots[:, None].astype(float), model.user_readings(readings)]
    if model.set_points is not None and references is not None:
        parts.append(model.set_points.signals.user(references))
    if known:
        parts += [model.scaling.user_inputs(known[0]), model.scaling.user_states(known[1])]
    return np.vstack([part.T for part in parts]).T


def _stop(child: "subprocess.Popen[bytes]", complaints: IO[bytes]) -> None:
    child.kill()
    with suppress(BrokenPipeError), complaints, child:  # which closes its pipes, and waits for it
        pass


def _said(speaker: str, printed: bytes) -> str:
    text = printed.decode(errors="replace").strip()[:_SHOWN]
    return text and f" {speaker} said:\n{text}"
