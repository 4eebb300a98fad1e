"""The model that a controller believes in, and its goal set."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array, Mask, positions, take
from lmpc_dist.geometry.sets import ConvexSet, Halfspaces
from lmpc_dist.plant import sets
from lmpc_dist.plant.constraints import Constraints
from lmpc_dist.plant.cost import Cost
from lmpc_dist.plant.dynamics import Dynamics
from lmpc_dist.plant.modes import mode_time
from lmpc_dist.plant.prediction_errors import JointErrors, PredictionErrors
from lmpc_dist.plant.sampled_margins import SampledMargins
from lmpc_dist.plant.scaling import Scaling
from lmpc_dist.plant.sensors import Estimator
from lmpc_dist.plant.set_points import SetPoints
from lmpc_dist.plant.signals import signals
from lmpc_dist.plant.state_model import StateModel
from lmpc_dist.problem.problem import Problem

SetKind = TypeVar("SetKind", bound=ConvexSet, covariant=True)
CostKind = TypeVar("CostKind", bound=Cost, covariant=True)


@dataclass(frozen=True, kw_only=True)
class Goal(Generic[SetKind]):
    """The goal set O, in which u = K x keeps every limit for ever, whatever the disturbance."""

    gain: Array
    set: SetKind
    tolerance: float = tolerances.FLAT  # a state this near to O has arrived
    highest_cost: float = np.inf  # no state that has arrived costs more

    def reached(self, states: Array, state_costs: Array | None = None) -> Mask:
        """Which states are in O. Their costs, if at hand, may rule most of them out at once."""
        if state_costs is None:
            return self.set.contains(states, self.tolerance)
        near = state_costs <= self.highest_cost
        if near.any():
            tested = positions(near)
            near[tested] = self.reached(take(states, tested))
        return near


class Outputs(NamedTuple):
    """The user's outputs are origin + rows @ (z, u)."""

    rows: Array
    origin: Array

    @classmethod
    def of(cls, problem: Problem, scaling: Scaling) -> "Outputs | None":
        """The outputs, if the user's x and u alone do not give them."""
        system = problem.system
        if not system.hides_states and not (system.input_delay and system.D):
            return None
        output, target = signals(problem)["output"], scaling.target
        rows = output.matrix * np.append(scaling.state, scaling.input)
        return cls(rows, output.at(target.state, target.input))

    def at(self, states: Array, inputs: Array) -> Array:
        """Their values (m, outputs). An input may be NaN, which spoils those that it acts on."""
        on_states, on_inputs = np.split(self.rows, [states.shape[1]], axis=1)
        direct = np.where(on_inputs.any(axis=1), inputs @ on_inputs.T, 0)
        return np.asarray(self.origin + states @ on_states.T + direct)


