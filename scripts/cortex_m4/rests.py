"""The steady states of set-points, the cost of being away from them, and a terminal set."""

from typing import NamedTuple

import daqp
import numpy as np

SETTLED = 5000  # steps after which the margins no longer grow
# A terminal set has finitely many rows only if its rests stay short of the limits, by this share.
CLEARANCE = 0.005


class Rows(NamedTuple):
    """lower <= matrix @ y <= upper, where each row's limits are about 2 apart."""

    matrix: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def stacked(cls, parts):
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, indices):
        return Rows(*(part[indices] for part in self))

    def implies(self, row, lower, upper):
        for sign, end in ((1, upper), (-1, -lower)):
            y, _, flag, _ = daqp.solve(None, -sign * row, self.matrix, self.upper, self.lower)
            if flag <= 0 or sign * row @ y > end + 1e-9:
                return False
        return True

    def without_redundant(self):
        is_kept = np.ones(len(self.matrix), dtype=bool)
        for index in range(len(is_kept)):
            is_kept[index] = False
            is_kept[index] = not self.take(is_kept).implies(*self.take(index))
        return self.take(is_kept)


class Rests:
    """The rest at the set-point r is x = `state` @ r, with u = `input` @ r.

    It takes limits that are boxes on u and x. Arrays of signals are in that order.
    """

    def __init__(self, task):
        self.twin = twin = task.twin
        n, count, boxes = twin.n, len(task.tracked), twin.sections["constraints"]
        tracked = np.eye(n + twin.d)[list(task.tracked)]
        steady = np.vstack([np.hstack([twin.A - np.eye(n), twin.B]), tracked])
        self.state, self.input = np.split(np.linalg.pinv(steady)[:, -count:].round(12), [n])
        self.signals = np.vstack([self.input, self.state])
        if (np.count_nonzero(self.signals, axis=1) > 1).any():
            raise ValueError("The safe set-points are not a box, so clipping would not find them.")

        self.under_gain = np.vstack([twin.K, np.eye(n)])
        lower, upper = (
            np.append(boxes["input"][end], boxes["state"][end]) for end in ("lower", "upper")
        )
        self.sizes = (upper - lower) / 2
        # The limits at each step of a plan.
        self.lower = lower + twin.margins(-self.under_gain, SETTLED)
        self.upper = upper - twin.margins(self.under_gain, SETTLED)

    def nearest_safe(self, references):
        references = references.copy()
        for signal, index in np.argwhere(self.signals):
            limits = np.array([self.lower[-1, signal], self.upper[-1, signal]])
            limits += CLEARANCE * self.sizes[signal] * np.array([1, -1])
            lower, upper = np.sort(limits / self.signals[signal, index])
            references[:, index] = references[:, index].clip(lower, upper)
        return references

    def cost(self, scenario, states, inputs):
        """The sum of a closed loop's stage costs, each about that step's nearest safe rest."""
        references = self.nearest_safe(scenario.references)
        x = states - references @ self.state.T
        u = inputs - references @ self.input.T
        return np.sum(x @ self.twin.Q * x) + np.sum(u @ self.twin.R * u)

    @property
    def slowest_pole(self):
        return np.abs(np.linalg.eigvals(self.twin.Phi)).max()

    def terminal_set(self, horizon):
        """The (x_N, s) from which the gain keeps every limit on its way to the rest at s.

        Each further step adds its rows, until those before imply them all. None is redundant.
        """
        twin, sizes = self.twin, self.sizes
        x, s = np.split(np.eye(twin.n + self.state.shape[1]), [twin.n])
        rest, away = self.signals @ s / sizes[:, None], x - self.state @ s
        rows = Rows(rest, self.lower[-1] / sizes + CLEARANCE, self.upper[-1] / sizes - CLEARANCE)
        for lower, upper in zip(self.lower[horizon:], self.upper[horizon:], strict=True):
            step = Rows(
                rest + self.under_gain @ away / sizes[:, None], lower / sizes, upper / sizes
            )
            is_new = [not rows.implies(*row) for row in zip(*step, strict=True)]
            if not any(is_new):
                return rows.without_redundant()
            rows, away = Rows.stacked([rows, step.take(is_new)]), twin.Phi @ away
        raise RuntimeError(f"The terminal set is not complete after {SETTLED} steps.")
