"""The target, the input that holds it, and the nearest target if no input does."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from scipy.linalg import null_space

from lmpc_dist import tolerances
from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array, Mask
from lmpc_dist.geometry.daqp_solver import DaqpSolver
from lmpc_dist.geometry.maximal_invariant import final_margins
from lmpc_dist.geometry.sets import Box
from lmpc_dist.plant import gain, sets
from lmpc_dist.plant.constraints import NoRoomError, OutsideLimitsError, inequality
from lmpc_dist.plant.dynamics import Dynamics
from lmpc_dist.plant.scaling import Target
from lmpc_dist.plant.signals import centred_limits, free_inputs, signals
from lmpc_dist.plant.state_model import StateModel
from lmpc_dist.problem.problem import Problem
from lmpc_dist.text import exactly, point

# Room to keep from the limits, as multiples of what the disturbance needs under u = K x.
_AMPLE_ROOM, _OFFERED_ROOM, _LEAST_ROOM = 2.0, 1.2, 1.1
_CLEARANCE = 1e-3  # the share of a limit's distance that counts as needed even with no disturbance
_LEAST_WEIGHT = 1e-3  # on a direction that changes no signal, relative to the largest weight
_W = "disturbance.set"
_NO_TARGET = (
    "No target can be held with room for the disturbance: widen the limits, those of the inputs "
    "too, or shrink the disturbance."
)


def find_target(problem: Problem) -> Target:
    """The task's target, or the operating point's state. Its input makes up for W's centre."""
    if not free_inputs(problem).any():
        raise InputError(
            "constraints.input: every input is pinned to one value, which leaves nothing to "
            "control. Give at least one of them a range."
        )
    search = _Search(problem)
    # Where several inputs would do, prefer one that leaves room.
    for room in (_AMPLE_ROOM, _LEAST_ROOM, 0):
        if (found := search.holding(search.wanted, room)) is not None:
            return search.as_target(found)
    plant = gain.roughly_scaled(problem)[0]
    gain.require_stabilisable(plant.A, plant.B)
    raise InputError(f"{search.key}: {search.obstacle()}. {search.remedy() or _NO_TARGET}")


@contextmanager
def offering_a_target(problem: Problem) -> Iterator[None]:
    """Adds the nearest target that would do to a refusal for lack of room."""
    try:
        yield
    except OutsideLimitsError as error:
        raise InputError(f"{error} {_Search(problem).remedy() or _NO_TARGET}") from None
    except NoRoomError as error:
        if error.depends_on_target and (remedy := _Search(problem).remedy()):
            raise NoRoomError(f"{error} {remedy}", error.share) from None
        raise


