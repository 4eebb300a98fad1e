"""Keys of [system] that come from a model of scipy or python-control, or from a .mat or .npz file.

Nothing in a file is unpickled or run.
"""

import math
import os
import warnings
from collections.abc import Mapping
from numbers import Real
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from lmpc_dist import limits
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.problem.transfer import is_from_scipy, is_transfer_object, objects_in
from lmpc_dist.problem.values import KeyedError, at_most, brief, keyword, matrix, suggest, unquoted

_Keys: TypeAlias = dict[str, Any]
_FILE, _FILE_E = "system.file", "system.file_E"
_MEANINGS_OF_E = ("mass", "disturbance")
_NAMES = ("A", "B", "E", "C", "D", "Ts")
_MOST_ENTRIES = limits.STATES * max(limits.OUTPUTS, limits.DISTURBANCES)
_HOW_TO_SAVE = {
    ".mat": "Save plain matrices with save('model.mat', 'A', 'B', '-v7'), naming any of E, C, D "
    "and Ts too. For an ss object, first run [A, B, C, D, Ts] = ssdata(sys)",
    ".npz": 'Save it with numpy.savez("model.npz", A=A, B=B), naming any of E, C, D and Ts too',
}


def unpacked(system: Any) -> tuple[Any, frozenset[str]]:
    """The section with its `model` or `file` written out, and the keys that came from there.

    A matrix that stands beside either one takes the place of theirs.
    """
    if hasattr(system, "dt"):
        system = {"model": system}
    if not isinstance(system, Mapping):
        return system, frozenset()
    given = {key: value for key, value in system.items() if key not in ("model", "file")}
    if "model" in system and system.get("file") is not None:
        raise KeyedError("system", "expected a model or a file, found both. Leave one out")
    if (file_E := given.pop("file_E", None)) is not None and system.get("file") is None:
        raise KeyedError(_FILE_E, "applies only beside system.file. Give both, or leave it out")
    if "model" in system:
        found, timing = _from_object(system["model"], given)
    elif system.get("file") is not None:
        found, timing = _from_file(system["file"], file_E, given)
    else:
        found, timing = {}, {}
    # The transfer functions may be objects too, as a whole or entry by entry.
    for model in objects_in([given.get("transfer"), given.get("disturbance_transfer")]):
        if model.dt is not None or is_from_scipy(model):  # python-control's gains have no time
            timing |= _timing_of(model, given | timing)
    if "C" in given or not np.any(found.get("D", 0)):  # a D belongs to the C that it came with
        found.pop("D", None)
    own = {key: value for key, value in given.items() if value is not None or key not in found}
    return found | own | timing, frozenset((found | timing).keys() - own.keys())


def _from_object(model: Any, given: Mapping[str, Any]) -> tuple[_Keys, _Keys]:
    """The model's matrices or transfer functions, and its timing."""
    if is_transfer_object(model):
        return {"transfer": model}, _timing_of(model, given)
    if not all(hasattr(model, name) for name in ("A", "B", "dt")):
        raise KeyedError(
            "system.model", f"expected a StateSpace or a TransferFunction, found {brief(model)}"
        )
    found = {"A": model.A, "B": model.B}
    if np.size(getattr(model, "C", [])):
        found |= {"C": model.C, "D": getattr(model, "D", 0)}
    return found, _timing_of(model, given)


def _timing_of(model: Any, given: Mapping[str, Any]) -> _Keys:
    # scipy tells the two kinds of time by class, whatever dt is. It is slow to import.
    is_dlti = any(kind.__name__ == "dlti" for kind in type(model).__mro__)
    if is_dlti and not model.dt:
        return _timing("is a scipy dlti", True, given)
    return _timing(f"has dt = {model.dt}", model.dt, given)


def _from_file(path: Any, file_E: Any, given: Mapping[str, Any]) -> tuple[_Keys, _Keys]:
    """The file's matrices, and its timing."""
    if not isinstance(path, str | os.PathLike):
        raise KeyedError(_FILE, f"expected a path, found {brief(path)}")
    found = _without_mass(_read_matrices(Path(path)), file_E, path)
    if "Ts" not in found:
        return found, {}
    period = found.pop("Ts").squeeze().tolist()
    if isinstance(period, list) or (period < 0 and period != -1):
        raise KeyedError(
            _FILE,
            f"Ts in {path} is {brief(period)}. Make it the sampling time, 0 for a continuous "
            "model, or -1 for a discrete one of unknown period",
        )
    return found, _timing(f"has Ts = {period:g}", True if period == -1 else period, given)


def _read_matrices(path: Path) -> _Keys:
    """A, B and those of E, C, D and Ts that the file holds. Other variables are not read."""
    suffix = path.suffix.lower()
    remedy = _HOW_TO_SAVE.get(suffix, _HOW_TO_SAVE[".mat"])
    if suffix not in _HOW_TO_SAVE:
        raise KeyedError(_FILE, f"expected a .mat or .npz file, found {path}. {remedy}")
    try:
        file = path.open("rb")
    except (OSError, ValueError) as error:
        raise KeyedError(
            _FILE,
            f"cannot read {path}: {getattr(error, 'strerror', error)}. In a problem file, give the "
            "path from that file's folder",
        ) from None
    with file, warnings.catch_warnings(action="ignore"):  # about variables that are not ours
        size, smaller = path.stat().st_size, "Save only the model's matrices in it"
        at_most(_FILE, f"bytes in {path}", size, limits.MODEL_FILE_BYTES, smaller)
        try:
            variables = _mat_variables(file) if suffix == ".mat" else np.load(file)
            found = {name: variables[name] for name in _NAMES if name in variables}
        except Exception as error:  # a damaged file can fail anywhere in the library's parser
            fault = f"{path} is damaged, or no {suffix} file with matrices of real numbers"
            if isinstance(error, NotImplementedError):
                fault = f"{path} is a v7.3 file, which cannot be read"
            raise KeyedError(_FILE, f"{fault}. {remedy}") from error
    for name in ("A", "B"):
        if name not in found:
            others = brief(list(variables))
            raise KeyedError(_FILE, f"{path} has no matrix {name}, only {others}. {remedy}")
    found = {name: _real_matrix(f"{name} in {path}", found[name], remedy) for name in found}
    return {name: value for name, value in found.items() if value.size or name in ("A", "B")}


