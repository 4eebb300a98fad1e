"""Exported C, compiled into a program that steps a whole batch of plants at each request.

The C may have been edited, so it runs in a process of its own. A crash or an endless loop then
ends only that process, and becomes an ordinary error.
"""

import os
import shlex
import signal
import socket
import subprocess
import tempfile
import weakref
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, NamedTuple

import jinja2
import numpy as np

from lmpc_dist.codegen.compiled import find_compiler
from lmpc_dist.codegen.exported_code import ExportedCode
from lmpc_dist.codegen.precision import DOUBLE, SINGLE, Precision
from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.plant.model import AnyModel
from lmpc_dist.storage import files

# Without contraction, every machine of a cluster rounds alike. CFLAGS come later, and so win.
_FLAGS = ("-std=c99", "-O2", "-ffp-contract=off")
_PROGRAM = "lmpc-stepper"  # no prefix has a hyphen
_PATIENCE_SECONDS = 5.0  # of processor time, for one call
_STUCK = 97  # the program's exit status after that
_SHOWN = 2000  # characters of what a failed program printed
_DIGEST_LENGTH = 8
UNDO = "Undo any edits and flags in CC or CFLAGS, or export it again."


class Facts(NamedTuple):
    """What the compiled C says of itself, after any edits and flags."""

    precision: Precision
    memory_bytes: int
    max_iterations: int


@dataclass
class Stepper:
    """The program. Each process that uses a copy compiles it once, and leaves no file."""

    code: ExportedCode
    main: str  # the C that calls the controller
    command: list[str]  # the compiler and its flags
    limit_flags: list[str]
    _running: "_Process | None" = field(default=None, init=False, repr=False)

    @classmethod
    def started(cls, code: ExportedCode, model: AnyModel, max_iterations: int | None) -> "Stepper":
        """The program, built with CC and CFLAGS. `max_iterations` overrides the header's limit."""
        macro = f"{code.prefix.upper()}_MAX_ITERATIONS"
        flags = [] if max_iterations is None else [f"-U{macro}", f"-D{macro}={max_iterations}L"]
        stepper = cls(code, _main(code.prefix, model), _command(), flags)
        fixed = stepper.facts.max_iterations
        if max_iterations not in (None, fixed):
            stepper.close()
            raise InputError(
                f"max_iterations: {code.header} fixes {macro} at {fixed:,}, with no #ifndef around "
                "it. Leave --max-iterations out, and change the number there if need be."
            )
        return stepper

    @property
    def facts(self) -> Facts:
        return self._process().facts

    @property
    def digest(self) -> str:
        """A short name for this C as it is compiled, which any edit or flag changes."""
        built = repr([self.command, self.facts.max_iterations]).encode()
        return files.digest(self.code.statements + built)[:_DIGEST_LENGTH]

    def step(self, questions: Array, are_new: bool, inputs: int) -> Array:
        """One sample for m plants, as templates/stepper.c.jinja describes: (m, inputs + 2)."""
        return self._process().exchange(questions, are_new, inputs + 2)

    def close(self) -> None:
        if self._running is not None:
            self._running.end()
        self._running = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_running": None}

    def _process(self) -> "_Process":
        if self._running is None or not self._running.end.alive:
            with tempfile.TemporaryDirectory(prefix="lmpc-validate-") as name:
                self._compile(Path(name))
                self._running = _Process(Path(name, _PROGRAM), self.code.header)
        return self._running

    def _compile(self, folder: Path) -> None:
        for name, content in (self.code.files | {f"{_PROGRAM}.c": self.main.encode()}).items():
            (folder / name).write_bytes(content)
        sources = f"{self.code.prefix}.c", f"{_PROGRAM}.c"
        command = [*self.command, *self.limit_flags, *sources, "-lm", "-o", _PROGRAM]
        try:
            done = subprocess.run(
                command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True
            )
        except OSError as error:
            raise InputError(
                f"code: the compiler {command[0]!r} cannot be run on {socket.gethostname()}: "
                f"{error.strerror}. Each worker compiles the C, so install it on every node, or "
                "use --workers 0."
            ) from None
        if done.returncode:
            raise InputError(
                f"code: {self.code.header.with_suffix('.c')} does not compile with "
                f"{shlex.join([*self.command, *self.limit_flags])}. {UNDO} The compiler said:\n"
                f"{_text(done.stderr)}"
            )


