"""The tables of templates/test.c.jinja: steps, and the inputs that Python gives at them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lmpc_dist.codegen.plant import Plant, Samples, joined, taken
from lmpc_dist.codegen.probes import beside
from lmpc_dist.codegen.reference import Reference
from lmpc_dist.codegen.solver import Tables
from lmpc_dist.codegen.stored_plans import held_for, validity
from lmpc_dist.geometry.arrays import Array, Indices, Mask
from lmpc_dist.loop.loop import Memory, Status
from lmpc_dist.loop.planner import Planner, StoredPlans

_FIRST, _MISSED, _OVERRIDDEN = 1, 2, 4  # as in the template
_LOOP_STEPS = 12
_NUDGE = 0.01  # of the agreement that is asked for. Rounding moves a loop's states by less


class _Vectors(NamedTuple):
    """The template's tables, in the user's coordinates."""

    events: Indices
    push: Array
    references: Array
    applied: Array
    expected: Array
    statuses: Indices


def vector_tables(
    reference: Reference, plant: Plant, states: Array, starts: Array, kicks: Array
) -> Tables:
    """Single steps at the `states` and at NaN, and then short, upset loops from the `starts`."""
    vectors = joined([_single_steps(reference, states), _loops(reference, plant, starts, kicks)])
    return {name: table for name, table in vectors._asdict().items() if table.size}


def _single_steps(reference: Reference, states: Array) -> _Vectors:
    model, faults = reference.solver.model, np.array([[np.nan], [np.inf]])
    agreement = reference.solver.precision.agreement
    optima = reference.tightened_optima(reference.as_seen(states))
    is_clear = reference.leeway(states, np.isnan(optima[:, 0])) <= agreement
    states, optima = states[is_clear], optima[is_clear]
    statuses = np.where(np.isfinite(optima[:, 0]), Status.OPTIMAL, Status.INFEASIBLE)
    # Without a state the C gives the target's input.
    states = np.vstack([states, np.zeros((len(faults), model.n))])
    optima = np.vstack([optima, np.zeros((len(faults), model.d))])
    x, previous = reference.arguments(states)
    x[-len(faults) :] = faults
    return _Vectors(
        events=np.full(len(x), _FIRST),
        push=x,
        references=np.full((len(x), reference.solver.references), np.nan),
        applied=previous,
        expected=reference.inputs(reference.as_seen(states), optima),
        statuses=np.append(statuses, [Status.INVALID] * len(faults)),
    )


def _loops(reference: Reference, plant: Plant, starts: Array, kicks: Array) -> _Vectors:
    """Python's closed loops. Each ends before the first step that rounding could decide."""
    model, pilot = reference.solver.model, _Pilot(reference, len(starts))
    scaling = model.scaling
    samples = replace(plant, max_steps=_LOOP_STEPS).roll_out(
        pilot, reference.as_seen(starts), kicks
    )[0]
    inputs, is_safe = (np.concatenate(part) for part in zip(*pilot.answers, strict=True))
    is_first = samples.times == 0
    undisturbed = samples.states[samples.before] @ model.A.T + samples.applied @ model.B.T
    disturbances = ((samples.states - undisturbed) * scaling.state)[:, : scaling.n]
    references = samples.references
    if model.set_points is not None:
        references = model.set_points.signals.user(references)
    statuses = np.where(is_safe, Status.OPTIMAL, Status.INFEASIBLE)
    vectors = _Vectors(
        events=_FIRST * is_first
        + _MISSED * samples.is_missed
        + _OVERRIDDEN * samples.is_overridden,
        push=np.where(is_first[:, None], scaling.user_states(samples.states), disturbances),
        references=references,
        applied=scaling.user_inputs(samples.applied),
        expected=scaling.user_inputs(inputs),
        statuses=np.where(samples.is_missed, Status.INVALID, statuses),
    )
    order = np.lexsort((samples.times, samples.rollouts))
    return taken(vectors, order[np.isfinite(inputs[order, 0])])


class _Pilot:
    """Python's loop under the C's limits. It gives no input that a nudge would change."""

    def __init__(self, reference: Reference, count: int) -> None:
        self._reference, self._solver = reference, reference.solver
        self.answers: list[tuple[Array, Mask]] = []  # each step's inputs, and which are safe
        size = self._solver.memory_arrays.get("plan", 0) if self._solver.needs_memory else 0
        self._plans = np.full((count, size), np.nan)
        self._foretold = np.zeros((count, self._solver.model.n))

    def __call__(self, now: Samples) -> Array:
        solver, model = self._solver, self._solver.model
        agreement = solver.precision.agreement
        stored, is_clear = self._plans[now.rollouts], np.ones(len(now.rollouts), dtype=bool)
        if solver.needs_memory:
            must_keep, may_keep = validity(solver, now.estimates, self._foretold[now.rollouts])
            is_clear = (must_keep == may_keep) | np.isnan(stored).all(axis=1)
            stored[~must_keep] = np.nan
        states, held = self._reference.as_seen(now.estimates), held_for(solver, now.set_points)
        exported, tightest, _ = solver.planners or (None, None, None)
        inputs, is_safe, plans = self._step(exported, states, held, stored)
        is_clear &= self._reference.leeway(states, ~is_safe, held) <= agreement
        for planner, share in ((exported, -_NUDGE), (exported, _NUDGE), (tightest, 0)):
            nudged = beside(states, model.rest, share * agreement)
            other_inputs, other_safe, other_plans = self._step(planner, nudged, held, stored)
            gaps = np.abs(np.hstack([other_inputs - inputs, np.nan_to_num(other_plans - plans)]))
            is_clear &= (other_safe == is_safe) & (gaps.max(axis=1) <= agreement / 2)
        self._plans[now.rollouts] = plans
        self._foretold[now.rollouts] = now.estimates @ model.A.T + inputs @ model.B.T
        self.answers.append((np.where(is_clear[:, None], inputs, np.nan), is_safe))
        return self.answers[-1][0]

    def _step(
        self, planner: Planner | None, states: Array, held: Array, stored: Array
    ) -> tuple[Array, Mask, Array]:
        """The inputs, which are safe, and the plans to store. The `stored` ones are valid."""
        reference, model = self._reference, self._solver.model
        if planner is not None:
            cold = np.full(stored.shape, -1)
            valid = StoredPlans(plans=stored, foretold=states - model.W.centre, active=cold)
            plan = planner.replan(states, held, valid)
            optima, stored = plan.inputs, plan.stored.plans
        else:
            optima = reference.tightened_optima(states)
        inputs = reference.inputs(states, optima, Memory(held=held))
        stored = np.where(np.isfinite(stored), stored, np.nan)
        return model.scaling.internal_inputs(inputs), np.isfinite(optima[:, 0]), stored
