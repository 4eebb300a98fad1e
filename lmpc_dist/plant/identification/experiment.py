"""The samples that a model is fitted to, and those that are held back to test it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from lmpc_dist.geometry.arrays import Array, Mask
from lmpc_dist.plant.identification.predictor import Trial
from lmpc_dist.plant.identification.subspace import Lagged
from lmpc_dist.plant.logs.series import Series, runs_of

SHORTEST_SPAN = 15
SEARCH_VALUES = 5000  # outputs times rows, of each part, that the search looks at
_PIECE = 2500  # rows, of the pieces that a long log is sampled by
_COLUMNS, _ROWS_PER_COLUMN = 400, 4  # of a regression on the past
_LEAD, _OWN_LEAD = 1000, 50  # the most rows that give a simulation its first state
_FAIR_SHARE = 0.1  # of an input's variation, in each part


@dataclass(frozen=True, kw_only=True)
class Experiment:
    """The series with each signal scaled to a mean of 0 and a spread of 1, in two parts."""

    series: Series
    samples: Array
    mean: Array
    spread: Array
    fitted_rows: list[range]
    held_rows: list[range]
    shares: Array  # of each input's variation, in the part that has less of it
    delays: tuple[int, ...]  # that `span` gives the inputs
    values: int = SEARCH_VALUES  # that `fitted` and `held` are cut down to

    @classmethod
    def of(cls, series: Series) -> "Experiment":
        """Holds back the last 30%, or else a part such that every input moves in both."""
        mean, spread = np.nanmean(series.samples, axis=0), np.nanstd(series.samples, axis=0)
        samples, tried = (series.samples - mean) / spread, []
        u, is_known = samples[:, : series.inputs], np.isfinite(samples[:, 0])
        whole = _variations(u, series.stretches).sum(axis=0)
        for is_held in _choices(np.cumsum(is_known) / is_known.sum()):
            parts = [
                [it for it in runs_of(part & is_known) if len(it) >= SHORTEST_SPAN]
                for part in (~is_held, is_held)
            ]
            shares = np.minimum(*(_variations(u, it).sum(axis=0) for it in parts)) / whole
            tried.append((shares, parts))
            if shares.min() >= _FAIR_SHARE:
                break
        shares, (fitted, held) = max(tried, key=lambda it: it[0].min())
        return cls(
            series=series,
            samples=samples,
            mean=mean,
            spread=spread,
            fitted_rows=fitted,
            held_rows=held,
            shares=shares,
            delays=(0,) * series.inputs,
        )

    @property
    def inputs(self) -> int:
        return self.series.inputs

    @property
    def outputs(self) -> int:
        return len(self.mean) - self.inputs

    def span(self, rows: range) -> Array:
        """These rows with delayed inputs, less any first ones whose inputs precede the log."""
        first = self._first(rows)
        begin = max(rows.start, min(first + max(self.delays), rows.stop - SHORTEST_SPAN))
        span = self.samples[begin : rows.stop].copy()
        for entry, delay in enumerate(self.delays):
            source = np.arange(begin, rows.stop) - delay
            span[:, entry] = self.samples[source.clip(min=first), entry]
        return span

    @cached_property
    def fitted(self) -> list[Array]:
        return [self.span(rows) for rows in self.liveliest(self.fitted_rows)]

    @cached_property
    def held(self) -> list[Array]:
        return [self.span(rows) for rows in self.liveliest(self.held_rows)]

    @cached_property
    def trials(self) -> dict[range, Trial]:
        """The held-back pieces by their rows, each led in by earlier ones, or by its own first."""
        found = {}
        for rows in self.liveliest(self.held_rows):
            span = self.span(range(max(rows.start - _LEAD, self._first(rows)), rows.stop))
            lead = max(len(span) - len(rows), min(len(span) // 5, _OWN_LEAD))
            found[rows[lead - len(span) :]] = Trial(span, lead)
        return found

    def _first(self, rows: range) -> int:
        return next(it.start for it in self.series.stretches if rows.start in it)

    def liveliest(self, spans: list[range]) -> list[range]:
        """The spans in pieces. Of too many, it keeps those where each input varies most."""
        pieces = []
        for rows in spans:
            ends = np.linspace(rows.start, rows.stop, len(rows) // _PIECE + 2).astype(int)
            pieces += [range(*pair) for pair in pairwise(ends)]
        sizes = _variations(self.samples[:, : self.inputs], pieces)
        order = [*dict.fromkeys(np.argsort(-sizes, axis=0, kind="stable").ravel())]
        before = np.cumsum([0, *(len(pieces[it]) * self.outputs for it in order[:-1])])
        count = max(int((before < self.values).sum()), self.inputs)
        return [pieces[it] for it in sorted(order[:count])]

    def lagged(self, most: int, differenced: bool = False) -> Lagged:
        """The fitted part's moments, over as many lags up to `most` as it has rows for."""
        spans = [np.diff(it, axis=0) for it in self.fitted] if differenced else self.fitted
        lengths, size = np.array([len(it) for it in spans]), len(self.mean)
        lags = max(min(most, _COLUMNS // size), 2)
        while lags > 2 and (lengths - lags).clip(min=0).sum() < _ROWS_PER_COLUMN * size * lags:
            lags -= 1
        return Lagged.of(spans, self.inputs, lags)


def _variations(u: Array, spans: Sequence[range]) -> Array:
    """Each input's sum of squares about its mean in each span, shape (spans, inputs)."""
    sums = [len(it) * u[it.start : it.stop].var(axis=0) for it in spans]
    return np.reshape(sums, (-1, u.shape[1]))


def _choices(elapsed: Array) -> Iterator[Mask]:
    """Parts to hold back, the preferred first. `elapsed` is each row's share of all samples."""
    yield from (elapsed > cut for cut in (0.7, 0.6, 0.5))
    yield from (elapsed * blocks % 1 > 0.6 for blocks in range(2, 9))
    yield from (elapsed <= cut for cut in (0.2, 0.3, 0.4))
    yield from (elapsed > cut for cut in (0.8, 0.9))
