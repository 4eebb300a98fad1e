"""Writing a report, and what that of a run shows: its review, and folded away, its learning."""

import math
import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import groupby
from pathlib import Path

import numpy as np

from lmpc_dist.api.bases import searches
from lmpc_dist.api.margins import shares_by_step
from lmpc_dist.api.results import Run, path_of, stored
from lmpc_dist.api.warnings import planned_iterations
from lmpc_dist.claim.limits import Check
from lmpc_dist.claim.signals import Channel, channels
from lmpc_dist.learning.risk import UNSEEN_LENGTH
from lmpc_dist.registry import DEFAULT_METHOD
from lmpc_dist.report import (
    history_plots,
    plane_plots,
    run_text,
    signal_plots,
    tables,
    validation_text,
)
from lmpc_dist.report.page import Page, Picture, Section
from lmpc_dist.report.response import BAND, steered
from lmpc_dist.report.review import Review
from lmpc_dist.report.sweep_page import sweep_page
from lmpc_dist.storage.identity import flat_settings
from lmpc_dist.storage.summary import Row
from lmpc_dist.storage.sweep_directory import SweepDirectory, is_sweep
from lmpc_dist.text import number, percent

_FIRST_LIMITS = 8  # rows on the first screen, besides any others that were broken
_MOST_SIGNALS, _MOST_TIGHTENED = 6, 30
_SIGNAL_HEIGHT = 2.5


def write_report(
    directory: Run | str | os.PathLike[str], out: str | os.PathLike[str] | None = None
) -> Path:
    """Write report.html and figures/ for a run or a sweep, into its own directory or `out`."""
    path = path_of(directory)
    page = sweep_page(SweepDirectory.open(path)) if is_sweep(path) else run_page(Run(path))
    return page.write(path if out is None else Path(out))


def run_page(run: Run) -> Page:
    review, directory = Review.of(run), stored(run).directory
    lines, rows, warnings = review.lines(), directory.rows(), review.warnings
    if not directory.complete:
        planned = planned_iterations(directory)
        warnings = [*warnings, f"The run has not finished its {planned} iterations."]
    notes = [directory.manifest["reason"], *review.notes]
    notes += [run_text.logs(row, run.problem) for row in rows if row.is_logged][-1:]
    if (set_points := stored(run).model().set_points) is not None:
        notes.append(" ".join(run_text.set_points(run.problem, set_points)))
    paragraphs = [*review.claim.paragraphs(), *(("Note", note) for note in notes if note)]
    sections = [
        *_limits(review),
        *_scenario(review),
        _comparison(review, lines["Comparison"]),
        _exported(review, lines["C"]),
        Section("The claim in full", table=paragraphs, is_prose=True),
        *(replace(it, is_folded=True) for it in _learning(run, rows)),
    ]
    subtitle, settings = run_text.description(directory), flat_settings(run.problem)
    return Page(
        run.problem.name, subtitle, lines, warnings, sections, settings, review.claim, review.stamp
    )


def _limits(review: Review) -> Iterator[Section]:
    """A row for each limited signal, with both its sides. The tightest are on the first screen."""
    run, limits, kept = review.run, review.claim.limits, {}
    note = "Margin: the room left between the worst value and the limit."
    if run.problem.learning.method == DEFAULT_METHOD:
        kept = {text: it.max() for text, it in shares_by_step(stored(run).model()).items()}
        note += " Tightening: the most that plans keep free there, for errors to use up."
    note += " Percentages are of the limit's distance from the target."
    for plant, trials in groupby((it for it in limits.trials if it.measured), lambda it: it.plant):
        counts = (
            f"{it.measured:,}{' stored' * (it.measured < it.rollouts)} in {it.name}"
            for it in trials
        )
        note += f" Roll-outs on {plant}: {'; '.join(counts)}."
    sides: dict[str, list[Check]] = {}
    for check in limits.checks:
        sides.setdefault(check.text.rsplit(" ", 2)[0], []).append(check)
    records = [_limit(checks, kept) for checks in sides.values()]
    broken = sum(checks[0].is_broken for checks in sides.values())
    first = max(broken, _FIRST_LIMITS)
    text = "" if records else "The problem has none."
    if others := records[first:]:
        note = f"{len(others)} more follow. {note}"
    yield Section(
        "Limits",
        text,
        table=tables.of_records(records[:first]),
        note=note * bool(records),
        alarms=range(broken),
    )
    if others:
        yield Section("The other limits", table=tables.of_records(others))


