"""An identified model beside the samples that it did not see, and its step responses."""

import io
from pathlib import Path

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

from lmpc_dist.plant.identification.result import Identification
from lmpc_dist.report.drawing import BLUE, GREY, INK, finish, fonts_for, literal
from lmpc_dist.storage import files

_MOST_SAMPLES = 4000  # that are drawn


def write_fit_plots(found: Identification, model_file: Path) -> list[Path]:
    """Writes both figures beside the model's file, and returns their paths."""
    paths = []
    with rc_context({"font.family": fonts_for("".join(found.series.labels))}):
        for name, draw in (("fit", _fit), ("steps", _steps)):
            draw(found).savefig(buffer := io.BytesIO(), format="png", dpi=130)
            path = model_file.with_name(f"{model_file.stem}-{name}.png")
            paths.append(files.write(path, buffer.getvalue()))
    return paths


def _time_label(found: Identification, what: str) -> str:
    unit = found.series.time_unit if found.series.period else "steps"
    return literal(f"{what} ({unit})" if unit else what)


def _fit(found: Identification) -> Figure:
    series, outputs = found.series, len(found.fit)
    heights = [2] * outputs + [1] * series.inputs
    figure = Figure(figsize=(9, 0.8 + 1.1 * sum(heights)), layout="constrained")
    axes = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    pause = np.full((1, len(heights) + outputs), np.nan)
    spans = [np.hstack([series.samples[rows], y]) for rows, y in found.simulated()]
    values = np.vstack([it for span in spans for it in (span, pause)])[:_MOST_SAMPLES]
    u, y, model = np.split(values.T, [series.inputs, len(heights)])
    times = np.arange(len(values)) * (series.period or 1)
    for ax, logged, simulated, fit in zip(axes, y, model, found.fit, strict=False):
        ax.plot(times, logged, color=GREY, lw=0.8, label="log")
        ax.plot(times, simulated, color=BLUE, lw=1.3, label=f"model, with a fit of {fit:.1f}%")
    for ax, applied in zip(axes[outputs:], u, strict=True):
        ax.step(times, applied, color=INK, lw=0.9, where="post")
    labels = series.labels[series.inputs :] + series.labels[: series.inputs]
    for ax, label in zip(axes, labels, strict=True):
        finish(ax, _time_label(found, "held-back time") * (ax is axes[-1]), literal(label))
    return figure


def _steps(found: Identification) -> Figure:
    series, (steps, outputs, inputs) = found.series, found.step_responses.shape
    figure = Figure(figsize=(1.5 + 3.5 * inputs, 0.8 + 2.2 * outputs), layout="constrained")
    axes = figure.subplots(outputs, inputs, sharex=True, squeeze=False)
    times = np.arange(steps) * (series.period or 1)
    for (row, column), ax in np.ndenumerate(axes):
        ax.axhline(0, color=GREY, lw=0.6)
        ax.plot(times, found.step_responses[:, row, column], color=BLUE)
        if not row:
            step = f"{series.names[column]} rises by 1 {series.units[column]}"
            ax.set_title(literal(step.strip()), fontsize="medium")
        change = literal(f"change of {series.labels[inputs + row]}") * (not column)
        finish(ax, _time_label(found, "time") * (row == outputs - 1), change)
    return figure
