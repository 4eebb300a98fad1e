"""Numbers, tables and users' text, written as C."""

import json
import re
import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lmpc_dist.codegen.precision import Precision
from lmpc_dist.errors import InputError
from lmpc_dist.problem.values import brief

_WIDTH = 100
_PREFIX = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,39}")
# Of ISO C, POSIX, glibc, newlib and gcc. A header of ours with such a name would hide the system's.
_SYSTEM_HEADERS = """
    aio aliases alloca ar argp argz assert byteswap complex cpio crypt ctype devctl dirent dlfcn elf
    endian envlock envz err errno error execinfo fastmath fcntl features fenv float fmtmsg fnmatch
    fpu_control fstab fts ftw gconv getopt glob grp gshadow iconv ieee754 ieeefp ifaddrs inttypes
    iso646 langinfo lastlog libgen libintl limits link locale malloc math mcheck memory mntent
    monetary mqueue ndbm netdb newlib nl_types nss obstack paths poll printf proc_service pthread
    pty pwd re_comp reent regdef regex regexp resolv sched search semaphore setjmp sgtty shadow
    signal spawn stab stdalign stdarg stdatomic stdbit stdbool stdckdint stdcountof stddef stdfix
    stdint stdio stdio_ext stdlib stdmchar stdnoreturn string strings stropts syscall sysexits
    syslimits syslog tar termio termios tgmath thread_db threads time trace ttyent uchar ucontext
    ulimit unctrl unistd unwind utime utmp utmpx values varargs wait wchar wctype wordexp
"""
# Between these characters a backslash stops them from ending or opening a comment, or a trigraph.
_PAIRS = re.compile(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)")


def checked_prefix(prefix: object) -> str:
    if not (isinstance(prefix, str) and _PREFIX.fullmatch(prefix)):
        raise InputError(
            f"prefix: expected a name for C, such as lmpc or oven_1, found {brief(prefix)}. Use up "
            "to 40 letters, digits and underscores, and begin with a letter."
        )
    if prefix.lower() in _SYSTEM_HEADERS.split():
        raise InputError(
            f"prefix: {prefix}.h would hide the C library's {prefix.lower()}.h. Use another, such "
            f"as my_{prefix}."
        )
    return prefix


def quoted(text: str) -> str:
    """On one line, and harmless inside a comment."""
    escaped = json.dumps(text, ensure_ascii=False)
    visible = "".join(c if c.isprintable() else json.dumps(c)[1:-1] for c in escaped)
    return _PAIRS.sub(r"\\", visible)


def literal(value: float, precision: Precision) -> str:
    """The shortest that reads back as the same number."""
    if np.isinf(value):
        return "(real)INFINITY" if value > 0 else "-(real)INFINITY"
    if np.isnan(value):
        return "(real)NAN"
    return f"{precision.dtype(value + 0.0)!s}{precision.suffix}"


@dataclass(frozen=True)
class Table:
    """A constant array: of reals, or of the smallest unsigned type that holds its integers."""

    name: str
    values: NDArray[Any]
    precision: Precision

    @property
    def c_type(self) -> str:
        return "real" if self._is_real else f"uint{8 * self._entry_bytes}_t"

    @property
    def bytes(self) -> int:
        return self.values.size * self._entry_bytes

    def __str__(self) -> str:
        """Its definition."""
        sizes = "".join(f"[{size}]" for size in self.values.shape)
        values = self.precision.rounded(self.values) if self._is_real else self.values.astype(int)
        return f"static const {self.c_type} {self.name}{sizes} = {{\n{self._lines(values)}\n}};"

    def _lines(self, values: NDArray[Any], indent: str = "    ") -> str:
        if values.ndim == 1:
            return self._wrapped(self._entries(values), indent, indent)
        if values.ndim == 2:
            rows = (f"{{{self._entries(row)}}}," for row in values)
            return "\n".join(self._wrapped(row, indent, indent + " ") for row in rows)
        blocks = (self._lines(block, indent + "    ") for block in values)
        return "\n".join(f"{indent}{{\n{block}\n{indent}}}," for block in blocks)

    def _entries(self, row: NDArray[Any]) -> str:
        if self._is_real:
            return ", ".join(literal(value, self.precision) for value in row.tolist())
        return ", ".join(map(str, row.tolist()))

    @staticmethod
    def _wrapped(text: str, first: str, later: str) -> str:
        if len(first) + len(text) <= _WIDTH:
            return first + text
        return textwrap.fill(
            text, _WIDTH, initial_indent=first, subsequent_indent=later, break_on_hyphens=False
        )

    @property
    def _is_real(self) -> bool:
        return self.values.dtype.kind == "f"

    @property
    def _entry_bytes(self) -> int:
        if self.values.dtype == np.uint32:  # the code points at it
            return 4
        kind = self.precision.dtype if self._is_real else np.min_scalar_type(int(self.values.max()))
        return np.dtype(kind).itemsize