class _Search:
    """The search for a steady state at which `signal`, the state or the output, is as `wanted`.

    Steady states are deviations e = (x, u) from `origin`, in the user's units. That is the
    operating point, with each pinned input at its value. The limits are H e <= h.
    """

    def __init__(self, problem: Problem) -> None:
        system, task, plant = problem.system, problem.task, Dynamics.of(problem.system)
        (n, d), given = plant.B.shape, system.operating_point
        self.problem, self.n, self.free = problem, n, free_inputs(problem)
        state = (given and given.state) or np.zeros(n)
        written = given.input if given else np.zeros(d)
        pinned = sets.bounds("constraints.input", problem.constraints.input)[1]
        inputs = np.where(self.free, written, pinned)
        self.origin = np.append(state, inputs)

        is_output = task.target_output is not None or system.hides_states
        self.key = "task.target_output" if is_output else "task.target"
        self.signal = signals(problem)["output" if is_output else "state"]
        default = self.signal.at(np.array(state), written) if is_output else state
        self.wanted = np.array(task.target or task.target_output or default)
        units = sets.own_units(_W, problem.disturbance.extent)
        centre = sets.drawable(_W, problem.disturbance.extent, units).centre
        self.centre = np.where(np.abs(centre) > tolerances.TARGET, centre, 0) * units
        drift = plant.B @ (inputs - written) + plant.disturbance_matrix @ self.centre
        self.steady_states = _SteadyStates(plant, drift, self.free)
        self.H, self.h, self.needed, self.names = self._limits()

    def holding(self, wanted: Array, room: float | None) -> Array | None:
        """The e that holds `wanted`, with `room` times the margins. None ignores the limits."""
        matrix = self.signal.steady
        h = np.full(len(self.h), np.inf) if room is None else self.h - room * self.needed
        change = wanted - (matrix @ self.origin + self.signal.offset)
        found = self.steady_states.holding(matrix, change, self.H, h)
        if found is None:
            return None
        allowed = tolerances.TARGET * np.abs(change) + self._rounding(wanted, found)
        return found if (np.abs(matrix @ found - change) <= allowed).all() else None

    def as_target(self, found: Array) -> Target:
        """The target at e. A state stays as written, unless it must move by more than rounding."""
        n, origin, steady = self.n, self.origin, self.steady_states
        scaled = np.abs(found / steady.units)
        found = np.where(scaled > tolerances.NEGLIGIBLE * scaled.max(), found, 0)
        state, change = origin[:n] + found[:n], steady.refined_input(found[:n], found[n:])
        if self.signal.name == "state":
            written = self.wanted - origin[:n]
            holding_input = steady.refined_input(written, found[n:])
            if steady.is_held(written, holding_input, rounding=np.spacing(np.abs(self.wanted))):
                state, change = self.wanted, holding_input
        inputs = origin[n:] + change * self.free
        return Target(state=state + 0.0, input=inputs, disturbance=self.centre)

    def obstacle(self) -> str:
        """Why the wanted target cannot be held."""
        subject = exactly(self.wanted)
        if self.problem.task.target is None and self.problem.task.target_output is None:
            name = ", the operating point" if self.problem.system.operating_point else ""
            subject = f"the default target{name} {subject}"
        found = self.holding(self.wanted, None)
        if found is None:
            centre = f" while w is at its centre {point(self.centre)}" if self.centre.any() else ""
            return f"no constant input holds {subject}{centre}"
        held, broken = self.origin + found, self.names[int((self.H @ found > self.h).argmax())]
        return f"the input {point(held[self.n :])} would hold {subject}, but that breaks {broken}"

    def remedy(self) -> str | None:
        """The nearest target that leaves room, with as many digits as it needs."""
        matrix, h = self.signal.steady, self.h - _OFFERED_ROOM * self.needed
        origin = matrix @ self.origin + self.signal.offset
        found = self.steady_states.approaching(matrix, self.wanted - origin, self.H, h)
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

    def _limits(self) -> tuple[Array, Array, Array, list[str]]:
        """H, h, how much of each bound the disturbance needs, and each row's name."""
        problem, parts, names = self.problem, [], []
        K, closed_loop = gain.rough_gain(problem)
        under_gain = np.vstack([np.eye(len(closed_loop)), K])
        W = StateModel.of(problem).dynamics.image_of(problem, self.centre)
        for signal, origin, limits in centred_limits(problem, *np.split(self.origin, [self.n])):
            if signal.name == "input_rate":  # which is 0 at every target
                continue
            H, h = sets.user_rows(signal.key, limits)
            if signal.name == "input":
                on_free = np.abs(H[:, self.free]).max(axis=1)
                is_live = on_free > tolerances.ZERO * np.abs(H).max(axis=1)
                H, h = H[is_live], h[is_live]
            margins = final_margins(closed_loop, W, H @ signal.matrix @ under_gain)
            widths = h + Box(*sets.bounds(signal.key, limits)).support(-H)
            distances = np.minimum(np.where(h == 0, 1, np.abs(h)), widths)
            parts.append((H @ signal.steady, h, margins + _CLEARANCE * distances))
            names += [
                f"the limit {inequality(row, bound + row @ origin, signal.symbol)} of {signal.key}"
                for row, bound in zip(H, h, strict=True)
            ]
        H, h, needed = (np.concatenate(part) for part in zip(*parts, strict=True))
        return H, h, needed, names

    def _rounding(self, wanted: Array, found: Array) -> Array:
        """How far rounding errors may have moved each entry of the signal."""
        units = self.steady_states.units
        size = np.abs(found / units).max() * (np.abs(self.signal.steady) @ units)
        return np.asarray(tolerances.ZERO * size + tolerances.NEGLIGIBLE * np.abs(wanted))


