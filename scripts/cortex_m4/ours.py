"""Our controller on the board: the C that `lmpc export --float32` writes."""

import re

import lmpc_dist as lmpc
from scripts.cortex_m4 import board


def exported(task, folder, run=None):
    """The folder of the C of a stored run, or else of one that is learned now."""
    run = run or lmpc.run(task.problem(), folder / "run", workers=0)
    lmpc.export(run, folder / "c", float32=True)
    return folder / "c"


def measure(code, scenario, *options):
    code = code.absolute()
    sources = [code / "lmpc.c", board.HERE / "lmpc_step.c"]
    return board.measure(sources, ["-std=c99", f"-I{code}", *options], scenario)


def constant(code, name):
    """What the header defines as LMPC_name."""
    return int(re.search(rf"#define LMPC_{name} (\d+)", (code / "lmpc.h").read_text())[1])
