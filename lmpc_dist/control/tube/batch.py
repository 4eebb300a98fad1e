"""A least-norm program solved at a whole batch of states, by reusing active sets.

The states of one step lie in small clouds, whose active sets differ in a few sides. So one active
set serves a whole cloud. It is guessed from the step before, or else DAQP finds it at one state.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.control.tube.cloud import Guess, solve_cloud
from lmpc_dist.control.tube.least_norm import LeastNormProgram, solve
from lmpc_dist.geometry.arrays import Array, Indices, are_copies, argmax_affine, take
from lmpc_dist.geometry.daqp_solver import DaqpSolver

_WORTH_A_LAW = 12  # states that a law must serve to repay deriving it
_LONGEST_PAUSE = 64  # solves between attempts at a law, where few active sets are shared
_WORTH_A_GUESS = 1 / 64  # the share of a batch that a cloud must hold to be followed further


@dataclass(frozen=True, kw_only=True)
class Solutions:
    """Results are infinite where the program is infeasible, and NaN where DAQP failed.

    They are filled in by methods that take the states still pending.
    """

    program: LeastNormProgram
    states: Array
    wanted: Array  # the matrix that makes outputs of v
    outputs: Array  # (m, len(wanted))
    squares: Array  # (m,) |v|^2
    guesses: dict[int, Guess] = field(default_factory=dict)  # of each cloud, by one of its states

    def by_guesses(self, guesses: Sequence[tuple[Array, Guess]], pending: Indices) -> Indices:
        """Each state tries the guess that was made for the nearest. Returns those left."""
        if len(guesses) == 1:
            return self.as_cloud(guesses[0][1], pending)
        places = np.array([place for place, _ in guesses])
        nearest = argmax_affine(places, -(places**2).sum(axis=1) / 2, self.states[pending])[1]
        left = [self.as_cloud(guess, pending[nearest == i]) for i, (_, guess) in enumerate(guesses)]
        return np.concatenate(left)

    def by_daqp(self, pending: Indices) -> None:
        solver, pause, wait, ordered = DaqpSolver(self.program.M), 0, 0, False
        while len(pending):
            index, pending = pending[0], pending[1:]
            v, active = solve(self.program, solver, self.states[index])
            self.squares[index] = square = v @ v
            self.outputs[index] = self.wanted @ v if np.isfinite(square) else square
            if active is None:
                continue
            guess = Guess(active, loose=active[:0])
            if len(self.states) == 1:  # it may stand for many equal ones
                self.guesses[index] = guess
            if len(pending) < _WORTH_A_LAW:
                continue
            if not ordered:
                # Along the cost's gradient, neighbours have nearly the same active set.
                difficulty = self.states[pending] @ self.program.sides(active)[1].sum(axis=0)
                pending, ordered = pending[np.argsort(difficulty, kind="stable")], True
            if wait:
                wait -= 1
                continue
            before, pending = len(pending), self.as_cloud(guess, pending)
            repaid = before - len(pending) >= _WORTH_A_LAW
            wait = pause = 0 if repaid else min(2 * pause + 1, _LONGEST_PAUSE)

    def as_cloud(self, guess: Guess, pending: Indices) -> Indices:
        """Returns the states that are left."""
        if not len(pending):
            return pending
        rounds = list(solve_cloud(self.program, take(self.states, pending).T, guess))
        for solved in rounds:
            members = pending[solved.members]
            self.squares[members] = solved.squares()
            for column, values in zip(self.outputs.T, solved.outputs(self.wanted), strict=True):
                column[members] = values
        if sum(len(solved.members) for solved in rounds) >= _WORTH_A_GUESS * len(self.states):
            largest = max(rounds, key=lambda solved: len(solved.members))
            self.guesses[pending[largest.members[0]]] = largest.guess()
        return pending[np.isinf(self.squares[pending])]


def solve_batch(
    program: LeastNormProgram,
    states: Array,
    wanted: Array,
    guesses: Sequence[tuple[Array, Guess]] = (),
) -> Solutions:
    """Each guess comes with the state that it is for. They change a result only by rounding."""
    found = Solutions(
        program=program,
        states=states,
        wanted=wanted,
        outputs=np.full((len(states), len(wanted)), np.inf, order="F"),
        squares=np.full(len(states), np.inf),
    )
    if are_copies(states):
        first = solve_batch(program, states[:1], wanted, guesses)
        found.outputs[:], found.squares[:] = first.outputs, first.squares
        found.guesses.update(first.guesses)
        return found
    pending = np.flatnonzero(program.admits(states))
    if not program.variables:
        found.outputs[pending], found.squares[pending] = 0, 0
        return found
    is_far = np.abs(states).max(axis=1, initial=0)[pending] > tolerances.SHARED_RANGE
    for alone in pending[is_far, None]:
        found.by_daqp(alone)
    pending = pending[~is_far]
    if guesses and len(pending) >= _WORTH_A_LAW:
        pending = found.by_guesses(guesses, pending)
    found.by_daqp(pending)
    return found
