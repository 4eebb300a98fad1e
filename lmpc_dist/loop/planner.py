"""The optimal input of a controller that stores its plan.

A plan is a vector a, whose input is u = K z + C a and which is T a one step later. The plan that
holds a set-point is G s, and any other costs |a - G s|^2.

The stored plan keeps every limit for as long as the disturbance and the noise keep their bounds,
and its inputs are applied. So it is followed whenever the QP gives no cheaper one, and a failed
solve costs nothing but performance.

Sampled margins cover only likely errors, which grow with a plan's age. So there every new plan is
taken, and the stored one is followed only while the QP gives none.

Estimated margins allow for a model's error, which may be steady. It can hold the state so near a
limit that the first rows, which a plan can hardly move, stay infeasible for as long as the old plan
is followed. So there a plan expires, and the loop's best effort leads to the set-point instead.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lmpc_dist.geometry.arrays import Array, Indices, Mask, times
from lmpc_dist.plant.model import AnyModel, settling_steps
from lmpc_dist.qp.active_set import solve_each
from lmpc_dist.qp.least_norm import LeastNormProgram

SHORTEST_LIFE = 10  # steps. Noise alone makes the QP infeasible for a few


@dataclass(frozen=True, kw_only=True)
class StoredPlans:
    """What each of m plants keeps from the last step."""

    plans: Array  # (m, variables), already shifted. NaN where there is none
    active: Indices  # the solver's warm start
    lives: Array  # (m,): the infeasible QPs that each plan has left. At the last it is dropped

    def take(self, plants: Indices | slice) -> "StoredPlans":
        return StoredPlans(
            plans=self.plans[plants], active=self.active[plants], lives=self.lives[plants]
        )

    def kept_where(self, is_valid: Mask) -> "StoredPlans":
        if is_valid.all():
            return self
        return replace(self, plans=np.where(is_valid[:, None], self.plans, np.nan))


@dataclass(frozen=True, kw_only=True)
class Replanned:
    inputs: Array  # (m, d). With no plan: infinite if the QP is infeasible, NaN if it failed
    costs: Array  # (m,): |a - G s|^2 of the plan in use
    following: Mask  # where the solver gave no plan, and the stored plan gave the input
    stored: StoredPlans


@dataclass(frozen=True, kw_only=True)
class Planner:
    model: AnyModel
    program: LeastNormProgram  # for a - G s, with the parameter (z, s)
    C: Array
    T: Array
    G: Array  # (variables, entries of s)
    price: float  # the cost of a plan is this times its squared distance from G s
    keeps_cheaper: bool  # whether a stored plan stays where the QP's would cost more

    @classmethod
    def of(
        cls, model: AnyModel, program: LeastNormProgram, C: Array, T: Array, G: Array, price: float
    ) -> "Planner":
        """The planner whose `program` is for a, with the parameter z."""
        moved = replace(program, S=np.hstack([program.S, program.M @ G]))
        return cls(
            model=model,
            program=moved,
            C=C,
            T=T,
            G=G,
            price=price,
            keeps_cheaper=model.sampled is None,
        )

    @cached_property
    def life(self) -> float:
        """A new plan's `lives`: the steps in which it settles, or infinite if it never expires."""
        if self.keeps_cheaper or not self.model.has_estimated_margins:
            return np.inf
        return max(settling_steps(self.model), SHORTEST_LIFE)

    def replan(self, states: Array, held: Array, stored: StoredPlans | None) -> Replanned:
        """The QP's plan or the stored one, for states z and set-points' s."""
        model, at_rest = self.model, times(self.G, held)
        kept = np.full_like(at_rest, np.nan) if stored is None else stored.plans
        kept_costs = np.fmin(np.square(kept - at_rest).sum(axis=1), np.inf)  # which replaces NaN
        ceilings = kept_costs if self.keeps_cheaper else np.full(len(kept), np.inf)
        found = solve_each(
            self.program,
            np.hstack([states, held]),
            None if stored is None else stored.active,
            ceilings,
        )
        is_new = found.squares < ceilings
        left = self.life if stored is None else stored.lives
        lives = np.where(is_new, self.life, left - np.isinf(found.squares))
        has_plan = np.isfinite(kept_costs) & (lives > 0)
        plans = np.where(is_new[:, None], at_rest + np.asfortranarray(found.v), kept)
        inputs = times(model.K, states) + times(self.C, plans)

        costs = np.where(is_new | ~has_plan, found.squares, kept_costs)
        shifted = times(self.T, plans)
        if (has_none := ~np.isfinite(costs)).any():  # BLAS may take 0 times NaN for 0
            inputs[has_none], shifted[has_none] = costs[has_none, None], np.nan
        return Replanned(
            inputs=inputs,
            costs=self.price * costs,
            following=has_plan & (np.isnan(found.squares) if self.keeps_cheaper else ~is_new),
            stored=StoredPlans(plans=shifted, active=found.active, lives=lives),
        )
