"""The user's own code: naming and importing a simulator, and describing what it does wrong."""

import inspect
import os
import site
import sys
import sysconfig
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.problem.fmu import Fmu
from lmpc_dist.problem.values import brief, suggest

KEY, OUTPUTS_KEY = "task.simulator", "task.simulator_outputs"
CODE = ".pickle"  # ends the key under which a function's digest is stored
UNKNOWN = "unknown: "  # begins a digest that equals no other. The reason follows
DECLARED = "lmpc_fingerprint"  # the attribute by which users vouch for a function themselves
_UNSTORED = "a Python function"
_PACKAGE = Path(__file__).resolve().parents[1]
_imported: set[str] = set()  # the modules that the last simulator's file brought in
changing_modules = threading.Lock()


@dataclass(frozen=True)
class UserSimulator:
    """The value of task.simulator. It is only a name until `loaded` runs its file."""

    name: str  # as it is stored: FILE:NAME, an FMU's path, or else that it came from Python
    function: Callable[..., Any] | None = None
    fmu: Fmu | None = None

    @classmethod
    def of(cls, given: object) -> "UserSimulator":
        """A function, FILE:NAME or an FMU. A path is made absolute, for a stored run to find."""
        if isinstance(given, UserSimulator):
            return given
        if callable(given):
            return cls(_UNSTORED, given)
        if given == _UNSTORED:
            return cls(_UNSTORED)
        if is_fmu(given):
            return cls(str(Path(str(given)).absolute()))
        file, name = _split(given)
        if not (file and name.isidentifier()) or "\0" in file:
            raise ValueError(
                'expected a file and a function in it, as in "plant.py:step", or an FMU such as '
                f'"plant.fmu", found {brief(given)}'
            )
        return cls(f"{file if _is_bundled(file) else Path(file).absolute()}:{name}")

    @property
    def label(self) -> str:
        """The name without the file's folder."""
        return Path(self.name).name

    @property
    def is_fmu(self) -> bool:
        return is_fmu(self.name)

    def loaded(self, key: str, files: dict[Path, ModuleType]) -> "UserSimulator":
        """With its function or its FMU. `files` gathers those that have run, so each runs once."""
        if self.function is not None or self.fmu is not None:
            return self
        if self.is_fmu:
            return replace(self, fmu=Fmu.read(self.name, _content(key, Path(self.name))))
        if self.name == _UNSTORED:
            flag = "--simulator " if key == KEY else f"--set {key}="
            raise InputError(
                f"{key}: this problem simulates with a Python function, which is not stored. Pass "
                f"it again as the {key.removeprefix('task.')}. To validate or compare from the "
                f"command line, name its file with {flag}FILE:NAME."
            )
        file, name = _split(self.name)
        path = bundled_simulators()[file] if _is_bundled(file) else Path(file)
        if path not in files:
            files[path] = _run_file(key, path, forgets=not files)
        variables = vars(files[path])
        if not callable(variables.get(name)):
            functions = [it for it, value in variables.items() if inspect.isfunction(value)]
            define = f"Define {name}({'x, u, w' if key == KEY else 'x'}) there"
            hint = suggest(name, functions) if functions else define
            raise InputError(f"{key}: {path} has no function {name}. {hint}.")
        return replace(self, function=variables[name])

    def takes(self, arguments: int) -> bool:
        """Whether the loaded function can be called with this many, as far as Python knows."""
        assert self.function is not None, "it must be loaded first"
        try:
            inspect.signature(self.function).bind(*range(arguments))
        except TypeError:
            return False
        except ValueError:  # a compiled function may have no signature
            pass
        return True


def is_fmu(given: object) -> bool:
    name = os.fspath(given) if isinstance(given, str | os.PathLike) else ""
    return name.lower().endswith(".fmu") and "\0" not in name


def is_unknown(digest: object) -> bool:
    return isinstance(digest, str) and digest.startswith(UNKNOWN)


