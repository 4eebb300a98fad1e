"""The section [task]: where the plant is to go, and where it starts."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import PlainSerializer, PlainValidator, model_validator

from lmpc_dist import limits
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.problem.set_forms import Set
from lmpc_dist.problem.system import System
from lmpc_dist.problem.user_simulator import UserSimulator
from lmpc_dist.problem.values import Finite, KeyedError, Section, at_most, matrix, vector

START_KEYS = ("direction", "start", "region")
Simulator = Annotated[
    UserSimulator, PlainValidator(UserSimulator.of), PlainSerializer(lambda given: given.name)
]


class Task(Section):
    """Resolved, one start or direction is a flat list, and several are a list of rows."""

    direction: Finite | None = None
    start: Finite | None = None
    region: Set | None = None
    target: Finite | None = None
    target_output: Finite | None = None
    data: str | None = None
    simulator: Simulator | None = None
    parameters: Set | None = None  # of the simulator, drawn once for each roll-out

    @model_validator(mode="before")
    @classmethod
    def _path_as_text(cls, data: Any) -> Any:
        if isinstance(data, Mapping) and hasattr(data.get("data"), "__fspath__"):
            return {**data, "data": data["data"].__fspath__()}
        return data

    def resolved(self, system: System) -> Self:
        update = self._starts(system.sizes[0]) | self._target(system) | self._parameters()
        return self.model_copy(update=update)

    def _starts(self, n: int) -> dict[str, Any]:
        given = [key for key in START_KEYS if getattr(self, key) is not None]
        if len(given) != 1:
            raise ValueError(
                "expected one of a direction to explore, a start and a region, found "
                f"{' and '.join(given) or 'none'}"
            )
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
        key, size = "parameters", self.parameters.written_dimension
        if self.simulator is None:
            raise KeyedError(key, "only a simulator takes them. Give task.simulator, or drop them")
        at_most(key, "entries", size, limits.DISTURBANCES, "Fix some in the simulator")
        return {key: self.parameters.resolved(key, size)}

    @property
    def points(self) -> Array:
        """(k, n): the starts or the directions, of a resolved task that has no region."""
        return np.atleast_2d(np.array(self.start or self.direction, float))


def _points(key: str, value: Any, n: int) -> Array:
    """(k, n). One point may be a row or a column. With one state, a flat list holds several."""
    shape = np.shape(value)
    is_one = len(shape) < 2 or 1 in shape
    if is_one and n > 1:
        return vector(key, value, n)[None]
    points = matrix(key, value, None, n)
    at_most(key, "points", len(points), limits.STARTS, "Give a task.region that holds them")
    return points
