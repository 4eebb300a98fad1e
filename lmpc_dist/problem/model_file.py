"""The matrices in a .mat or .npz file. Nothing in it is unpickled or run."""

import io
import math
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from lmpc_dist import limits
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.problem.values import KeyedError, brief

_KEY = "system.file"
_NAMES = ("A", "B", "E", "C", "D", "Ts")
_HDF5 = b"\x89HDF\r\n\x1a\n"
_HDF5_OFFSETS = (0, 512)  # as Octave and as MATLAB write it
_OBJECT = "None"  # scipy's name for a MATLAB object
_SAVE_MAT = (
    "Save plain matrices with save('model.mat', 'A', 'B', '-v7'), naming any of E, C, D and Ts "
    "too. For an ss object, first run [A, B, C, D, Ts] = ssdata(sys)"
)
_SAVE_NPZ = 'Save it with numpy.savez("model.npz", A=A, B=B), naming any of E, C, D and Ts too'


def read_model(path: Path) -> dict[str, Array]:
    """A, B and those of E, C, D and Ts that the file holds. Other variables are not read."""
    readers = {".mat": (_read_mat, _SAVE_MAT), ".npz": (_read_npz, _SAVE_NPZ)}
    suffix = path.suffix.lower()
    if suffix not in readers:
        raise KeyedError(_KEY, f"expected a .mat or .npz file, found {path}. {_SAVE_MAT}")
    (reader, remedy), content = readers[suffix], _content(path)
    try:
        with warnings.catch_warnings(action="ignore"):  # about variables that are not ours
            variables = reader(path, content)
    except KeyedError:
        raise
    except Exception as error:  # a damaged file can fail anywhere in the library's parser
        raise KeyedError(
            _KEY, f"{path} is damaged, or no {suffix} file that can be read. {remedy}"
        ) from error
    model = {name: _numbers(path, name, value, remedy) for name, value in variables.items()}
    model = {name: value for name, value in model.items() if value.size or name in ("A", "B")}
    if "Ts" in model and not _is_period(model["Ts"]):
        raise KeyedError(
            _KEY,
            f"Ts in {path} is {brief(model['Ts'].squeeze().tolist())}. Make it the sampling time, "
            "0 for a continuous model, or -1 for a discrete one of unknown period",
        )
    return model


def _content(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(limits.MODEL_FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        raise KeyedError(
            _KEY,
            f"cannot read {path}: {getattr(error, 'strerror', error)}. In a problem file, give the "
            "path from that file's folder",
        ) from None
    if len(content) > limits.MODEL_FILE_BYTES:
        raise KeyedError(
            _KEY,
            f"{path} is above the limit of {limits.MODEL_FILE_BYTES:,} bytes. Save only the "
            "model's matrices in it",
        )
    return content


def _read_mat(path: Path, content: bytes) -> dict[str, Any]:
    from scipy.io import matlab  # slow to import, and most problems name no file
    from scipy.sparse import issparse

    if any(content.startswith(_HDF5, offset) for offset in _HDF5_OFFSETS):
        raise KeyedError(_KEY, f"{path} is a v7.3 file, which cannot be read. {_SAVE_MAT}")
    file = io.BytesIO(content)
    if matlab.matfile_version(file)[0] == 0:  # version 4
        parts = {name: file for name, _, _ in matlab.whosmat(file)}
    else:  # each on its own, since scipy cannot list a file that has an object in it
        parts = dict(matlab.varmats_from_mat(file))
    names = ["a MATLAB object" if name == _OBJECT else name for name in parts if name]
    _require_a_and_b(path, names, _SAVE_MAT)
    found = {}
    for name in (name for name in _NAMES if name in parts):
        shapes = {listed: shape for listed, shape, _ in matlab.whosmat(parts[name])}
        _require_small(path, name, shapes[name])
        value = matlab.loadmat(parts[name], variable_names=[name])[name]
        if issparse(value):
            value = value.tocsc()
            value.check_format()  # damaged indices would write outside the array
            value = value.toarray()
        found[name] = value
    return found


def _read_npz(path: Path, content: bytes) -> dict[str, Any]:
    found = {}
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist()]
        _require_a_and_b(path, names, _SAVE_NPZ)
        for name in (name for name in _NAMES if name in names):
            with archive.open(f"{name}.npy") as member:
                shape, dtype = _npy_header(member)
                _require_small(path, name, shape)
                if dtype.kind not in "biufc":
                    raise _not_numbers(path, name, _SAVE_NPZ)
                member.seek(0)
                found[name] = np.lib.format.read_array(member, allow_pickle=False)
    return found


def _npy_header(member: Any) -> tuple[tuple[int, ...], np.dtype[Any]]:
    npy: Any = np.lib.format
    is_first = npy.read_magic(member) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(member)
    return shape, dtype


def _require_a_and_b(path: Path, names: list[str], remedy: str) -> None:
    for name in ("A", "B"):
        if name not in names:
            raise KeyedError(_KEY, f"{path} has no matrix {name}, only {brief(names)}. {remedy}")


def _require_small(path: Path, name: str, shape: tuple[int, ...]) -> None:
    """A compressed or sparse matrix can be far larger than its file."""
    most = limits.STATES * max(limits.OUTPUTS, limits.DISTURBANCES)
    if math.prod(shape) > most:
        raise KeyedError(
            _KEY,
            f"{name} in {path} has the shape {shape}, above the limit of {most:,} entries. Reduce "
            f"the model to at most {limits.STATES} states",
        )


def _numbers(path: Path, name: str, value: Any, remedy: str) -> Array:
    array = np.asarray(value)
    if array.dtype.kind not in "biufc" or array.ndim > 2 or np.iscomplex(array).any():
        raise _not_numbers(path, name, remedy)
    if not np.isfinite(array).all():
        raise KeyedError(_KEY, f"{name} in {path} holds NaN or inf. Save finite numbers")
    return np.asarray(array.real, dtype=float)


def _not_numbers(path: Path, name: str, remedy: str) -> KeyedError:
    return KeyedError(
        _KEY,
        f"{name} in {path} is no matrix of real numbers. Make it one, or leave it out. {remedy}",
    )


def _is_period(value: Array) -> bool:
    return value.size == 1 and (value.item() >= 0 or value.item() == -1)
