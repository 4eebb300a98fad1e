"""Sampled margins against the risk, the workers and the duration."""

from lmpc_dist.text import number, percent
from scripts.benchmark.measure import command, show

NAME, DURATION = "cart-pole-encoders", 9


def sampled_margins():
    """whole runs of cart-pole-encoders on a private Ray; memory is that of all its processes"""
    rows, alone = [], None
    studies = (
        (1e-2, 1, 2),
        (1e-4, 1, 2),
        (1e-5, 1, 1),
        (1e-5, 1, 2),
        (1e-2, 10, 2),
        (1e-4, 10, 2),
    )
    for risk, durations, workers in studies:
        settings = {"learning.margins": "sampled", "learning.risk": risk}
        settings["task.duration"] = durations * DURATION
        options = [f"--set={key}={value}" for key, value in settings.items()]
        # Watching the memory takes time from the workers, so each is a run of its own.
        run, watched = (
            command(NAME, *options, "--workers", workers, watch_memory=it) for it in (False, True)
        )
        row = run.summary.iloc[0]
        shown = {
            "risk": f"{risk:g}",
            "R": f"{row.rollouts:,}",
            "duration": row.duration,
            "workers": workers,
            "room": percent(row.room_used),
            "command, s": number(run.wall, 3),
            "iteration, s": number(row.seconds, 3),
            "MB": round(watched.megabytes),
        }
        if alone is not None:
            ratios = alone.wall / run.wall, alone.summary.seconds[0] / row.seconds
            shown["one over two"] = " and ".join(number(ratio, 3) for ratio in ratios)
        rows.append(shown)
        alone = run if workers == 1 else None
    show(rows)
