"""Digests of the parts of a problem that are not stored with it: logs and the user's functions.

A function's digest hashes cloudpickle's bytes, with the user's own modules pickled by value. So it
covers the code, constants, defaults, closure and globals, through other functions, classes and
objects. Libraries that only compute count by name. A function that reaches anything else, such as
a file, the clock or compiled code, has an unknown digest.
"""

import dis
import hashlib
import io
import pickletools
import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from functools import cached_property
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle  # type: ignore[import-untyped]
import numpy as np

from lmpc_dist.plant.logs.data_file import data_files, read_bytes
from lmpc_dist.problem.disturbance import Sampler, call_sampler
from lmpc_dist.problem.file import with_code
from lmpc_dist.problem.problem import Problem
from lmpc_dist.problem.user_simulator import CODE, DECLARED, UNKNOWN, changing_modules, is_unknown

_DRAWS = 32
_PROTOCOL = 3  # it spells out each function or class that it only names, in one GLOBAL opcode
_LIBRARIES = {
    *("abc", "array", "bisect", "builtins", "cmath", "collections", "contextlib", "copy"),
    *("copyreg", "dataclasses", "decimal", "enum", "fractions", "functools", "heapq", "itertools"),
    *("logging", "math", "numbers", "operator", "statistics", "types", "typing", "warnings"),
    *("cloudpickle", "numba", "numpy", "pandas", "scipy"),
}
_TEXT_STORAGE = "pyarrow.lib"  # of a DataFrame. The rest of pyarrow reads files
# The dotted names in those libraries that reach files, or variables by a computed name.
_READERS = re.compile(
    r"^(builtins\.)?(__import__|eval|exec|globals|input|open)$"
    r"|^(np|numpy|pd|pandas|scipy)\.(.*\.)?(io|load|read_\w+|datasets|ctypeslib)\b"
    r"|\.(DataSource|ExcelFile|HDFStore|NpzFile)$"
    r"|\.(fromfile|fromregex|genfromtxt|load(_npz|mat|txt))$|memmap$"
)
# Entries that depend on where a function, class or module was written, or on how it has been used.
_INCIDENTAL = {
    *("__annotate_func__", "__annotations__", "__annotations_cache__", "__builtins__"),
    *("__cached__", "__dataclass_fields__", "__doc__", "__file__", "__firstlineno__", "__loader__"),
    *("__module__", "__name__", "__orig_bases__", "__package__", "__parameters__", "__path__"),
    *("__qualname__", "__repr__", "__slotnames__", "__spec__", "_cloudpickle_submodules"),
}


def fingerprints(problem: Problem) -> dict[str, str]:
    """The digests, by dotted key. It imports a simulator that is not loaded yet."""
    found = {}
    if (sampler := problem.disturbance.sampler) is not None:
        # Drawing comes first, since a sampler may fill a cache when it is first called.
        found["disturbance.sampler"] = _draws_digest(sampler)
        found[f"disturbance.sampler{CODE}"] = function_digest(sampler)
    if problem.task.simulator is not None:
        # The first entry tells a run with a simulator from one without.
        found["task.simulator"] = "given"
        found[f"task.simulator{CODE}"] = simulator_digest(with_code(problem))
    if problem.task.data is not None:
        found["task.data"] = data_digest(problem.task.data)
    return found


def simulator_digest(problem: Problem) -> str:
    """The digest of a loaded simulator and its outputs. An FMU's steps depend on the time unit."""
    simulator, outputs = problem.task.simulator, problem.task.simulator_outputs
    assert simulator is not None, "only then is there one"
    if simulator.fmu is not None:
        return hashlib.sha256(
            simulator.fmu.content + repr(problem.system.time_unit).encode()
        ).hexdigest()
    digests = [function_digest(it.function) for it in (simulator, outputs) if it is not None]
    return next(filter(is_unknown, digests), "+".join(digests))


def data_digest(source: str) -> str:
    return hashlib.sha256(b"".join(map(read_bytes, data_files(source)))).hexdigest()


def _draws_digest(sampler: Sampler) -> str:
    """A digest of a few draws, which can show that two samplers differ, but not that they agree."""
    generator = np.random.Generator(np.random.Philox(0))
    draws = call_sampler(sampler, generator, _DRAWS, "in a trial call")
    return hashlib.sha256(" ".join(f"{draw:.5e}" for draw in draws.ravel()).encode()).hexdigest()


def function_digest(function: object) -> str:
    """A digest that the same script gives in every process, or UNKNOWN and the reason."""
    declared = getattr(function, DECLARED, None)
    # functools.wraps copies attributes, but the wrapper is another function.
    inherited = getattr(getattr(function, "__wrapped__", None), DECLARED, None)
    vouched_for = declared is not None and declared is not inherited
    try:
        with changing_modules:
            return hashlib.sha256(_pickled(declared if vouched_for else function)).hexdigest()
    except _OpaqueError as error:
        return f"{UNKNOWN}it uses {error}"
    except Exception as error:  # noqa: BLE001 - an object may refuse with any error
        return f"{UNKNOWN}pickling it fails ({error})"


