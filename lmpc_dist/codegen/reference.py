"""The loop in Python, asked about the very numbers that the C gets. States are internal.

C that needs its memory is judged from the memory that it had before each step, since rounding may
decide a tie between the stored plan and a new one either way. The step must leave a right memory:

- the estimate and the set-point's rest are Python's,
- the plan is the stored one, if that was still valid, or else it meets the rows of Python's QP,
- neither a valid stored plan nor the QP's optimum is cheaper, and
- the input is that plan's, or Python's best effort if there is none.

Under sampled margins a stored plan never competes. It must be followed, and the status must say so,
just where the QP is infeasible or a deadline has cut its solve short. Where plans expire, each
infeasible QP must take one of the plan's lives, and no other step may.
"""

from collections.abc import Callable

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.codegen.plant import Answers, Samples, held_at, taken
from lmpc_dist.codegen.probes import beside
from lmpc_dist.codegen.solver import ExportedSolver
from lmpc_dist.geometry.arrays import Array, Indices, Mask
from lmpc_dist.loop.controller import Solution
from lmpc_dist.loop.loop import Memory, Status
from lmpc_dist.loop.planner import Planner
from lmpc_dist.qp.active_set import solve_each

_EFFORT_CONDITION = 100  # a slack's entry in a row is about so many times less than the inputs'
_INSETS = (1e-3, 1e-2)  # shares of a start's distance
_BATCH = 10  # states. Probes share few active sets, so a solver is slower on more at once
_DOUBT = 30  # times a prediction's rounding. Up to so far outside W, a plan may be kept or dropped
_SAME = 10  # times the solver's slack. Plans or costs that are so near, as a share, are equal


