import argparse
import logging
import shutil
import sys
import tempfile
from pathlib import Path

from lmpc_dist.errors import SolverError
from scripts import cortex_m4
from scripts.cortex_m4 import board, figures, ours
from scripts.cortex_m4.tasks import TASKS


def arguments():
    parser = argparse.ArgumentParser(
        "python -m scripts.cortex_m4",
        description=cortex_m4.__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(TASKS)}")
    parser.add_argument("--ours", action="store_true", help="leave out the peers")
    parser.add_argument("--out", type=Path, help="keep NAME/run and NAME/c in this folder")
    given = parser.add_mutually_exclusive_group()
    given.add_argument("--run", type=Path, help="export this run of one NAME, and learn nothing")
    given.add_argument("--code", type=Path, help="measure this float32 export of one NAME")
    options = parser.parse_args()
    if unknown := set(options.names) - set(TASKS):
        parser.error(f"unknown NAME {unknown.pop()!r}. Choose from: {' '.join(TASKS)}")
    if (options.run or options.code) and len(options.names) != 1:
        parser.error("--run and --code need the one NAME that they are of")
    if options.code and not (options.code / "lmpc.c").is_file():
        parser.error(f"--code: {options.code} has no lmpc.c. Give the --out of lmpc export")
    if not all(map(shutil.which, [board.COMPILER[0], board.EMULATOR[0]])):
        parser.error("install gcc-arm-none-eabi, libnewlib-arm-none-eabi and qemu-system-arm")
    return options


def benchmark(task, folder, options):
    """A task's figures by section and name, and its targets."""
    code, scenario = options.code or ours.exported(task, folder, options.run), task.scenario()
    our_figures, targets = figures.of_ours(task, code, ours.measure(code, scenario))
    if options.ours:
        return {"Ours": our_figures}, targets
    sections, ratios = figures.beside_peers(task, code, scenario, our_figures["worst step"])
    return {"Ours": our_figures, **sections}, targets + ratios


def show(columns):
    def line(label, cells):
        texts = (cell if isinstance(cell, str) else f"{cell:,}" for cell in cells)
        print(f"{label:40}" + "".join(f"{text:>16}" for text in texts))

    line("Steps are in instructions", columns)
    for section, names in next(iter(columns.values())).items():
        print(section)
        for name in names:
            line(f"  {name}", (column[section][name] for column in columns.values()))


def main():
    options, columns, targets = arguments(), {}, {}
    logging.disable(logging.WARNING)  # runs that end early would say so
    board.check_counter()
    with tempfile.TemporaryDirectory() as temporary:
        for name in options.names or TASKS:
            folder = Path(options.out or temporary) / name
            try:
                columns[name], targets[name] = benchmark(TASKS[name], folder, options)
            except SolverError as error:
                print(f"{name}: {error}", file=sys.stderr)
                targets[name] = [figures.Target("runs or exports that failed", 1, most=0)]
    if columns:
        show(columns)
    print()
    for name, of_task in targets.items():
        for target in of_task:
            print(f"{'met' if target.is_met else 'MISSED':8}{name}, {target}")
    return int(not all(target.is_met for of_task in targets.values() for target in of_task))


if __name__ == "__main__":
    sys.exit(main())