def bundled_simulators() -> dict[str, Path]:
    return {path.name: path for path in sorted((_PACKAGE / "examples").glob("*.py"))}


def beside(folder: Path, given: str) -> str:
    """FILE:NAME as a problem file in `folder` means it. A file there goes before a bundled one."""
    if is_fmu(given):
        return str(folder / given)
    file, name = _split(given)
    if not file or (file in bundled_simulators() and not (folder / file).exists()):
        return given
    return f"{(folder / file).absolute()}:{name}"


def own_modules() -> dict[str, ModuleType]:
    """The Python files that another process may be unable to import.

    Those are the ones that were not installed, and a simulator's own, wherever that lies.
    """
    found = {}
    for name, module in sys.modules.copy().items():
        variables = vars(module) if isinstance(module, ModuleType) else {}
        file = str(variables.get("__file__"))
        is_own = name in _imported or (file.endswith(".py") and not _is_installed(file))
        if is_own and variables.get("__name__") == name:
            found[name] = module
    return found


def described(error: BaseException) -> str:
    """An error in the user's code, with the last line of that code that it passed through."""
    text = f"{type(error).__name__}: {str(error)[:300]}".rstrip(": .")
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not _is_installed(frame.filename)]
    return f"{text} ({own[-1].filename}, line {own[-1].lineno})" if own else text


def real_array(returned: object, kinds: str = "iuf") -> Array | None:
    """What the user's code returned, if that is an array of one of numpy's `kinds` of number."""
    try:
        array = np.asarray(returned)
    except (TypeError, ValueError):
        return None
    return array.astype(float) if array.dtype.kind in kinds else None


def _split(given: object) -> tuple[str, str]:
    file, _, name = given.rpartition(":") if isinstance(given, str) else ("", "", "")
    return file, name


def _is_bundled(file: str) -> bool:
    return file in bundled_simulators() and not Path(file).exists()


@cache
def _installed_folders() -> frozenset[Path]:
    homes = [sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages()]
    return frozenset(Path(home).resolve() for home in (str(_PACKAGE), *homes))


@cache
def _is_installed(file: str) -> bool:
    is_frozen = file.startswith("<frozen")
    return is_frozen or not _installed_folders().isdisjoint(Path(file).resolve().parents)


def _content(key: str, path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(
            f"{key}: cannot read {path}: {error.strerror}. In a problem file, give the path from "
            "that file's folder. To validate or compare a stored run, give its new place with "
            f"{'--simulator' if key == KEY else '--set'}."
        ) from None


def _run_file(key: str, path: Path, forgets: bool) -> ModuleType:
    """Imports a file, which may import its neighbours. It `forgets` earlier ones, to see edits."""
    source = _content(key, path)
    folder = str(path.parent)
    with changing_modules:
        while _imported and forgets:
            sys.modules.pop(_imported.pop(), None)
        known, module = set(sys.modules), ModuleType(_module_name(path))
        module.__file__ = str(path)
        sys.modules.setdefault(module.__name__, module)  # dataclasses and numba's cache look there
        sys.path.insert(0, folder)
        try:
            exec(compile(source, path, "exec", dont_inherit=True), vars(module))
        except (Exception, SystemExit) as error:
            raise InputError(
                f"{key}: importing {path} raised {described(error)}. Mend that, so that Python can "
                "import the file."
            ) from error
        finally:
            with suppress(ValueError):
                sys.path.remove(folder)
            own = own_modules().items()
            near = {name for name, it in own if Path(str(it.__file__)).is_relative_to(folder)}
            _imported.update({module.__name__, *near} - known)
    return module


def _module_name(path: Path) -> str:
    """The name that `import` would give the file, unless that would hide another module."""
    name = path.stem
    if name.isidentifier():
        with suppress(ValueError):  # a module of that name has no spec
            spec = find_spec(name)
            if spec is None or Path(spec.origin or "").resolve() == path.resolve():
                return name
    return "lmpc_simulator"
