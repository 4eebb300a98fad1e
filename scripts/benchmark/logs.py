"""Identification from a long log."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

from lmpc_dist.text import number
from scripts import logged_plants
from scripts.benchmark.measure import seconds, show


def identification():
    """`lmpc identify` on closed-loop logs of the column, beside pandas reading the same file"""
    rows, log = [], logged_plants.column_log(0, 10**6)
    for count in (2000, 10**6):
        with tempfile.TemporaryDirectory() as folder:
            log[:count].to_csv(path := Path(folder) / "log.csv", index=False)
            line = [sys.executable, "-m", "lmpc_dist", "identify", path.name]
            line += ["--inputs", "reflux,steam", "--outputs", "top,bottom"]
            began = time.perf_counter()
            process = subprocess.Popen(line, cwd=folder, stdout=subprocess.DEVNULL)
            _, status, usage = os.wait4(process.pid, 0)
            wall = time.perf_counter() - began
            if status:
                sys.exit("lmpc identify failed")
            reading = seconds(lambda path=path: pd.read_csv(path, parse_dates=["time"]))
            shown = {"rows": f"{count:,}", "file, MB": round(path.stat().st_size / 1e6)}
            shown |= {"command, s": number(wall, 3), "over pandas": round(wall / reading)}
            rows.append(shown | {"peak MB": round(usage.ru_maxrss * 1024 / 1e6)})
    show(rows)
