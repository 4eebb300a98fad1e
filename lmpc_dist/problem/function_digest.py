"""A digest of all that decides what a user's function returns. It is the same in every process.

It covers the function's bytecode, constants, defaults and attributes, and the closure variables and
globals that it uses. It follows these through other functions, classes and the state of objects.
Python's computing modules, numpy, scipy, pandas and numba count by name. Anything else that cannot
be looked into, such as a file, the clock or compiled code, makes the digest unknown.
"""

import builtins
import copyreg
import dis
import hashlib
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cached_property
from types import (
    BuiltinFunctionType,
    CodeType,
    FunctionType,
    GetSetDescriptorType,
    MappingProxyType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
)
from typing import Any

import numpy as np

UNKNOWN = "unknown: "  # begins a digest that equals no other. The reason follows
CODE = ".code"  # ends the key under which a function's digest is stored
DECLARED = "lmpc_fingerprint"  # the attribute by which users vouch for a function themselves

_LIBRARIES = {
    *("abc", "array", "bisect", "builtins", "cmath", "collections", "contextlib", "copy"),
    *("copyreg", "dataclasses", "decimal", "enum", "fractions", "functools", "heapq", "itertools"),
    *("logging", "math", "numbers", "operator", "statistics", "types", "typing", "warnings"),
    *("numba", "numpy", "pandas", "pyarrow", "scipy"),
}
# The parts of those libraries that reach files, or variables by a computed name.
_OPAQUE_NAMES = {
    *("__import__", "eval", "exec", "globals", "input", "open"),
    *("DataSource", "fromfile", "fromregex", "genfromtxt", "load", "load_npz", "loadtxt"),
    *("ExcelFile", "HDFStore", "memmap", "open_memmap"),
}
_OPAQUE_MODULES = ("numpy.ctypeslib", "scipy.io", "scipy.datasets")
_STORAGE_ONLY = "pyarrow"  # may hold a DataFrame's text, but most of its functions read files
# Entries of a class that depend on where it was written or on what has been done with it.
_BOOKKEEPING = {
    *("__annotate_func__", "__annotations__", "__annotations_cache__", "__dataclass_fields__"),
    *("__dataclass_params__", "__doc__", "__firstlineno__", "__module__", "__orig_bases__"),
    *("__parameters__", "__repr__", "__slotnames__", "_abc_impl"),
}
_PLAIN = (type(None), type(...), type(NotImplemented), bool, int, float, complex, str, bytes)
_VARIABLE_LOADS = {
    *("LOAD_CLASSDEREF", "LOAD_DEREF", "LOAD_GLOBAL", "LOAD_NAME"),
    *("LOAD_FROM_DICT_OR_DEREF", "LOAD_FROM_DICT_OR_GLOBALS"),
}


class _OpaqueError(Exception):
    """Something that cannot be looked into. Its text completes "it uses ..."."""


def function_digest(function: object) -> str:
    declared = getattr(function, DECLARED, None)
    # functools.wraps copies attributes, but the wrapper is another function.
    inherited = getattr(getattr(function, "__wrapped__", None), DECLARED, None)
    vouched_for = declared is not None and declared is not inherited
    try:
        return _Digests().of([DECLARED, declared] if vouched_for else [function])
    except _OpaqueError as error:
        return f"{UNKNOWN}it uses {error}"
    except RecursionError:
        return f"{UNKNOWN}its objects are nested too deeply"


def is_unknown(digest: object) -> bool:
    return isinstance(digest, str) and digest.startswith(UNKNOWN)


class _Digests:
    def __init__(self) -> None:
        # By id. The object is held too, so that its id is not used again.
        self._seen: dict[int, tuple[object, str]] = {}
        self._depth = 0

    def of(self, value: Any) -> str:
        if type(value) in _PLAIN:
            return repr(value)
        if id(value) not in self._seen:
            self._depth += 1
            self._seen[id(value)] = value, f"<the object at depth {self._depth}>"  # ends a cycle
            digest = hashlib.sha256()
            for part in self._parts(value):
                digest.update(self.of(part).encode() + b"\n")
            self._seen[id(value)] = value, digest.hexdigest()
            self._depth -= 1
        return self._seen[id(value)][1]

    def _parts(self, value: Any) -> Iterable[object]:
        kind = type(value)
        if kind in (list, tuple):
            return kind.__name__, *value
        if kind in (dict, MappingProxyType):
            return "dict", *value.items()
        if kind in (set, frozenset):  # whose order differs between processes
            return "set", *sorted(map(self.of, value))
        if kind is np.ndarray and not value.dtype.hasobject:
            return "array", str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).digest()
        if kind is CodeType:
            return _code_parts(value)
        if isinstance(value, ModuleType):
            _require_transparent(value.__name__)
            return "module", value.__name__
        if name := _library_name(value):
            return "library", name
        if isinstance(value, FunctionType):
            defaults = value.__defaults__, value.__kwdefaults__
            return "function", value.__code__, defaults, vars(value), *_variables_used(value)
        if isinstance(value, type):
            return _class_parts(value)
        return _object_parts(value)


