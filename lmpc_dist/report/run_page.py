"""Writing a report, and what that of a run shows: its verdict, its pictures and its tables."""

import os
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from lmpc_dist import dimensions
from lmpc_dist.api.bases import searches
from lmpc_dist.api.results import Run, path_of, stored
from lmpc_dist.api.warnings import planned_iterations, run_warnings, validation_warnings
from lmpc_dist.claim.risks import Conditions, named_code
from lmpc_dist.geometry.tables import names
from lmpc_dist.learning.risk import UNSEEN_LENGTH
from lmpc_dist.registry import DEFAULT_METHOD
from lmpc_dist.report import (
    basis_text,
    history_plots,
    margin_plot,
    margin_text,
    plane_plots,
    run_text,
    run_verdict,
    signal_plots,
)
from lmpc_dist.report.drawing import plain_label
from lmpc_dist.report.page import Page, Picture, Section
from lmpc_dist.report.sweep_page import sweep_page
from lmpc_dist.storage.evidence import comparisons
from lmpc_dist.storage.identity import flat_settings
from lmpc_dist.storage.summary import OPTIONAL_RISKS, Row
from lmpc_dist.storage.sweep_directory import SweepDirectory, is_sweep
from lmpc_dist.text import number, point

_MOST_PAIRS = 4
_COUPLED = "A limit that couples several signals is shown by its extremes."
_SIGNAL_KINDS = {"state": "states", "input": "inputs", "output": "outputs", "input_rate": "rates"}


def write_report(
    directory: Run | str | os.PathLike[str], out: str | os.PathLike[str] | None = None
) -> Path:
    """Write report.html and figures/ for a run or a sweep, into its own directory or `out`."""
    path = path_of(directory)
    page = sweep_page(SweepDirectory.open(path)) if is_sweep(path) else run_page(Run(path))
    return page.write(path if out is None else Path(out))


def run_page(run: Run) -> Page:
    claim, directory, problem = run.claim(), stored(run).directory, run.problem
    evidence = directory.evidence()
    rows, later = evidence.rows(), evidence.validations
    simulated = [row for row in rows if not row.is_logged] or rows
    compared = comparisons(directory.path)
    compared = [row for row in compared if row["iteration"] == compared[-1]["iteration"]]
    warnings = list(run_warnings(rows, problem))
    warnings += [
        f"A later validation of iteration {_what_ran(row)}: {warning}"
        for row in later
        for warning in validation_warnings(row, problem)
    ]
    if not directory.complete:
        warnings.append(f"The run has not finished its {planned_iterations(directory)} iterations.")
    signals, safe_sets = [_signals(run, rows[-1]), *_margins(run)], _safe_sets(run, rows[-1])
    if problem.reference is None:
        sections = [safe_sets, *signals, _value_function(run, rows[-1])]
    else:  # Q is the cost of going to the target, which is only one set-point of many
        sections = [*_schedule(run, rows[-1]), *signals, safe_sets]
    sections += [
        *_bases(run, rows[-1]),
        _disturbances(run, rows),
        _history(run, rows),
        *_iterations(run, rows),
        _validations(run, [row for row in (simulated[-1], *later) if row["validation"]]),
        _settling(run, [simulated[-1], *later]),
    ]
    if compared:
        caption, table = run_text.comparison_caption(compared), run_text.comparison_table(compared)
        sections.insert(0, Section("Comparison", caption, table=table))
    verdict = dict(run_verdict.topics(run, simulated, rows[-1], compared))
    subtitle, settings = run_text.description(directory), flat_settings(problem)
    page = Page(problem.name, subtitle, verdict, warnings, sections, settings, claim)
    return page.allowing_for_risk() if problem.samples_margins else page


