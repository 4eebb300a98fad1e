"""The cells of a sweep: every combination of some values for some problem keys."""

import math
from collections.abc import Iterable, Mapping
from itertools import product
from typing import Any, TypeAlias

from lmpc_dist import limits
from lmpc_dist.errors import InputError
from lmpc_dist.problem.problem import Problem
from lmpc_dist.problem.values import brief, parse_count

Settings: TypeAlias = dict[str, Any]  # by dotted key
ROLLOUTS, HORIZON, SEED = "learning.rollouts", "learning.horizon", "learning.seed"
_FIXED = ("learning.iterations", "disturbance.sampler", "system.file", "system.file_E")
_FEWER = "Use fewer values, or split the sweep."


def axes_of(
    problem: Problem, rollouts: Any, horizon: Any, seeds: Any, vary: Mapping[str, Any]
) -> dict[str, list[Any]]:
    """The values of each swept key. One number of `seeds` counts from the problem's own seed."""
    if seeds is not None and (isinstance(seeds, str) or not isinstance(seeds, Iterable)):
        try:
            count = parse_count(seeds)
        except ValueError as error:
            raise InputError(f"seeds: {error}.") from None
        limits.require_at_most("seeds", count, limits.SWEEP_CELLS, _FEWER)
        seeds = range(problem.learning.seed, problem.learning.seed + count)
    named = {ROLLOUTS: rollouts, HORIZON: horizon, SEED: seeds}
    given = {**vary, **{key: values for key, values in named.items() if values is not None}}
    axes = {key: _values(key, values) for key, values in given.items()}
    cells = math.prod(map(len, axes.values()))
    limits.require_at_most("Cells in the sweep", cells, limits.SWEEP_CELLS, _FEWER)
    return axes


def combinations(axes: Mapping[str, list[Any]]) -> list[Settings]:
    return [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]


def _values(key: str, values: Any) -> list[Any]:
    if key in _FIXED or "." not in key:
        raise InputError(
            f"{key}: this cannot be swept. Sweep a section.key of the problem file, other than "
            f"{', '.join(_FIXED)}."
        )
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
        return [values]
    listed = [value for value, _ in zip(values, range(limits.SWEEP_CELLS + 1), strict=False)]
    if not listed:
        raise InputError(f"{key}: expected at least one value to sweep, found {brief(listed)}.")
    if any(map(callable, listed)):
        raise InputError(f'{key}: functions cannot be swept. Name each as "plant.py:step".')
    return listed
