"""The tables of templates/test.c.jinja: steps, and the inputs that Python gives at them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lmpc_dist.codegen.plant import Plant, Samples, held_at, joined, taken
from lmpc_dist.codegen.probes import beside, switched_on
from lmpc_dist.codegen.reference import Reference
from lmpc_dist.codegen.solver import Tables
from lmpc_dist.geometry.arrays import Array, Indices
from lmpc_dist.loop.loop import Status
from lmpc_dist.loop.planner import Planner, StoredPlans

_FIRST, _MISSED, _OVERRIDDEN, _TOLD = 1, 2, 4, 8  # as in the template
_LOOP_STEPS, _STRAINED_LOOPS = 12, 6
_NUDGE = 0.01  # of the agreement that is asked for. Rounding moves a loop's states by less


class _Vectors(NamedTuple):
    """The template's tables. The push is internal, and all else is in the user's coordinates."""

    events: Indices
    push: Array
    noise: Array
    references: Array
    applied: Array
    expected: Array
    statuses: Indices


def vector_tables(
    reference: Reference, plant: Plant, states: Array, starts: Array, kicks: Array, edge: Array
) -> Tables:
    """Single steps at the `states` and at NaN, and then short, upset loops from the `starts`.

    Sampled margins are also strained, in loops from states such as the feasible set's `edge`.
    """
    upset = _loops(reference, replace(plant, max_steps=_LOOP_STEPS), starts, kicks)
    parts = [_single_steps(reference, states), upset]
    if plant.model.sampled is not None:
        parts.append(_most_telling(_loops(reference, plant.strained(), edge, None)))
    vectors = joined(parts)
    return {name: table for name, table in vectors._asdict().items() if table.size}


def _single_steps(reference: Reference, states: Array) -> _Vectors:
    model, faults = reference.solver.model, np.array([[np.nan], [np.inf]])
    agreement, states = reference.solver.precision.agreement, switched_on(model, states).states
    optima = reference.tightened_optima(reference.as_seen(states))
    is_clear = reference.leeway(states, np.isnan(optima[:, 0])) <= agreement
    states, optima = states[is_clear], optima[is_clear]
    statuses = np.where(np.isfinite(optima[:, 0]), Status.OPTIMAL, Status.INFEASIBLE)
    # Without a state the C gives the target's input.
    states = np.vstack([states, np.zeros((len(faults), model.n))])
    optima = np.vstack([optima, np.zeros((len(faults), model.d))])
    _, applied, is_told = switched_on(model, states)
    noise, first_fault = np.zeros((len(states), len(model.sensing))), -len(faults)
    noise[first_fault:], applied[first_fault:], is_told[first_fault:] = faults, 0, False
    return _Vectors(
        events=_FIRST + _TOLD * is_told,
        push=reference.as_seen(states),
        noise=noise,
        references=np.full((len(states), reference.solver.references), np.nan),
        applied=model.scaling.user_inputs(applied),
        expected=reference.decided(reference.as_seen(states), optima)[0],
        statuses=np.append(statuses, [Status.INVALID] * len(faults)),
    )


def _loops(reference: Reference, plant: Plant, starts: Array, kicks: Array | None) -> _Vectors:
    """Python's closed loops. Each ends before the first step that rounding could decide."""
    model, pilot = reference.solver.model, _Pilot(reference, len(starts))
    scaling = model.scaling
    samples = plant.roll_out(pilot, starts, kicks)[0]
    inputs, statuses = (np.concatenate(part) for part in zip(*pilot.answers, strict=True))
    is_first = samples.times == 0
    undisturbed = samples.states[samples.before] @ model.A.T + samples.applied @ model.B.T
    noise = np.nan_to_num(samples.readings - samples.states @ model.sensing.T)
    references = samples.references
    if model.set_points is not None:
        references = model.set_points.signals.user(references)
    vectors = _Vectors(
        events=(_FIRST + _TOLD * samples.is_told) * is_first
        + _MISSED * samples.is_missed
        + _OVERRIDDEN * samples.is_overridden,
        push=np.where(is_first[:, None], samples.states, samples.states - undisturbed),
        noise=noise * model.reading_scale[1],
        references=references,
        applied=scaling.user_inputs(samples.applied),
        expected=scaling.user_inputs(inputs),
        statuses=np.where(samples.is_missed, Status.INVALID, statuses),
    )
    order = np.lexsort((samples.times, samples.rollouts))
    return taken(vectors, order[np.isfinite(inputs[order, 0])])


