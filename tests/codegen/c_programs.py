"""Exported C as its user has it: built strictly, and called through its public function."""

import ctypes
import subprocess
from contextlib import contextmanager

import numpy as np
import pytest

from scripts.export_check import STRICT

OPTIMAL, INFEASIBLE, UNSOLVED, INVALID = range(4)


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


def loaded(folder, dtype=np.float64, flags=()):
    """`lmpc_control` as a function that returns (status, u)."""
    compiled(folder, *flags, "-shared", "-fPIC", "lmpc.c", "-lm", "-o", "lmpc.so")
    function = ctypes.CDLL(folder / "lmpc.so").lmpc_control
    function.argtypes = [ctypes.c_void_p] * 3
    header = (folder / "lmpc.h").read_text()
    inputs = int(header.split("#define LMPC_INPUTS ")[1].split()[0])

    def control(x, previous_input=None):
        u = np.full(inputs, np.nan, dtype)
        given = [None if it is None else np.array(it, dtype) for it in (x, previous_input)]
        status = function(*(None if it is None else it.ctypes.data for it in (*given, u)))
        return status, u.astype(float)

    return control
