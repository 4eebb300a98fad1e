"""Exported C in a shared library, called for a batch as `run.loop()` is."""

import ctypes
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import lmpc_dist as lmpc

_BATCH = """
#include <stddef.h>
#include "lmpc.h"
size_t memory_size(void) { return sizeof(lmpc_memory); }
void init_all(int count, lmpc_memory *memory, const lmpc_real *y, const lmpc_real *applied) {
    for (int i = 0; i < count; i++)
        lmpc_init(memory + i, y + i * LMPC_MEASUREMENTS,
            applied ? applied + i * LMPC_INPUTS : NULL, NULL);
}
void step_all(int count, lmpc_memory *memory, const lmpc_real *y, const lmpc_real *reference,
    lmpc_real *u, int *status) {
    for (int i = 0; i < count; i++)
        status[i] = lmpc_step(memory + i, y + i * LMPC_MEASUREMENTS,
            reference ? reference + i * LMPC_REFERENCES : NULL, NULL, u + i * LMPC_INPUTS);
}
"""


class CompiledLoop:
    """The exported C, with the calls of `run.loop()` for a batch."""

    def __init__(self, run, float32):
        self.real, self.d = np.float32 if float32 else np.float64, len(run.target_input)
        with tempfile.TemporaryDirectory() as folder:
            lmpc.export(run, folder, float32=float32)
            Path(folder, "batch.c").write_text(_BATCH)
            command = ["cc", "-std=c99", "-O2", "-shared", "-fPIC", "lmpc.c", "batch.c", "-lm"]
            subprocess.run([*command, "-o", "batch.so"], cwd=folder, check=True)
            self.library = ctypes.CDLL(str(Path(folder, "batch.so")))
        self.library.memory_size.restype = ctypes.c_size_t

    def given(self, rows):
        return None if rows is None else np.ascontiguousarray(rows, self.real).ctypes

    def reset(self, y, applied=None):
        self.memory = np.full(len(y) * self.library.memory_size(), 0xFF, np.uint8)
        self.library.init_all(len(y), self.memory.ctypes, self.given(y), self.given(applied))

    def step(self, y, reference=None):
        u, self.status = np.empty((len(y), self.d), self.real), np.empty(len(y), np.intc)
        arguments = self.given(y), self.given(reference), u.ctypes, self.status.ctypes
        self.library.step_all(len(y), self.memory.ctypes, *arguments)
        return u.astype(float)
