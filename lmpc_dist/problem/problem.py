"""A whole study, as the user describes it."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import Field, PrivateAttr, ValidationError, ValidationInfo, field_validator

from lmpc_dist import limits, registry
from lmpc_dist.errors import InputError
from lmpc_dist.geometry.tables import names
from lmpc_dist.problem.disturbance import Disturbance
from lmpc_dist.problem.measurement import Measurement
from lmpc_dist.problem.model_sources import unpacked
from lmpc_dist.problem.reference import Reference
from lmpc_dist.problem.sections import (
    ONE_START_KEY,
    SIMULATOR_KEYS,
    Constraints,
    Cost,
    Goal,
    Learning,
    Task,
)
from lmpc_dist.problem.set_forms import symmetric_box
from lmpc_dist.problem.system import System
from lmpc_dist.problem.values import MISSING, KeyedError, Section, Text, brief, keyword, unquoted

METHOD, MARGINS = "learning.method", "learning.margins"
_POINT = "system.operating_point", "system.sampling_time"  # a linearised model is only for these
DEFAULT_RISK = 0.01  # of sampled margins
# R times the risk. The tenth largest score then sets the margins, which barely vary with the seed.
_ROLLOUTS_PER_RISK = 16
# Setting one of these keys replaces its rivals, which could not stand beside it.
_RIVALS = {
    "start": ["direction", "region"],
    "direction": ["start", "region"],
    "region": ["start", "direction"],
    "target": ["target_output"],
    "target_output": ["target"],
    "distribution": ["sampler", "mean", "std"],
    "sampler": ["mean", "std"],
    "noise": ["std"],
    "std": ["noise"],
    "model": ["A", "B", "transfer", "file"],
    "file": ["A", "B", "transfer", "model"],
}
_SETS = (
    *("constraints.state", "constraints.input", "constraints.output", "constraints.input_rate"),
    *("disturbance.set", "goal.set", "task.region", "task.parameters", "reference.range"),
    "measurement.noise",
)


class Problem(Section):
    """The sections of a problem file, each given as a dict whose numbers may be numpy arrays.

    `system` may also be a model of scipy or python-control; a continuous one goes in as
    `{"model": plant, "sampling_time": 0.1}`. Raises `InputError`, naming the key at fault.
    """

    name: Text = "problem"
    system: System
    constraints: Constraints = Field(default_factory=Constraints, validate_default=True)
    disturbance: Disturbance = Field(default={"set": 0}, validate_default=True)
    cost: Cost
    goal: Goal = Field(default_factory=Goal, validate_default=True)
    measurement: Measurement | None = None
    reference: Reference | None = None
    task: Task = Field(default_factory=Task, validate_default=True)
    learning: Learning
    _left_out: frozenset[str] = PrivateAttr(frozenset())  # keys that took the method's default
    _from_model: frozenset[str] = PrivateAttr(frozenset())  # keys of a StateSpace or a model file

    def __init__(self, /, **sections: Any) -> None:
        from_model: frozenset[str] = frozenset()
        try:
            if "system" in sections:
                sections["system"], from_model = unpacked(sections["system"])
            left_out = _fill_defaults(sections)
            super().__init__(**sections)
            if further := self._margin_defaults("learning.rollouts" not in left_out):
                left_out = left_out.union(further)
                super().__init__(**with_settings(sections, further))
        except KeyedError as error:
            raise InputError(f"{error.key}: {error}.") from None
        except ValidationError as error:
            raise InputError(_first_fault(error)) from None
        if self.system.identified is not None and self.task.data is not None:
            raise InputError(
                "task.data: an identified model begins from the logs that it was fitted to. Leave "
                "it out, and add further logs to the run with `lmpc learn`."
            )
        if self.reference is None and not self.task.start_keys:
            raise InputError(f"task: {ONE_START_KEY}, found none. Add one, or a [reference].")
        self._left_out = left_out
        self._from_model = frozenset(f"system.{key}" for key in from_model)

    def _margin_defaults(self, has_rollouts: bool) -> dict[str, object]:
        """The kind of margins where it is not the worst case, and their risk or their R."""
        learning, found = self.learning, dict[str, object]()
        if learning.method != registry.DEFAULT_METHOD:
            return found
        # No set of w holds the errors of a model that only stands in for its simulator.
        is_inexact = self.system.linearise or (self.system.hides_states and self.task.simulator)
        is_inexact = is_inexact or self.task.simulator_outputs
        is_learned = (self.disturbance.learn or is_inexact) and self.needs_memory
        if learning.margins is None and (self.cause_of_sampling or is_learned):
            found[MARGINS] = "sampled"
        if (found or self.samples_margins) and not has_rollouts:
            if learning.risk is None:
                found["learning.risk"] = DEFAULT_RISK
            if self.task.simulator is None:
                wanted = math.ceil(_ROLLOUTS_PER_RISK / (learning.risk or DEFAULT_RISK) - 1e-6)
                found["learning.rollouts"] = min(wanted, limits.ROLLOUTS)
        return found

    def __eq__(self, other: object) -> bool:
        """Compares the settings, whether or not their defaults were written out."""
        return isinstance(other, Problem) and dict(self) == dict(other)

    @field_validator(
        *("system", "constraints", "disturbance", "cost", "goal"),
        *("measurement", "reference", "task", "learning"),
    )
    @classmethod
    def _resolve(cls, section: Any, info: ValidationInfo) -> Any:
        if isinstance(section, System):
            return section.resolved()
        if section is None or "system" not in info.data:
            return section
        if isinstance(section, Reference):
            return section.resolved(info.data["system"], info.data.get("constraints"))
        return section.resolved(info.data["system"])

    def gives(self, key: str) -> bool:
        """Whether the user set a dotted key, of those whose default depends on the method."""
        return key not in self._left_out and self.setting(key) is not None

    @property
    def uses_outputs(self) -> bool:
        """Whether any result depends on C and D."""
        keys = self.constraints.output, self.task.target_output, self.reference, self.measurement
        return self.cost.weighs("output") or any(key is not None for key in keys)

    @property
    def has_rates(self) -> bool:
        """Whether a rate is limited or weighed, so that the model must carry the last input."""
        rate = self.constraints.input_rate
        return (rate is not None and not rate.is_everything) or self.cost.weighs("input_rate")

    @property
    def has_delays(self) -> bool:
        system = self.system
        entries = (it for row in system.transfer or () for it in row)
        delays = system.input_delay, self.measurement and self.measurement.delay
        return any(delays) or any(entry.delay for entry in entries)

    @property
    def cause_of_sampling(self) -> str | None:
        """The key for which no worst-case margins exist, if there is one."""
        causes = {
            f"disturbance.{'distribution' if self.disturbance.sampler is None else 'sampler'}": (
                self.disturbance.set is None
            ),
            "measurement.std": self.measurement is not None and self.measurement.std is not None,
            "constraints.share_of_time": self.constraints.share_of_time is not None,
            "system.identified": self.system.identified is not None,
        }
        return next((key for key, applies in causes.items() if applies), None)

    @property
    def has_bounded_errors(self) -> bool:
        """Whether its sets hold every w and every noise."""
        is_normal = self.measurement is not None and self.measurement.std is not None
        return self.disturbance.set is not None and not is_normal

    @property
    def has_logs(self) -> bool:
        """Whether iteration 0 comes from logs: task.data, or those of an identified model."""
        return self.task.data is not None or self.system.identified is not None

    @property
    def samples_margins(self) -> bool:
        return self.learning.margins == "sampled"

    @property
    def load_correlation(self) -> float:
        """The correlation of w from step to step that the model knows of.

        A bounded w may jump across its set. A gain that acted on it would then need more room than
        the worst case does with one that ignores it.
        """
        return self.disturbance.correlation(self.system) if self.disturbance.set is None else 0

    @property
    def sensors(self) -> Measurement | None:
        """What the estimator reads. To estimate a correlated w, that may be the exact state."""
        if self.measurement is not None or not self.load_correlation:
            return self.measurement
        return Measurement(signals=names("x", self.system.sizes[0])).resolved(self.system)

    @property
    def is_compact(self) -> bool:
        """Whether the rows of its QP are thinned."""
        if self.learning.compact is not None:
            return self.learning.compact
        return self.reference is not None or self.measurement is not None

    @property
    def cause_of_memory(self) -> str | None:
        """What makes its controller's input depend on more than the state, if anything does."""
        causes = {
            "a [reference]": self.reference is not None,
            "a [measurement]": self.measurement is not None,
            "a delay": self.has_delays,
            "thinned rows": self.is_compact,
            "sampled margins": self.samples_margins,
        }
        return next((cause for cause, applies in causes.items() if applies), None)

    @property
    def needs_memory(self) -> bool:
        return self.cause_of_memory is not None

    def setting(self, key: str) -> Any:
        """The value of a dotted key, as plain lists and numbers; None if it has none."""
        value: Any = self.model_dump(include={key.split(".")[0]}, exclude_none=True)
        for name in key.split("."):
            value = value.get(name) if isinstance(value, dict) else None
        return value

    def to_dict(self) -> dict[str, Any]:
        """The sections as plain lists and numbers, without any Python function."""
        return self.model_dump(exclude_none=True)

    def replace(self, settings: Mapping[str, Any]) -> "Problem":
        """A copy with some keys changed: `problem.replace({"learning.horizon": 4})`."""
        # Defaults are taken afresh, since the method may be among the changes.
        sections = with_settings(self.to_dict(), dict.fromkeys(self._left_out))
        if self.disturbance.sampler is not None:
            sections["disturbance"]["sampler"] = self.disturbance.sampler
        for name in ("simulator", "simulator_outputs"):
            sections["task"][name] = getattr(self.task, name)
        if self.system.typed_point and any(key.startswith(_POINT) for key in settings):
            sections = with_settings(sections, self.system.as_typed)
        # Nothing of the last model stays beside another.
        is_other_model = settings.keys() & {"system", "system.model", "system.file"}
        stale = self._from_model if is_other_model else frozenset()
        if {"system.A", "system.transfer"} & (self._from_model - stale - settings.keys()):
            for key in (self._from_model & settings.keys()) - {f"system.{it}" for it in "BCDE"}:
                if settings[key] != self.setting(key):
                    raise InputError(
                        f"{key}: the model itself makes this {self.setting(key)}. To change it, "
                        "give another model too, or A and B."
                    )
        changed = Problem(**with_settings(with_settings(sections, dict.fromkeys(stale)), settings))
        changed._from_model |= self._from_model - stale - settings.keys()
        return changed


