"""QEMU's Cortex-M4 board: builds a controller's C, sizes it, and runs it in closed loop."""

import subprocess
import tempfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from scripts.cortex_m4.tasks import Scenario

HERE = Path(__file__).parent.absolute()
COMPILER = [
    *("arm-none-eabi-gcc", "-O2", "-mcpu=cortex-m4", "-mthumb"),
    *("-mfloat-abi=hard", "-mfpu=fpv4-sp-d16", "-ffunction-sections", "-fdata-sections"),
]
# An instruction takes 2^SHIFT emulated nanoseconds, which is many ticks, so counts are exact.
SHIFT = 10
EMULATOR = [
    *("qemu-system-arm", "-machine", "mps2-an386", "-nographic", "-nic", "none"),
    *("-semihosting", "-icount", f"shift={SHIFT}"),
]
OPTIMAL, INFEASIBLE, UNSOLVED, INVALID, FOLLOWING = range(5)


@dataclass(frozen=True)
class Calls:
    """Calls of a controller, with a row for each."""

    instructions: np.ndarray
    statuses: np.ndarray
    iterations: np.ndarray
    states: np.ndarray
    inputs: np.ndarray

    @classmethod
    def of(cls, rows, states):
        counts, signals = rows[:, 1:4].astype(int), rows[:, 4:]
        return cls(*counts.T, *np.split(signals, [states], axis=1))

    def worst(self, *statuses):
        """The most instructions of a call that ended in one of these, or 0 if none did."""
        return int(self.instructions[np.isin(self.statuses, statuses)].max(initial=0))


@dataclass(frozen=True)
class Measurement:
    """Sizes are in bytes, with what the controller takes from the C library."""

    flash: int
    static: int
    stack: int
    init: Calls
    steps: Calls
    kicked: Calls

    @property
    def ram(self):
        return self.static + self.stack


def measure(sources, options, scenario, budget=np.inf):
    """Runs C that implements controller.h, until its steps have taken `budget` instructions."""
    (n, d), references = scenario.B.shape, scenario.references.shape[1]
    sizes = [f"-DSTATES={n}", f"-DINPUTS={d}", f"-DREFERENCES={references}", f"-I{HERE}"]
    sizes.append(f"-DMEASUREMENTS={len(scenario.sensing)}")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        output = partial(_output, folder)
        output(*COMPILER, *sizes, *options, "-c", *sources)
        objects = [*sorted(folder.glob("*.o")), "-lm", "-Wl,--gc-sections"]
        alone = ["-nostartfiles", "--specs=nano.specs", "-econtroller_step", "-ucontroller_init"]
        output(*COMPILER, *alone, *objects)
        text, data, zeroed = map(int, output("arm-none-eabi-size", "a.out").split()[6:9])

        harness = [f"-DNANOSECONDS_PER_INSTRUCTION={2**SHIFT}", HERE / "harness.c"]
        linking = ["--specs=rdimon.specs", "-Wl,--section-start=.boot=0", "-uboot"]
        output(*COMPILER, *sizes, *harness, *linking, *objects)
        _write(scenario, budget, folder / "scenario.bin")
        stack = int(output(*EMULATOR, "-kernel", "a.out"))
        rows = np.fromfile(folder / "record.bin").reshape(-1, 4 + n + d)
    calls = [Calls.of(rows[rows[:, 0] == kind], n) for kind in range(3)]
    return Measurement(text + data, data + zeroed, stack, *calls)


def _output(folder, *command):
    done = subprocess.run(
        command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed with status {done.returncode}:\n{done.stderr}")
    return done.stdout


def _write(scenario, budget, path):
    kicks = scenario.kicks
    samples = np.column_stack(
        [scenario.references, scenario.disturbances, kicks.any(axis=1), kicks]
    )
    parts = budget, scenario.A, scenario.B, scenario.sensing, scenario.resolution, samples
    np.concatenate([np.ravel(part) for part in parts]).tofile(path)


def check_counter(rounds=(1, 2, 3, 1000, 12_345, 100_000_000)):
    """Requires exact figures for loops of known length. The longest wraps the quick counter."""
    rounds, zero = np.array(rounds), np.zeros((1, 1))
    nothing = np.zeros((len(rounds), 1))
    scenario = Scenario(zero, zero, rounds[:, None], nothing, nothing)
    found = measure([HERE / "known_loop.c"], [], scenario)
    if (found.steps.instructions != 2 * rounds + 6).any() or found.stack != 400:
        raise RuntimeError(
            f"This QEMU counts wrongly: {found.steps.instructions} instructions for "
            f"{2 * rounds + 6}, and {found.stack} bytes of stack for 400."
        )
