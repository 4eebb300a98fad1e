"""The bases that learning tried, as text."""

import pandas as pd

from lmpc_dist.text import number, percent

_SMALLER, _LARGER = 1, 2  # neighbours of the one kept, in a short table


def caption(bases: pd.DataFrame) -> str:
    if bases["reach"].isna().all():
        return "Extra cost is over the widest basis, in the worst move."
    return "Reach is of what the task needs, and extra cost over the widest basis, at their worst."


def table(bases: pd.DataFrame) -> list[list[str]]:
    """A header, and a row for each basis of `run.bases()`."""
    columns = {
        "variables": bases["variables"].map(str),
        "basis": bases["kind"],
        "pole": bases["pole"].map(lambda pole: number(pole, 3) if pole else "-"),
        "reach": bases["reach"].map(percent),
        "extra cost": bases["extra_cost"].map(lambda share: percent(round(share, 4))),
        "": bases["kept"].map({True: "kept", False: ""}),
    }
    if bases["reach"].isna().all():
        del columns["reach"]
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def short_table(bases: pd.DataFrame) -> list[list[str]]:
    """The `table` of the one kept, its neighbours and the widest."""
    places = bases.index - bases["kept"].idxmax()
    return table(bases[(places >= -_SMALLER) & (places <= _LARGER) | (places == places[-1])])
