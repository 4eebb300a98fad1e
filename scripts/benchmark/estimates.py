"""The time that `lmpc check` predicts, against the time that `lmpc run` takes."""

import re
import subprocess
import sys
import time

from lmpc_dist.problem.file import examples
from lmpc_dist.text import number
from scripts.benchmark.measure import command, show

LARGER = {"paper": 10**7, "cruise": 10**6, "quadcopter": 20_000, "two-copies": 3000}
UNITS = {"s": 1, "min": 60, "h": 3600, "days": 86_400}


def checked(*arguments):
    """The seconds that `check` took, and those that it predicted."""
    line, began = [sys.executable, "-m", "lmpc_dist", "check", *arguments], time.perf_counter()
    output = subprocess.run(line, capture_output=True, text=True).stdout
    wall = time.perf_counter() - began
    found = re.search(r"Likely time +roughly ([\d.,]+) (\w+)", output)
    if found is None:
        return wall, float("nan")
    return wall, float(found[1].replace(",", "")) * UNITS[found[2]]


def estimates():
    """the time that check predicts and the time that run takes, in seconds, on all cores"""
    cases = [[name] for name in examples()] + [[name, "-R", str(R)] for name, R in LARGER.items()]
    rows = []
    for arguments in cases:
        wall, predicted = checked(*arguments)
        actual = command(*arguments).wall
        rows.append(
            {
                "": " ".join(arguments),
                "check took": number(wall, 2),
                "predicted": number(predicted, 2),
                "actual": number(actual, 2),
                "ratio": number(predicted / actual, 2),
            }
        )
    show(rows)
