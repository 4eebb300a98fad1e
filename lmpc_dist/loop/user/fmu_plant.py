"""An FMU as a batch of plants. Each batch has a new process, with an instance for each roll-out.

So a crash or a hang harms only that process, and nothing that an FMU keeps reaches another batch.
"""

import os
import secrets
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from time import monotonic

import numpy as np

from lmpc_dist.errors import InputError, SimulatorError
from lmpc_dist.geometry.arrays import Array, Indices
from lmpc_dist.loop.user import fmu_host
from lmpc_dist.loop.user.fmu_wiring import Wiring
from lmpc_dist.loop.user.plant import Batch, Call, LostError, PythonPlant, UserPlant, places
from lmpc_dist.problem.fmu import Fmu, Variable
from lmpc_dist.problem.problem import Problem
from lmpc_dist.problem.user_simulator import KEY

_TIMEOUT = 30.0  # seconds for one step of one instance, by default
_LOADING = 60.0  # further seconds, for Python to start and the library to load
_POLL, _FAREWELL = 0.1, 2.0
_INSTANCES, _LIBRARY_COPIES = 256, 64  # in one process
_SAME_START = 1e-6  # relative, which allows for single precision
_LOGGED = 300  # the last characters that are shown of what it printed
_AGAIN = "If the fault was a passing one, the same command resumes the run"


def user_plant(problem: Problem) -> UserPlant:
    """The problem's simulator, which must be loaded."""
    task = problem.task
    assert task.simulator is not None, "only then is there one"
    if (fmu := task.simulator.fmu) is None:
        return PythonPlant.of(problem)
    wiring = Wiring.of(problem, fmu)
    return FmuPlant(
        shows_state=wiring.shows_state,
        largest_batch=_LIBRARY_COPIES if fmu.once_per_process else _INSTANCES,
        fmu=fmu,
        wiring=wiring,
        timeout=task.simulator_timeout or _TIMEOUT,
    )


@dataclass(frozen=True, kw_only=True)
class FmuPlant(UserPlant):
    takes_state = False

    fmu: Fmu
    wiring: Wiring
    timeout: float

    @contextmanager
    def begun(
        self, x: Array | None, u: Array, p: Array | None, rollouts: Indices | None
    ) -> Iterator[Batch]:
        folder = Path(tempfile.gettempdir(), f"lmpc-fmu-{secrets.token_hex(8)}")
        with _host(folder) as (process, channel):
            batch = _FmuBatch(self, folder, process, channel, rollouts)
            batch.begin(x, u, p)
            yield batch
            with suppress(OSError):
                batch.channel.send(None)
                batch.channel.poll(_FAREWELL)

    @property
    def setup(self) -> dict[str, object]:
        """What the host must know."""
        fmu, wiring = self.fmu, self.wiring

        def wires(*variables: Variable) -> fmu_host.Wires:
            return [(it.reference, it.type) for it in variables]

        return {
            "content": fmu.content,
            "version": fmu.version,
            "names": {"guid": fmu.token, "modelIdentifier": fmu.identifier},
            "once_per_process": fmu.once_per_process,
            "start_time": fmu.start_time,
            "step": wiring.step,
            "substeps": wiring.substeps,
            "starts": wires(*wiring.start_values, *wiring.starts, *wiring.parameters),
            "inputs": wires(*wiring.inputs, *([] if wiring.loads == "inputs" else wiring.loads)),
            "seen": wires(*wiring.seen),
        }


@contextmanager
def _host(folder: Path) -> Iterator[tuple["subprocess.Popen[bytes]", Connection]]:
    """The process of `fmu_host`, and the channel to it. It ends with all that it has started."""
    ours, theirs = Pipe()
    with ours:
        with theirs:
            process = subprocess.Popen(
                [sys.executable, "-P", "-u", fmu_host.__file__, folder, str(theirs.fileno())],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                start_new_session=True,
                env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "TMPDIR": str(folder)},
            )
        with process:
            try:
                yield process, ours
            finally:
                fmu_host.remove(folder)  # while the host would still do so in our place
                with suppress(OSError):
                    os.killpg(process.pid, signal.SIGKILL)
                process.wait()
                fmu_host.remove(folder)