def _mat_variables(file: Any) -> _Keys:
    """The model's variables, or all of them if A or B is missing, so that an error lists them."""
    from scipy.io import loadmat  # slow to import, and most problems name no file

    found = loadmat(file, variable_names=_NAMES)
    found = found if {"A", "B"} <= found.keys() else loadmat(file)
    for value in found.values():
        if hasattr(value, "check_format"):  # damaged sparse indices would write outside the array
            value.check_format()
    names = {"None": "a MATLAB object"}  # as scipy calls one
    return {names.get(name, name): found[name] for name in found if not name.startswith("__")}


def _real_matrix(label: str, value: Any, remedy: str) -> Array:
    fewer = f"Reduce the model to at most {limits.STATES} states"
    at_most(_FILE, f"entries of {label}", math.prod(np.shape(value)), _MOST_ENTRIES, fewer)
    array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
    if array.dtype.kind not in "biufc" or array.ndim > 2 or np.iscomplex(array).any():
        fault = f"{label} is no matrix of real numbers"
        raise KeyedError(_FILE, f"{fault}. Make it one, or leave it out. {remedy}")
    if not np.isfinite(array).all():
        raise KeyedError(_FILE, f"{label} holds NaN or inf. Save finite numbers")
    return np.asarray(array.real, dtype=float)


def _without_mass(found: _Keys, file_E: Any, path: object) -> _Keys:
    """A file's matrices, with a descriptor model E x' = A x + B u solved for x'.

    x' is dx/dt or the next state. MATLAB calls that mass matrix E, as we do the disturbance's.
    """
    n, E = len(np.atleast_1d(found["A"])), np.atleast_2d(found.get("E", []))
    meaning = None if file_E is None else keyword(file_E)
    if meaning not in (None, *_MEANINGS_OF_E):
        raise KeyedError(
            _FILE_E, f"unknown choice {brief(file_E)}. {suggest(str(file_E), _MEANINGS_OF_E)}"
        )
    if meaning is None and E.shape == (n, n) and (np.eye(n) != E).any():
        raise KeyedError(
            _FILE_E,
            f'{path} has a square E, which can mean two things. Set this key to "mass" for a '
            "descriptor model, E x' = A x + B u, or to \"disturbance\" for x' = A x + B u + E w",
        )
    if meaning != "mass":
        return found
    if E.shape != (n, n):
        raise KeyedError(
            _FILE_E,
            f"{path} has no E of {n} by {n}, as a mass matrix would be. Save it under that name, "
            "or leave this key out",
        )
    balanced = E
    for axis in (0, 1):  # so that very uneven units do not look like a loss of rank
        sizes = np.abs(balanced).max(axis=axis, keepdims=True, initial=0)
        balanced = balanced / np.where(sizes > 0, sizes, 1)
    if np.linalg.matrix_rank(balanced) < n:
        raise KeyedError(
            _FILE_E,
            f"the mass matrix E in {path} is singular, so some of the model's equations are "
            "algebraic. Eliminate them, as MATLAB's ss(sys, 'explicit') does, and save the result",
        )
    A, B = matrix("system.A", found["A"], n, n), matrix("system.B", found["B"], n, None)
    del found["E"]
    return found | {"A": np.linalg.solve(E, A), "B": np.linalg.solve(E, B)}


def _timing(evidence: str, dt: Any, given: Mapping[str, Any]) -> _Keys:
    """The keys that a model's period `dt` settles, given what the user wrote beside it.

    In python-control 0 is continuous time, True is some period, and None is either kind of time.
    scipy's continuous models have None too.
    """
    continuous, sampling_time = given.get("continuous"), unquoted(given.get("sampling_time"))
    if dt is None:
        if continuous is None and sampling_time is None:
            raise KeyedError(
                "system.sampling_time",
                "a continuous model needs one, in its unit of time. If this model, whose dt is "
                "None, gives the next state, set system.continuous to false instead",
            )
        return {"continuous": True if continuous is None else continuous}
    if continuous is not None and continuous != (not dt):
        raise KeyedError(
            "system.continuous",
            f"the model {evidence}, so it is {'discrete' if dt else 'continuous'}. Leave this key "
            "out. If the model is mislabelled, correct it, or give A and B in its place",
        )
    if not dt or dt is True:
        return {"continuous": not dt}
    agrees = isinstance(sampling_time, Real) and math.isclose(sampling_time, dt)
    if sampling_time is not None and not agrees:
        raise KeyedError(
            "system.sampling_time",
            f"found {brief(sampling_time)}, but the model {evidence}, so it is discrete. Leave "
            "this key out, or give the continuous model to have it sampled",
        )
    return {"continuous": False, "sampling_time": dt}