class _SteadyStates:
    """The deviations e = (x, u) that solve (I - A) x - B u = drift, so that x stays where it is.

    The drift is what E w and the pinned inputs add in a step. Only `free` inputs move. The
    solutions are e = units * (nearest + basis @ t) for any t, with an orthonormal basis.
    """

    def __init__(self, dynamics: Dynamics, drift: Array, free: Mask) -> None:
        n = len(dynamics.A)
        self.I_minus_A, self.B, self.drift = np.eye(n) - dynamics.A, dynamics.B * free, drift
        # An integrator's entry is 0, even if sampling left a rounding error there.
        self.I_minus_A[np.diag(abs(self.I_minus_A.diagonal()) < tolerances.NEGLIGIBLE)] = 0
        effects = np.abs(self.B).max(axis=0)
        inputs = (np.abs(self.I_minus_A).max() or 1) / np.where(effects > 0, effects, 1)
        self.units = np.append(np.ones(n), inputs)
        rows = np.hstack([self.I_minus_A, -self.B * inputs])
        lengths, pins = _lengths(rows), np.eye(len(self.units))[n:][~free]
        rows = np.vstack([rows / lengths[:, None], pins])
        self.nearest = np.linalg.lstsq(rows, np.pad(drift / lengths, (0, len(pins))))[0]
        self.basis = null_space(rows)

    def holding(self, signal: Array, wanted: Array, H: Array, h: Array) -> Array | None:
        """The e with H e <= h that is nearest to the operating point, among those at which
        `signal` @ e comes as near to `wanted` as any does. None if all of them break a row.
        """
        lengths = _lengths(signal * self.units)
        point, directions, sizes = self._fit(signal / lengths[:, None], wanted / lengths)
        return self._nearest_within(point, directions[:, sizes == 0], H, h)

    def approaching(self, signal: Array, wanted: Array, H: Array, h: Array) -> Array | None:
        """The e with H e <= h at which `signal` @ e is nearest to `wanted`, if there is any."""
        point, directions, sizes = self._fit(signal, wanted)
        weights = np.maximum(sizes / (sizes.max() or 1), _LEAST_WEIGHT)
        return self._nearest_within(point, directions / weights, H, h)

    def refined_input(self, state: Array, guess: Array) -> Array:
        """The input near `guess` that holds the state best. A distant state leaves errors in e."""
        missing, effects = self.I_minus_A @ state - self.drift - self.B @ guess, _lengths(self.B.T)
        return np.asarray(guess + np.linalg.lstsq(self.B / effects, missing)[0] / effects)

    def is_held(self, state: Array, by: Array, rounding: Array) -> bool:
        """Whether the input `by` holds the state, but for its `rounding` and that of the sums."""
        on_state, on_input = np.abs(self.I_minus_A), np.abs(self.B)
        terms = on_state @ np.abs(state) + np.abs(self.drift) + on_input @ np.abs(by)
        allowed = tolerances.ZERO * terms + on_state @ rounding
        return bool((np.abs(self.I_minus_A @ state - self.drift - self.B @ by) <= allowed).all())

    def _fit(self, signal: Array, wanted: Array) -> tuple[Array, Array, Array]:
        """The least-squares point, the directions from it, and how fast each moves `signal`."""
        signal = signal * self.units
        left, sizes, right = np.linalg.svd(signal @ self.basis)
        sizes = sizes[sizes > tolerances.ZERO * np.abs(signal).max()]
        rank, directions = len(sizes), self.basis @ right.T
        inverse = directions[:, :rank] @ (left[:, :rank] / sizes).T
        point = self.nearest + inverse @ (wanted - signal @ self.nearest)
        return point, directions, np.pad(sizes, (0, directions.shape[1] - rank))

    def _nearest_within(self, point: Array, moves: Array, H: Array, h: Array) -> Array | None:
        """point + moves @ v with the least |v| that meets the rows, in the user's units."""
        lengths = _lengths(H * self.units)
        H, h = H * self.units / lengths[:, None], h / lengths
        slack = h - H @ point + tolerances.ROUNDING * np.abs(point).max()
        if (slack >= 0).all():
            return point * self.units
        rows = H @ moves
        rates = np.linalg.norm(rows, axis=1)
        moved = rates > tolerances.FLAT * np.abs(moves).max(initial=0)
        if (slack[~moved] < 0).any():
            return None
        distances = slack[moved] / rates[moved]
        size = -distances.min()
        answer = DaqpSolver(rows[moved] / rates[moved, None]).nearest(
            np.full(len(distances), -np.inf), distances / size
        )
        if answer.status != "optimal":
            return None
        return np.asarray((point + size * moves @ answer.point) * self.units)


def _lengths(rows: Array) -> Array:
    """The length of each row, or 1 for a row of zeros."""
    lengths = np.linalg.norm(rows, axis=1)
    return np.where(lengths > 0, lengths, 1)
