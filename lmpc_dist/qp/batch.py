"""A least-norm program solved at a whole batch of states, by reusing active sets.

The states of one step lie in small clusters, whose active sets differ in a few sides. So one active
set serves a whole cluster. It is guessed from the step before, or else DAQP finds it at one state.

A cluster is solved in rounds. Pivots on the sides that vary propose a solution for each state,
which is accepted where all the KKT conditions hold. The sides that the other states break may vary
in the next round.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array, Indices, Mask, are_copies, argmax_affine, take
from lmpc_dist.qp.least_norm import LeastNormProgram, solve
from lmpc_dist.qp.parametric import AffineLaw
from lmpc_dist.qp.pivoting import MOST_ROWS, complementary

_NEWLY_VARYING = 24  # sides, in one round
_MOST_ROUNDS = 8
# So many states, with more sides than these, repay trying the sides on a sample first.
_WORTH_A_SAMPLE, _FEW_SIDES, _SAMPLE = 1000, 12, 100
_WORTH_A_LAW = 12  # states that a law must serve to repay deriving it
_LONGEST_PAUSE = 64  # solves between attempts at a law, where few active sets are shared
_WORTH_A_GUESS = 1 / 64  # the share of a batch that a cluster must hold to be followed further


class Guess(NamedTuple):
    """An active set, and the sides in which those of nearby states are likely to differ from it."""

    active: Indices
    varying: Indices


Guesses: TypeAlias = Sequence[tuple[Array, Guess]]  # each with the state that it is for


@dataclass(frozen=True, kw_only=True)
class Solved:
    """The states of one round at which its law is optimal."""

    law: AffineLaw
    members: Indices  # positions in the cluster
    z: Array  # the law's arguments, with a column for each member

    def outputs(self, wanted: Array) -> Array:
        """`wanted @ v`, with a column for each member."""
        return np.asarray(wanted @ self.law.solution @ self.z)

    def squares(self) -> Array:
        """|v|^2. The triangular factor gives vectors as long as v, with fewer entries."""
        shorter = np.linalg.qr(self.law.solution, mode="r") @ self.z
        return np.asarray(np.einsum("ij,ij->j", shorter, shorter))

    def changed_sides(self) -> Indices:
        """The sides in which some member's active set differs from the law's."""
        return np.asarray(self.law.varying[self._changes().any(axis=1)])

    def _changes(self) -> Mask:
        return self.z[len(self.z) - len(self.law.varying) :] > 0

    def guess(self) -> Guess:
        """A guess for states like these: the first one's active set."""
        law, changed = self.law, self._changes()
        varies = changed.any(axis=1) & ~changed.all(axis=1)
        return Guess(np.setxor1d(law.active, law.varying[changed[:, 0]]), law.varying[varies])


def solve_cluster(program: LeastNormProgram, states: Array, guess: Guess) -> Iterator[Solved]:
    """The rounds that solve `states` (n, m). They leave out infeasible and distant ones."""
    centre, x = states.mean(axis=1), np.ones((1 + len(states), states.shape[1]))
    np.subtract(states, centre[:, None], out=x[1:])
    return _rounds(AffineLaw.of(program, guess.active, centre), guess.varying, x)


