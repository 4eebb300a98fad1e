"""The target, the input that holds it, and the nearest target if no input does."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.maximal_invariant import final_margins
from lmpc_dist.geometry.sets import LinearImage
from lmpc_dist.plant import gain, sets
from lmpc_dist.plant.constraints import (
    NoRoomAtTargetError,
    NoRoomError,
    OutsideLimitsError,
    inequality,
)
from lmpc_dist.plant.dynamics import Dynamics
from lmpc_dist.plant.scaling import Target
from lmpc_dist.plant.signals import Signal, pinned_inputs, signals
from lmpc_dist.plant.steady_states import SteadyStates, is_held, refined_input
from lmpc_dist.problem.problem import Problem
from lmpc_dist.text import exactly, point

# Room to keep from the limits, as multiples of what the disturbance needs under u = K x.
_AMPLE_ROOM, _OFFERED_ROOM, _LEAST_ROOM = 2.0, 1.2, 1.1
_CLEARANCE = 1e-3  # the share of a limit's distance that counts as needed even with no disturbance
_W = "disturbance.set"
_NO_TARGET = (
    "No target can be held with room for the disturbance: widen the limits, or shrink "
    "disturbance.set."
)


def find_target(problem: Problem) -> Target:
    """By default it is the operating point's state. Its input makes up for W's centre."""
    search = _Search(problem)
    if not np.isnan(search.pinned).any():
        raise InputError(
            "constraints.input: every input is pinned to one value, which leaves nothing to "
            "control. Give at least one of them a range."
        )
    # Where several inputs would do, prefer one that leaves room.
    for room in (_AMPLE_ROOM, _LEAST_ROOM, 0):
        if (found := search.holding(search.wanted, room)) is not None:
            return search.as_target(found)
    gain.require_stabilisable(gain.roughly_scaled(problem)[0])
    raise InputError(f"{search.key}: {search.obstacle()}. {search.remedy() or _NO_TARGET}")


@contextmanager
def offering_a_target(problem: Problem) -> Iterator[None]:
    """Adds the nearest target that would do to a refusal for lack of room."""
    try:
        yield
    except OutsideLimitsError as error:
        raise InputError(f"{error} {_Search(problem).remedy() or _NO_TARGET}") from None
    except NoRoomAtTargetError as error:
        remedy = _Search(problem).remedy()
        raise NoRoomError(f"{error} {remedy}" if remedy else str(error), error.share) from None


@dataclass(frozen=True, kw_only=True)
class _Rows:
    """The limits as H e <= h, for deviations e = (x, u) from the operating point."""

    H: Array
    h: Array
    needed: Array  # of each bound, by the disturbance
    names: list[str]


@dataclass(frozen=True)
class _Search:
    """All in the user's units."""

    problem: Problem

    @cached_property
    def signal(self) -> Signal:
        """The one that the target is given for."""
        is_output = self.problem.task.target_output is not None
        return signals(self.problem)["output" if is_output else "state"]

    @property
    def key(self) -> str:
        return "task.target_output" if self.signal.name == "output" else "task.target"

    @cached_property
    def wanted(self) -> Array:
        task = self.problem.task
        return np.array(task.target or task.target_output or self.operating_point[: self.n])

    def holding(self, wanted: Array, room: float | None) -> Array | None:
        """The deviation e that holds `wanted` with this room. With None, whatever the limits."""
        rows, matrix = self.rows, self.signal.steady
        h = np.full(len(rows.h), np.inf) if room is None else rows.h - room * rows.needed
        change = wanted - matrix @ self.operating_point
        found = self.steady_states.holding(matrix, change, rows.H, h)
        if found is None:
            return None
        allowed = tolerances.TARGET * np.abs(change) + self._rounding(wanted, found)
        return found if (np.abs(matrix @ found - change) <= allowed).all() else None

    def as_target(self, found: Array) -> Target:
        """A state stays as it was written, unless it must move by more than a rounding error."""
        n, origin = self.n, self.operating_point
        scaled = np.abs(found / self.steady_states.units)
        found = np.where(scaled > tolerances.NEGLIGIBLE * scaled.max(), found, 0)
        plant = self.dynamics, self.drift
        if self.signal.name == "state":
            written = self.wanted - origin[:n]
            change = refined_input(*plant, written, found[n:])
            if is_held(*plant, written, change, rounding=np.spacing(np.abs(self.wanted))):
                return self._target(self.wanted, change)
        return self._target(origin[:n] + found[:n], refined_input(*plant, found[:n], found[n:]))

    def _target(self, state: Array, input_change: Array) -> Target:
        steady_input = self.operating_point[self.n :] + input_change * np.isnan(self.pinned)
        return Target(state=state + 0.0, input=steady_input, disturbance=self.centre)

    def obstacle(self) -> str:
        subject = exactly(self.wanted)
        if self.problem.task.target is None and self.problem.task.target_output is None:
            name = ", the operating point" if self.problem.system.operating_point else ""
            subject = f"the default target{name} {subject}"
        found = self.holding(self.wanted, None)
        if found is None:
            centre = f" while w is at its centre {point(self.centre)}" if self.centre.any() else ""
            return f"no constant input holds {subject}{centre}"
        rows, held = self.rows, self.operating_point + found
        broken = rows.names[int((rows.H @ found > rows.h).argmax())]
        return f"the input {point(held[self.n :])} would hold {subject}, but that breaks {broken}"

    def remedy(self) -> str | None:
        """The nearest target that leaves room, with as many digits as it needs."""
        rows, matrix = self.rows, self.signal.steady
        origin = matrix @ self.operating_point
        h = rows.h - _OFFERED_ROOM * rows.needed
        found = self.steady_states.approaching(matrix, self.wanted - origin, rows.H, h)
        if found is None:
            return None
        nearest = origin + matrix @ found
        nearest[np.abs(nearest) <= self._rounding(self.wanted, found)] = 0
        for digits in range(4, 18):
            offered = [float(f"{entry:.{digits}g}") for entry in nearest]
            if self.holding(np.array(offered), _LEAST_ROOM) is not None:
                return (
                    "The nearest target that can be held, with room for the disturbance, is "
                    f"{self.key} = {offered}."
                )
        return None

    @property
    def n(self) -> int:
        return self.problem.system.sizes[0]

    @cached_property
    def operating_point(self) -> Array:
        """(x, u), with each pinned input at its value."""
        pinned = np.append(np.full(self.n, np.nan), self.pinned)
        return np.where(np.isnan(pinned), self._written_point, pinned)

    @property
    def _written_point(self) -> Array:
        given = self.problem.system.operating_point
        if given is None:
            return np.zeros(sum(self.problem.system.sizes))
        return np.append(given.state, given.input)

    @cached_property
    def pinned(self) -> Array:
        return pinned_inputs(self.problem)

    @cached_property
    def dynamics(self) -> Dynamics:
        """Pinned inputs act through `drift` instead."""
        plant = Dynamics.of(self.problem.system)
        return replace(plant, B=plant.B * np.isnan(self.pinned))

    @cached_property
    def centre(self) -> Array:
        given = self.problem.disturbance.set
        units = sets.own_units(_W, given)
        centre = sets.drawable(_W, given, units).centre
        return np.where(np.abs(centre) > tolerances.TARGET, centre, 0) * units

    @cached_property
    def drift(self) -> Array:
        """What W's centre and the pinned inputs add to the state in a step."""
        plant = Dynamics.of(self.problem.system)
        pushed = plant.B @ (self.operating_point - self._written_point)[self.n :]
        return np.asarray(pushed + (self.centre if plant.E is None else plant.E @ self.centre))

    @cached_property
    def steady_states(self) -> SteadyStates:
        return SteadyStates.of(self.dynamics, self.drift, ~np.isnan(self.pinned))

    @cached_property
    def rows(self) -> _Rows:
        """A rate is 0 at every target, so its limit plays no part."""
        K, closed_loop = gain.rough_gain(self.problem)
        under_gain, W = np.vstack([np.eye(len(closed_loop)), K]), self._centred_disturbances()
        parts, names = [], []
        for signal in signals(self.problem).values():
            if signal.limits is None or signal.name == "input_rate":
                continue
            origin = signal.steady @ self.operating_point
            H, h = sets.user_rows(signal.key, signal.limits.seen_from(origin))
            if signal.name == "input":
                on_free = np.abs(H[:, np.isnan(self.pinned)]).max(axis=1)
                is_live = on_free > tolerances.ZERO * np.abs(H).max(axis=1)
                H, h = H[is_live], h[is_live]
            needed = final_margins(closed_loop, W, H @ signal.matrix @ under_gain)
            distances = np.where(h == 0, 1, np.abs(h))
            widths = h + sets.bounding_box(signal.key, signal.limits.seen_from(origin)).support(-H)
            parts.append(
                (H @ signal.steady, h, needed + _CLEARANCE * np.minimum(distances, widths))
            )
            names += [
                f"the limit {inequality(row, bound + row @ origin, signal.symbol)} of {signal.key}"
                for row, bound in zip(H, h, strict=True)
            ]
        H, h, needed = (np.concatenate(part) for part in zip(*parts, strict=True))
        return _Rows(H=H, h=h, needed=needed, names=names)

    def _centred_disturbances(self) -> LinearImage:
        given, E = self.problem.disturbance.set, Dynamics.with_rates(self.problem).E
        units = sets.own_units(_W, given)
        source = sets.drawable(_W, given.seen_from(self.centre), units)
        return LinearImage(np.diag(units) if E is None else E * units, source)

    def _rounding(self, wanted: Array, found: Array) -> Array:
        """How far rounding errors may have moved each entry of the signal."""
        units = self.steady_states.units
        size = np.abs(found / units).max() * (np.abs(self.signal.steady) @ units)
        return np.asarray(tolerances.ZERO * size + tolerances.NEGLIGIBLE * np.abs(wanted))
