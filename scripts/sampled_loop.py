"""A run with sampled margins in closed loop with the plant of `sensor_plant`.

`as_drawn` measures the risk under the problem's own noise. `at_the_margins` tests what the bound
rests on: that nothing fails before a window passes its margin, whatever the noise.
"""

from typing import NamedTuple

import numpy as np

from lmpc_dist.api.results import stored
from scripts.audit import require
from scripts.own_draws import draws
from scripts.sensor_plant import ends
from scripts.sensor_twin import AT_SAMPLES, SAFE, Corners, jumping_set_points
from scripts.window_twin import ROUNDING, WindowTwin

_NEARLY = 0.999
_MOST_SAMPLES = 160  # of a longer duration, as the twin's work grows with their square


class Outcomes(NamedTuple):
    """An entry for each roll-out whose first step found a plan. One ends at its first failure."""

    scores: np.ndarray  # its largest window, as a share of the margin
    broke: np.ndarray  # a hard limit
    lost_plan: np.ndarray  # and made a best effort
    followed: np.ndarray  # its stored plan at some step
    closest: np.ndarray  # the largest share of a hard limit on a state or an output that it used

    @classmethod
    def joined(cls, parts):
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def unexplained(self):
        """How many failed though no window had passed its margin. There must be none."""
        return int(((self.broke | self.lost_plan) & (self.scores <= 1)).sum())

    def __str__(self):
        within = self.scores <= 1
        return (
            f"{len(within):,} roll-outs: {(~within).sum():,} passed a margin, {self.broke.sum()} "
            f"broke a limit, {self.lost_plan.sum()} lost their plan, {self.unexplained} failed "
            f"within the margins. Within them {self.followed[within].sum():,} followed a stored "
            f"plan, and a limit was used to {self.closest[within].max(initial=0):.2%}"
        )


class SampledLoop:
    def __init__(self, run, seed=0, sampler=None, loop=None):
        """A run does not store its `sampler`. Another `loop`, such as the C, starts at rest."""
        self.loop, self.model, self.problem = loop or run.loop(), stored(run).model(), run.problem
        if sampler is not None:
            self.problem = run.problem.replace({"disturbance.sampler": sampler})
        self.twin = WindowTwin(run.problem, self.model)
        self.generator = np.random.default_rng([seed, 6])
        steps = round(self.problem.task.duration / self.twin.plant.period)
        self.samples = min(steps + 1, _MOST_SAMPLES)
        self.is_hard = self.model.constraints.is_hard
        self.is_hard_signal = self.twin.weights[self.is_hard[: len(self.twin.weights)]].any(axis=0)

    def as_drawn(self, count, is_told=False):
        return self.outcomes(*draws(self.problem, self.generator, self.samples, count), is_told)

    def at_the_margins(self, count, is_told=False, share=_NEARLY):
        """The outcomes of noise that is scaled until each largest window is `share` of its margin.

        A third is drawn as given, a third is square waves, and a third is a few spikes.
        """
        plant, twin = self.twin.plant, self.twin
        boxes, kinds = (plant.W, plant.noise), np.arange(count)[:, None] // 3 % 3
        drawn, shapes = draws(self.problem, self.generator, self.samples, count), []
        for box, own in zip(boxes, drawn, strict=True):
            corners = Corners(self.generator, box, count)
            waves = np.array([*map(corners.at, range(self.samples))]) - box.mean(axis=0)
            waves *= self.generator.random((count, 1)) ** 2
            spikes = waves * (self.generator.random(own.shape) < 4 / self.samples)
            shapes.append(np.choose(kinds, [own - box.mean(axis=0), waves, spikes]))
        sizes = np.ones((count, 1))

        def scaled():
            return [box.mean(axis=0) + sizes * it for box, it in zip(boxes, shapes, strict=True)]

        for _ in range(4 if plant.resolution.any() else 1):  # only a quantiser is not linear
            scores = self.scores(twin.roll_out(twin.at_target(count), *scaled(), is_told))
            sizes *= share / scores.clip(min=1e-3)[:, None]
        return self.outcomes(*scaled(), is_told)

    def scores(self, record, lengths=None):
        margins = self.model.sampled
        scores = self.twin.extremes(record, lengths).scores(margins, self.is_hard)
        if margins.innovations.size:
            return scores
        # Noise within its sets cannot pass these bounds, but scaled noise can.
        H, h = self.model.innovation_bounds
        surprises = record.innovations @ H[:, : record.innovations.shape[2]].T
        counts = np.arange(self.samples)[:, None] < (self.samples if lengths is None else lengths)
        return np.maximum(scores, ((surprises / h.clip(min=ROUNDING)).max(axis=2) * counts).max(0))

    def outcomes(self, w, noise, is_told):
        """From rests all over the limits, or from near them if the loop is told its state."""
        twin, loop, count, statuses = self.twin, self.loop, w.shape[1], []
        starts = twin.limits.rests(self.generator, count, 0.9, is_loaded=False)
        if is_told:
            n = twin.plant.states
            room = np.abs(twin.limits.room[:, :n]).min(axis=0)
            starts[:, :n] += self.generator.normal(0, 0.05, (count, n)) * np.nan_to_num(
                room, posinf=1
            )
        set_points = iter([None] * self.samples)
        if self.problem.reference is not None:
            box = ends(self.problem.to_dict()["reference"]["range"])
            set_points = jumping_set_points(self.generator, box, count, self.samples)

        def control(step, y, estimates):
            if not step:
                told = {"state": twin.states()} if is_told else {}
                loop.reset(y, twin.plant.last_input, **told)
            u = loop.step(y, next(set_points))
            statuses.append(loop.status)
            if is_told:
                own = self.model.scaling.user_states(estimates)
                require(
                    np.allclose(loop.estimate, own, atol=1e-7), "the twin's estimate is another"
                )
            return u

        record = twin.roll_out(starts, w, noise, is_told, control)
        used = twin.limits.used(record.signals - twin.limits.centre) * self.is_hard_signal
        broke, lost = used.max(axis=2) > 1 + AT_SAMPLES, ~np.isin(statuses, SAFE)
        failed = broke | lost
        lengths = np.where(failed.any(axis=0), failed.argmax(axis=0) + 1, self.samples)
        counts = np.arange(self.samples)[:, None] < lengths
        found = Outcomes(
            scores=self.scores(record, lengths),
            broke=broke.any(axis=0),
            lost_plan=lost.any(axis=0),
            followed=((np.array(statuses) == SAFE[1]) & counts).any(axis=0),
            closest=(used[..., : len(twin.plant.C)].max(axis=2) * counts).max(axis=0),
        )
        return Outcomes(*(part[~lost[0]] for part in found))
