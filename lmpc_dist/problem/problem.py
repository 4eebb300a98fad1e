"""A whole study, as the user describes it."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

from pydantic import (
    Field,
    PrivateAttr,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from lmpc_dist import registry
from lmpc_dist.errors import InputError
from lmpc_dist.problem.sections import (
    Constraints,
    Cost,
    Disturbance,
    Goal,
    Learning,
    System,
    Task,
    symmetric_box,
)
from lmpc_dist.problem.values import KeyedError, Section, Text, brief

# Setting one of these keys replaces its rivals, which could not stand beside it.
_RIVALS = {
    "start": ["direction"],
    "direction": ["start"],
    "distribution": ["sampler", "mean", "std"],
    "sampler": ["mean", "std"],
    "model": ["A", "B"],
}
_SETS = ("constraints.state", "constraints.input", "disturbance.set", "goal.set")


class Problem(Section):
    """The sections of a problem file, each given as a dict whose numbers may be numpy arrays.

    `system` may also be a scipy or python-control `StateSpace`; a continuous one goes in as
    `{"model": plant, "sampling_time": 0.1}`. Raises `InputError`, naming the key at fault.
    """

    name: Text = "problem"
    system: System
    constraints: Constraints = Field(default_factory=Constraints, validate_default=True)
    disturbance: Disturbance = Field(default={"set": 0}, validate_default=True)
    cost: Cost
    goal: Goal = Field(default_factory=Goal, validate_default=True)
    task: Task
    learning: Learning
    _left_out: frozenset[str] = PrivateAttr(frozenset())  # keys that took the method's default

    def __init__(self, /, **sections: Any) -> None:
        left_out = _fill_method_defaults(sections)
        try:
            super().__init__(**sections)
        except ValidationError as error:
            raise InputError(_first_fault(error)) from None
        self._left_out = left_out

    def __eq__(self, other: object) -> bool:
        """It makes no difference whether a default was written out."""
        return isinstance(other, Problem) and dict(self) == dict(other)

    @model_validator(mode="before")
    @classmethod
    def _unpack_state_space(cls, data: Any) -> Any:
        system = data.get("system")
        if hasattr(system, "dt"):
            system = {"model": system}
        if not isinstance(system, Mapping) or "model" not in system:
            return data
        rest = dict(system)
        model = rest.pop("model")
        if not all(hasattr(model, name) for name in ("A", "B", "dt")):
            raise KeyedError("system.model", f"expected a StateSpace, found {brief(model)}")
        timing = _timing(model.dt, rest.get("continuous"), rest.get("sampling_time"))
        return {**data, "system": {"A": model.A, "B": model.B, **rest, **timing}}

    @field_validator("system")
    @classmethod
    def _resolve_system(cls, system: System) -> System:
        return system.resolved()

    @field_validator("constraints", "disturbance", "cost", "goal", "task", "learning")
    @classmethod
    def _resolve(cls, section: Any, info: ValidationInfo) -> Any:
        return section.resolved(info.data["system"]) if "system" in info.data else section

    def gives(self, key: str) -> bool:
        """Whether the user set a dotted key, of those whose default depends on the method."""
        return key not in self._left_out and self.setting(key) is not None

    def setting(self, key: str) -> Any:
        """The value of a dotted key, as plain lists and numbers; None if it has none."""
        value: Any = self.model_dump(include={key.split(".")[0]}, exclude_none=True)
        for name in key.split("."):
            value = value.get(name) if isinstance(value, dict) else None
        return value

    def to_dict(self) -> dict[str, Any]:
        """The sections as plain lists and numbers, without a Python sampler."""
        return self.model_dump(exclude_none=True)

    def replace(self, settings: Mapping[str, Any]) -> "Problem":
        """A copy with some keys changed: `problem.replace({"learning.horizon": 4})`."""
        # Defaults are taken afresh, since the method may be among the changes.
        sections = with_settings(self.to_dict(), dict.fromkeys(self._left_out))
        if self.disturbance.sampler is not None:
            sections["disturbance"]["sampler"] = self.disturbance.sampler
        return Problem(**with_settings(sections, settings))


def _timing(dt: Any, continuous: Any, sampling_time: Any) -> dict[str, Any]:
    """The keys of [system] that a StateSpace's `dt` settles, given what the user wrote beside it.

    In python-control 0 is continuous time, True is some period, and None is either kind of time.
    scipy's continuous models have None too.
    """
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
            f"the model has dt = {dt}, so it is {'discrete' if dt else 'continuous'}. Leave this "
            "key out, or give A and B in place of the model",
        )
    if not dt or dt is True:
        return {"continuous": not dt}
    agrees = isinstance(sampling_time, Real) and math.isclose(sampling_time, dt)
    if sampling_time is not None and not agrees:
        raise KeyedError(
            "system.sampling_time",
            f"found {brief(sampling_time)}, but the model is discrete with dt = {dt}. Leave this "
            "key out, or give the continuous model to have it sampled",
        )
    return {"continuous": False, "sampling_time": dt}


def with_settings(sections: dict[str, Any], settings: Mapping[str, Any]) -> dict[str, Any]:
    """Write each "section.key" of `settings` into the nested `sections`. None removes a key."""
    for dotted, value in settings.items():
        *path, key = dotted.split(".")
        table = sections
        for depth, name in enumerate(path, 1):
            table[name] = _as_table(".".join(path[:depth]), table.get(name), dotted)
            table = table[name]
        unchanged = isinstance(table.get(key), str) and table[key] == str(value)
        for rival in [] if unchanged else _RIVALS.get(key, []):
            if ".".join([*path, rival]) not in settings and value is not None:
                table.pop(rival, None)
        if value is None:
            table.pop(key, None)
        else:
            table[key] = value
    return sections


def _as_table(key: str, value: Any, setting: str) -> dict[str, Any]:
    """A new table that means what `value` does, so that a `setting` in it changes nothing else."""
    if value is None:
        return {}
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, Section):
        return {name: entry for name, entry in value if entry is not None}
    if key == "system" and hasattr(value, "dt"):
        return {"model": value}
    if key not in _SETS:
        raise InputError(
            f"{setting}: {key} is {brief(value)}, which has no keys. Set all of {key}."
        )
    try:
        return symmetric_box(value)
    except ValueError as error:
        raise InputError(f"{key}: {error}.") from None


def _fill_method_defaults(sections: dict[str, Any]) -> frozenset[str]:
    """Returns the dotted keys that it filled in. What is malformed is left for the validators."""
    learning = sections.get("learning")
    method = (
        learning.get("method")
        if isinstance(learning, Mapping)
        else getattr(learning, "method", None)
    )
    entry = registry.METHODS.get(str(method), registry.METHODS[registry.DEFAULT_METHOD])
    filled = set()
    for dotted, value in {"learning.method": registry.DEFAULT_METHOD, **entry.defaults}.items():
        name, key = dotted.split(".")
        section = sections.get(name, {})
        if isinstance(section, Mapping) and section.get(key) is None:
            sections[name] = {**section, key: value}
            filled.add(dotted)
    return frozenset(filled)


def _first_fault(error: ValidationError) -> str:
    fault = error.errors()[0]
    cause = fault.get("ctx", {}).get("error")
    path = [str(part) for part in fault["loc"]]
    if isinstance(cause, KeyedError):
        path.append(cause.key)
    if cause is not None:
        message = str(cause)
    elif fault["type"] == "missing":
        message = "is missing. Add it; `lmpc example paper` prints a complete problem"
    elif fault["type"] == "model_type":
        message = f"expected a table of keys, found {brief(fault['input'])}"
    else:
        message = (
            f"{fault['msg'].replace('Input should be', 'expected')}, found {brief(fault['input'])}"
        )
    return f"{'.'.join(path)}: {message}."
