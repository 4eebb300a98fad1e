"""The sections of a problem. `resolved` checks shapes and writes every shorthand out in full.

Keys whose default depends on the method get it from `registry`, before they arrive here.
"""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, PlainSerializer, PlainValidator, StrictBool

from lmpc_dist import limits, registry, tolerances
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.problem.named_signals import named_signals
from lmpc_dist.problem.set_forms import Set
from lmpc_dist.problem.system import System
from lmpc_dist.problem.user_simulator import UserSimulator
from lmpc_dist.problem.values import (
    Finite,
    KeyedError,
    PathText,
    PositiveScalar,
    Section,
    Texts,
    at_most,
    brief,
    choice,
    count,
    finite,
    matrix,
    vector,
    within,
)

START_KEYS = ("direction", "start", "region")
ONE_START_KEY = "expected one of a direction to explore, a start and a region"
_SPLIT = "Split the study into runs with different seeds"
_SHORTER = "Use a shorter horizon and more iterations"
_LEAST_RISK = 10 / limits.ROLLOUTS
_RISKS = f"a probability from {_LEAST_RISK:g} to below 1, such as 1e-4"
_LEAST_SHARE = 1e-5

Share = Annotated[
    float, within(_LEAST_SHARE, np.nextafter(1, 0), f"a share from {_LEAST_SHARE:g} to below 1")
]
Simulator = Annotated[
    UserSimulator, PlainValidator(UserSimulator.of), PlainSerializer(lambda given: given.name)
]

# What means nothing without task.simulator.
SIMULATOR_KEYS = (
    *("parameters", "parameter_names"),
    *("simulator_outputs", "simulator_start", "simulator_timeout"),
)


def _simulator_start(given: Any) -> list[float] | dict[str, float]:
    """A function's state, or the start values of an FMU's variables by name."""
    if not isinstance(given, Mapping):
        return list(np.ravel(finite(given)).tolist())
    values: dict[str, float] = {}
    for name, value in given.items():
        if isinstance(value, Mapping):  # as TOML reads the name tank.level
            inner = dict(_simulator_start(value))  # type: ignore[arg-type]
            values |= {f"{name}.{key}": entry for key, entry in inner.items()}
        elif isinstance(number := finite(value), list):
            raise ValueError(f"expected one number for {name!r}, found {brief(value)}")
        else:
            values[str(name)] = number
    return values


class Constraints(Section):
    state: Set | None = None  # once resolved, only a transfer model has none
    input: Set = Field(default_factory=lambda: Set(lower=-np.inf))
    output: Set | None = None
    input_rate: Set | None = None  # limits on u - last u
    share_of_time: dict[str, Share] | None = None  # of the steps at which a signal may break them

    def resolved(self, system: System) -> "Constraints":
        n, d = system.sizes
        _require_states(self, system, {"state": "Limit the outputs, in constraints.output"})
        return Constraints(
            state=(self.state or Set(lower=-np.inf)).resolved("state", n) if n else None,
            input=self.input.resolved("input", d),
            output=self.output and self.output.resolved("output", system.outputs_for("output")),
            input_rate=self.input_rate and self.input_rate.resolved("input_rate", d),
            share_of_time=self._shares(system) if self.share_of_time else None,
        )

    def _shares(self, system: System) -> dict[str, float]:
        given = self.share_of_time or {}
        try:
            signals = named_signals(list(given), system)
        except KeyedError as error:
            raise KeyedError("share_of_time", str(error)) from None
        return {signal.name: share for signal, share in zip(signals, given.values(), strict=True)}


class Cost(Section):
    kind: Annotated[str, choice("l1", "quadratic")]
    state_weight: Finite | None = None
    input_weight: Finite = 1.0
    output_weight: Finite | None = None
    input_rate_weight: Finite | None = None

    @property
    def exponent(self) -> int:
        """The power of a state or an input in the cost."""
        return 2 if self.kind == "quadratic" else 1

    def weighs(self, signal: str) -> bool:
        """Whether the weight of "output", "input_rate" and so on is given, and not all zeros."""
        return bool(np.any(getattr(self, f"{signal}_weight") or 0))

    def resolved(self, system: System) -> "Cost":
        n, d = system.sizes
        _require_states(self, system, {"state_weight": "Give cost.output_weight"})
        state_weight = 1 if n and self.state_weight is None else self.state_weight
        output_weight = self.output_weight
        if system.outputs or self.weighs("output"):
            outputs = system.outputs_for("output_weight")
            output_weight = _cost_weight("output_weight", output_weight, outputs)
        return Cost(
            kind=self.kind,
            state_weight=_cost_weight("state_weight", state_weight, n),
            input_weight=_cost_weight("input_weight", self.input_weight, d),
            output_weight=output_weight,
            input_rate_weight=_cost_weight("input_rate_weight", self.input_rate_weight, d),
        )


