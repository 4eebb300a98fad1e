"""The section [disturbance]: how large w is, how it is drawn, and how long it lasts."""

import math
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Self, TypeAlias

import numpy as np
from pydantic import Field, StrictBool, model_validator

from lmpc_dist import limits
from lmpc_dist.errors import InputError, SimulatorError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.problem.set_forms import Set
from lmpc_dist.problem.system import System
from lmpc_dist.problem.user_simulator import described, real_array
from lmpc_dist.problem.values import (
    Finite,
    KeyedError,
    PositiveScalar,
    Section,
    at_most,
    brief,
    choice,
    keyword,
    vector,
)

Sampler: TypeAlias = Callable[[np.random.Generator, int], Any]

HALF_WIDTH_PER_STD = math.sqrt(3)  # of a uniform distribution
_DISTRIBUTIONS = "uniform", "vertices", "truncated-normal", "normal", "custom"
_TRIAL_CALLS, _TRIAL_DRAWS = 64, 256  # that show the size of a sampler with no set
_SIGNIFICANT = 4  # standard errors, within which a sampler's mean counts as 0


class Disturbance(Section):
    set: Set | None = None  # once resolved, only an unbounded w has none
    distribution: Annotated[str, choice(*_DISTRIBUTIONS)] = "uniform"
    mean: Finite | None = None
    std: Finite | None = None
    correlation_time: PositiveScalar | None = None
    sampler: Sampler | None = Field(default=None, exclude=True)
    learn: StrictBool | None = None

    @model_validator(mode="before")
    @classmethod
    def _learning_needs_no_guess(cls, data: Any) -> Any:
        if not isinstance(data, Mapping) or data.get("learn") is not True:
            return data
        is_unbounded = keyword(data.get("distribution")) in ("normal", "custom")
        return data if is_unbounded or data.get("sampler") is not None else {"set": 0, **data}

    def resolved(self, system: System) -> Self:
        written = self.set.dimension if self.set else 1, np.size(self.std or 0)
        size = system.disturbance_size or max(written)
        if self.correlation_time is not None:
            steps, remedy = system.steps_in(self.correlation_time), "A slower load is an offset"
            at_most("correlation_time", "steps", steps, limits.CORRELATION_STEPS, remedy)
        update: dict[str, Any] = {"learn": self.learn or None}  # false makes no other problem
        if self.sampler is not None:
            update["distribution"] = "custom"
        moments = {
            key: vector(key, value, size).tolist()
            for key in ("mean", "std")
            if (value := getattr(self, key)) is not None
        }
        if self.set is None:
            return self.model_copy(update=update | self._unbounded(moments, size))
        self._require_bounded(moments)
        return self.model_copy(update=update | moments | {"set": self.set.resolved("set", size)})

    def _require_bounded(self, moments: Mapping[str, object]) -> None:
        if self.distribution == "normal" and self.sampler is None:
            raise KeyedError(
                "set",
                'a normal w has no bounds. Leave it out, or choose the distribution "uniform" or '
                '"truncated-normal"',
            )
        for key in moments:
            if self.distribution not in ("truncated-normal", "normal"):
                raise KeyedError(
                    key,
                    'applies only with distribution = "truncated-normal", or with "normal" and no '
                    "set",
                )
            if self.sampler is not None:
                raise KeyedError(key, "has no effect on a sampler. Leave it out")

    def _unbounded(self, moments: dict[str, list[float]], size: int) -> dict[str, list[float]]:
        """The mean and the std. A sampler's own stand in for any that are not given."""
        if self.sampler is None and self.distribution not in ("normal", "custom"):
            raise KeyedError("set", 'is missing. Add it, or give distribution = "normal" and a std')
        if self.sampler is not None and len(moments) < 2:
            moments = _moments(self.sampler, size) | moments
        if "std" not in moments:
            raise KeyedError("std", "is missing, and a w with no set needs one. Add it")
        if min(moments["std"]) < 0:
            raise KeyedError("std", f"expected 0 or more, found {min(moments['std']):g}")
        return {"mean": [0.0] * size} | moments

    @property
    def extent(self) -> Set:
        """The set. For an unbounded w, it is the box whose uniform draws have its mean and std."""
        if self.set is not None:
            return self.set
        half_widths = HALF_WIDTH_PER_STD * np.array(self.std)
        return Set(lower=self.mean - half_widths, upper=self.mean + half_widths)

    @property
    def without_sampler(self) -> dict[str, Any]:
        """Settings that replace any sampler: by uniform draws on its set, or else normal ones."""
        if self.distribution != "custom":
            return {}
        kind = "normal" if self.set is None else "uniform"
        return {
            "disturbance.distribution": kind,
            "disturbance.mean": self.mean,
            "disturbance.std": self.std,
        }

    def correlation(self, system: System) -> float:
        """The correlation of w with its value one step earlier."""
        if self.correlation_time is None:
            return 0
        return math.exp(-(system.sampling_time or 1) / self.correlation_time)


def call_sampler(sampler: Sampler, generator: np.random.Generator, size: int, place: str) -> Array:
    """What the user's sampler returns, as real numbers. `place` tells an error which call it is."""
    try:
        returned = sampler(generator, size)
    except (Exception, SystemExit) as error:
        raise SimulatorError(
            f"disturbance.sampler raised {described(error)} {place}. Make sampler(rng, size) "
            "return `size` disturbances."
        ) from error
    if (draws := real_array(returned, "biuf")) is None:
        raise SimulatorError(
            f"disturbance.sampler returned {brief(returned)} {place}. Return real numbers, with "
            "a row for each disturbance."
        )
    return draws


def sampler_draws(
    sampler: Sampler, generator: np.random.Generator, shape: tuple[int, int], place: str
) -> Array:
    """One call's draws, which must have this shape: the steps, and the entries of w."""
    draws = call_sampler(sampler, generator, shape[0], place)
    draws = draws[:, None] if draws.ndim == 1 else draws
    if draws.shape != shape:
        raise InputError(
            f"disturbance.sampler: sampler(rng, size) must return the shape (size, {shape[1]}), "
            f"but gave {draws.shape} for size {shape[0]}."
        )
    return draws


def _moments(sampler: Sampler, size: int) -> dict[str, list[float]]:
    """A sampler's rough mean and std, which only tune the estimator and the target's input."""
    generator, shape = np.random.default_rng(0), (_TRIAL_DRAWS, size)
    try:
        calls = [
            sampler_draws(sampler, generator, shape, "in a trial call") for _ in range(_TRIAL_CALLS)
        ]
    except InputError as error:
        fault = str(error).removeprefix("disturbance.sampler").strip(": .")
        raise KeyedError("sampler", fault) from None
    draws = np.array(calls, float)
    if not np.isfinite(draws).all():
        raise KeyedError("sampler", "it drew a number that is not finite. Return finite ones")
    mean, doubt = draws.mean(axis=(0, 1)), draws.mean(axis=1).std(axis=0) / math.sqrt(len(calls))
    found = {"mean": mean * (np.abs(mean) > _SIGNIFICANT * doubt), "std": draws.std(axis=(0, 1))}
    return {key: [float(f"{it:.3g}") + 0.0 for it in values] for key, values in found.items()}
