"""Exported C, built with this machine's compiler and called in a process of its own."""

import os
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lmpc_dist.codegen.source import Source, file_names
from lmpc_dist.errors import InputError, SolverError
from lmpc_dist.geometry.arrays import Array

_FLAGS = ("-std=c99", "-O2")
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
    """What the C gave at m states."""

    inputs: Array  # (m, d), in the user's coordinates
    statuses: Array
    iterations: Array
    seconds: Array


@dataclass(frozen=True)
class Compiled:
    """The exported test program, and a driver through which Python calls the controller."""

    folder: Path

    def failed_vectors(self) -> int:
        return _run([self.folder / "vectors"], self.folder, allowed=(0, 1)).count("failed")

    def __call__(self, x: Array, previous_inputs: Array) -> Answers:
        """Calls the controller on each row of x (m, n) and of the previous inputs (m, d)."""
        np.hstack([x, previous_inputs]).tofile(self.folder / "questions")
        _run([self.folder / "driver", "questions", "answers"], self.folder)
        answers = np.fromfile(self.folder / "answers").reshape(len(x), previous_inputs.shape[1] + 3)
        return Answers(answers[:, :-3], *answers[:, -3:].T)


@contextmanager
def built(source: Source, compiler: Sequence[str]) -> Iterator[Compiled]:
    """The source's files, written and compiled in a temporary folder."""
    command, (_, code, test) = [*compiler, *_FLAGS], file_names(source.prefix)
    with tempfile.TemporaryDirectory(prefix="lmpc-export-") as name:
        folder = Path(name)
        source.write(folder)
        (folder / "test" / "driver.c").write_text(source.render("driver.c", {}))
        _run([*command, "-c", code, "-o", "controller.o"], folder)
        _run([*command, test, "controller.o", "-lm", "-o", "vectors"], folder)
        _run([*command, "test/driver.c", "controller.o", "-lm", "-o", "driver"], folder)
        yield Compiled(folder)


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
        cause = f"ended with status {done.returncode}: {done.stderr.strip()[:_SHOWN]}"
    raise SolverError(
        f"The C cannot be checked, so no file was written: {Path(command[0]).name} {cause}. Set "
        "CC to a gcc or clang that builds for this machine, and TMPDIR to a folder in which "
        "programs may run."
    )
