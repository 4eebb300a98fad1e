"""The windows of logs that hold only inputs and readings.

The loop's estimator is run over each log, from the first state that explains it best. A window
also has the estimate's own error in it. Where sensors show a limited signal, the reading stands in
for its true value. Where they do not, `hidden_errors` judges it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from lmpc_dist import tolerances
from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array, Mask
from lmpc_dist.geometry.maximal_invariant import dying_steps, powers
from lmpc_dist.geometry.tables import numbered, to_table
from lmpc_dist.learning import risk
from lmpc_dist.loop.tally import Tally
from lmpc_dist.loop.windows import LEAST_WIDTH, Gauge, Paths, Windows, parts, response
from lmpc_dist.plant.logs.recorded_log import RecordedLog, may_be_in
from lmpc_dist.plant.model import AnyModel, settling_steps
from lmpc_dist.plant.sampled_margins import HELD_OUT, WIDENING
from lmpc_dist.tube.sampling.hidden_errors import Causes, switching_on

_SHORTEST = 3  # settling times, of logs that margins are to come from alone
_SHOWN = 1e-9  # the share of a signal that the sensors may miss


@dataclass(frozen=True)
class LoggedWindows:
    log: RecordedLog
    model: AnyModel
    windows: Windows
    paths: list[Paths]  # one for each roll-out, without the estimate's own error
    estimates: Array  # for each row of the log
    hidden: Array  # for each band: how far its estimate may be off

    @classmethod
    def of(cls, log: RecordedLog, model: AnyModel) -> "LoggedWindows":
        log.require_no_gaps("state" if model.estimator is None else "reading")
        if log.last.all():
            raise InputError("task.data: no roll-out has two rows. Record at least one step.")
        windows, p = Windows.of(model), len(model.sensing)
        matrix, record = _estimator(model, windows), np.column_stack([log.x[:, :p], log.inputs])
        causes, records = Causes.of(model, windows.on_error), np.split(record, log.firsts[1:])
        found = [_replayed(model, windows, matrix, causes.deviations, it) for it in records]
        paths = [it._replace(values=it.values[:, : -model.n].copy()) for it in found]
        values = np.hstack([it.values[0] for it in found])
        hidden = causes.largest_errors(values[len(windows.on_error) : windows.signals])
        return cls(log, model, windows, paths, values[-model.n :].T, hidden)

    def require_long_enough(self) -> None:
        longest = max(it.lengths[0] for it in self.paths)
        needed = _SHORTEST * settling_steps(self.model)
        if longest < needed:
            raise InputError(
                f"task.data: the longest roll-out has {longest:,} rows, which is too few to show "
                f"how far errors build up. Record one of at least {needed:,}, and far more in all."
            )

    @cached_property
    def extremes(self) -> Array:
        return self._extremes_of(1)

    def _extremes_of(self, share: float) -> Array:
        """The largest windows in this share of each log, as widths at the lags."""
        found = np.zeros((2, len(self.windows.lags), self.windows.signals))
        (residuals, is_shown), count = _shown(self.model, self.windows), len(self.hidden)
        for values, lengths in self.paths:
            read = Paths(values.copy(), np.ceil(share * lengths).astype(np.intp))
            read.values[:, :count] += residuals @ values[:, count : self.windows.signals]
            found = np.maximum(found, self.windows.summary(read)[:2])
        bands = found[..., :count]
        # A good estimator's error is uncorrelated with what it has seen.
        bands[:] = np.where(is_shown, np.maximum(bands, self.hidden), np.hypot(bands, self.hidden))
        noise = found[:, 0, count:].max(axis=0)
        return np.maximum(found, switching_on(self.model, self.windows, noise))

    def checks(self, last: AnyModel | None, earlier: Array | None, span: int) -> dict[str, float]:
        """Columns of the summary: these logs against their own margins, and against the `last`.

        A risk speaks of `span` samples, so a longer log counts as several. A reading's noise is no
        part of a true window, so the last margins are held only to what the estimate did.
        """
        learned = self._extremes_of(1 - HELD_OUT)
        learned = learned if earlier is None else np.maximum(learned, earlier)
        widths = WIDENING * np.maximum.accumulate(learned, axis=1) + LEAST_WIDTH
        rows = [self.windows.as_margins(it).untuned for it in (self.extremes, widths)]
        found = {"held_out_window": float((rows[0] / rows[1]).max(initial=0))}
        if last is None or (gauge := Gauge.of(last)) is None:
            return found
        pieces = (
            values[..., begin : begin + span].copy()
            for values, lengths in self.paths
            for begin in range(0, lengths[0], span)
        )
        scores = np.concatenate(
            [gauge.of_paths(Paths(it, np.array(it.shape[2:]))) for it in pieces]
        )
        passing = risk.clopper_pearson(int((scores > 1).sum()), len(scores))
        return found | passing.columns("margin_exit_probability") | {"worst_window": scores.max()}

    @property
    def starts(self) -> Array:
        """The logs' starts that are within the limits, if they are measured."""
        rows = self.log.firsts[~self._broken[self.log.firsts]]
        return self.estimates[rows if self.model.estimator is None else rows[:0]]

    def tally(self) -> Tally:
        """The counts. No cost is known."""
        log, count = self.log, len(self.paths)
        violations = int(log.anywhere(self._broken)[log.firsts].sum())
        return Tally(
            rollouts=count,
            steps=int((~log.last & ~self._broken).sum()),
            violations=violations,
            costliest=int(log.rollout[0]),
        )

    def table(self) -> pa.Table:
        """The rows in the user's units, as `trajectory_table` has them. States are estimates."""
        log, model, scaling = self.log, self.model, self.model.scaling
        blank = np.where(log.last, np.nan, 1)[:, None]
        states, unknown = scaling.shown_states(self.estimates), np.full(len(blank), np.nan)
        more = dict[str, Array]()
        if model.estimator is not None:
            more |= numbered("y", model.user_readings(log.x[:, : len(model.sensing)]))
        if model.outputs is not None:
            more |= numbered("output", model.outputs.at(self.estimates, log.inputs * blank))
        return to_table(
            {
                "rollout": log.rollout,
                "step": np.concatenate([np.arange(it.lengths[0]) for it in self.paths]),
                **numbered("x", states),
                **numbered("u", scaling.user_inputs(log.inputs) * blank),
                **numbered("w", states * np.nan),
                "stage_cost": unknown,
                "cost_to_go": unknown,
                **more,
            }
        )

    @cached_property
    def _broken(self) -> Mask:
        """The rows that break a limit: by their input, or by more than the estimate may err."""
        log, model, windows = self.log, self.model, self.windows
        (H, h), is_hard = model.X.rows, model.constraints.is_hard
        doubt = windows.as_margins(self.extremes).overestimates[: len(h)] + tolerances.RECORDED
        rounding = log.x_rounding @ np.abs(H).T if model.estimator is None else 0
        is_outside = (self.estimates @ H.T > h + doubt + rounding)[:, is_hard[: len(h)]].any(axis=1)
        return np.asarray(is_outside | ~(may_be_in(model.U, log.inputs, log.u_rounding) | log.last))


