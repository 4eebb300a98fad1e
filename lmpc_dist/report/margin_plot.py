"""The plot of margins along a plan."""

import numpy as np
from matplotlib.axes import Axes

from lmpc_dist.api.margins import named_limit
from lmpc_dist.api.results import Run, stored
from lmpc_dist.report.drawing import BLUE, GREY, ORANGE, finish, literal
from lmpc_dist.runtime.machine import single_threaded_blas
from lmpc_dist.text import one_line
from lmpc_dist.tube.room import shares_by_step, worst_case_twin

_COLOURS = (BLUE, ORANGE, "#2e7d4f", "#7b4fa3")
_GROWN = 0.98  # of its largest value, from where a margin looks flat
_FEWEST_STEPS = 10


def plot_margins(ax: Axes, run: Run) -> None:
    """The last controller's margins at each step of a plan, for the signals that lose the most.

    Sampled margins have any worst case's beside them.
    """
    run.margins()  # which refuses a method that has none
    with single_threaded_blas():
        model = stored(run).model()
        own, twin = shares_by_step(model), worst_case_twin(run.problem, model)
        worst = shares_by_step(twin) if twin else {}
    tightest: dict[str, str] = {}  # the tighter side of each signal
    for text in sorted(own, key=lambda text: -round(own[text].max(), 6)):
        tightest.setdefault(text.rsplit(" ", 2)[0], text)
    shown = [*tightest.values()][: len(_COLOURS)]
    curves = [shares[text] for shares in (own, worst) for text in shown if text in shares]
    grown = max((int((it >= _GROWN * it.max()).argmax()) for it in curves), default=0)
    steps = np.arange(max(grown * 5 // 4, _FEWEST_STEPS) + 1)
    for text, colour in zip(shown, _COLOURS, strict=False):
        name = literal(one_line(named_limit(text, run.problem.system)))
        ax.plot(steps, 100 * own[text].take(steps, mode="clip"), color=colour, label=name)
        if text in worst:
            ax.plot(steps, 100 * worst[text].take(steps, mode="clip"), "--", color=colour, lw=1)
    if worst:
        ax.plot([], [], color=GREY, label="sampled")
        ax.plot([], [], "--", color=GREY, linewidth=1, label="worst case")
    ax.set_ylim(bottom=0)
    finish(ax, "step of a plan", "margin (% of the limit's room)", whole_x=True)
