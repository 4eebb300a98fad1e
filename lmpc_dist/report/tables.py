"""A run's tables as rows of text, header first, for the terminal and the report alike."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import pandas as pd

from lmpc_dist import dimensions
from lmpc_dist.api.bases import searches
from lmpc_dist.api.compare import allowed_shares
from lmpc_dist.claim.words import named_plant
from lmpc_dist.learning.comparison import LEARNED, LQG
from lmpc_dist.problem.problem import Problem
from lmpc_dist.storage.evidence import PASSED, ShareOfTime, shares_of_time
from lmpc_dist.storage.summary import Row
from lmpc_dist.text import duration, number, one_line, percent, point, size

Table: TypeAlias = list[list[str]]
_Figures: TypeAlias = Mapping[str, Any]
_NOTABLE = 0.005  # of a limit


def of_records(records: Iterable[Mapping[str, str]]) -> Table:
    """A row for each record, under its keys. A column of nothing but dashes is left out."""
    rows = list(records)
    keys = [key for key in (rows[0] if rows else ()) if any(row[key] != "-" for row in rows)]
    return [keys, *([row[key] for key in keys] for row in rows)] if rows else []


def iteration(row: Row, problem: Problem) -> dict[str, str]:
    """The main figures of an iteration, by heading."""
    shown = {"j": str(row["iteration"])}
    if problem.task.start_keys:
        heading, where = "start", point(row.vector("start_x"), row["reach"])
        if problem.system.sizes[0] > dimensions.START_SHOWN:
            heading, where = "reach", number(row["reach"])
        shown[heading] = "recorded" if row.is_logged else where
    shown |= {"cost mean": number(row["cost_mean"]), "max": number(row["cost_max"])}
    if problem.reference is None:  # else roll-outs do not follow the plan to the target
        shown["plan" if row.has_tails else "bound"] = number(row["cost_bound"])
    elif row.is_logged:  # and logs have no set-points to measure a cost from
        shown |= {"cost mean": "recorded", "max": "-"}
    if searches(problem):
        shown |= {name: number(row[name], 9) for name in ("variables", "rows")}
    elif row.has_tails:
        shown["tails"] = f"{row['tails']:,}"
    if problem.task.region is not None:
        shown["coverage"] = percent(row["coverage"])
    if problem.samples_margins:
        shown["room"] = percent(row["room_used"])
        if problem.task.simulator is None and problem.system.identified is None:
            shown["risk bound"] = percent(row["risk_bound"])
        shown |= {"passed": percent(row[PASSED]), **_outside(row, shares_of_time(problem))}
    else:
        if problem.task.simulator is not None or problem.disturbance.learn:
            is_log = row.is_logged and row["steps"]
            share = row["outside_W"] / row["steps"] if is_log else row["residuals_outside"]
            shown["outside W"] = percent(share)
        shown |= {"epsilon": percent(row["epsilon"]), "gamma": percent(row["gamma"])}
    broken = row["violations"] + row["validation_violations"]
    return shown | {"broken": f"{broken:,}", "time": duration(row["seconds"])}


def _outside(row: _Figures, shares: list[ShareOfTime]) -> dict[str, str]:
    return {
        f"{one_line(it.signal)} outside": percent(row.get(it.column, math.nan)) for it in shares
    }


def comparison(rows: Sequence[_Figures], problem: Problem) -> tuple[str, Table]:
    """A caption, and a row for each controller."""
    first, shares = rows[0], allowed_shares(rows[0])
    caption = (
        f"Iteration {first['iteration']}'s controller and others, each on the same "
        f"{first['rollouts']:,} roll-outs of {first['steps']:,} steps on "
        f"{named_plant(first['simulator'], problem)}. A cost is the mean of those that kept the "
        "limits. Extra cost is over the learned one's, roll-out by roll-out where both kept the "
        "limits, with its 95% interval. The time is that of a step in a batch."
    )
    if any(row["controller"] == LQG for row in rows):
        caption += (
            " LQR and LQG have the learned one's weights and estimator, and aim at the same rests. "
            "LQG has integral action with anti-windup. LQR has none, so a steady load leaves it an "
            "offset."
        )
    if shares:
        caption += " Outside is a share of the time, and counts the rest of a broken roll-out too."
    return caption, of_records(
        {
            "controller": row["controller"],
            "N": number(row.get("horizon") or math.nan),
            "variables": number(row.get("variables") or math.nan),
            "broken": f"{row['violations']:,}",
            "fallbacks": f"{row['fallbacks']:,}",
            **_outside(row, shares),
            "cost": number(row["cost_mean"], 5),
            "extra cost": _extra_cost(row),
            "time": f"{number(1e6 * row['step_seconds'], 2)} us",
        }
        for row in rows
    )


def _extra_cost(row: _Figures) -> str:
    if row["controller"] == LEARNED or math.isnan(row["extra_cost"]):
        return "-"
    value, low, high = (
        f"{round(100 * row[f'extra_cost{end}'], 3) + 0.0:+.3f}" for end in ("", "_low", "_high")
    )
    return f"{value}%" if math.isnan(row["extra_cost_low"]) else f"{value}% ({low} to {high})"


def export(figures: _Figures) -> dict[str, str]:
    """The sizes of exported C and what its checks found, by label."""
    tables, code, memory, stack = (
        size(figures[f"{it}_bytes"]) for it in ("table", "code", "workspace", "stack")
    )
    found = {
        "flash": f"{tables} of tables, and about {code} of code",
        "RAM": f"{memory} of memory, and about {stack} of stack",
        "most arithmetic operations in a step": f"{figures['max_operations']:,}",
    }
    if not isinstance(figures["compiler"], str):
        return found | {"checks": "NOT CHECKED, as no C compiler was found"}
    passed, is_sampled = figures["vectors"] - figures["failed_vectors"], figures["samples_margins"]
    excused = {
        "left out, for doing either after passing the margins": f"{figures['beyond_margins']:,}"
    }
    drawn = "random, and strained margins" if is_sampled else "each at a corner of W"
    return found | {
        "built with": figures["compiler"],
        "test vectors passed": f"{passed} of {figures['vectors']}",
        "closed loop on the model": f"{figures['rollouts']} roll-outs, {figures['steps']:,} steps",
        "its disturbances": drawn,
        "largest difference from Python's input": number(figures["largest_difference"], 2),
        "from feasible starts, roll-outs that broke a constraint": f"{figures['violations']:,}",
        "from feasible starts, steps with no safe input": f"{figures['fallbacks']:,}",
        **(excused if is_sampled else {}),
        "most iterations in a step": f"{figures['needed_iterations']:,}, of at most "
        f"{figures['max_iterations']:,}",
        "most from a cold start or after a kick": f"{figures['worst_iterations']:,}",
        "slowest step on the exporting machine": f"{number(1000 * figures['worst_seconds'], 2)} ms",
    }


def bases(tried: pd.DataFrame) -> tuple[str, Table]:
    """A caption, and a row for each basis of `run.bases()`."""
    caption = (
        "Reach is of what the task needs, and extra cost over the widest basis, at their worst."
    )
    if tried["reach"].isna().all():
        caption = "Extra cost is over the widest basis, in the worst move."
    return caption, of_records(
        {
            "variables": str(it.variables),
            "basis": it.kind,
            "pole": number(it.pole or math.nan, 3),
            "reach": percent(it.reach),
            "extra cost": percent(round(it.extra_cost, 4)),
            "": "kept" if it.kept else "",
        }
        for it in tried.itertuples()
    )


def tightening(margins: pd.DataFrame, problem: Problem, most: int) -> tuple[list[str], Table]:
    """Sentences, and the `most` tightest limits of `run.margins()` with a column for each cause."""
    sentences = [
        "The most that plans keep free of each limit, as a share of its distance from the target."
    ]
    causes = {
        "disturbance": True,
        "noise": problem.measurement is not None,
        "delay": problem.has_delays,
    }
    columns = {cause: cause for cause, applies in causes.items() if applies}
    columns |= {"total": "total"} if len(columns) > 1 else {}
    if "worst_case" in margins:
        columns = {"sampled": "total", "worst case": "worst_case"}
    bands = _bands(margins, list(columns.values()))
    if rest := bands[most:]:
        sentences.append(f"{len(rest):,} more limit(s) lose at most {_share(rest[0][1]['total'])}.")
    if "worst_case" not in margins and margins["delay"].isna().any():
        sentences.append("The delay's part cannot be told from the others, which include it.")
    if "worst_case" in margins and margins["worst_case"].notna().any():
        sentences.append(
            "The worst case is that of the linear model, for any w and noise in their sets."
        )
    worst = margins.iloc[margins["needed"].argmax()]
    if (share := worst["needed"]) > margins["total"].max() + _NOTABLE:
        sentences.append(
            f"A first plan from rest needs {_share(share)} of {one_line(worst['limit'])}."
        )
    return sentences, of_records(
        {"limit": text, **{heading: _share(row[key]) for heading, key in columns.items()}}
        for text, row in bands[:most]
    )


def _bands(margins: pd.DataFrame, alike: list[str]) -> list[tuple[str, pd.Series]]:
    """Each limit's text and row, tightest first. Two sides that look `alike` make one."""
    found: dict[tuple[str, ...], tuple[dict[str, str], pd.Series]] = {}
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