def with_settings(sections: dict[str, Any], settings: Mapping[str, Any]) -> dict[str, Any]:
    """Write each "section.key" of `settings` into the nested `sections`. None removes a key."""
    if settings.get("task.simulator", True) is None:
        settings = {f"task.{key}": None for key in SIMULATOR_KEYS} | dict(settings)
    for dotted, value in settings.items():
        *path, key = dotted.split(".")
        table = sections
        for depth, name in enumerate(path):
            if value is not None:
                _drop_rivals(table, path[:depth], name, settings)
            table[name] = _as_table(".".join(path[: depth + 1]), table.get(name), dotted)
            table = table[name]
        if value is None:
            table.pop(key, None)
            continue
        if not (isinstance(table.get(key), str) and table[key] == str(value)):
            _drop_rivals(table, path, key, settings)
            is_unbounded = dotted == "disturbance.distribution" and keyword(value) == "normal"
            if is_unbounded and "disturbance.set" not in settings:
                table.pop("set", None)
        table[key] = value
    return sections


def _drop_rivals(
    table: dict[str, Any], path: list[str], key: str, settings: Mapping[str, Any]
) -> None:
    for rival in _RIVALS.get(key, []):
        if ".".join([*path, rival]) not in settings:
            table.pop(rival, None)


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