class _OpaqueError(Exception):
    """The name of something whose result the pickle does not determine."""


def _pickled(value: object) -> bytes:
    pickler = _Pickler(buffer := io.BytesIO(), protocol=_PROTOCOL)
    with ExitStack() as pickler.registrations:
        pickler.dump(value)
    for opcode, name, _ in pickletools.genops(buffer.getvalue()):
        if opcode.name == "GLOBAL":
            _require_computing(str(name).replace(" ", "."))
    return buffer.getvalue()


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """cloudpickle, less all that differs between processes. Its bytes are never loaded."""

    registrations: ExitStack

    def persistent_id(self, value: Any) -> object:
        """What to pickle in a value's place, or None."""
        if type(value) is str:  # pickle would note which equal strings are one object
            return value.encode(errors="surrogatepass")
        if type(value) in (set, frozenset):
            return sorted(map(_pickled, value))
        if type(value) is dict and value.keys() & _INCIDENTAL:
            return {key: entry for key, entry in value.items() if key not in _INCIDENTAL}
        if type(value) is CodeType:
            place = {"co_filename": "", "co_name": "", "co_qualname": "", "co_linetable": b""}
            return value.replace(co_firstlineno=1, **place)  # type: ignore[arg-type]
        if type(value) is cached_property:  # which holds a lock in Python 3.11
            return [value.func]
        if type(value).__name__ in ("_lru_cache_wrapper", "CPUDispatcher", "DUFunc"):
            return [value.__wrapped__]  # without its cache, or numba's compiled form
        if value is np.random.mtrand._rand:  # which every scipy distribution holds
            return b"numpy's global generator"
        return None

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, ModuleType):
            if _is_own(value.__name__):
                return ModuleType, (value.__name__,), vars(value)
            _require_computing(value.__name__)
            return ModuleType, (value.__name__,)
        module = getattr(value, "__module__", None) or "builtins"
        registered = cloudpickle.cloudpickle.list_registry_pickle_by_value()
        if module in sys.modules and module not in registered and _is_own(module):
            cloudpickle.register_pickle_by_value(sys.modules[module])
            self.registrations.callback(cloudpickle.unregister_pickle_by_value, sys.modules[module])
        if type(value).__module__ == module and _is_own(module) and not isinstance(value, type):
            # A user's class may leave out of its pickle what it does use, so add all attributes.
            make, arguments, *rest = value.__reduce_ex__(_PROTOCOL)
            return make, arguments, (rest[:1], object.__getstate__(value)), *rest[1:]
        reduced = super().reducer_override(value)
        if reduced is NotImplemented:
            return reduced
        if isinstance(value, FunctionType):
            _require_no_reading(value)
            return reduced
        return reduced[0], reduced[1][:4], *reduced[2:]  # a class, without its random id


def _is_own(module: str) -> bool:
    """Whether a module is Python source that is neither Python's own nor a library's."""
    file = getattr(sys.modules.get(module), "__file__", None) or ".py"
    package = module.partition(".")[0]
    return file.endswith(".py") and package not in (*_LIBRARIES, *sys.stdlib_module_names)


def _require_computing(name: str) -> None:
    """Refuses a dotted name unless it is in a library, and only computes."""
    in_library = name.lstrip("_").partition(".")[0] in _LIBRARIES or name.startswith(_TEXT_STORAGE)
    if not in_library or _READERS.search(name):
        raise _OpaqueError(name)


def _require_no_reading(function: FunctionType) -> None:
    """Checks what a function finds only as it runs: imports, built-ins and modules' attributes."""
    scope, dotted, imported = dict(function.__globals__), "", []
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # the variable has no value yet
            scope[name] = cell.cell_contents
    for step in _instructions(function.__code__):
        name = str(step.argval)
        if step.opname == "IMPORT_NAME":
            _require_computing(dotted := name)
            imported.append(name)
        elif step.opname in ("LOAD_ATTR", "LOAD_METHOD", "IMPORT_FROM"):
            dotted += f".{name}"
            for module in imported:  # which any local variable may stand for
                _require_computing(f"{module}.{name}")
        else:
            dotted = scope[name].__name__ if isinstance(scope.get(name), ModuleType) else name
        if step.opcode in dis.hasname and _READERS.search(dotted):
            raise _OpaqueError(dotted)


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    """The instructions of some code, with those of its inner functions in their places."""
    for step in dis.get_instructions(code):
        if isinstance(step.argval, CodeType):
            yield from _instructions(step.argval)
        elif step.opname != "EXTENDED_ARG":
            yield step
