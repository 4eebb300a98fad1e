"""Plots over a run's iterations, its bases, its margins and its hyperplanes."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from lmpc_dist.api.margins import shares_by_step, worst_case_twin
from lmpc_dist.api.results import Run, stored
from lmpc_dist.claim.signals import named_limit
from lmpc_dist.errors import InputError
from lmpc_dist.geometry.tables import names
from lmpc_dist.learning.method import method_class
from lmpc_dist.report import drawing, run_text
from lmpc_dist.report.drawing import BLUE, GREY, INK, ORANGE, finish, label
from lmpc_dist.runtime.machine import single_threaded_blas
from lmpc_dist.text import one_line

_MOST_STATES = 6
_MOST_TICKS = 12
_GROWN = 0.98  # of its largest value, from where a margin looks flat
_FEWEST_STEPS = 10


def plot_costs(ax: Axes, run: Run) -> None:
    """The mean and the worst sampled cost, and the controller's own bound, by iteration."""
    summary = run.summary.replace(np.inf, np.nan).set_index("iteration")
    if run.problem.reference is not None:  # the costs of logs and of plans are to the target
        summary = summary[summary["starts"] > 0].drop(columns="cost_bound")
    for column, name, style, colour in (
        ("cost_bound", method_class(run.problem).wording.bound, "s--", INK),
        ("cost_max", "worst roll-out", "^-", ORANGE),
        ("cost_mean", "mean", "o-", BLUE),
    ):
        if column in summary:
            ax.plot(summary[column], style, color=colour, markersize=4, label=name)
    finish(ax, "iteration", "cost", whole_x=True)


def plot_risk(ax: Axes, run: Run) -> None:
    """Epsilon and gamma with their rough ranges, by iteration.

    Under sampled margins it is the roll-outs that passed one, and those that broke a limit.
    """
    summary, is_sampled = run.summary, run.problem.samples_margins
    shown = drawing.RISKS if is_sampled else {"epsilon": "epsilon", "gamma": "gamma"}
    for (key, name), colour, shift in zip(
        shown.items(), (BLUE, ORANGE), (-0.06, 0.06), strict=True
    ):
        value, low, high = (100 * summary[f"{key}{end}"] for end in ("", "_low", "_high"))
        j, errors = summary["iteration"] + shift, [value - low, high - value]
        ax.errorbar(j, value, errors, fmt="o-", color=colour, markersize=4, capsize=2, label=name)
    if is_sampled:
        ends = [100 * summary[f"{key}{end}"] for key in shown for end in ("", "_high")]
        drawing.log_scale_from_zero(ax, ends)
        for line in ax.lines:  # shares of 0 and 100% lie on the frame
            line.set_clip_on(False)
    else:
        ax.set_ylim(bottom=-0.03 * ax.get_ylim()[1])
    finish(ax, "iteration", f"share of {'roll-outs' if is_sampled else 'steps'} (%)", whole_x=True)