def minmax_keys(sections: Mapping[str, Any]) -> list[str]:
    """The dotted keys that ask for something which only the min-max methods do."""
    found = []
    for key, (harmless, _) in registry.MINMAX_KEYS.items():
        value = unquoted(_written(sections, key))
        value = keyword(value) if isinstance(value, str) else value
        if value is not None and not (np.isscalar(value) and value in harmless):
            found.append(key)
    return found


def minmax_settings(problem: Problem) -> list[str]:
    """The keys that the user has set, and that only the min-max methods have."""
    return [key for key in minmax_keys(problem.to_dict()) if problem.gives(key)]


def way_to_tube(problem: Problem) -> str:
    """The changes that would put a problem under tube learning, as a phrase to follow "use"."""
    way = 'method = "tube", whose cost is quadratic'
    keys = minmax_settings(problem)
    return f"{way}, and leave out {' and '.join(keys)}" if keys else way


def _written(sections: Mapping[str, Any], dotted: str) -> Any:
    """A key's value before any check, or None."""
    value: Any = sections
    for key in dotted.split("."):
        value = value.get(key) if isinstance(value, Mapping) else getattr(value, key, None)
    return value


def _hides_states(sections: Mapping[str, Any]) -> bool:
    """`System.hides_states`, before any check."""

    def gives(*keys: str) -> bool:
        return any(_written(sections, f"system.{key}") is not None for key in keys)

    if _written(sections, "system.linearise") is True:
        return not gives("state_names", "operating_point.state")
    return gives("transfer", "identified")