class Reference:
    """Python's answers. Those at bare states are for no stored plan and the target's set-point."""

    def __init__(self, solver: ExportedSolver) -> None:
        self.solver, self._loop, self._precision = solver, solver.loop, solver.precision
        self._model, self._scaling = solver.model, solver.model.scaling

    def as_seen(self, states: Array) -> Array:
        """The states after they have been rounded on their way to the C."""
        if self._scaling.layout.hides_states:
            return states
        origin, unit = self._scaling.origin, self._scaling.state
        return (self._precision.rounded(origin + unit * states) - origin) / unit

    def has_optimum(self, states: Array) -> Mask:
        return np.isfinite(self._optima(states)[:, 0])

    def within_reach(self, starts: Array) -> Array:
        """The starts, each moved in a little if the allowance for rounding leaves it no plan."""
        moved, laws = starts.copy(), self.solver.tightened_laws
        for share in _INSETS if laws else ():
            is_lost = ~np.isfinite(_in_batches(laws[-1], self.as_seen(moved))[:, 0])
            moved[is_lost] = beside(starts[is_lost], self._model.rest, -share)
        return moved

    def tightened_optima(self, states: Array) -> Array:
        """The optimal inputs under the C's limits, with NaN where it is to have none."""
        optima = self._optima(states)
        has_optimum = np.isfinite(optima[:, 0])
        for law in reversed(self.solver.tightened_laws):  # the C takes the first that is feasible
            tightened = _in_batches(law, states)
            optima = np.where(np.isfinite(tightened) & has_optimum[:, None], tightened, optima)
        return optima

    def decided(
        self, states: Array, optima: Array, held: Array | None = None
    ) -> tuple[Array, Mask]:
        """The loop's inputs in the user's units, and which optima it clips and calls unsafe."""
        decision = self._loop.decide(states, Solution(inputs=optima), Memory(held=held))
        is_clipped = decision.breaks_limit & np.isfinite(optima[:, 0])
        return self._scaling.user_inputs(decision.inputs), is_clipped

    def leeway(self, states: Array, is_effort: Mask, held: Array | None = None) -> Array:
        """How far rounding may move each input, beyond the usual agreement. Shape (m,).

        Far out, a best effort's slacks dwarf all else. An input that does not move the worst excess
        is then decided by the last digits. That takes a second input.
        """
        found, loop = np.zeros(len(states)), self._loop
        if self._model.constraints.free.sum() > 1 and is_effort.any():
            held = loop.begin(len(states)).held if held is None else held
            parameters = states if held is None else np.hstack([states, held])
            squares = solve_each(loop.best_effort.program, parameters[is_effort]).squares
            lengths = np.sqrt(np.where(np.isfinite(squares), squares, 0))
            found[is_effort] = _EFFORT_CONDITION * self._precision.rounding * lengths
        return found

    def compare(self, states: Array, answers: Answers) -> tuple[Array, Mask]:
        """How far the C's inputs (m, d) lie from Python's in the user's units, and where too far.

        A difference is infinite where only one has an optimum. At the edge of a set, the C's
        rounding may put a state on either side, so there the answer of either side counts.
        """
        goal, scaling, precision = self._model.goal, self._scaling, self._precision
        states = self.as_seen(states)
        optima, is_optimal = self._optima(states), answers.is_safe
        has_optimum = np.isfinite(optima[:, 0])
        optima[~is_optimal] = np.nan  # a best effort is compared with a best effort
        differences = np.abs(answers.inputs - self.decided(states, optima)[0])
        differences[is_optimal & ~has_optimum] = 0

        def distance(chosen: Mask, inputs: Array) -> Array:
            return np.abs(answers.inputs[chosen] - scaling.user_inputs(inputs))

        gap = np.abs(goal.set.excess(states) - goal.tolerance)
        at_goal = is_optimal & has_optimum & (gap <= precision.slack)
        for in_goal in (True, False):
            side = self._loop.solve(states[at_goal], in_goal=np.full(at_goal.sum(), in_goal))
            differences[at_goal] = np.fmin(differences[at_goal], distance(at_goal, side.inputs))

        for status, share in ((True, -precision.agreement), (False, precision.agreement)):
            unmatched = np.flatnonzero((is_optimal == status) & (has_optimum != status))
            across = self.has_optimum(beside(states[unmatched], self._model.rest, share))
            differences[unmatched[across != status]] = np.inf

        tolerance = precision.agreement * scaling.input
        leeway = self.leeway(states, ~is_optimal)[:, None] * scaling.input
        agrees = np.asarray((differences <= tolerance + leeway).all(axis=1))
        for law in self.solver.tightened_laws:
            doubted = is_optimal & ~agrees
            tightened = _in_batches(law, states[doubted])
            agrees[doubted] = (distance(doubted, tightened) <= tolerance).all(axis=1)
        return differences, ~agrees

    def compare_plans(
        self, samples: Samples, answers: Answers, chosen: Indices, deadline: float
    ) -> tuple[Array, Mask]:
        """As `compare`, at the `chosen` steps of C that needs its memory.

        Under sampled margins, a solve that has taken the `deadline`'s iterations need find no plan.
        """
        solver, planners = self.solver, self.solver.planners
        planner = solver.loop.controller.planner
        assert planners is not None, "it needs its memory"
        assert planner is not None
        model, precision, size = solver.model, solver.precision, len(planner.T)
        earlier, before = (
            taken(samples, samples.before[chosen]),
            taken(answers, samples.before[chosen]),
        )
        now, answers = taken(samples, chosen), taken(answers, chosen)
        states, plans, held = answers.estimates, answers.plans[:, :size], answers.held

        must_keep, may_keep = self.validity(now, earlier.estimates)
        stored = np.where(now.times[:, None] > 0, before.plans[:, :size] @ planner.T.T, np.nan)
        # After an upset, an estimate can lead a stored plan past an input limit, which ends it.
        following = states @ model.K.T + stored @ planner.C.T
        clipped, is_ended = self.decided(states, following, held)
        is_ended &= (
            may_keep & np.isnan(answers.plans[:, 0]) & (answers.statuses != Status.INFEASIBLE)
        )
        is_ended &= (
            np.abs(answers.inputs - clipped) <= precision.agreement * model.scaling.input
        ).all(axis=1)
        plans = np.where(is_ended[:, None], stored, plans)
        same = _SAME * precision.slack * (1 + _lengths(plans))
        is_kept = may_keep & (_lengths(plans - stored) <= same)

        # The C's optimum lies between those of the loosest limits and of the tightest.
        centres, parameters = held @ planner.G.T, np.hstack([states, held])
        tightest = solve_each(planners.tightest.program, parameters).v
        least, kept = _lengths(tightest), np.where(must_keep, _lengths(stored - centres), np.inf)
        meets_rows = _meets_rows(planners.loosest, plans - centres, parameters, precision.violation)
        has_plan = np.isfinite(answers.plans[:, 0]) | is_ended
        distance, tie = (
            _lengths(plans - centres),
            same + _SAME * precision.slack * _lengths(centres),
        )
        if planner.keeps_cheaper:
            least = np.fmin(least, kept)
            is_right = (is_kept | meets_rows) & (distance <= least + tie)
            agrees = np.where(has_plan, is_right, ~np.isfinite(least))
        else:
            may_fail = ~np.isfinite(least) | (answers.iterations >= deadline)
            is_new = meets_rows & ~(distance > least + tie) & (answers.statuses != Status.FOLLOWING)
            is_followed = np.where(
                now.times > 0, is_kept, meets_rows
            )  # at first, that of `lmpc_init`
            is_followed &= may_fail & (answers.statuses != Status.OPTIMAL)
            is_followed &= is_ended | ~self._must_end(states, following)
            is_lost = may_fail & ~np.isfinite(kept)
            if np.isfinite(planner.life):
                # `lmpc_init` has made a first step's plan.
                lives = np.where(now.times > 0, before.lives, planner.life)
                may_spend = ~np.isfinite(least)
                may_save = answers.iterations >= min(deadline, solver.max_iterations)
                spent = lives - answers.lives
                is_new &= is_ended | (answers.lives == planner.life)
                is_followed &= is_ended | (may_spend & (spent == 1)) | (may_save & (spent == 0))
                is_lost |= may_spend & (lives == 1)
            agrees = np.where(has_plan, is_new | is_followed, is_lost)
            is_kept &= is_followed & ~is_new
        agrees &= now.is_missed | (answers.is_safe == (has_plan & ~is_ended))

        def distances(plans: Array) -> Array:
            optima = states @ model.K.T + plans @ planner.C.T
            optima[~has_plan] = np.nan
            return np.abs(answers.inputs - self.decided(states, optima, held)[0])

        allowed = precision.agreement + self.leeway(states, ~has_plan, held)
        agrees &= (distances(plans) <= np.outer(allowed, model.scaling.input)).all(axis=1)
        for found, exact in ((held, held_at(model, now)), (states, self.as_seen(now.estimates))):
            agrees &= _lengths(found - exact) <= precision.agreement * (1 + _lengths(exact))
        pythons = np.where(
            is_kept[:, None], stored, centres + solve_each(planner.program, parameters).v
        )
        is_cut_short = (answers.iterations >= deadline) & (answers.statuses != Status.OPTIMAL)
        is_compared = np.isfinite(pythons) & ~is_cut_short[:, None]
        return distances(np.where(is_compared, pythons, plans)), ~agrees

    def validity(self, now: Samples, earlier: Array) -> tuple[Mask, Mask]:
        """Where the C must keep its plan, and where it may. `earlier` is the last estimate."""
        solver, model, scaling = self.solver, self._model, self._scaling
        sizes = 1 + _lengths(np.hstack([now.estimates, now.applied, earlier]))
        if model.estimator is None:
            origins = np.append(
                scaling.origin / scaling.state, scaling.target.input / scaling.input
            )
            growth = 1 + np.abs(np.hstack([model.A, model.B])).sum(axis=1).max()
            terms = growth * (sizes + np.abs(origins).max())
        else:
            terms = solver.tables["innovation_terms"].max() * sizes
        if "plausible_terms" in solver.tables:
            terms = np.maximum(terms, solver.tables["plausible_terms"] * sizes)
        doubt = _DOUBT * solver.precision.prediction * terms
        excess = now.surprises
        return excess <= tolerances.VIOLATION / 2, excess <= 2 * tolerances.VIOLATION + doubt

    def _must_end(self, states: Array, inputs: Array) -> Mask:
        """Where a stored plan's input is seen to break a limit, by far more than rounding."""
        model, limits = self._model, self._model.constraints
        excess = model.U.excess(inputs)
        if model.estimator is None:
            excess = np.maximum(excess, limits.hard[1].excess(np.hstack([states, inputs])))
        elif limits.rate is not None:
            excess = np.maximum(
                excess, limits.rate.excess(inputs - model.scaling.last_inputs(states))
            )
        return np.asarray(excess > _SAME * self._precision.violation)

    def _optima(self, states: Array) -> Array:
        """The optimal inputs (m, d), with NaN where the C is to have none."""
        inputs = np.full((len(states), self._model.d), np.nan)
        in_range = np.abs(states).max(axis=1) <= self.solver.largest_state
        inputs[in_range] = _in_batches(lambda z: self._loop.solve(z).inputs, states[in_range])
        largest = np.abs(inputs).max(axis=1)
        inputs[np.isinf(largest) | (largest > self.solver.largest_input)] = np.nan
        return inputs


def _in_batches(law: Callable[[Array], Array], states: Array) -> Array:
    return np.vstack([law(batch) for batch in np.array_split(states, len(states) // _BATCH + 1)])


def _meets_rows(planner: Planner, v: Array, parameters: Array, unmoved: float) -> Mask:
    """Which plans meet the QP's rows. Those that test only the state may miss by `unmoved`."""
    qp = planner.program
    heights = v @ qp.M.T + parameters @ qp.S.T
    excess = np.maximum(heights - qp.upper, qp.lower - heights) * qp.lengths
    return np.asarray((excess <= np.where(qp.fixed, unmoved, tolerances.VIOLATION)).all(axis=1))


def _lengths(rows: Array) -> Array:
    return np.asarray(np.linalg.norm(rows, axis=1))