def _rounds(first_law: AffineLaw, newly_varying: Indices, x: Array) -> Iterator[Solved]:
    """The rounds that solve the states (1, x - centre), from a law in which no side varies yet."""
    law, members = first_law, np.arange(x.shape[1])
    for _ in range(_MOST_ROUNDS):
        law = law.with_varying(newly_varying[: MOST_ROWS - len(law.varying)])
        z, found = _proposals(law, x)
        lowest, highest = z.min(axis=1), z.max(axis=1)
        if (np.abs(law.solution) @ np.maximum(highest, -lowest)).max() > tolerances.LARGEST_TERM:
            return
        sides, slacks = law.possibly_broken(lowest, highest)
        broken = (slacks @ z < -tolerances.QP) & found
        optimal = found & ~broken.any(axis=0)
        if optimal.all():
            yield Solved(law=law, members=members, z=z)
            return
        if optimal.any():
            yield Solved(law=law, members=members[optimal], z=z.compress(optimal, axis=1))
        newly_varying = _most_broken(sides, broken)
        if not found.all():
            newly_varying = np.union1d(newly_varying, law.blocking())
        if not len(newly_varying) or len(law.varying) == MOST_ROWS:
            return
        members, x = members[~optimal], x.compress(~optimal, axis=1)
        suspects = np.append(law.varying, newly_varying)
        if len(members) >= _WORTH_A_SAMPLE and len(suspects) > _FEW_SIDES:
            # Most of them will not change, and a few of the states show which do.
            sample = _rounds(first_law, suspects, x[:, :: len(members) // _SAMPLE].copy())
            if changed := [solved.changed_sides() for solved in sample]:
                law, newly_varying = first_law, np.unique(np.concatenate(changed))


def _proposals(law: AffineLaw, x: Array) -> tuple[Array, Mask]:
    """z for the states (1, x - centre), and where it meets the conditions on the varying sides."""
    if not len(law.varying):
        return x, np.ones(x.shape[1], dtype=bool)
    tableau = law.slacks(law.varying)
    z = complementary(tableau, x)
    t = z[len(x) :]
    misses = tableau @ z  # worked on in place, as fresh arrays of this size cost more than the sums
    np.abs(np.minimum(misses, t, out=misses), out=misses)
    found = misses.max(axis=0) <= tolerances.QP
    t[:, np.flatnonzero(~found)] = 0
    return z, found


def _most_broken(sides: Indices, broken: Mask) -> Indices:
    counts = np.count_nonzero(broken, axis=1)
    ranked = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    return sides[ranked[:_NEWLY_VARYING]]


@dataclass(frozen=True, kw_only=True)
class Solutions:
    """A batch's results: infinite where the program is infeasible, and NaN where DAQP failed.

    Its methods fill them in, and take the positions of the states that are still pending.
    """

    program: LeastNormProgram
    states: Array
    wanted: Array  # the matrix that makes outputs of v
    outputs: Array  # (m, len(wanted))
    squares: Array  # (m,) |v|^2. A law leaves a 0 here unless `with_squares`
    with_squares: bool
    guesses: dict[int, Guess] = field(default_factory=dict)  # of each cluster, by one of its states

    def by_guesses(self, guesses: Guesses, pending: Indices) -> Indices:
        """Solves each state from the guess that was made for the nearest. Returns those left."""
        if len(guesses) == 1:
            return self.as_cluster(guesses[0][1], pending)
        places = np.array([place for place, _ in guesses])
        nearest = argmax_affine(places, -(places**2).sum(axis=1) / 2, self.states[pending])[1]
        left = [
            self.as_cluster(guess, pending[nearest == i]) for i, (_, guess) in enumerate(guesses)
        ]
        return np.concatenate(left)

    def by_daqp(self, pending: Indices) -> None:
        """Solves the states with DAQP, and tries its active sets on the others while that pays."""
        solver, pause, wait, ordered = self.program.cold_solver(), 0, 0, False
        while len(pending):
            index, pending = pending[0], pending[1:]
            v, active = solve(self.program, solver, self.states[index])
            self.squares[index] = square = v @ v
            self.outputs[index] = self.wanted @ v if np.isfinite(square) else square
            if active is None:
                continue
            guess = Guess(active, varying=active[:0])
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
            before, pending = len(pending), self.as_cluster(guess, pending)
            repaid = before - len(pending) >= _WORTH_A_LAW
            wait = pause = 0 if repaid else min(2 * pause + 1, _LONGEST_PAUSE)

    def as_cluster(self, guess: Guess, pending: Indices) -> Indices:
        """Solves the pending states from one guess, and returns those that are left."""
        if not len(pending):
            return pending
        rounds = list(solve_cluster(self.program, take(self.states, pending).T, guess))
        for solved in rounds:
            members = pending[solved.members]
            self.squares[members] = solved.squares() if self.with_squares else 0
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
    guesses: Guesses = (),
    with_squares: bool = True,
) -> Solutions:
    """The optimum at each state, with `wanted @ v`. Guesses change it only by rounding."""
    found = Solutions(
        program=program,
        states=states,
        wanted=wanted,
        outputs=np.full((len(states), len(wanted)), np.inf, order="F"),
        squares=np.full(len(states), np.inf),
        with_squares=with_squares,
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
    if max(states.max(initial=0), -states.min(initial=0)) > tolerances.SHARED_RANGE:
        is_far = np.abs(states[pending]).max(axis=1) > tolerances.SHARED_RANGE
        for alone in pending[is_far, None]:
            found.by_daqp(alone)
        pending = pending[~is_far]
    if guesses and len(pending) >= _WORTH_A_LAW:
        pending = found.by_guesses(guesses, pending)
    found.by_daqp(pending)
    return found