@dataclass
class _FmuBatch:
    plant: FmuPlant
    folder: Path
    process: "subprocess.Popen[bytes]"
    channel: Connection
    rollouts: Indices | None
    first: Array = field(init=False)

    def begin(self, x: Array | None, u: Array, p: Array | None) -> None:
        wiring = self.plant.wiring
        given = {name: it for name, it in (("x", x), ("u", u), ("p", p)) if it is not None}
        fixed = np.tile(list(wiring.start_values.values()), (len(u), 1))
        starts = np.hstack([fixed, *(it for it in (x, p) if it is not None)])
        w = np.zeros((len(u), 1 if wiring.loads == "inputs" else len(wiring.loads)))
        call, request = (
            Call(given, self.rollouts, 0),
            ("begin", starts.tolist(), self._inputs(u, w)),
        )
        try:
            self.first = self._answer(call, np.arange(len(u)), self.plant.setup, request)
        except SimulatorError as error:
            if (unset := [it for it in wiring.starts if not it.has_start]) and "fmi" in str(error):
                raise _unsettable(unset[0], f" ({error})") from None
            raise
        if x is not None:
            is_same = np.isclose(self.first, x, _SAME_START, _SAME_START * np.abs(x).max(axis=0))
            if not is_same.all():
                raise _unsettable(wiring.seen[is_same.all(axis=0).argmin()], "")

    def step(
        self, rollouts: Indices | None, time: int, x: Array | None, u: Array, w: Array
    ) -> Array:
        rows = places(self.rollouts, rollouts, len(u))
        call = Call({"u": u, "w": w} if x is None else {"x": x, "u": u, "w": w}, rollouts, time)
        return self._answer(call, rows, ("step", rows.tolist(), time, self._inputs(u, w)))

    def _inputs(self, u: Array, w: Array) -> list[list[float]]:
        loads = self.plant.wiring.loads
        return list((u + w if loads == "inputs" else np.hstack([u, w[:, : len(loads)]])).tolist())

    def _answer(self, call: Call, rows: Indices, *messages: object) -> Array:
        """What the host sees of the instances `rows`, after these messages."""
        try:
            for message in messages:
                self.channel.send(message)
            answer = self._awaited()
        except (EOFError, OSError):
            answer = None
            with suppress(subprocess.TimeoutExpired):
                self.process.wait(_FAREWELL)
        if isinstance(answer, list):
            return call.finite(
                KEY, np.array(answer), "state" if self.plant.shows_state else "output"
            )
        calls, row = self._progress()
        place = call.place(min(int(np.searchsorted(rows, row)), len(rows) - 1))
        fault, remedy = f"failed ({answer})", f"Mend the FMU. {_AGAIN}"
        is_hung = answer is None and self.process.poll() is None
        if is_hung:
            fault = f"hung, with no answer for {self.plant.timeout:g} s,"
            remedy = f"If it is only slow, raise task.simulator_timeout. {_AGAIN}"
        elif answer is None and (status := self.process.returncode) < 0:
            fault = f"crashed ({signal.strsignal(-status)})"
        elif answer is None:
            fault = f"ended its process, with status {status},"
        if not calls:
            place, remedy = "as it was loaded", "Install FMPy and all that it needs, on every node"
        printed = " ".join(self._end_of(fmu_host.LOG, _LOGGED).decode(errors="replace").split())
        said = f" It last printed {printed!r}." if printed else ""
        kind = LostError if is_hung or not calls else SimulatorError
        raise kind(f"{KEY}: the FMU {fault} {place}.{said} {remedy}.")

    def _awaited(self) -> object:
        """The answer, or None if the host ends, or takes too long over one instance."""
        calls, since = -1, 0.0
        while not self.channel.poll(_POLL):
            if (now := self._progress()[0]) != calls:
                calls, since = now, monotonic()
            is_late = monotonic() - since > self.plant.timeout + (0 if calls else _LOADING)
            if is_late or self.process.poll() is not None:
                return None
        return self.channel.recv()

    def _progress(self) -> list[int]:
        return list(memoryview(self._end_of(fmu_host.PROGRESS, 16) or bytes(16)).cast("q"))

    def _end_of(self, name: str, size: int) -> bytes:
        """The last bytes of one of the host's files, if it has made that."""
        with suppress(FileNotFoundError), (self.folder / name).open("rb") as file:
            file.seek(max(file.seek(0, os.SEEK_END) - size, 0))
            return file.read()
        return b""


def _unsettable(variable: Variable, evidence: str) -> InputError:
    name = variable.name
    return InputError(
        f"system.state_names: the FMU does not let {name!r} be set before its first step"
        f"{evidence}. Export it with a start value, or with a parameter {name}_start. Or make the "
        "states outputs: name them in system.output_names and limit them in constraints.output."
    )