class Goal(Section):
    """The gain of u = K x, or the LQR weights that give it; and the set, or how to build it."""

    gain: Finite | None = None
    state_weight: Finite | None = None
    input_weight: Finite | None = None
    tolerance: PositiveScalar = 0.01
    set: Set | None = None

    @property
    def sets_gain(self) -> bool:
        return any(key is not None for key in (self.gain, self.state_weight, self.input_weight))

    def resolved(self, system: System) -> "Goal":
        n, d = system.sizes
        keys = ("gain", "state_weight", "input_weight", "set")
        _require_states(self, system, dict.fromkeys(keys, "Tune the weights in [cost]"))
        return Goal(
            gain=None if self.gain is None else matrix("gain", self.gain, d, n),
            state_weight=_lqr_weight("state_weight", self.state_weight, n, definite=False),
            input_weight=_lqr_weight("input_weight", self.input_weight, d, definite=True),
            tolerance=self.tolerance,
            set=self.set and self.set.resolved("set", n),
        )


def _require_states(section: Section, system: System, remedies: Mapping[str, str]) -> None:
    """Refuses these keys, each with its remedy, for a model that has no states."""
    for key, remedy in remedies.items():
        if system.hides_states and getattr(section, key) is not None:
            raise KeyedError(key, f"{system.no_states}. {remedy}")


def _cost_weight(key: str, value: Any, size: int) -> Array | None:
    """The weight as a matrix if it is written as one, and else as its diagonal."""
    if value is None:
        return None
    if np.ndim(value) == 2 and min(np.shape(value)) > 1:
        return _lqr_weight(key, value, size, definite=False)
    diagonal = vector(key, value, size)
    if diagonal.min() < 0:
        raise KeyedError(key, f"expected numbers at or above 0, found {brief(value)}")
    return diagonal


def _lqr_weight(key: str, value: Any, size: int, definite: bool) -> Array | None:
    if value is None:
        return None
    full = np.ndim(value) == 2
    weight = matrix(key, value, size, size) if full else np.diag(vector(key, value, size))
    lowest = np.linalg.eigvalsh(weight).min()
    if not np.allclose(weight, weight.T):
        raise KeyedError(key, "expected a symmetric matrix. Average it with its transpose")
    if lowest < -tolerances.ZERO * max(1, weight.max()) or (definite and lowest <= 0):
        kind = "definite" if definite else "semidefinite"
        raise KeyedError(
            key, f"expected a symmetric positive {kind} weight, found the eigenvalue {lowest:g}"
        )
    return weight


class Task(Section):
    """The starts and the target. `resolved` writes one point as a list, and several as rows."""

    direction: Finite | None = None
    start: Finite | None = None
    region: Set | None = None
    target: Finite | None = None
    target_output: Finite | None = None
    data: PathText | None = None
    simulator: Simulator | None = None
    simulator_outputs: Simulator | None = None  # of a simulator with a state of its own
    simulator_start: Annotated[Any, BeforeValidator(_simulator_start)] | None = None
    simulator_timeout: PositiveScalar | None = None  # in seconds, for one step of an FMU
    parameters: Set | None = None  # of the simulator, drawn once for each roll-out
    parameter_names: Texts | None = None
    duration: PositiveScalar | None = None  # of a roll-out, in the unit of the sampling time

    def resolved(self, system: System) -> Self:
        remedies = dict.fromkeys(START_KEYS, "Leave it out: roll-outs begin at rest at the target")
        self._check_simulator(system)
        _require_states(self, system, remedies | {"target": "Give task.target_output"})
        if self.duration is not None:
            steps, remedy = system.steps_in(self.duration), "Use a shorter one, and more roll-outs"
            at_most("duration", "steps", steps, limits.STEPS, remedy)
        update = self._starts(system.sizes[0]) | self._target(system) | self._parameters()
        return self.model_copy(update=update)

    def _check_simulator(self, system: System) -> None:
        outputs, start = self.simulator_outputs, self.simulator_start
        if self.simulator is None:
            if system.linearise and system.A is None:
                raise KeyedError("simulator", "is missing, and system.linearise needs it. Add it")
            for key in SIMULATOR_KEYS:
                if getattr(self, key) is not None:
                    raise KeyedError(key, "only a simulator takes it. Give task.simulator too")
        elif self.simulator.is_fmu:
            if outputs is not None:
                raise KeyedError(
                    "simulator_outputs", "an FMU's outputs are found by their names. Leave it out"
                )
            if isinstance(start, list):
                raise KeyedError(
                    "simulator_start", "an FMU takes start values by name, as in { level = 2.5 }"
                )
        elif self.simulator_timeout is not None:
            raise KeyedError("simulator_timeout", "applies only to an FMU. Leave it out")
        elif outputs is not None or start is not None or system.hides_states:
            if outputs is None or outputs.is_fmu:
                cause = system.no_states if system.hides_states else "x is the simulator's own"
                raise KeyedError(
                    "simulator_outputs",
                    f"expected a function, as {cause}. Name one that gives the outputs from the "
                    'simulator\'s state, as in "plant.py:outputs", and give that state at rest in '
                    "task.simulator_start",
                )
            if not isinstance(start, list):
                raise KeyedError(
                    "simulator_start",
                    "expected the simulator's own state at rest, as a list such as [0.9, 350]",
                )
            if system.linearise and system.A is None and not system.hides_states:
                raise KeyedError(
                    "simulator_outputs",
                    "with it the model has only inputs and outputs. Leave out system.state_names "
                    "and operating_point.state, and make each state that matters an output",
                )
            system.outputs_for("simulator_outputs")

    @property
    def start_keys(self) -> list[str]:
        """The keys that say where roll-outs begin. With none they begin at rest at the target."""
        return [key for key in START_KEYS if getattr(self, key) is not None]

    @property
    def has_learned_starts(self) -> bool:
        """Whether learning places the starts, perhaps at the very edge of what is feasible."""
        return self.direction is not None or self.region is not None

    def _starts(self, n: int) -> dict[str, Any]:
        given = self.start_keys
        if len(given) > 1:
            raise ValueError(f"{ONE_START_KEY}, found {' and '.join(given)}")
        if not given:
            return {}
        if self.region is not None:
            return {"region": self.region.resolved("region", n)}
        key = given[0]
        points = _points(key, getattr(self, key), n)
        if key == "direction" and not points.any(axis=1).all():
            raise KeyedError(key, "expected at least one entry other than 0, found all zeros")
        return {key: (points[0] if len(points) == 1 else points).tolist()}

    def _target(self, system: System) -> dict[str, Any]:
        if self.target is not None and self.target_output is not None:
            raise ValueError("expected a target or a target_output, found both. Leave one out")
        if self.target is not None:
            return {"target": vector("target", self.target, system.sizes[0]).tolist()}
        if self.target_output is not None:
            key = "target_output"
            return {key: vector(key, self.target_output, system.outputs_for(key)).tolist()}
        return {}

    def _parameters(self) -> dict[str, Any]:
        if self.parameters is None:
            return {}
        key, size = "parameters", self.parameters.dimension
        if self.parameter_names is not None and len(self.parameter_names) != size:
            raise KeyedError(
                "parameter_names",
                f"expected {size}, one for each parameter, found {len(self.parameter_names)}",
            )
        at_most(key, "entries", size, limits.DISTURBANCES, "Fix some in the simulator")
        return {key: self.parameters.resolved(key, size)}

    @property
    def points(self) -> Array:
        """The starts or the directions of a resolved task that has no region, shape (k, n)."""
        return np.atleast_2d(np.array(self.start or self.direction, float))