def _code_parts(code: CodeType) -> tuple[object, ...]:
    """Without the file and the line numbers, so that a function may be moved."""
    arguments = code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount
    names = code.co_names, code.co_varnames, code.co_freevars, code.co_cellvars
    return "code", code.co_code, code.co_exceptiontable, code.co_consts, arguments, names


def _class_parts(kind: type) -> tuple[object, ...]:
    if kind.__module__ == "builtins":  # such as the type of functions, which has no name there
        return "library", kind.__qualname__
    members = {
        name: member
        for name, member in sorted(vars(kind).items())
        if name not in _BOOKKEEPING
        and not isinstance(member, GetSetDescriptorType | MemberDescriptorType)
    }
    return "class", kind.__name__, type(kind), kind.__bases__, members


def _object_parts(value: Any) -> tuple[object, ...]:
    kind = type(value)
    if isinstance(value, MethodType):
        return "method", value.__func__, value.__self__
    if isinstance(value, staticmethod | classmethod):
        return kind, value.__func__
    if isinstance(value, property):
        return kind, value.fget, value.fset
    if isinstance(value, cached_property):
        return kind, value.func
    if _is_library(kind.__module__):
        # A cache, or numba's compiled form, adds nothing to the function that it wraps.
        if kind.__name__ in ("_lru_cache_wrapper", "CPUDispatcher", "DUFunc"):
            return kind.__name__, value.__wrapped__
        # Every scipy distribution holds numpy's global generator, which each process seeds anew.
        if value is np.random.mtrand._rand:
            return ("numpy's global generator",)
    return "object", kind, _pickled_state(value), _own_attributes(value)


def _own_attributes(value: object) -> object:
    """A user's class may leave out of its pickle what it does use."""
    return None if _is_library(type(value).__module__) else getattr(value, "__dict__", None)


def _pickled_state(value: Any) -> list[object]:
    kind = type(value)
    try:
        reducer = copyreg.dispatch_table.get(kind)
        state = reducer(value) if reducer else value.__reduce_ex__(4)
    except Exception as error:  # an object may refuse with any error
        raise _OpaqueError(f"a {kind.__name__} object, whose state cannot be read") from error
    if isinstance(state, str):  # only a name
        is_scipys = getattr(sys.modules.get("scipy.special"), state, None) is value
        is_numpys = getattr(np, state, None) is value
        if not (is_scipys or is_numpys or _is_library(getattr(value, "__module__", None))):
            raise _OpaqueError(f"{state}, which is compiled")
        return [state]
    return [list(part) if isinstance(part, Iterator) else part for part in state]


def _is_library(module: str | None) -> bool:
    return module is not None and module.lstrip("_").partition(".")[0] in _LIBRARIES


def _require_transparent(module: str, name: str = "") -> None:
    """Refuses a module as a whole, or one name in it, unless it only computes."""
    opaque = name in _OPAQUE_NAMES or name.startswith("read_") or module.startswith(_OPAQUE_MODULES)
    if opaque or not _is_library(module) or (module.startswith(_STORAGE_ONLY) and not name):
        raise _OpaqueError(f"{module}.{name}" if name else f"the module {module}")


def _library_name(value: object) -> str | None:
    """The name by which a library exports this very function or class."""
    module, name = getattr(value, "__module__", None), getattr(value, "__qualname__", None)
    if not isinstance(module, str) or not isinstance(name, str):
        return None
    if getattr(sys.modules.get(module), name, None) is not value:
        return None
    is_python_itself = module.partition(".")[0] in sys.stdlib_module_names
    if _is_library(module) or is_python_itself or isinstance(value, BuiltinFunctionType):
        _require_transparent(module, name)
        return f"{module}.{name}"
    return None


def _variables_used(function: FunctionType) -> Iterator[object]:
    """The closure's and the globals' values. Of a module, only the attributes that are named."""
    scope = {**vars(builtins), **function.__globals__}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # the variable has no value yet
            scope[name] = cell.cell_contents
    for code in _with_inner_code(function.__code__):
        steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
        for index, step in enumerate(steps):
            if step.opname == "IMPORT_NAME":
                _require_transparent(step.argval)
                for name in code.co_names:  # any of which may be taken from that module
                    _require_transparent(step.argval, name)
            elif step.opname in _VARIABLE_LOADS and step.argval in scope:
                yield step.argval, _attribute(scope[step.argval], steps, index + 1)


def _attribute(value: object, steps: list[dis.Instruction], index: int) -> object:
    """Follows `module.a.b` from the instruction at `index` on, for as long as it is in modules."""
    while isinstance(value, ModuleType) and steps[index].opname in ("LOAD_ATTR", "LOAD_METHOD"):
        module, name = value.__name__, steps[index].argval
        if module.partition(".")[0] in sys.stdlib_module_names or _is_library(module):
            _require_transparent(module)
            _require_transparent(module, name)
            if not isinstance(getattr(value, name, None), ModuleType):
                return f"{module}.{name}"
        value, index = getattr(value, name, None), index + 1
    return value


def _with_inner_code(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_inner_code(constant)