def _planes(run: Run, last: Row) -> list[tuple[int, int]]:
    """The planes to project onto: each state with its neighbour, or with the state that drives it.

    A large plant gets only those of the states in which the task lies furthest out. A transfer
    model gets none.
    """
    model, n = stored(run).method.model, run.problem.system.sizes[0]
    if n == 3:
        return [(0, 1), (1, 2)]
    if n <= dimensions.ALL_PROJECTED:
        return [(first, (first + 1) % n) for first in range(0, n, 2)]
    distances = np.abs(model.scaling.internal_states(np.array(last.vector("start_x"))))[:n]
    if model.set_points is not None:
        distances += np.abs(model.set_points.steady[:n] @ model.set_points.direct).max(axis=1)
    unused = np.argsort(-distances, kind="stable").tolist()
    pairs: list[tuple[int, int]] = []
    while len(pairs) < _MOST_PAIRS and len(unused) > 1:
        first = unused.pop(0)
        influence = np.abs(model.A[first, unused]) / model.scaling.state[unused]
        pairs.append((first, unused.pop(int(influence.argmax()))))
    return sorted(pairs)


def _in_each_plane(
    run: Run, last: Row, name: str, caption: str, plot: Callable[..., None]
) -> list[Picture]:
    """A picture of one plot in each plane."""
    pattern = f"{name}-x{{}}-x{{}}" if run.problem.system.sizes[0] > 2 else name
    return [
        Picture(pattern.format(a + 1, b + 1), caption, partial(plot, run=run, states=(a, b)))
        for a, b in _planes(run, last)
    ]


def _safe_sets(run: Run, last: Row) -> Section:
    caption = "The safe set after each iteration." if len(run.iterations) > 1 else "The safe set."
    pictures = _in_each_plane(run, last, "safe-sets", caption, plane_plots.plot_safe_sets)
    hulls = ", and each step's set" if last.has_vertices else ""
    caption = f"Roll-outs of iteration {last['iteration']}{hulls}."
    pictures += _in_each_plane(run, last, "rollouts", caption, plane_plots.plot_rollouts)
    text = (
        "Projections onto two states at a time. A point inside one is safe for some values of the "
        "other states, which need not be those of a start."
    )
    remarks = [text] * (run.problem.system.sizes[0] > 2)
    if run.problem.system.input_delay:
        remarks.append("The sets are those for which the inputs on their way are the target's.")
    if run.problem.load_correlation:
        remarks.append("The sets are those for which the estimate of w is at its middle.")
    if run.problem.constraints.share_of_time:
        remarks.append(
            "The safe set goes beyond limits that may be broken for a share of the time."
        )
    if run.problem.measurement is not None:
        remarks.append("The safe set is one of estimates, and the roll-outs are true states.")
    return Section("Safe set", " ".join(remarks), pictures)


def _margins(run: Run) -> Iterator[Section]:
    if run.problem.learning.method != DEFAULT_METHOD:
        return
    margins, most = run.margins(), margin_text.MOST_ON_A_PAGE
    if margin_text.has_shares(margins):
        text = " ".join(margin_text.sentences(margins, most))
        caption, pictures = "How the margins grow along a plan, for the tightest limits.", []
        if run.problem.samples_margins:
            pictures.append(Picture("margins", caption, partial(margin_plot.plot_margins, run=run)))
        yield Section("Margins", text, pictures, margin_text.table(margins, run.problem, most))


def _value_function(run: Run, last: Row) -> Section:
    caption = f"Q after iteration {last['iteration']}."
    pictures = _in_each_plane(run, last, "value-function", caption, plane_plots.plot_value_function)
    text = "The least value over the states not shown."
    if not last.has_vertices:
        # Each point of such a plot takes a QP, so there are few of them.
        text, pictures = "The other states are held at rest.", pictures[:2]
    elif run.hyperplanes().num_rows:
        caption = "One step's hyperplane lies above every realised cost-to-go."
        draw = partial(history_plots.plot_hyperplane, run=run)
        pictures.append(Picture("hyperplane", caption, draw))
    return Section("Q-function", text if run.problem.system.sizes[0] > 2 else "", pictures)