def _points(key: str, value: Any, n: int) -> Array:
    """Points, shape (k, n). One may be a row or a column. If n is 1, a flat list holds several."""
    shape = np.shape(value)
    is_one = len(shape) < 2 or 1 in shape
    if is_one and n > 1:
        return vector(key, value, n)[None]
    points = matrix(key, value, None, n)
    at_most(key, "points", len(points), limits.STARTS, "Give a task.region that holds them")
    return points


class Learning(Section):
    method: Annotated[str, choice(*registry.METHODS)]
    solver: Annotated[str, choice("auto", *registry.SOLVERS)] = "auto"
    horizon: Annotated[int | None, count(1, limits.HORIZON, _SHORTER)] = None
    robust_horizon: Annotated[int | None, count(0, limits.HORIZON, _SHORTER)] = None
    iterations: Annotated[int, count(1, limits.ITERATIONS, "Use fewer")] = 10
    rollouts: Annotated[int, count(1, limits.ROLLOUTS, _SPLIT)] = 1000
    validation: Annotated[int, count(0, limits.ROLLOUTS, "Add more with `lmpc validate`")] = 1000
    seed: Annotated[int, count(0, 2**63 - 1, "Use a smaller seed")] = 0
    keep: Annotated[
        int | Literal["all"], count(0, limits.KEPT_ROLLOUTS, "Replay the others by number", "all")
    ]
    max_steps: Annotated[int, count(1, limits.STEPS, "Use a longer sampling time")]
    compact: StrictBool | None = None
    max_variables: Annotated[int | None, count(1, limits.VARIABLES, "Leave it out")] = None
    max_vertices: Annotated[int | None, count(1, 10**6, "Leave it out")] = None
    settle_steps: Annotated[int | None, count(0, limits.STEPS, "Use fewer")] = None
    margins: Annotated[str | None, choice("worst-case", "sampled")] = None
    risk: Annotated[float | None, within(np.nextafter(0, 1), np.nextafter(1, 0), _RISKS)] = None
    pruning: Annotated[float | None, within(0, 1, "a share from 0 to 1, such as 0.01")] = None

    def resolved(self, system: System) -> Self:
        remedy = "Keep fewer, and replay the others by number"
        at_most("keep", "stored roll-outs", self.kept, limits.KEPT_ROLLOUTS, remedy)
        if self.risk is not None and self.risk < _LEAST_RISK:
            raise KeyedError(
                "risk",
                f"{self.risk:g} would take more roll-outs than the limit of {limits.ROLLOUTS:,}. "
                f"The least that can be had is {_LEAST_RISK:g}",
            )
        return self

    @property
    def kept(self) -> int:
        """How many roll-outs of an iteration are stored in full."""
        return self.rollouts if self.keep == "all" else min(self.keep, self.rollouts)