def _most_telling(loops: _Vectors) -> _Vectors:
    """The few loops in which a plan is most often followed, dropped or found again."""
    numbers = np.cumsum(loops.events & _FIRST) - 1
    changes = (np.diff(loops.statuses, prepend=0) != 0) & ~(loops.events & _FIRST).astype(bool)
    best = np.argsort(-np.bincount(numbers, changes), kind="stable")[:_STRAINED_LOOPS]
    return taken(loops, np.isin(numbers, best))


class _Pilot:
    """Python's loop under the C's limits. It gives no input that a nudge would change."""

    def __init__(self, reference: Reference, count: int) -> None:
        self._reference, self._solver = reference, reference.solver
        self.answers: list[tuple[Array, Indices]] = []  # each step's inputs and statuses
        size = self._solver.memory_arrays.get("plan", 0) if self._solver.needs_memory else 0
        self._plans = np.full((count, size), np.nan)
        self._lives = np.zeros(count)
        self._earlier = np.zeros((count, self._solver.model.n))

    def __call__(self, now: Samples) -> Array:
        solver, model = self._solver, self._solver.model
        agreement = solver.precision.agreement
        stored, is_clear = self._plans[now.rollouts], np.ones(len(now.rollouts), dtype=bool)
        if solver.needs_memory:
            must_keep, may_keep = self._reference.validity(now, self._earlier[now.rollouts])
            is_clear = (must_keep == may_keep) | np.isnan(stored).all(axis=1)
            stored[~must_keep] = np.nan
        states, held = self._reference.as_seen(now.estimates), held_at(model, now)
        exported, tightest, loosest = solver.planners or (None, None, None)
        kept = StoredPlans(
            plans=stored, active=np.full(stored.shape, -1), lives=self._lives[now.rollouts]
        )
        inputs, statuses, after = self._step(exported, states, held, kept)
        is_clear &= self._reference.leeway(states, statuses == Status.INFEASIBLE, held) <= agreement
        if model.sampled is not None:  # whose loops often lie just outside the feasible set
            is_clear &= self._step(loosest, states, held, kept)[1] == statuses
        for planner, share in ((exported, -_NUDGE), (exported, _NUDGE), (tightest, 0)):
            nudged = beside(states, model.rest, share * agreement)
            other_inputs, other_statuses, other = self._step(planner, nudged, held, kept)
            moved = np.nan_to_num(other.plans - after.plans)
            gaps = np.abs(np.hstack([other_inputs - inputs, moved]))
            is_clear &= (other_statuses == statuses) & (gaps.max(axis=1) <= agreement / 2)
        self._plans[now.rollouts], self._lives[now.rollouts] = after.plans, after.lives
        self._earlier[now.rollouts] = now.estimates
        self.answers.append((np.where(is_clear[:, None], inputs, np.nan), statuses))
        return self.answers[-1][0]

    def _step(
        self, planner: Planner | None, states: Array, held: Array, stored: StoredPlans
    ) -> tuple[Array, Indices, StoredPlans]:
        """The inputs, their statuses, and the plans to store. The `stored` ones are valid."""
        reference, model = self._reference, self._solver.model
        safe = np.full(len(states), Status.OPTIMAL)
        if planner is not None:
            plan = planner.replan(states, held, stored)
            optima, stored = plan.inputs, plan.stored
            if not planner.keeps_cheaper:
                safe[plan.following] = Status.FOLLOWING
        else:
            optima = reference.tightened_optima(states)
        inputs, is_clipped = reference.decided(states, optima, held)
        inputs[is_clipped] = np.nan  # which ends the loop
        stored = stored.kept_where(np.asarray(np.isfinite(stored.plans).all(axis=1)))
        statuses = np.where(np.isfinite(optima[:, 0]), safe, Status.INFEASIBLE)
        return model.scaling.internal_inputs(inputs), statuses, stored