def _signals(run: Run, last: Row) -> Section:
    """The stored roll-outs. Beside a schedule, which shows all the signals, only those tracked."""
    channels, reference = signal_plots.distinct_channels(run), run.problem.reference
    text = f"The stored roll-outs. {_COUPLED}"
    *others, final = dict.fromkeys(_SIGNAL_KINDS[it.signal.name] for it in channels.values())
    title = f"{', '.join(others)} and {final}".capitalize()
    if reference is not None and not last.is_logged:
        title, text = (
            "Drawn set-points",
            f"A few roll-outs, over the range of all that are stored. {_COUPLED}",
        )
        if reference.schedule is not None:
            channels = {column: it for column, it in channels.items() if it.tracked is not None}
    pictures = [
        Picture(
            f"signal-{column}",
            f"{_named(run, column)} in iteration {last['iteration']}.",
            partial(signal_plots.plot_signal, run=run, column=column),
        )
        for column in channels
    ]
    return Section(title, text, pictures)


def _schedule(run: Run, last: Row) -> Iterator[Section]:
    problem, count = run.problem, signal_plots.SCENARIO_ROLLOUTS
    if problem.setting("reference.schedule") is None or not last["iteration"]:
        return
    scenario = cache(partial(run.scenario, rollouts=count))

    def draw(column: str, ax: Axes) -> None:
        signal_plots.plot_scenario(ax, run, column, scenario())

    pictures = [
        Picture(
            f"schedule-{column}",
            f"{_named(run, column)} under the schedule.",
            partial(draw, column),
        )
        for column in signal_plots.distinct_channels(run)
    ]
    drawn = "the run's disturbances"
    if problem.disturbance.distribution == "custom":
        kind = "normal" if problem.disturbance.set is None else "uniform"
        drawn = f"{kind} draws in place of the run's sampler"
    elif problem.disturbance.learn and not problem.samples_margins:
        drawn = "draws from W as learned so far"
    text = f"{count} roll-outs on the linear model, under {drawn}. {_COUPLED}"
    yield Section("The schedule", text, pictures)


def _named(run: Run, column: str) -> str:
    label = plain_label(run, column)  # which the page can show even if no font draws it
    return column if label == column else f"{column}, {label},"


def _bases(run: Run, last: Row) -> Iterator[Section]:
    if searches(run.problem) and last["iteration"]:
        caption = "What each further variable buys."
        picture = Picture("bases", caption, partial(history_plots.plot_bases, run=run))
        bases = run.bases()
        yield Section("Bases tried", basis_text.caption(bases), [picture], basis_text.table(bases))


def _disturbances(run: Run, rows: list[Row]) -> Section:
    pictures = []
    if any(row.has_learned_W for row in rows):
        caption = "W along each state: the guess, and what each iteration had learned."
        draw = partial(history_plots.plot_disturbance_set, run=run)
        pictures.append(Picture("disturbance-set", caption, draw))
    if pictures or any(row.has("residuals_outside") for row in rows):
        caption = "Fresh residuals outside the W that each iteration's controller was built for."
        draw = partial(history_plots.plot_residuals_outside, run=run)
        pictures.append(Picture("residuals-outside", caption, draw))
    text = "A step's residual is x+ - A x - B u: the disturbance and the model's error together."
    return Section("The disturbance set W", text, pictures)


def _history(run: Run, rows: list[Row]) -> Section:
    if len(rows) == 1:  # the tables say all there is
        return Section("Cost and risk")
    caption, wording = "Cost by iteration.", run_text.wording_of(run.problem)
    if run.problem.task.has_learned_starts and not searches(run.problem):
        caption += " It rises while the start moves outwards."
    pictures = [Picture("costs", caption, partial(history_plots.plot_costs, run=run))]
    if run.problem.samples_margins:
        caption = "What validation or logs showed of the margins, with 95% intervals."
        pictures.append(Picture("risk", caption, partial(history_plots.plot_risk, run=run)))
    elif any(row.has("epsilon") for row in rows):
        leave = "lose their safe plan" if run.problem.needs_memory else f"leave {wording.region}"
        caption = (
            f"Steps that {leave} (epsilon), or where {wording.gamma_in_short} (gamma), with rough "
            "ranges."
        )
        pictures.append(Picture("risk", caption, partial(history_plots.plot_risk, run=run)))
    return Section("Cost and risk", pictures=pictures)