def _limit(checks: list[Check], kept: dict[str, float]) -> dict[str, str]:
    """The cells of one signal. The margin is that of its tighter side."""
    checks = sorted(checks, key=lambda it: it.margin)
    tightest, unit = checks[0], f" {checks[0].unit}".rstrip()
    ends = sorted({it.sign: it for it in reversed(checks)}.values(), key=lambda it: it.sign)
    side = "" if len(ends) > 1 else {1: "at most ", -1: "at least "}[tightest.sign]
    is_seen, status = not math.isnan(tightest.margin), "kept"
    if tightest.allowed:
        status = tightest.allowance
    elif tightest.is_broken:
        status = "BROKEN"
    elif tightest.margin == 0:
        status = "saturated" if tightest.is_on_input else "reached"

    def amount(share: float) -> str:
        text = f"{number(share * tightest.room, 3)}{unit} ({percent(share)})"
        return "-" if math.isnan(share) else text

    worst = " to ".join(it.shown_worst(tightest) for it in ends) + unit if is_seen else "-"
    return {
        "signal": tightest.signal,
        "limit": side + " to ".join(it.shown_bound for it in ends) + unit,
        "worst seen": worst,
        "margin": amount(tightest.share),
        "tightening": amount(kept.get(tightest.text, math.nan)),
        "seen in": tightest.seen_in or "-",
        "status": status if is_seen else "not tested",
    }


def _scenario(review: Review) -> Iterator[Section]:
    run, scenario, problem = review.run, review.scenario, review.run.problem
    sentences, shown = [scenario.text, scenario.failures], _shown_signals(review)
    if target := run_text.target(stored(run).method.model):
        sentences.append(f"The target: {target}.")

    def pictures(name: str, caption: str, plot: partial[None]) -> list[Picture]:
        return [
            Picture(
                f"{name}-{it.column}",
                f"{it.label} {caption}",
                partial(plot, column=it.column),
                _SIGNAL_HEIGHT,
            )
            for it in shown
        ]

    draw = partial(signal_plots.plot_scenario, run=run, scenario=scenario.table)
    note = (
        "Figures are of the roll-outs' mean. It has settled once it stays within "
        f"{percent(BAND)} of the move from its set-point or target, or from its final value if "
        "that is out of reach. The offset is over the last tenth of the time, ± 3 standard errors."
    )
    yield Section(
        "The scenario",
        " ".join(filter(None, sentences)),
        [] if scenario.table is None else pictures("scenario", "in the scenario.", draw),
        tables.of_records(it.cells(problem) for it in scenario.responses),
        note * bool(scenario.responses),
    )
    is_simulated = problem.task.simulator and not stored(run).is_recorded(run.iterations[-1])
    if is_simulated and problem.reference:  # else those roll-outs are the scenario
        text = "A few stored roll-outs with the set-points that they drew, over the range of all."
        draw = partial(signal_plots.plot_signal, run=run)
        yield Section("On the simulator", text, pictures("signal", "on the simulator.", draw))


def _shown_signals(review: Review) -> list[Channel]:
    """Those that are steered, an input, and then those that came nearest to a limit."""
    known, first = channels(review.run.problem), steered(review.run)
    tight = [it for check in review.claim.limits.checks for it in check.channels]
    inputs = [it for it in (*tight, *known.values()) if it.signal.name == "input"]
    distinct: dict[tuple[float, ...], Channel] = {}
    for channel in (*first, inputs[0], *tight, *known.values()):
        distinct.setdefault(channel.function, channel)
    return [*distinct.values()][: max(_MOST_SIGNALS, len(first) + 1)]


def _comparison(review: Review, line: str) -> Section:
    if not review.compared:
        return Section("The comparison", line)
    caption, table = tables.comparison(review.compared, review.run.problem)
    return Section("The comparison", line, table=table, note=caption)


