"""Keys of [system] that come from a StateSpace object or from a model file."""

import math
import os
from collections.abc import Mapping
from numbers import Real
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from lmpc_dist.problem.model_file import read_model
from lmpc_dist.problem.values import KeyedError, brief

_Keys: TypeAlias = dict[str, Any]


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
    if "model" in system:
        found, timing = _from_state_space(system["model"], given)
    elif system.get("file") is not None:
        found, timing = _from_file(system["file"], given)
    else:
        return system, frozenset()
    if "C" in given or not np.any(found.get("D", 0)):  # a D belongs to the C that it came with
        found.pop("D", None)
    own = {key: value for key, value in given.items() if value is not None or key not in found}
    return found | own | timing, frozenset((found | timing).keys() - own.keys())


def _from_state_space(model: Any, given: Mapping[str, Any]) -> tuple[_Keys, _Keys]:
    """Its matrices, and its timing."""
    if not all(hasattr(model, name) for name in ("A", "B", "dt")):
        raise KeyedError("system.model", f"expected a StateSpace, found {brief(model)}")
    found = {"A": model.A, "B": model.B}
    if np.size(getattr(model, "C", [])):
        found |= {"C": model.C, "D": getattr(model, "D", 0)}
    return found, _timing("dt", model.dt, given)


def _from_file(path: Any, given: Mapping[str, Any]) -> tuple[_Keys, _Keys]:
    if not isinstance(path, str | os.PathLike):
        raise KeyedError("system.file", f"expected a path, found {brief(path)}")
    found: _Keys = dict(read_model(Path(path)))
    if "Ts" not in found:
        return found, {}
    period = found.pop("Ts").item()
    if period > 0 and given.get("continuous") is True:  # Ts is the period to sample it with
        return found | {"sampling_time": period}, {}
    return found, _timing("Ts", True if period == -1 else period, given)


def _timing(name: str, dt: Any, given: Mapping[str, Any]) -> _Keys:
    """The keys that a model's period `dt` settles, given what the user wrote beside it.

    In python-control 0 is continuous time, True is some period, and None is either kind of time.
    scipy's continuous models have None too.
    """
    continuous, sampling_time = given.get("continuous"), given.get("sampling_time")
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
            f"the model has {name} = {dt}, so it is {'discrete' if dt else 'continuous'}. Leave "
            "this key out, or give A and B in place of the model",
        )
    if not dt or dt is True:
        return {"continuous": not dt}
    agrees = isinstance(sampling_time, Real) and math.isclose(sampling_time, dt)
    if sampling_time is not None and not agrees:
        raise KeyedError(
            "system.sampling_time",
            f"found {brief(sampling_time)}, but the model is discrete with {name} = {dt}. Leave "
            "this key out, or give the continuous model to have it sampled",
        )
    return {"continuous": False, "sampling_time": dt}
