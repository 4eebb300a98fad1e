"""The signals that have set-points, and whether steady states can hold them."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from lmpc_dist import tolerances
from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.sets import ConvexSet
from lmpc_dist.plant import gain, sets
from lmpc_dist.plant.dynamics import Dynamics
from lmpc_dist.plant.scaling import Scaling, Target, power_of_two
from lmpc_dist.plant.signals import Signal, free_inputs, joint_weight, named_rows
from lmpc_dist.problem.problem import Problem
from lmpc_dist.problem.set_forms import Set

RANGE_KEY = "reference.range"
_MOST_DIAGONALS = 4
_MEASURED = 1e-9  # the share of a signal that the sensors may miss
_LEAST_COST = 1e-9  # of a steady state, as a share of the costliest


@dataclass(frozen=True, kw_only=True)
class TrackedSignals:
    """The r signals with set-points. The user's value is origin + unit * (rows @ (z, u))."""

    names: list[str]
    rows: Array  # (r, n + d)
    origin: Array  # their values at the target
    unit: Array
    range: ConvexSet  # in internal units
    # At rest they are this matrix times (y, u), in the user's units. A row of zeros leaves
    # that signal's offset, and None leaves all.
    from_readings: Array | None

    @classmethod
    def of(cls, problem: Problem, scaling: Scaling) -> "TrackedSignals":
        names, tracked = _tracked(problem)
        origin = tracked.at(scaling.target.state, scaling.target.input)
        rows = tracked.matrix * np.append(scaling.state, scaling.input)
        unit = power_of_two(np.abs(rows).max(axis=1))
        drawn_from = sets.drawable(RANGE_KEY, _range(problem).seen_from(origin), unit)
        return cls(
            names=names,
            rows=rows / unit[:, None],
            origin=origin,
            unit=unit,
            range=drawn_from,
            from_readings=_from_readings(problem, scaling),
        )

    def internal(self, set_points: Array) -> Array:
        return (set_points - self.origin) / self.unit

    def user(self, set_points: Array) -> Array:
        return set_points * self.unit + self.origin


def _from_readings(problem: Problem, scaling: Scaling) -> Array | None:
    """As in `TrackedSignals`. Without offset, only a signal that is measured can be held."""
    (names, tracked), wanted = _tracked(problem), problem.setting("reference.offset_free")
    units = np.append(scaling.state[: scaling.n], scaling.input)
    known = np.eye(len(units))
    if problem.sensors is not None:
        measured = named_rows(problem, problem.sensors.signals)[1].steady
        known = np.vstack([measured, known[scaling.n :]])
    sizes = power_of_two(np.abs(known * units).max(axis=1))
    rows, known = tracked.steady * units, known * units / sizes[:, None]
    weights = np.linalg.lstsq(known.T, rows.T)[0].T
    missing = np.abs(weights @ known - rows).max(axis=1) > _MEASURED * np.abs(rows).max(axis=1)
    if wanted and missing.any():
        raise InputError(
            f"reference.offset_free: no sensor shows {names[missing.argmax()]!r}, so an offset in "
            "it cannot be seen. Add it to measurement.signals, or leave offset_free out."
        )
    return None if wanted is False or missing.all() else weights / sizes * ~missing[:, None]


def diagonals(lower: Array, upper: Array) -> Array:
    """The two ends of a few of a box's diagonals, shape (diagonals, 2, size)."""
    flips = np.eye(len(lower) + 1, len(lower), -1, dtype=bool)
    flips = flips[: min(2 ** (len(lower) - 1), _MOST_DIAGONALS)]
    return np.stack([np.where(flips, upper, lower), np.where(flips, lower, upper)], axis=1)


def far_rests(problem: Problem, target: Target) -> Array:
    """Steady states (x, u) that hold corners of the range, less the target, in the user's units.

    Signals that no steady states can move apart are refused.
    """
    (names, tracked), rough = _tracked(problem), gain.roughly_scaled(problem)[1]
    n, d, steady = rough.n, len(rough.input), tracked.steady
    plant = Dynamics.of(problem.system).scaled(rough.state[:n], rough.input)
    units = np.append(rough.state[:n], rough.input)
    balance = np.hstack([np.eye(n) - plant.A, -plant.B])
    balance /= power_of_two(np.abs(balance).max(axis=1, keepdims=True))
    pins = np.eye(n + d)[n:][~free_inputs(problem)]
    rests = null_space(np.vstack([balance, pins]))
    sizes = power_of_two(np.abs(steady * units).max(axis=1))
    effects = (steady * units / sizes[:, None]) @ rests
    _require_independent(names, effects)
    origin = tracked.at(target.state, target.input)
    corners = np.concatenate(diagonals(*sets.finite_bounds(RANGE_KEY, _range(problem))))
    rests = units[:, None] * rests
    # Of several that hold a corner it takes the cheapest, as the controller does.
    pairs = np.vstack([rests[:n], rough.layout.past_inputs @ rests[n:], rests[n:]])
    costs = pairs.T @ joint_weight(problem) @ pairs
    spread = np.linalg.solve(
        costs + (_LEAST_COST * costs.max() or 1) * np.eye(len(costs)), effects.T
    )
    return np.asarray(
        (corners - origin) / sizes @ (rests @ spread @ np.linalg.inv(effects @ spread)).T
    )


def independent_rows(rows: Array) -> list[int]:
    """The numbers of the rows that are no combination of earlier ones."""
    kept: list[int] = []
    for row in range(len(rows)):
        if np.linalg.matrix_rank(rows[[*kept, row]], tolerances.UNCONTROLLABLE) > len(kept):
            kept.append(row)
    return kept


def _require_independent(names: list[str], effects: Array) -> None:
    """Refuses the first signal whose steady value the earlier ones fix. Each has a row."""
    held = independent_rows(effects)
    if len(held) == len(names):
        return
    first = next(row for row in range(len(names)) if row not in held)
    if np.linalg.norm(effects[first]) <= tolerances.UNCONTROLLABLE:
        cause = f"no steady state can hold {names[first]!r} at another value than the target's"
    else:
        others = ", ".join(repr(names[row]) for row in held if row < first)
        cause = f"no steady state can hold {names[first]!r} at a set-point apart from {others}"
    remedy = "Name a signal that a constant input moves, such as a position or a level."
    if held:
        remedy = f"The inputs can hold signals = {[names[row] for row in held]}."
    raise InputError(f"reference.signals: {cause}. {remedy}")


def _tracked(problem: Problem) -> tuple[list[str], Signal]:
    assert problem.reference is not None, "only then are signals tracked"
    return named_rows(problem, problem.reference.signals)


def _range(problem: Problem) -> Set:
    assert problem.reference is not None, "only then is there a range"
    assert problem.reference.range is not None, "it is resolved"
    return problem.reference.range