def _shown(model: AnyModel, windows: Windows) -> tuple[Array, Mask]:
    """Each band's reading less its estimate, as rows on the innovation, and where there is one."""
    layout = model.scaling.layout
    is_uncertain = np.append(np.ones(layout.n, dtype=bool), ~layout.past_inputs.any(axis=1))
    C, F = model.sensing * is_uncertain, windows.on_error * is_uncertain
    weights = F @ np.linalg.pinv(C)
    is_shown = np.abs(weights @ C - F).max(axis=1) <= _SHOWN
    left = np.eye(len(C)) - model.sensing @ model.correction
    return np.asarray(is_shown[:, None] * weights @ left), is_shown


def _estimator(model: AnyModel, windows: Windows) -> Array:
    """The system from (y, u, 1) to a path, and then the estimate. Its state is prior and stray."""
    n, C, L = model.n, model.sensing, model.correction
    prior, strayed, y, u, one = parts(n, n, len(C), model.d, 1)
    innovation, centre = y - C @ prior, np.outer(model.W.centre, one)
    estimate, stray = prior + L @ innovation, strayed + L @ innovation
    outputs = windows.outputs(0 * prior, stray, 0 * prior, innovation)
    following = model.A @ estimate + model.B @ u + centre, windows.closed_loop @ stray + centre
    return np.vstack([*following, outputs, estimate])


def _replayed(
    model: AnyModel, windows: Windows, matrix: Array, deviations: Array, record: Array
) -> Paths:
    """One log's path, from the first prior that leaves the least innovations."""
    n, bands = model.n, len(windows.on_error)
    inputs, first = np.column_stack([record, np.ones(len(record))])[..., None], np.zeros((2 * n, 1))
    lasting = matrix[:n, :n]
    count = min(dying_steps(lasting, tolerances.DIED_AWAY), len(record))
    innovations = response(matrix, first, inputs[:count]).values[0, bands : windows.signals]
    weights = 1 / deviations[:, None]
    effects = np.concatenate(powers(weights * model.sensing, lasting, count))
    first[:n, 0] = np.linalg.lstsq(effects, (weights * innovations).T.ravel(), tolerances.ZERO)[0]
    found = response(matrix, first, inputs)
    # A step's own w shows in the next innovation.
    later = found.values[0, bands : windows.signals, 1:]
    found.values[0, :bands, :-1] += windows.on_push @ model.correction @ later
    return found