class _Process:
    """The running program. It ends with this object at the latest."""

    def __init__(self, program: Path, header: Path) -> None:
        self._source = header.with_suffix(".c")
        held = ExitStack()
        self.end = weakref.finalize(self, held.close)
        self._complaints: IO[bytes] = tempfile.TemporaryFile("a+b")  # noqa: SIM115 - `end` does
        held.enter_context(self._complaints)
        try:
            self._child = subprocess.Popen(
                [program],
                cwd=program.parent,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._complaints,
            )
        except OSError as error:
            raise InputError(
                f"code: the compiled C cannot be run on {socket.gethostname()}: {error.strerror}. "
                "Set CC to a gcc or clang that builds for this machine, and TMPDIR to a folder in "
                "which programs may run."
            ) from None
        held.callback(_stop, self._child)
        real_bytes, memory_bytes, max_iterations = self._read(1, 3)[0]
        precision = SINGLE if real_bytes == np.dtype(SINGLE.dtype).itemsize else DOUBLE
        self.facts = Facts(precision, int(memory_bytes), int(max_iterations))

    def exchange(self, questions: Array, are_new: bool, width: int) -> Array:
        assert self._child.stdin is not None, "it is a pipe"
        if are_new:
            self._complaints.truncate(0)  # or C that logs every step would fill the disk
        with suppress(BrokenPipeError):  # the program has ended, which reading reports
            self._child.stdin.write(np.array([are_new, len(questions)], float).tobytes())
            self._child.stdin.write(np.ascontiguousarray(questions.T, float).data)
            self._child.stdin.flush()
        return self._read(len(questions), width)

    def _read(self, rows: int, width: int) -> Array:
        assert self._child.stdout is not None, "it is a pipe"
        size = rows * width * np.dtype(float).itemsize
        content = self._child.stdout.read(size)
        if len(content) < size:
            raise self._failure()
        return np.frombuffer(content).reshape(width, rows).T

    def _failure(self) -> InputError:
        status = self._child.wait()
        self._complaints.seek(max(self._complaints.seek(0, os.SEEK_END) - _SHOWN, 0))
        said = _text(self._complaints.read())
        self.end()
        if status == _STUCK:
            fault = f"did not return from a call in {_PATIENCE_SECONDS:g} s of processor time"
        elif status < 0:
            fault = f"crashed ({signal.strsignal(-status)})"
        else:
            fault = f"ended its program with status {status}"
        message = f"code: {self._source} {fault}, so nothing was stored. {UNDO}"
        return InputError(f"{message} It said:\n{said}" if said else message)


def _stop(child: "subprocess.Popen[bytes]") -> None:
    child.kill()
    with suppress(BrokenPipeError), child:  # which closes its pipes, and waits for it
        pass


def _command() -> list[str]:
    compiler = find_compiler()
    if compiler is None:
        raise InputError(
            "code: no C compiler was found. Install gcc or clang, or name one in CC; or leave "
            "--code out, to validate the controller in Python."
        )
    try:
        flags = shlex.split(os.environ.get("CFLAGS", ""))
    except ValueError as error:
        raise InputError(f"CFLAGS: {str(error).lower()}. Correct it, or unset it.") from None
    return [*compiler, *_FLAGS, *flags]


def _main(prefix: str, model: AnyModel) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("lmpc_dist.codegen"),
        undefined=jinja2.StrictUndefined,
        keep_trailing_newline=True,
    )
    return environment.get_template("stepper.c.jinja").render(
        prefix=prefix,
        PREFIX=prefix.upper(),
        measurements=len(model.reading_scale[0]),
        inputs=model.d,
        references=0 if model.set_points is None else len(model.set_points.signals.names),
        states=model.scaling.n,
        patience_microseconds=round(_PATIENCE_SECONDS * 1e6),
        stuck_status=_STUCK,
    )


def _text(printed: bytes) -> str:
    return printed.decode(errors="replace").strip()[:_SHOWN]
