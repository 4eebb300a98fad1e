"""Exported C, built with this machine's compiler and called in a process of its own."""

import os
import shlex
import shutil
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lmpc_dist.errors import InputError, SolverError
from lmpc_dist.geometry.arrays import Array, Indices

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


@dataclass(frozen=True, kw_only=True)
class Answers:
    inputs: Array  # in the user's coordinates
    statuses: Indices
    iterations: Indices
    seconds: Array


@dataclass(frozen=True)
class CompiledController:
    folder: Path  # holds its programs

    @classmethod
    def build(
        cls, compiler: Sequence[str], exported: Path, prefix: str, driver: str, folder: Path
    ) -> "CompiledController":
        """From the files in `exported` and the source of a `driver`. It writes to `folder`."""
        exported, command = exported.absolute(), [*compiler, *_FLAGS]
        (folder / "driver.c").write_text(driver)
        _run([*command, "-c", exported / f"{prefix}.c", "-o", "controller.o"], folder)
        test = exported / "test" / f"{prefix}_test.c"
        _run([*command, test, "controller.o", "-lm", "-o", "test"], folder)
        _run(
            [*command, "-iquote", exported, "driver.c", "controller.o", "-lm", "-o", "driver"],
            folder,
        )
        return cls(folder)

    def failed_vectors(self) -> int:
        """What the exported test program finds."""
        return _run([self.folder / "test"], self.folder, allowed=(0, 1)).count("failed")

    def __call__(self, x: Array, previous_inputs: Array) -> Answers:
        """A row for each state, in the user's coordinates."""
        np.hstack([x, previous_inputs]).tofile(self.folder / "questions")
        _run([self.folder / "driver", "questions", "answers"], self.folder)
        answers = np.fromfile(self.folder / "answers").reshape(len(x), previous_inputs.shape[1] + 3)
        statuses, iterations, seconds = answers[:, -3:].T
        return Answers(
            inputs=answers[:, :-3],
            statuses=statuses.astype(np.intp),
            iterations=iterations.astype(np.intp),
            seconds=seconds,
        )


def _run(command: Sequence[str | Path], folder: Path, allowed: Sequence[int] = (0,)) -> str:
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
