"""Sizes and instruction counts of exported C on a Cortex-M4, which QEMU emulates.

    python -m scripts.cortex_m4 [BUNDLED_NAME...]

It needs Debian's gcc-arm-none-eabi, libnewlib-arm-none-eabi and qemu-system-arm.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import lmpc_dist as lmpc
from scripts.benchmark.measure import show
from scripts.export_check import STRICT

COMPILER = [
    *("arm-none-eabi-gcc", "-O2", "-mcpu=cortex-m4", "-mthumb"),
    *("-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"),
]
EMULATOR = [
    *("qemu-system-arm", "-machine", "mps2-an386", "-nographic", "-nic", "none"),
    *("-semihosting", "-icount", "shift=0"),
]


def figures(folder):
    def output(*command):
        options = {"cwd": folder, "stdin": subprocess.DEVNULL, "text": True}
        return subprocess.check_output(command, **options)

    output(*COMPILER, *STRICT, "-fstack-usage", "-c", "lmpc.c")
    # The controller alone, with what it takes from the C library.
    output(*COMPILER, "-nostartfiles", "--specs=nano.specs", "-elmpc_control", "lmpc.o", "-lm")
    text, data, zeroed = map(int, output("arm-none-eabi-size", "a.out").split()[6:9])
    frames = [int(line.split()[1]) for line in (folder / "lmpc.su").read_text().splitlines()]
    program = Path(__file__).with_suffix(".c").absolute()
    linking = ["--specs=rdimon.specs", "-Wl,--section-start=.boot=0", "lmpc.o", "-lm"]
    output(*COMPILER, "-I.", program, *linking)
    failed, optimal, best_effort = map(int, output(*EMULATOR, "-kernel", "a.out").split())
    return {
        "flash": text + data,
        "RAM": data + zeroed + sum(frames),
        "failed vectors": failed,
        "most instructions": optimal,
        "in a best effort": best_effort,
    }


def main(names):
    rows = []
    for name in names or ["cart-pole", "paper"]:
        with tempfile.TemporaryDirectory() as folder:
            run, out = lmpc.run(name, Path(folder) / "run", workers=0), Path(folder) / "c"
            for float32 in (True, False):
                precision = lmpc.export(run, out, float32=float32)["precision"]
                rows.append({"problem": name, "precision": precision, **figures(out)})
    show(rows)


if __name__ == "__main__":
    main(sys.argv[1:])
