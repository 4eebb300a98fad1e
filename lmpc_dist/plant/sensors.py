"""The sensors of [measurement], and the gain L with which the estimator weighs their readings.

    prior = A estimate + B u,   innovation = y - C prior,   estimate = prior + L innovation

L is the steady Kalman gain, with the half-widths of the disturbance and the noise for their
standard deviations. No guarantee rests on that choice: the margins are worked out for any L.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, solve_discrete_are

from lmpc_dist import tolerances
from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array, Indices
from lmpc_dist.geometry.sets import Box, ConvexSet, LinearImage
from lmpc_dist.plant import sets
from lmpc_dist.plant.dynamics import Dynamics
from lmpc_dist.plant.modes import described_mode, mode_time, stuck_mode
from lmpc_dist.plant.scaling import Scaling, power_of_two
from lmpc_dist.plant.signals import named_rows, signals
from lmpc_dist.plant.state_model import StateModel
from lmpc_dist.problem.named_signals import named_signals
from lmpc_dist.problem.problem import Problem

NOISE_KEY = "measurement.noise"
# In task units. An exact sensor is weighed as if it had the first, or L would invert the plant.
_ASSUMED_NOISE, _LEAST_NOISE = 1e-3, 1e-7
# An estimator is hastened if its time constant is so many times the gain's, by doubting the model
# ever more. The first doubt is in multiples of the least noise.
_SLOW, _FIRST_DOUBT, _DOUBTS = 5, 1e-3, 14


@dataclass(frozen=True, kw_only=True)
class Sensors:
    """p sensors. The user's reading is origin + unit * (C z + noise), rounded to the resolution."""

    names: list[str]
    C: Array  # (p, n)
    origin: Array  # the readings at the target, with the noise at its centre
    unit: Array
    noise: ConvexSet  # less its centre
    resolution: Array  # in internal units, and 0 where there is no quantiser
    lags: Indices  # as in `StateModel`
    is_state: bool  # whether the readings are x itself, so that only w is estimated

    @classmethod
    def of(cls, problem: Problem, scaling: Scaling) -> "Sensors":
        given, model = problem.sensors, StateModel.of(problem)
        assert given is not None, "only then are there sensors"
        (names, measured), rows = named_rows(problem, given.signals), model.readings * scaling.state
        unit = power_of_two(np.abs(rows).max(axis=1))
        own = sets.own_units(NOISE_KEY, given.extent)
        centre = sets.drawable(NOISE_KEY, given.extent, own).centre * own
        return cls(
            names=names,
            C=rows / unit[:, None],
            origin=measured.at(scaling.target.state, scaling.target.input) + centre,
            unit=unit,
            noise=LinearImage(
                np.diag(own / unit), sets.drawable(NOISE_KEY, given.extent.seen_from(centre), own)
            ),
            resolution=np.array(given.resolution or 0) / unit,
            lags=model.lags,
            is_state=problem.measurement is None,
        )

    @property
    def errors(self) -> list[ConvexSet]:
        """The sets whose sum holds every error of a reading. A quantiser errs by half its step."""
        return [self.noise, Box(-self.resolution / 2, self.resolution / 2)]


