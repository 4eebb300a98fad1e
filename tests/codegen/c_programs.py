"""Exported C as its user has it: built strictly, and called through its public functions."""

import ctypes
import re
import subprocess
import tempfile
from contextlib import contextmanager
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import pytest

from scripts.export_check import STRICT

OPTIMAL, INFEASIBLE, UNSOLVED, INVALID, FOLLOWING = range(5)


@contextmanager
def without_compiler():
    """Exports then write their files unchecked, which is much quicker."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PATH", "")
        patch.delenv("CC", raising=False)
        yield


def compiled(folder, *arguments, compiler="gcc"):
    result = subprocess.run(
        [compiler, *STRICT, *map(str, arguments)], cwd=folder, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr[:2000]


def defined(folder, name):
    """The number that the header defines as LMPC_name."""
    return int(re.search(rf"#define LMPC_{name} (\d+)", (folder / "lmpc.h").read_text())[1])


@cache  # an export is never changed once it has been loaded
def _library(folder, *flags):
    with tempfile.TemporaryDirectory() as name:
        compiled(folder, *flags, "-shared", "-fPIC", "lmpc.c", "-lm", "-o", Path(name, "lmpc.so"))
        return ctypes.CDLL(Path(name, "lmpc.so"))


def _call(function, dtype, *arguments):
    """Passes None as NULL, and a list or an array as a pointer."""
    arrays = [None if it is None else np.ascontiguousarray(it, dtype) for it in arguments]
    return function(*(None if it is None else ctypes.c_void_p(it.ctypes.data) for it in arrays))


def loaded(folder, dtype=np.float64, flags=()):
    """`lmpc_control` as a function that returns (status, u)."""
    function, inputs = _library(folder, *flags).lmpc_control, defined(folder, "INPUTS")

    def control(x, previous_input=None):
        u = np.full(inputs, np.nan, dtype)
        return _call(function, dtype, x, previous_input, u), u.astype(float)

    return control


class Stepped:
    """`lmpc_init` and `lmpc_step` on one memory, under any limit on the iterations."""

    def __init__(self, folder, max_iterations=None):
        flags = [] if max_iterations is None else [f"-DLMPC_MAX_ITERATIONS={max_iterations}"]
        header = (folder / "lmpc.h").read_text()
        self._library, self._inputs = _library(folder, *flags), defined(folder, "INPUTS")
        self._dtype = np.float32 if "typedef float lmpc_real;" in header else np.float64
        size = int(re.search(r"RAM: at most ([\d,]+) bytes", header)[1].replace(",", ""))
        self._memory = np.zeros(size, self._dtype)

    @property
    def iterations(self):
        return ctypes.c_long.from_buffer(self._memory).value

    @property
    def unexplained(self):
        return ctypes.c_int32.from_buffer(self._memory, ctypes.sizeof(ctypes.c_long)).value

    def init(self, y, applied=None, state=None):
        return _call(self._library.lmpc_init, self._dtype, self._memory, y, applied, state)

    def step(self, y, reference=None, applied=None):
        """The status and u."""
        u = np.full(self._inputs, np.nan, self._dtype)
        status = _call(self._library.lmpc_step, self._dtype, self._memory, y, reference, applied, u)
        return status, u.astype(float)


def corners(run):
    W = run.problem.disturbance.set
    return np.array(list(product(*zip(W.lower, W.upper, strict=True))))


def excess(value, limit):
    if limit is None:
        return 0
    if limit.is_box:
        return max((value - limit.upper).max(), (limit.lower - value).max())
    return (limit.H @ value - limit.h).max()
