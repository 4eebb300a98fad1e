"""What takes up each limit's room, as a table in the user's names."""

import re

import pandas as pd

from lmpc_dist.plant.model import AnyModel
from lmpc_dist.problem.problem import Problem
from lmpc_dist.problem.system import System
from lmpc_dist.tube.room import Shares, largest_shares, limit_shares, worst_case_twin

_KINDS = {"x": "state", "u": "input", "y": "output", "du": "input"}
_SIGNAL = re.compile(r"\b(x|u|y|du)(\d+)\b")


def margin_table(problem: Problem, model: AnyModel) -> pd.DataFrame:
    """The table of `Run.margins`."""
    rows = [(text, *shares) for text, shares in limit_shares(problem, model).items()]
    table = pd.DataFrame(rows, columns=["limit", *Shares._fields])
    if model.sampled is not None:
        twin = worst_case_twin(problem, model)
        table["worst_case"] = table["limit"].map(largest_shares(twin) if twin else {})
    return table.assign(limit=[named_limit(text, problem.system) for text in table["limit"]])


def named_limit(limit: str, system: System) -> str:
    """A limit's text, with the user's names for its signals."""

    def name(signal: re.Match[str]) -> str:
        given = getattr(system, f"{_KINDS[signal[1]]}_names")
        text = given[int(signal[2]) - 1] if given else signal[0].removeprefix("d")
        return f"change of {text}" if signal[1] == "du" else text

    return _SIGNAL.sub(name, limit)
