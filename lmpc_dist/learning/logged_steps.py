"""A log measured step by step against a model: its disturbances, broken limits and costs."""

from dataclasses import dataclass
from decimal import ROUND_CEILING, Context

import numpy as np
import pyarrow as pa

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array, Mask
from lmpc_dist.geometry.tables import numbered, to_table
from lmpc_dist.loop.tally import Tally
from lmpc_dist.plant.logs.recorded_log import RecordedLog, may_be_in
from lmpc_dist.plant.model import AnyModel
from lmpc_dist.problem.system import System

_DIGITS = 4  # of a set that is offered


@dataclass(frozen=True)
class LoggedSteps:
    """A log measured against a model. Arrays have an entry for each row of the log."""

    log: RecordedLog
    model: AnyModel
    states: Array  # with any last input
    residuals: Array  # x+ - A x - B u. They mean nothing in a roll-out's last row
    rounding: Array  # how far the file's digits may have moved those
    broken: Mask  # the state or the input is outside the limits

    @classmethod
    def of(cls, log: RecordedLog, model: AnyModel) -> "LoggedSteps":
        log.require_no_gaps()
        inputs, n = log.inputs, model.scaling.n
        states, state_rounding = log.x.copy(), log.x_rounding.copy()
        if model.scaling.has_rates:
            # The input before a log began is unknown, so its first step has no rate.
            before = np.arange(len(states)) - 1 + np.roll(log.last, 1)
            states[:, n:], state_rounding[:, n:] = inputs[before], log.u_rounding[before]
        both = np.hstack([states, inputs]), np.hstack([state_rounding, log.u_rounding])
        allowed = may_be_in(model.U, inputs, log.u_rounding)
        allowed &= may_be_in(model.constraints.mixed, *both)
        broken = ~may_be_in(model.X, states, log.x_rounding) | ~(allowed | log.last)
        return cls(log, model, states, *log.residuals(model), broken)

    @property
    def used(self) -> Mask:
        """The steps that were taken from within the limits. No controller plans for any other."""
        return ~self.log.last & ~self.broken

    @property
    def outside_W(self) -> Mask:
        """The used steps that the model's W does not explain, even with the file's rounding."""
        centred = self.residuals - self.model.held_disturbance
        return self.used & ~may_be_in(self.model.W, centred, self.rounding)

    def require_within_W(self, system: System, other_remedy: str) -> None:
        """Refuses a log with steps `outside_W`, and offers the set that would explain them."""
        outside, scaling = self.outside_W, self.model.scaling
        if outside.any():
            first = (self.residuals[outside.argmax()] * scaling.state)[: scaling.n]
            raise self.log.refusal(
                outside.argmax(),
                "it breaks the dynamics: the next state needs the disturbance "
                f"({', '.join(f'{w:.6g}' for w in first)}), which is outside disturbance.set. "
                f"The log has {outside.sum():,} such step(s). The smallest box with the same "
                f"centre that explains all the steps is {self._explaining_box(system)}. Check the "
                "model and the units. If they are right, begin a run with that box, or "
                f"{other_remedy}.",
            )

    def tally(self) -> Tally:
        log, costs = self.log, self._costs()[1][self.log.firsts]
        finished = ~np.isnan(costs)
        violations = int(log.anywhere(self.broken)[log.firsts].sum())
        return Tally(
            rollouts=len(costs),
            steps=int(self.used.sum()),
            violations=violations,
            unfinished=int((~finished).sum()) - violations,
            outside_W=int(self.outside_W.sum()),
            cost_sum=float(costs[finished].sum()),
            cost_max=float(costs[finished].max(initial=-np.inf)),
            costliest=int(log.rollout[log.firsts[np.nan_to_num(costs, nan=-1).argmax()]]),
        )

    def table(self) -> pa.Table:
        """The rows in the user's units, with the columns of `trajectory_table`."""
        log, scaling, (stage_costs, costs_to_go) = self.log, self.model.scaling, self._costs()
        blank_at_end, n = np.where(log.last, np.nan, 1)[:, None], scaling.n
        first_rows = np.repeat(log.firsts, np.diff(log.firsts, append=len(log.last)))
        return to_table(
            {
                "rollout": log.rollout,
                "step": np.arange(len(log.last)) - first_rows,
                **numbered("x", scaling.user_states(self.states)),
                **numbered("u", scaling.user_inputs(log.inputs) * blank_at_end),
                **numbered("w", self.residuals[:, :n] * scaling.state[:n] * blank_at_end),
                "stage_cost": stage_costs * scaling.cost,
                "cost_to_go": costs_to_go * scaling.cost,
            }
        )

    def _costs(self) -> tuple[Array, Array]:
        """Stage costs, and costs-to-go: NaN unless a roll-out keeps the limits and ends in O."""
        log, cost, states = self.log, self.model.cost, self.states
        stage = cost.stage(states, log.inputs, cost.state(states))
        stage[log.last] = cost.final(states[log.last])
        parts = np.split(stage, log.firsts[1:])
        to_go = np.concatenate([np.cumsum(part[::-1])[::-1] for part in parts])
        astray = log.last & ~self.model.goal.set.contains(states, tolerances.RECORDED)
        return stage, np.where(log.anywhere(self.broken | astray), np.nan, to_go)

    def _explaining_box(self, system: System) -> str:
        """The setting of a W that explains the used steps."""
        model, n = self.model, self.model.scaling.n
        residuals, rounding = self.residuals[self.used, :n], self.rounding[self.used, :n]
        condition = ""
        if system.E is not None:
            E = model.dynamics.disturbance_matrix[:n]
            inverse = np.linalg.pinv(E, tolerances.ZERO)
            w = residuals @ inverse.T
            missed = np.linalg.norm(residuals - w @ E.T, axis=1)
            if (missed <= np.linalg.norm(rounding, axis=1) + tolerances.RECORDED).all():
                centre, doubt = model.scaling.target.disturbance, rounding @ np.abs(inverse).T
                return _box(centre, (np.abs(w - centre) + doubt).max(axis=0))
            condition = ", with system.E left out, since no E w does"
        centre, units = model.held_disturbance[:n], model.scaling.state[:n]
        half = np.abs(residuals - centre).max(axis=0)
        half[half <= tolerances.RESIDUAL] = 0
        return _box(centre * units, half * units) + condition


def _box(centre: Array, half_widths: Array) -> str:
    """The setting for a box, rounded outwards. Its centre stays, as the target depends on it."""
    upwards = Context(prec=_DIGITS, rounding=ROUND_CEILING)
    half = np.array([float(upwards.create_decimal(_cleaned(each))) for each in half_widths])
    lower, upper = ([float(_cleaned(x)) + 0.0 for x in centre + sign * half] for sign in (-1, 1))
    return f"disturbance.set = {{ lower = {lower}, upper = {upper} }}"


def _cleaned(value: float) -> str:
    """Twelve digits. Those beyond are the sums' own errors, and must not round a number up."""
    return f"{value:.12g}"