def _exported(review: Review, line: str) -> Section:
    table = tables.of_records(
        {"": f"{it['precision']} precision", "exported on": it["date"], "LMPC_RUN": it["run"]}
        | dict.fromkeys((key for other in review.exported for key in tables.export(other)), "-")
        | tables.export(it)
        for it in review.exported
    )
    note = "Code and stack are estimates for a Cortex-M4. Time the C on your target." * bool(table)
    return Section("The C", line, table=list(zip(*table, strict=True)), note=note)


def _learning(run: Run, rows: list[Row]) -> Iterator[Section]:
    """How the controller came about. Each section answers the question in its title."""
    problem, last = run.problem, rows[-1]

    def picture(name: str, caption: str, plot: Callable[..., None]) -> list[Picture]:
        return [Picture(name, caption, partial(plot, run=run))]

    yield _validations(run, rows)
    if problem.learning.method == DEFAULT_METHOD and (margins := run.margins())["total"].any():
        sentences, table = tables.tightening(margins, problem, _MOST_TIGHTENED)
        plot = (
            picture("margins", "How that grows along a plan.", history_plots.plot_margins)
            * problem.samples_margins
        )
        yield Section("What takes up the room?", " ".join(sentences), plot, table)
    if not problem.system.hides_states and problem.task.start_keys:
        draw = partial(plane_plots.plot_safe_sets, states=_plane(run))
        plot = picture("safe-sets", "The safe set and the starts, by iteration.", draw)
        yield Section("From where is it safe?", _on_the_safe_set(run), plot)
    if searches(problem) and last["iteration"]:
        caption, table = tables.bases(run.bases())
        yield Section("What would more variables buy?", caption, table=table)
    if last.has_learned_W:
        plot = picture(
            "disturbance-set",
            "W along each state, from the guess on.",
            history_plots.plot_disturbance_set,
        )
        yield Section("Has W settled?", run_text.learned_set(run, last), plot)
    text = "Broken counts the roll-outs that broke a constraint."
    if last.has_sampled_margins:
        text += (
            " Room is the most that the margins, or on a simulator the next ones, take of a limit. "
            "Passed is the share of validation roll-outs or logged spans that passed a margin."
        )
    plot = picture("costs", "Cost by iteration.", history_plots.plot_costs) * (
        sum(not it.is_logged for it in rows) > 1
    )
    table = tables.of_records(tables.iteration(row, problem) for row in rows)
    yield Section("What did each iteration gain?", text, plot, table)


def _plane(run: Run) -> tuple[int, int]:
    """The state that the first steered signal is most of, and the one that drives it most."""
    model, n, signal = stored(run).method.model, run.problem.system.sizes[0], steered(run)[0]
    first = int(np.abs(signal.function[:n] * model.scaling.state[:n]).argmax())
    influence = np.abs(model.A[first, :n]) / model.scaling.state[:n]
    second = int(np.where(np.arange(n) == first, -1, influence).argmax())
    return min(first, second), max(first, second)


def _on_the_safe_set(run: Run) -> str:
    problem, n = run.problem, run.problem.system.sizes[0]
    remarks = {
        "A point in this projection is safe for some values of the other states.": n > 2,
        "The inputs on their way are the target's.": problem.system.input_delay,
        "The estimate of w is at its middle.": problem.load_correlation,
        "It goes beyond limits that have a share of the time.": problem.constraints.share_of_time,
        "It is a set of estimates.": problem.measurement,
    }
    return " ".join(text for text, applies in remarks.items() if applies)


def _validations(run: Run, rows: list[Row]) -> Section:
    """The figures of the last iteration's own validation, and of each later one."""
    own = [row for row in rows if not row.is_logged][-1:]
    rows = [*own, *stored(run).directory.evidence().validations]
    table = []
    for row in (row for row in rows if row["validation"]):
        title, figures = validation_text.figures(row, run.problem)
        text = "\n".join([title, *map(": ".join, figures)])
        table.append(["Later" if row.is_later_validation else "In the run", text])
    note = (
        "Chances are of a whole roll-out, and have exact intervals. A share of steps has only a "
        f"rough range, which allows for unseen roll-outs of {UNSEEN_LENGTH} times the mean length."
    )
    return Section("What did validation measure?", table=table, note=note, is_prose=True)
