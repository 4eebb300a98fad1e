"""The table of `Run.margins` as text, for the terminal and the report alike."""

import math

import pandas as pd

from lmpc_dist.problem.problem import Problem
from lmpc_dist.text import one_line

MOST_ON_A_TERMINAL, MOST_ON_A_PAGE = 8, 30  # rows
_NOTABLE = 0.005  # of a limit


def has_shares(margins: pd.DataFrame) -> bool:
    """Whether there is a limit, and anything to take its room."""
    return bool(margins["total"].any())


def table(margins: pd.DataFrame, problem: Problem, most: int) -> list[list[str]]:
    """A header and the tightest limits, with a column for each cause that the problem has."""
    causes = {
        "disturbance": True,
        "noise": problem.measurement is not None,
        "delay": problem.has_delays,
    }
    columns = [cause for cause, applies in causes.items() if applies]
    headings = columns = columns + ["total"] * (len(columns) > 1)
    if _are_sampled(margins):
        columns = ["total", "worst_case"][: 1 + margins["worst_case"].notna().any()]
        headings = ["sampled", "worst case"][: len(columns)]
    rows = _bands(margins)[:most]
    return [["limit", *headings], *([text, *map(_share, row[columns])] for text, row in rows)]


def sentences(margins: pd.DataFrame, most: int) -> list[str]:
    """What the `table` shows, and what it leaves out."""
    found = [
        "The most that plans keep free of each limit, as a share of its distance from the target."
    ]
    if rest := _bands(margins)[most:]:
        found.append(f"{len(rest):,} more limit(s) lose at most {_share(rest[0][1]['total'])}.")
    if _are_sampled(margins):
        if margins["worst_case"].notna().any():
            found.append(
                "The worst case is that of the linear model, for any w and noise in their sets."
            )
    elif margins["delay"].isna().any():
        found.append("The delay's part cannot be told from the others, which include it.")
    worst = margins.iloc[margins["needed"].argmax()]
    if (share := worst["needed"]) > margins["total"].max() + _NOTABLE:
        found.append(f"A first plan from rest needs {_share(share)} of {one_line(worst['limit'])}.")
    return found


def _are_sampled(margins: pd.DataFrame) -> bool:
    return "worst_case" in margins


def _bands(margins: pd.DataFrame) -> list[tuple[str, pd.Series]]:
    """Each limit's text and row, tightest first. Two sides that look alike make one."""
    found: dict[tuple[str, ...], tuple[dict[str, str], pd.Series]] = {}
    alike = ["total", "worst_case"] if _are_sampled(margins) else ["disturbance", "noise", "delay"]
    for _, row in margins.iterrows():
        signal, side, bound = one_line(row["limit"]).rsplit(" ", 2)
        key = signal, *map(_share, row[alike])
        if side in found.get(key, ({},))[0]:  # two signals have one name
            key = *key, str(len(found))
        found.setdefault(key, ({}, row))[0][side] = bound
    bands = [(_band(key[0], sides), row) for key, (sides, row) in found.items()]
    return sorted(bands, key=lambda band: -round(band[1]["total"], 6))


def _band(signal: str, sides: dict[str, str]) -> str:
    if len(sides) == 2:
        return f"{sides['>=']} <= {signal} <= {sides['<=']}"
    [(side, bound)] = sides.items()
    return f"{signal} {side} {bound}"


def _share(share: float) -> str:
    return "-" if math.isnan(share) else f"{round(100 * share, 1) + 0.0:.1f}%"
