"""What a comparison comes to, in sentences."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from lmpc_dist.learning.comparison import FIRST, LEARNED, LONG, LQR
from lmpc_dist.text import percent

_Row = Mapping[str, Any]
_NO_GAIN = 1e-3  # of the cost
_NAMES = {
    FIRST: "The first iteration's controller",
    LQR: "Saturated LQR",
    LONG: "Long-horizon tube MPC",
}


def comparison_verdicts(rows: Sequence[_Row]) -> list[str]:
    by_name = {row["controller"]: row for row in rows}
    learned = by_name.pop(LEARNED)
    if not learned["rollouts"]:
        return ["The learned controller has no safe input at any start drawn, so nothing ran."]
    sentences = [f"{_NAMES[name]} {_against(row)}." for name, row in by_name.items()]
    if learned["violations"]:
        sentences.insert(0, f"The learned controller {_broke(learned)}.")
    matched = [name for name in (FIRST, LQR) if _is_as_good(by_name[name], learned)]
    if matched:
        over = {FIRST: "the first iteration", LQR: "saturated LQR"}
        sentences.append(
            f"Learning gained nothing over {' or '.join(over[name] for name in matched)} from "
            f"these starts: no fewer broken limits or fallbacks, and no clear saving of "
            f"{percent(_NO_GAIN)} of the cost."
        )
    return sentences


def _is_as_good(rival: _Row, learned: _Row) -> bool:
    is_as_safe = all(rival[count] <= learned[count] for count in ("violations", "fallbacks"))
    is_dearer = rival["extra_cost"] > _NO_GAIN and not rival["extra_cost_low"] <= 0
    return is_as_safe and not is_dearer


def _broke(row: _Row) -> str:
    return f"broke a limit in {row['violations']:,} of {row['rollouts']:,} roll-outs"


def _against(row: _Row) -> str:
    text = _broke(row) if row["violations"] else "broke no limit"
    if row["fallbacks"]:
        text += f", with no solution at {row['fallbacks']:,} step(s)"
    extra = row["extra_cost"]
    if math.isnan(extra):
        return text
    if abs(extra) < _NO_GAIN:
        cost = f"costs the same as the learned one, to {percent(_NO_GAIN)}"
    else:
        cost = f"costs {percent(abs(extra))} {'more' if extra > 0 else 'less'} than the learned one"
    return f"{text}. Where it kept them, it {cost}" if row["violations"] else f"{text}, and {cost}"