def _fill_defaults(sections: dict[str, Any]) -> frozenset[str]:
    """Fills in the defaults that depend on the method or on the kind of model.

    It returns the keys of those. Faults are left to the validators.
    """
    default = registry.MINMAX_METHOD if minmax_keys(sections) else registry.DEFAULT_METHOD
    entry = registry.METHODS.get(keyword(_written(sections, METHOD)), registry.METHODS[default])
    defaults = {METHOD: default, **entry.defaults}
    if _hides_states(sections):
        # Its outputs stand in for a state.
        defaults["cost.output_weight"] = defaults.pop("cost.state_weight", 1)
        defaults = {key: value for key, value in defaults.items() if not key.startswith("goal.")}
        sections |= {it: {} for it in ("measurement", "reference") if sections.get(it) is None}
    filled = set()
    for dotted, value in defaults.items():
        name, key = dotted.split(".")
        section = sections.get(name, {})
        if isinstance(section, Mapping) and section.get(key) is None:
            sections[name] = {**section, key: value}
            filled.add(dotted)
    return frozenset(filled)


def _first_fault(error: ValidationError) -> str:
    fault = error.errors()[0]
    cause = fault.get("ctx", {}).get("error")
    # The entry of a transfer matrix is counted from 1, as in system.transfer(2,1).lags.
    path = [str(part + 1) if isinstance(part, int) else part for part in fault["loc"]]
    if isinstance(cause, KeyedError):
        path.append(cause.key)
    if cause is not None:
        message = str(cause)
    elif fault["type"] == "missing":
        message = MISSING
    elif fault["type"] == "model_type":
        message = f"expected a table of keys, found {brief(fault['input'])}"
    else:
        message = (
            f"{fault['msg'].replace('Input should be', 'expected')}, found {brief(fault['input'])}"
        )
    key = re.sub(r"transfer\.(\d+)\.(\d+)", r"transfer(\1,\2)", ".".join(path))
    return f"{key}: {message}."