@dataclass(frozen=True, kw_only=True)
class Model(Generic[SetKind, CostKind]):
    """x+ = A x + B u + w, with x in X, u in U and w in W. The properties are that notation.

    x and u are deviations from the target. x is the whole state of `state_model`.
    """

    dynamics: Dynamics
    constraints: Constraints
    W: SetKind
    goal: Goal[SetKind]
    cost: CostKind
    scaling: Scaling
    set_points: SetPoints | None = None  # if they change while the controller runs
    estimator: Estimator | None = None  # unless the plant's own state is measured exactly
    outputs: Outputs | None = None  # if trajectories must store them
    sampled: SampledMargins | None = None  # unless the margins are the worst case's

    @cached_property
    def errors(self) -> PredictionErrors:
        if self.estimator is None:
            return PredictionErrors(self.dynamics, self.K, self.W)
        return JointErrors.of(self.dynamics, self.K, self.W, self.estimator)

    @cached_property
    def innovation_bounds(self) -> tuple[Array, Array]:
        """As for `PredictionErrors`, but under any sampled margins."""
        if self.sampled is None or not self.sampled.innovations.size:
            return self.errors.innovation_bounds
        C = np.eye(self.n) if self.estimator is None else self.sensing
        H, bounds = np.vstack([np.eye(len(C)), -np.eye(len(C))]), self.sampled.innovations[::-1]
        bounds = np.pad(bounds, ((0, 0), (0, len(C) - bounds.shape[1])))
        return H, bounds.ravel() + H @ C @ self.W.centre

    @cached_property
    def plausible(self) -> Halfspaces | None:
        """The estimates at which the plant may be within its limits, if the margins are sampled.

        Beyond these the margins have surely been passed, so the stored plan is no longer safe.
        """
        if self.sampled is None:
            return None
        H, h = self.X.rows
        is_hard = self.constraints.is_hard[: len(h)]
        return Halfspaces(H[is_hard], (h + self.sampled.overestimates[: len(h)])[is_hard])

    @cached_property
    def plant(self) -> Dynamics:
        """The dynamics under the whole of w. The model's own expect a part of the last w again."""
        A = self.A.copy()
        A[:, self.scaling.layout.loads] = 0
        return replace(self.dynamics, A=A)

    @property
    def has_estimated_margins(self) -> bool:
        return self.sampled is not None and self.sampled.is_estimate

    @property
    def sampled_room(self) -> float:
        """The largest share of a limit's distance from the target that sampled margins take."""
        assert self.sampled is not None, "only then are there any"
        bounds = self.constraints.under_gain(self.K)[1].clip(min=tolerances.NEGLIGIBLE)
        return float((self.sampled.largest / bounds).max(initial=0))

    @property
    def has_robust_goal(self) -> bool:
        """Whether O is invariant under W, so a plan may end there. Else it only ends roll-outs."""
        return self.estimator is None and self.sampled is None

    @property
    def needs_memory(self) -> bool:
        """Whether any controller of it needs more than the state and the last input."""
        has_delays = self.n > self.scaling.n + self.d * self.scaling.has_rates
        parts = self.estimator, self.set_points, self.sampled
        return has_delays or any(part is not None for part in parts)

    @property
    def has_blind_start(self) -> bool:
        """Whether its state can be told, after which a late sensor still reads earlier ones."""
        is_late = self.estimator is not None and self.estimator.sensors.lags.any()
        return bool(is_late) and not self.scaling.layout.hides_states

    @property
    def sensing(self) -> Array:
        """The internal readings with no noise, as rows on the state."""
        if self.estimator is None:
            return np.eye(self.scaling.n, self.n)
        return self.estimator.sensors.C

    @property
    def correction(self) -> Array:
        """L, which turns an innovation into a change of the estimate."""
        return self.sensing.T if self.estimator is None else self.estimator.L

    @property
    def reading_scale(self) -> tuple[Array, Array]:
        """The origin and the unit of y: what users measure is origin + unit * internal value."""
        if self.estimator is None:
            return self.scaling.target.state, self.scaling.state[: self.scaling.n]
        return self.estimator.sensors.origin, self.estimator.sensors.unit

    def user_readings(self, readings: Array) -> Array:
        origin, unit = self.reading_scale
        return readings * unit + origin

    def internal_readings(self, readings: Array) -> Array:
        origin, unit = self.reading_scale
        return (readings - origin) / unit

    @property
    def A(self) -> Array:
        return self.dynamics.A

    @property
    def B(self) -> Array:
        return self.dynamics.B

    @property
    def K(self) -> Array:
        return self.goal.gain

    @property
    def X(self) -> ConvexSet:
        return self.constraints.state

    @property
    def U(self) -> ConvexSet:
        return self.constraints.input

    @property
    def n(self) -> int:
        return len(self.A)

    @property
    def d(self) -> int:
        return int(self.B.shape[1])

    @property
    def nominal(self) -> bool:
        """Whether the disturbance is always the same."""
        return self.W.is_point

    @property
    def held_disturbance(self) -> Array:
        """The part of the user's E w that the target's input makes up for, and W leaves out."""
        w, E = self.scaling.target.disturbance, self.dynamics.E
        return w / self.scaling.state if E is None else E @ w

    @property
    def rest(self) -> Array:
        """The steady state of u = K x while w is at W's centre. It lies in the goal set."""
        closed_loop = self.A + self.B @ self.K
        return np.asarray(np.linalg.solve(np.eye(self.n) - closed_loop, self.W.centre))

    def explains(self, disturbances: Array) -> Mask:
        """Which of these terms on the state lie in W, once the held part is taken off."""
        return self.W.contains(disturbances - self.held_disturbance, tolerances.RESIDUAL)


AnyModel: TypeAlias = Model[ConvexSet, Cost]


def scaled_plant(problem: Problem, scaling: Scaling) -> tuple[Dynamics, Constraints, ConvexSet]:
    """The dynamics, limits and W of any method's model. W leaves out the `held_disturbance`."""
    dynamics = StateModel.of(problem).dynamics.scaled(scaling.state, scaling.input)
    constraints = Constraints.of(problem, scaling)
    centre = scaling.target.disturbance
    if dynamics.E is None:
        given = problem.disturbance.extent.seen_from(centre)
        return dynamics, constraints, sets.drawable("disturbance.set", given, scaling.state)
    return dynamics, constraints, dynamics.image_of(problem, centre)


def time_constant(model: AnyModel) -> float:
    """The time constant of the slowest mode under u = K x, in steps: 1 / (1 - spectral radius)."""
    return mode_time(model.A + model.B @ model.K)


def settling_steps(model: AnyModel) -> int:
    """The steps in which the model itself settles under u = K x: three time constants."""
    return math.ceil(3 * time_constant(model))