def _iterations(run: Run, rows: list[Row]) -> Iterator[Section]:
    """The table of iterations, and that of the last one's starts if it had several."""
    cells, last = [run_text.cells(row, run.problem) for row in rows], rows[-1]
    table = [list(cells[0]), *(list(row.values()) for row in cells)]
    text = "Broken counts the roll-outs that broke a constraint."
    if last.has_sampled_margins:
        text = f"{run_text.meaning_of_cells(run.problem)} {text}"
    yield Section("Iterations", text, table=table)
    if last["starts"] > 1:
        headings = {"cost_mean": "cost mean", "cost_max": "max"}
        if run.problem.reference is None:
            headings["cost_bound"] = stored(run).method.wording.bound
        table = [["start", "state", "roll-outs", "failed", *headings.values()]]
        for row in map(Row, run.starts().to_pandas().to_dict("records")):
            counts = (f"{row[name]:,}" for name in ("rollouts", "failed"))
            costs = (number(row[name]) for name in headings)
            table.append(
                [str(row["start"]), point(row.vector("x"), last["reach"]), *counts, *costs]
            )
        text = f"Those of iteration {last['iteration']}. The table above shows the costliest."
        yield Section("Starts", text, table=table)


def _validations(run: Run, rows: list[Row]) -> Section:
    labels = run_text.risk_labels(run.problem, rows)
    headings = ("coverage" if key == "coverage" else label for key, label in labels.items())
    table = [["iteration", "plant", "disturbance", "starts", "span", "roll-outs", *headings]]
    for row in rows:
        given = Conditions.of(row, run.problem)
        shown = [_what_ran(row), given.plant, given.disturbance, given.starts, given.span]
        table.append([*shown, f"{row['validation']:,}", *(_share(row, key) for key in labels)])
    text = (
        "Chances are of a whole roll-out, and have exact intervals. A share of steps has only a "
        f"rough range, which allows for unseen roll-outs of {UNSEEN_LENGTH} times the mean length."
    )
    if run.problem.constraints.share_of_time:
        text += " A share of the time has a true interval, which counts a roll-out as one draw."
    if any(row.is_through_c for row in rows):
        text += " Through the C, a step is safe if its status is optimal or following."
    return Section("Validation", text, table=list(zip(*table, strict=True)) if rows else [])


def _what_ran(row: Row) -> str:
    """A validation's iteration, and any C that stood in for its controller."""
    return str(row["iteration"]) + (f", as {named_code(row)}" if row.is_through_c else "")


def _share(row: Row, key: str) -> str:
    is_unused = key in OPTIONAL_RISKS and not row.has(key)
    return "-" if is_unused else "{} ({})".format(*run_text.estimate(row, key))


def _settling(run: Run, rows: list[Row]) -> Section:
    states = (plain_label(run, column) for column in names("x", run.problem.system.sizes[0]))
    table = [["j", "plant", "steps", "", *states]]
    for row in rows:
        if run_text.shows_settling(row) and row.has("offset_x1"):
            given = Conditions.of(row, run.problem)
            plant, steps = f"{given.plant}, with {given.disturbance}", number(given.settle_steps)
            plant += f", through {named_code(row)}" if row.is_through_c else ""
            for name, prefix in (("mean", "offset_x"), ("worst", "worst_offset_x")):
                figures = (number(value, 3) for value in row.vector(prefix))
                table.append([str(row["iteration"]), plant, steps, name, *figures])
    text = "The state less the target in validation, so many steps after reaching the goal set."
    return Section("Holding the target", text, table=table if len(table) > 1 else [])
