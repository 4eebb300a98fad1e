"""Which plots a run's report shows."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from lmpc_dist import dimensions
from lmpc_dist.api.results import Run, stored
from lmpc_dist.learning.method import method_class
from lmpc_dist.report import (
    disturbance_plots,
    drawing,
    history_plots,
    run_text,
    state_plots,
    value_plots,
)
from lmpc_dist.report.content import Picture, Section
from lmpc_dist.report.signals import channels

_MOST_PAIRS = 4
_SIGNAL_KINDS = {"state": "states", "input": "inputs", "output": "outputs", "input_rate": "rates"}
_Pair = tuple[int, int]


def picture_sections(run: Run, last: Mapping[str, Any]) -> list[Section]:
    """`last` is the last iteration's row."""
    pairs = _pairs(run, last)
    return [
        _safe_sets(run, last["iteration"], pairs),
        _signals(run, last["iteration"]),
        _value_function(run, last["iteration"], pairs),
        _disturbances(run),
        _history(run),
    ]


def _pairs(run: Run, last: Mapping[str, Any]) -> list[_Pair]:
    """The planes to project onto: each state with its neighbour, or with the state that drives it.

    A large plant gets only those of the states in which the task lies furthest out.
    """
    model = stored(run).method.model
    n = model.scaling.n
    if n == 3:
        return [(0, 1), (1, 2)]
    if n <= dimensions.ALL_PROJECTED:
        return [(first, (first + 1) % n) for first in range(0, n, 2)]
    distances = np.abs(model.scaling.internal_states(np.array(run_text.start(last))))[:n]
    unused = np.argsort(-distances, kind="stable").tolist()
    pairs: list[_Pair] = []
    while len(pairs) < _MOST_PAIRS and len(unused) > 1:
        first = unused.pop(0)
        influence = np.abs(model.A[first, unused]) / model.scaling.state[unused]
        pairs.append((first, unused.pop(int(influence.argmax()))))
    return sorted(pairs)


def _views(
    run: Run, pairs: list[_Pair], name: str, caption: str, plot: Callable[..., None]
) -> list[Picture]:
    return [
        Picture(
            f"{name}-x{a + 1}-x{b + 1}" if _projected(run) else name,
            caption,
            partial(plot, run=run, states=(a, b)),
        )
        for a, b in pairs
    ]


def _projected(run: Run) -> bool:
    return run.problem.system.sizes[0] > 2


def _safe_sets(run: Run, j: int, pairs: list[_Pair]) -> Section:
    caption = "The safe set after each iteration."
    pictures = _views(run, pairs, "safe-sets", caption, state_plots.plot_safe_sets)
    caption = f"Roll-outs of iteration {j}."
    if stored(run).directory.iteration(j).has_table("hulls"):
        caption = f"Roll-outs of iteration {j}, and each step's set."
    pictures += _views(run, pairs, "rollouts", caption, state_plots.plot_rollouts)
    text = ""
    if _projected(run):
        text = (
            "Projections onto two states at a time. A point inside one is safe for some values of "
            "the other states, which need not be those of a start."
        )
    return Section("Safe set", text, pictures)


def _value_function(run: Run, j: int, pairs: list[_Pair]) -> Section:
    text = "The least value over the states not shown."
    if not value_plots.lists_vertices(run):
        # Each point of such a plot takes a QP, so there are few of them.
        text, pairs = "The other states are held at rest.", pairs[:2]
    caption = f"Q after iteration {j}."
    pictures = _views(run, pairs, "value-function", caption, value_plots.plot_value_function)
    if stored(run).directory.iteration(j).has_table("hyperplanes") and run.hyperplanes().num_rows:
        caption = "One step's hyperplane lies above every realised cost-to-go."
        pictures.append(
            Picture("hyperplane", caption, partial(value_plots.plot_hyperplane, run=run))
        )
    return Section("Q-function", text if _projected(run) else "", pictures)


def _disturbances(run: Run) -> Section:
    summary, pictures = run.summary, []
    is_learned = summary["room_used"].notna().any()
    if is_learned:
        caption = "W along each state: the guess, and what each iteration had learned."
        draw = partial(disturbance_plots.plot_disturbance_set, run=run)
        pictures.append(Picture("disturbance-set", caption, draw))
    if is_learned or summary["residuals_outside"].notna().any():
        caption = "Fresh residuals outside the W that each iteration's controller was built for."
        draw = partial(disturbance_plots.plot_residuals_outside, run=run)
        pictures.append(Picture("residuals-outside", caption, draw))
    text = "A step's residual is x+ - A x - B u: the disturbance and the model's error together."
    return Section("The disturbance set W", text, pictures)


def _history(run: Run) -> Section:
    caption, wording = "Cost by iteration.", method_class(run.problem).wording
    if run.problem.task.start is None:
        caption += " It rises while the start moves outwards."
    pictures = [Picture("costs", caption, partial(history_plots.plot_costs, run=run))]
    if run.summary["epsilon"].notna().any():
        caption = (
            f"Steps that leave {wording.region} (epsilon), or where {wording.gamma_in_short} "
            "(gamma), with rough ranges."
        )
        pictures.append(Picture("risk", caption, partial(history_plots.plot_risk, run=run)))
    return Section("Cost and risk", pictures=pictures)


def _named(run: Run, column: str) -> str:
    """The page can show a name that the plot has no font for."""
    label = drawing.plain_label(run, column)
    return column if label == column else f"{column}, {label},"


def _signals(run: Run, j: int) -> Section:
    n = run.problem.system.sizes[0]
    shown = {name: it for name, it in channels(run).items() if not it.repeats_a_state(n)}
    pictures = [
        Picture(
            f"signal-{column}",
            f"{_named(run, column)} in iteration {j}.",
            partial(history_plots.plot_signal, run=run, column=column),
        )
        for column in shown
    ]
    text = "The stored roll-outs. A limit that couples several is shown by its extremes."
    kinds = [_SIGNAL_KINDS[name] for name in dict.fromkeys(it.signal.name for it in shown.values())]
    return Section(f"{', '.join(kinds[:-1])} and {kinds[-1]}".capitalize(), text, pictures)