@dataclass(frozen=True, kw_only=True)
class Estimator:
    sensors: Sensors
    L: Array  # (n, p)

    @classmethod
    def candidates(
        cls, problem: Problem, scaling: Scaling, dynamics: Dynamics, W: ConvexSet, K: Array
    ) -> list["Estimator"]:
        """The Kalman filter, after any hastened ones. Each is at least twice as quick as the next.

        W may leave it with a far slower mode than those of K, as where it reaches no integrator.
        """
        sensors, A = Sensors.of(problem, scaling), dynamics.A
        _require_detectable(problem, scaling, A, sensors.C)
        noise = sum(_half_widths(part) for part in sensors.errors)
        noise = np.where(noise > 0, np.maximum(noise, _LEAST_NOISE), _ASSUMED_NOISE)
        matrix, source = factors(W)
        pushes, settling = matrix * _half_widths(source), mode_time(A + dynamics.B @ K)
        found: list[Estimator] = []
        shortest = np.inf
        for doubt in (0, *_FIRST_DOUBT * noise.min() / settling * 3.0 ** np.arange(_DOUBTS)):
            doubted = np.hstack([pushes, doubt * np.eye(len(A), scaling.n)])
            L, time = _kalman_gain(A, sensors.C, doubted, noise)
            if time < shortest / 2:
                L[scaling.n :][scaling.layout.past_inputs.any(axis=1)] = 0  # they are known exactly
                found, shortest = [cls(sensors=sensors, L=L), *found], time
            if shortest <= _SLOW * settling:
                break
        if not found:
            raise InputError(
                "measurement: no stable estimator was found, as these sensors barely see some "
                "mode. Add a sensor, or look for matrix entries that differ by many orders of "
                "magnitude."
            )
        return found

    @property
    def forgetting(self) -> Array:
        """I - L C: what is left of an error in the prior."""
        return np.asarray(np.eye(len(self.L)) - self.L @ self.sensors.C)

    def resting_prior(self, dynamics: Dynamics) -> Array:
        """The prior that it settles on, as a matrix on a steady (y, B u + W's centre).

        A plant at rest is switched on from here, as if the estimator had always been running. So
        the error of the start is one of those that the margins cover anyway.
        """
        A, identity = dynamics.A, np.eye(len(self.L))
        if self.sensors.is_state:  # then the plant need not be at rest
            n = len(self.sensors.C)
            return np.asarray(block_diag(np.eye(n, 2 * n), np.linalg.inv((identity - A)[n:, n:])))
        driving = np.hstack([A @ self.L, identity])
        return np.asarray(np.linalg.solve(identity - A @ self.forgetting, driving))


def factors(convex: ConvexSet) -> tuple[Array, ConvexSet]:
    """The set as a matrix times a source."""
    if isinstance(convex, LinearImage):
        return convex.matrix, convex.source
    return np.eye(convex.dimension), convex


def _half_widths(convex: ConvexSet) -> Array:
    lower, upper = convex.bounds
    return (upper - lower) / 2


def _kalman_gain(A: Array, C: Array, pushes: Array, noise: Array) -> tuple[Array, float]:
    """L, and the time constant of its slowest mode in steps. That is infinite if it fails."""
    with suppress(np.linalg.LinAlgError, ValueError):
        pushes, R = pushes / noise.max(), np.diag(noise / noise.max()) ** 2
        P = solve_discrete_are(A.T, C.T, pushes @ pushes.T, R)
        L = np.linalg.solve(C @ P @ C.T + R, C @ P).T
        return L, mode_time(A - L @ C @ A)
    return np.zeros_like(C.T), np.inf


def _require_detectable(problem: Problem, scaling: Scaling, A: Array, C: Array) -> None:
    if (mode := stuck_mode(A.T, C.T)) is None:
        return
    # The signals that a user could add, by how much of the mode each shows.
    system, kinds, candidates = problem.system, signals(problem), {}
    states = system.state_names or [f"x{entry + 1}" for entry in range(system.sizes[0])]
    for signal in named_signals(states or None, system) + named_signals(None, system):
        row = kinds[signal.kind].matrix[signal.entry, : len(A)] * scaling.state
        length = max(float(np.linalg.norm(row)), tolerances.NEGLIGIBLE)
        candidates[signal.name] = abs(row @ mode.direction) / length
    best = max(candidates, key=lambda name: candidates[name])
    remedy = f"It shows most in {best!r}. Measure that too, or take that mode out of the model."
    if candidates[best] <= tolerances.UNCONTROLLABLE:
        remedy = "It rings at a multiple of half the sampling rate. Use another sampling time."
    raise InputError(
        "measurement.signals: the plant is not detectable from these sensors. It has "
        f"{described_mode(mode.eigenvalue)} that none of them sees, so the estimate's error would "
        f"never die away. {remedy}"
    )