def plot_disturbance_set(ax: Axes, run: Run) -> None:
    """W's width along each state, from the guess on, as a share of its last."""
    numbers = [row["iteration"] for row in stored(run).directory.rows() if row.has_learned_W]
    if not numbers:
        raise InputError("This run has learned no W. That needs disturbance.learn = true.")
    model = stored(run).method.model
    guess = (np.ptp(model.W.bounds, axis=0) * model.scaling.state)[: model.scaling.n]
    widths = np.array([guess, *(np.ptp(run_text.extents(run, j), axis=0) for j in numbers)])
    shares = 100 * widths / np.where(widths[-1] > 0, widths[-1], np.nan)
    places = [numbers[0] - 1, *numbers]
    changed_most = np.argsort(-np.nan_to_num(np.ptp(shares, axis=0), nan=-1), kind="stable")
    for axis in sorted(changed_most[:_MOST_STATES]):
        ax.plot(places, shares[:, axis], "o-", markersize=4, label=label(run, f"x{axis + 1}"))
    ax.set_ylim(bottom=0)
    finish(ax, "iteration", "W's width (% of the last)")
    ticks = places[:: math.ceil(len(places) / _MOST_TICKS)]
    ax.set_xticks(ticks, ["guess", *map(str, ticks[1:])])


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
    shown = [*tightest.values()][: len(drawing.COLOURS)]
    curves = [shares[text] for shares in (own, worst) for text in shown if text in shares]
    grown = max((int((it >= _GROWN * it.max()).argmax()) for it in curves), default=0)
    steps = np.arange(max(grown * 5 // 4, _FEWEST_STEPS) + 1)
    for text, colour in zip(shown, drawing.COLOURS, strict=False):
        name = drawing.literal(one_line(named_limit(text, run.problem.system)))
        ax.plot(steps, 100 * own[text].take(steps, mode="clip"), color=colour, label=name)
        if text in worst:
            ax.plot(steps, 100 * worst[text].take(steps, mode="clip"), "--", color=colour, lw=1)
    if worst:
        ax.plot([], [], color=GREY, label="sampled")
        ax.plot([], [], "--", color=GREY, linewidth=1, label="worst case")
    ax.set_ylim(bottom=0)
    finish(ax, "step of a plan", "margin (% of the limit's room)", whole_x=True)


def plot_bases(ax: Axes, run: Run, iteration: int | None = None) -> None:
    """What each size of basis loses: cost over the widest, and any reach that the task needs."""
    bases = run.bases(iteration).replace(np.inf, np.nan).set_index("variables")
    losses = pd.DataFrame({"extra cost": bases["extra_cost"], "lost reach": 1 - bases["reach"]})
    losses = 100 * losses.dropna(axis=1, how="all").round(4).clip(lower=0)
    for (name, shares), colour in zip(losses.items(), (BLUE, ORANGE), strict=False):
        ax.plot(shares, "o-", color=colour, markersize=4, label=name, clip_on=False)
    ax.axvline(bases["kept"].idxmax(), color=INK, linestyle=":", linewidth=1, label="kept")
    drawing.log_scale_from_zero(ax, losses.to_numpy().ravel())
    finish(ax, "variables", "loss (%)", whole_x=True)


def plot_hyperplane(
    ax: Axes,
    run: Run,
    iteration: int | None = None,
    step: int | None = None,
    start: int | None = None,
) -> None:
    """A step's hyperplane, seen edge-on, over the costs that it must lie above.

    Among several starts, it is by default that of the one with the most steps.
    """
    j = stored(run).directory.finished(iteration)
    planes, rollouts = run.hyperplanes(j).to_pandas(), drawing.some_rollouts(run, j)
    count = max(run.starts(j).num_rows, 1)
    if start is not None and start not in range(count):
        raise InputError(f"start: expected 0 to {count - 1}, found {start!r}.")
    if "start" in planes and len(planes):
        start = planes["start"].mode()[0] if start is None else start
        planes = planes[planes["start"] == start].drop(columns="start")
        rollouts = rollouts[rollouts["rollout"] % count == start]
    planes = planes.set_index("step")
    step = min(2, len(planes) - 1) if step is None else step
    if step not in planes.index:
        raise InputError(
            f"step: iteration {j} has {len(planes)} hyperplane(s), and none for step {step}. "
            "Certified learning fits none."
        )
    data, fit = rollouts[rollouts["step"] == step].head(3000), planes.loc[step].to_numpy()
    heights = data[names("x", len(fit) - 1)].to_numpy() @ fit[:-1] + fit[-1]
    ax.scatter(heights, data["cost_to_go"], s=7, color=BLUE, alpha=0.5, lw=0, label="roll-outs")
    ends = [heights.min(), heights.max()] if len(heights) else []
    ax.plot(ends, ends, color=ORANGE, linewidth=2, label="hyperplane")
    finish(ax, f"a · x + b at step {step}", "realised cost-to-go")
