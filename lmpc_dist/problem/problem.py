"""A whole study, as the user describes it."""

from collections.abc import Mapping
from typing import Any

from pydantic import Field, ValidationError, ValidationInfo, field_validator, model_validator

from lmpc_dist.errors import InputError
from lmpc_dist.problem.sections import Constraints, Cost, Disturbance, Goal, Learning, System, Task
from lmpc_dist.problem.values import KeyedError, Section, Text, brief

# Setting one of these keys replaces its rivals, which could not stand beside it.
_RIVALS = {
    "start": ["direction"],
    "direction": ["start"],
    "distribution": ["sampler", "mean", "std"],
}


class Problem(Section):
    """The sections of a problem file, each given as a dict whose numbers may be numpy arrays.

    `system` may also be a scipy or python-control `StateSpace`; a continuous one goes in as
    `{"model": plant, "sampling_time": 0.1}`. Raises `InputError`, naming the key at fault.
    """

    name: Text = "problem"
    system: System
    constraints: Constraints
    disturbance: Disturbance = Field(default={"set": 0}, validate_default=True)
    cost: Cost = Field(default_factory=Cost, validate_default=True)
    goal: Goal = Field(default_factory=Goal, validate_default=True)
    task: Task
    learning: Learning = Field(default_factory=Learning)

    def __init__(self, /, **sections: Any) -> None:
        try:
            super().__init__(**sections)
        except ValidationError as error:
            raise InputError(_first_fault(error)) from None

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
        # scipy marks continuous time by dt = None, python-control by 0; True is "some period".
        timing = {"continuous": not model.dt}
        if model.dt and model.dt is not True:
            timing["sampling_time"] = model.dt
        return {**data, "system": {"A": model.A, "B": model.B, **rest, **timing}}

    @field_validator("system")
    @classmethod
    def _resolve_system(cls, system: System) -> System:
        return system.resolved()

    @field_validator("constraints", "disturbance", "cost", "goal", "task", "learning")
    @classmethod
    def _resolve(cls, section: Any, info: ValidationInfo) -> Any:
        return section.resolved(*info.data["system"].sizes) if "system" in info.data else section

    def to_dict(self) -> dict[str, Any]:
        """The sections as plain lists and numbers, without a Python sampler."""
        return self.model_dump(exclude_none=True)

    def replace(self, settings: Mapping[str, Any]) -> "Problem":
        """A copy with some keys changed: `problem.replace({"learning.horizon": 4})`."""
        sections = self.to_dict()
        if self.disturbance.sampler is not None:
            sections["disturbance"]["sampler"] = self.disturbance.sampler
        return Problem(**with_settings(sections, settings))


def with_settings(sections: dict[str, Any], settings: Mapping[str, Any]) -> dict[str, Any]:
    """Write each "section.key" of `settings` into the nested `sections`. None removes a key."""
    for dotted, value in settings.items():
        *path, key = dotted.split(".")
        table = sections
        for name in path:
            if not isinstance(table.get(name), dict):
                table[name] = {}
            table = table[name]
        for rival in _RIVALS.get(key, []) if table.get(key) != str(value) else []:
            if ".".join([*path, rival]) not in settings and value is not None:
                table.pop(rival, None)
        if value is None:
            table.pop(key, None)
        else:
            table[key] = value
    return sections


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
