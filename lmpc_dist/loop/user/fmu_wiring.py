"""Which of an FMU's variables stand for the problem's signals, and how long its steps are."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from lmpc_dist import log
from lmpc_dist.errors import InputError
from lmpc_dist.geometry.tables import names
from lmpc_dist.problem.fmu import Fmu, Variable
from lmpc_dist.problem.problem import Problem
from lmpc_dist.problem.system import System
from lmpc_dist.problem.values import suggest

_REAL = "Real", "Float64", "Float32"
_SECONDS = {
    **dict.fromkeys(["us", "µs"], 1e-6),
    "ms": 1e-3,
    **dict.fromkeys(["s", "sec", "second", "seconds"], 1.0),
    **dict.fromkeys(["min", "minute", "minutes"], 60.0),
    **dict.fromkeys(["h", "hr", "hour", "hours"], 3600.0),
    **dict.fromkeys(["d", "day", "days"], 86400.0),
}
_SPELLINGS = {"°C": "degC", "°": "deg", "²": "2", "³": "3", "L": "l", "Ω": "Ohm"}
_WHOLE = 1e-6  # how far a number of steps may be from a whole one
_MOST_LISTED = 20


@dataclass(frozen=True, kw_only=True)
class Wiring:
    shows_state: bool
    seen: list[Variable]  # the states if it shows them, and else the outputs
    starts: list[Variable]  # that set the states before the first step
    inputs: list[Variable]
    loads: list[Variable] | Literal["inputs"]  # that take w. It may add to u instead
    parameters: list[Variable]
    start_values: dict[Variable, float]
    step: float  # in the FMU's unit of time
    substeps: int

    @classmethod
    def of(cls, problem: Problem, fmu: Fmu) -> "Wiring":
        system, task, (n, d) = problem.system, problem.task, problem.system.sizes
        states = system.state_names or names("x", n)
        has_states = n > 0 and all(_named(fmu, name) for name in states)
        shows_state = has_states or (n > 0 and bool(system.linearise or not system.outputs))
        if shows_state:
            seen = _signals(fmu, system, "state", states)
        else:
            seen = _signals(
                fmu, system, "output", system.output_names or names("y", system.outputs)
            )
        count = task.parameters.dimension if task.parameters else 0
        parameters = (task.parameter_names or names("p", count))[:count]
        given = task.simulator_start or {}
        step, substeps = _steps(fmu, system)
        return cls(
            shows_state=shows_state,
            seen=seen,
            starts=[_start_of(fmu, it) for it in seen if shows_state],
            inputs=_signals(fmu, system, "input", system.input_names or names("u", d), "input"),
            loads=_loads(problem, fmu),
            parameters=[
                _find(fmu, "task.parameter_names", it, "parameter", "input") for it in parameters
            ],
            start_values={
                _start_of(fmu, _find(fmu, "task.simulator_start", name)): value
                for name, value in given.items()
            },
            step=step,
            substeps=substeps,
        )


def _named(fmu: Fmu, name: str) -> Variable | None:
    """The variable of that name, or else the only one that differs in case and punctuation."""

    def plain(text: str) -> str:
        return re.sub(r"[\W_]", "", text).lower()

    exact = [it for it in fmu.variables if it.name == name]
    found = exact or [it for it in fmu.variables if plain(it.name) == plain(name)]
    return found[0] if len(found) == 1 else None


def _find(fmu: Fmu, key: str, name: str, *causalities: str) -> Variable:
    """The real variable of that name, which must have one of any `causalities`."""
    found = _named(fmu, name)
    if found is not None and found.type not in _REAL:
        raise InputError(
            f"{key}: {name!r} in the FMU is of the type {found.type}. Export it as one real number."
        )
    if found is not None and (not causalities or found.causality in causalities):
        return found
    valid = [it for it in fmu.variables if it.causality in (causalities or ("output", "local"))]
    valid.sort(key=lambda it: it.causality == "local")
    hint = suggest(name, [it.name for it in valid[:_MOST_LISTED]]) if valid else "It has none"
    fault = f"the FMU has no variable {name!r}"
    if found is not None:
        fault = f"{name!r} in the FMU has the causality {found.causality}, not {causalities[0]}"
    raise InputError(f"{key}: {fault}. Give the FMU's own names there. {hint}.")


def _signals(
    fmu: Fmu, system: System, kind: str, given: Sequence[str], *causalities: str
) -> list[Variable]:
    found = [_find(fmu, f"system.{kind}_names", name, *causalities) for name in given]
    for variable, unit in zip(found, getattr(system, f"{kind}_units", None) or (), strict=False):
        if unit and variable.unit and _plain_unit(unit) != _plain_unit(variable.unit):
            raise InputError(
                f"system.{kind}_units: {variable.name!r} is in {unit!r} here, but in "
                f"{variable.unit!r} in the FMU, and nothing is converted. Write the problem in "
                f"{variable.unit!r}."
            )
    if len(set(found)) < len(found):
        raise InputError(f"system.{kind}_names: two name the same variable. Give each its own.")
    return found


def _plain_unit(unit: str) -> str:
    for written, plain in _SPELLINGS.items():
        unit = unit.replace(written, plain)
    return re.sub(r"[\s.*^·()]", "", unit)


def _start_of(fmu: Fmu, variable: Variable) -> Variable:
    """What sets a variable's first value: itself, or else a parameter such as T_start or T0."""
    wanted = [f"{variable.name}{suffix}" for suffix in ("_start", "0", "_0")]
    found = (it for it in fmu.variables if it.name in wanted and it.causality == "parameter")
    return variable if variable.has_start else next(found, variable)


def _loads(problem: Problem, fmu: Fmu) -> list[Variable] | Literal["inputs"]:
    system, extent = problem.system, problem.disturbance.extent
    given = system.disturbance_names or names("w", extent.dimension)
    if system.disturbance_names is None and _named(fmu, given[0]) is None:
        # An identified w is only the error of the fit, which the true plant knows nothing of.
        if system.identified or not any(np.any(part) for _, part in extent):
            return []
        is_on_inputs = system.linearise or (system.transfer and not system.disturbance_transfer)
        if (is_on_inputs or system.E == system.B) and len(given) == system.sizes[1]:
            return "inputs"
    return _signals(fmu, system, "disturbance", given, "input")


def _steps(fmu: Fmu, system: System) -> tuple[float, int]:
    """The length of the FMU's steps, and how many make a sampling time."""
    if system.sampling_time is None:
        raise InputError("system.sampling_time: an FMU needs one, as the length of a step. Add it.")
    period, own = system.sampling_time, system.time_unit or "s"
    clock = next((it for it in fmu.variables if it.causality == "independent"), None)
    theirs = own if clock is None else clock.unit or "s"
    if clock is None and _SECONDS.get(own) != 1:
        log.warn_once(
            f"The FMU declares no time, so it is taken to count in {own!r}, as the problem does. "
            "If it counts seconds, give the problem's times in seconds."
        )
    if own != theirs:
        if not {own, theirs} <= _SECONDS.keys():
            raise InputError(
                f"system.time_unit: {own!r} cannot be converted to the FMU's {theirs!r}. Give the "
                f"problem's times in {theirs!r}."
            )
        period *= _SECONDS[own] / _SECONDS[theirs]
    count = period / (fmu.fixed_step or period)
    if abs(count - round(count)) > _WHOLE * count:
        raise InputError(
            f"system.sampling_time: the FMU takes only steps of {fmu.fixed_step:g} {theirs}, and "
            f"{period:g} {theirs} is {count:g} of them. Give a whole number of those."
        )
    return fmu.fixed_step or period, round(count)
