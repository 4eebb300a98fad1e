"""The program that runs an FMU's instances for one batch, apart from whatever they could harm.

It is started as a script, with a session of its own, and imports nothing of this package. It notes
each instance before it calls it, so that its owner can name the one that crashes or hangs. It makes
its folder itself, so that none is left if the owner is killed at any moment.
"""

import copy
import io
import mmap
import os
import shutil
import signal
import sys
import threading
import zipfile
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

# Files in its folder: what it prints, and a count of its calls with the row of the last.
LOG, PROGRESS = "log", "progress"
Wires = list[tuple[int, str]]  # the reference and the type of each variable


class _Instances:
    def __init__(self, folder: Path, setup: dict[str, Any]) -> None:
        from fmpy import fmi2, fmi3

        self.setup, self.instances = setup, list[Any]()
        with (folder / PROGRESS).open("w+b") as file:
            file.truncate(16)
            self.progress = memoryview(mmap.mmap(file.fileno(), 0)).cast("q")
        self.kind = fmi2.FMU2Slave if setup["version"] == 2 else fmi3.FMU3Slave
        self.names = setup["names"] | {"unzipDirectory": str(folder / "fmu")}
        self.loaded = self.kind(**self.names)

    def begin(self, starts: list[list[float]], inputs: list[list[float]]) -> list[list[float]]:
        setup, seen = self.setup, []
        for row, (start, values) in enumerate(zip(starts, inputs, strict=True)):
            self._note(row)
            self.instances.append(instance := self._another(row))
            instance.instantiate()
            if setup["version"] == 2:
                instance.setupExperiment(startTime=setup["start_time"])
            _set(instance, setup["starts"], start)
            timing = {} if setup["version"] == 2 else {"startTime": setup["start_time"]}
            instance.enterInitializationMode(**timing)
            _set(instance, setup["inputs"], values)
            instance.exitInitializationMode()
            seen.append(_get(instance, setup["seen"]))
        return seen

    def step(self, rows: list[int], time: int, inputs: list[list[float]]) -> list[list[float]]:
        setup, seen = self.setup, []
        step, count = setup["step"], setup["substeps"]
        for row, values in zip(rows, inputs, strict=True):
            self._note(row)
            _set(instance := self.instances[row], setup["inputs"], values)
            for substep in range(time * count, (time + 1) * count):
                flags = instance.doStep(setup["start_time"] + substep * step, step)
                if flags and flags[1]:  # only FMI 3 has any
                    raise RuntimeError("it asked to end the simulation")
            seen.append(_get(instance, setup["seen"]))
        return seen

    def _another(self, row: int) -> Any:
        """An instance. One that keeps its state in globals gets a copy of the library to itself."""
        if not self.setup["once_per_process"]:
            instance = copy.copy(self.loaded)
        else:
            library = Path(self.loaded.dll._name)
            path = shutil.copy(library, library.with_stem(f"{library.stem}-{row}"))
            instance = self.kind(**self.names, libraryPath=str(path))
        instance.instanceName = f"instance{row}"
        return instance

    def _note(self, row: int) -> None:
        self.progress[0] += 1
        self.progress[1] = row


def _set(instance: Any, wires: Wires, values: list[float]) -> None:
    for (reference, kind), value in zip(wires, values, strict=True):
        getattr(instance, f"set{kind}")([reference], [value])


def _get(instance: Any, wires: Wires) -> list[float]:
    return [getattr(instance, f"get{kind}")([reference])[0] for reference, kind in wires]


def remove(folder: Path) -> None:
    for _ in range(3):  # the FMU may still be writing there
        shutil.rmtree(folder, ignore_errors=True)


def _end_with_owner(folder: Path) -> None:
    """Clears up when standard input closes, as it does even if the owner is killed."""
    os.read(0, 1)
    remove(folder)
    os.killpg(0, signal.SIGKILL)


def _serve(folder: Path, channel: Connection) -> None:
    """Answers each request with what is seen, or with the text of an error."""
    setup, request = channel.recv(), channel.recv()  # first, so that the owner never waits to send
    watcher = threading.Thread(target=_end_with_owner, args=[folder])
    folder.mkdir(0o700)
    try:
        try:
            for stream in (1, 2):
                os.dup2(os.open(folder / LOG, os.O_WRONLY | os.O_CREAT | os.O_APPEND), stream)
            zipfile.ZipFile(io.BytesIO(setup["content"])).extractall(folder / "fmu")
        finally:
            watcher.start()
        running = _Instances(folder, setup)
        while request:
            channel.send(getattr(running, request[0])(*request[1:]))
            request = channel.recv()
        for instance in running.instances:  # so that each may give back its licence
            instance.terminate()
            getattr(instance, f"fmi{running.setup['version']}FreeInstance")(instance.component)
        channel.send([])
    except Exception as error:  # noqa: BLE001 - the owner reports it
        channel.send(str(error) or type(error).__name__)
    finally:
        watcher.join()


if __name__ == "__main__":
    _serve(Path(sys.argv[1]), Connection(int(sys.argv[2])))
