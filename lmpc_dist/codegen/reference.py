"""The loop in Python, asked about the very numbers that the C gets. States are internal."""

from collections.abc import Callable

import numpy as np

from lmpc_dist.codegen.plant import Answers
from lmpc_dist.codegen.probes import beside
from lmpc_dist.codegen.solver import ExportedSolver
from lmpc_dist.geometry.arrays import Array, Mask
from lmpc_dist.loop.controller import Solution
from lmpc_dist.loop.loop import NO_MEMORY, Memory
from lmpc_dist.qp.active_set import solve_each

_EFFORT_CONDITION = 100  # a slack's entry in a row is about so many times less than the inputs'
_INSETS = (1e-3, 1e-2)  # shares of a start's distance
_BATCH = 10  # states. Probes share few active sets, so a solver is slower on more at once


class Reference:
    """Python's answers with no stored plan, and for the target's set-point."""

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

    def inputs(self, states: Array, optima: Array, memory: Memory = NO_MEMORY) -> Array:
        """What the loop makes of these optima, best efforts included, in the user's units."""
        decision = self._loop.decide(states, Solution(inputs=optima), memory)
        return self._scaling.user_inputs(decision.inputs)

    def breaks_limit(self, states: Array, optima: Array, memory: Memory) -> Mask:
        """Which of these optima the loop must clip, and so does not call safe."""
        decision = self._loop.decide(states, Solution(inputs=optima), memory)
        return np.asarray(decision.breaks_limit & np.isfinite(optima[:, 0]))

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
        differences = np.abs(answers.inputs - self.inputs(states, optima))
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
