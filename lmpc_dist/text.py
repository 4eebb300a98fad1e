"""Numbers as people read them, on the terminal and in reports alike. NaN is a dash."""

import math
from collections.abc import Iterable
from datetime import UTC, datetime
from decimal import ROUND_DOWN, Context, Decimal


def number(value: float, digits: int = 4) -> str:
    if math.isnan(value):
        return "-"
    rounded = f"{value + 0.0:.{digits}g}"
    return f"{Decimal(rounded):f}" if 1e-5 <= abs(value) < 1e7 else rounded


def to_within(value: float, resolution: float) -> str:
    """With as many decimals as show a difference of `resolution`, wherever the value's 0 lies."""
    if not resolution > 0:
        return number(value)
    return number(round(value, -math.floor(math.log10(resolution))), 15)


def rounded_down(value: float, digits: int) -> float:
    """Towards 0, so that a number offered as a remedy stays on the safe side."""
    return float(Context(prec=digits, rounding=ROUND_DOWN).create_decimal(float(value)))


def percent(share: float) -> str:
    return "-" if math.isnan(share) else f"{number(100 * share, 3)}%"


def point(values: Iterable[float], span: float = math.inf) -> str:
    """Entries far larger than `span` get more digits, so that a difference of that size shows."""
    entries = []
    for value in values:
        ratio = abs(value) / span if span > 0 else 0
        more = min(math.floor(math.log10(ratio)), 8) if ratio > 1 else 0
        entries.append(number(value, 4 + more))
    return f"({', '.join(entries)})"


def exactly(values: Iterable[float]) -> str:
    """A list to paste into a problem, without the last digits that a shift of origin moves."""
    return str([float(f"{value + 0.0:.13g}") for value in values])


def one_line(text: str) -> str:
    return text.replace("\n", " ")


def duration(seconds: float) -> str:
    for limit, size, unit in ((90, 1, "s"), (5400, 60, "min"), (172_800, 3600, "h")):
        if seconds < limit:
            return f"{number(seconds / size, 2)} {unit}"
    return f"{seconds / 86_400:,.0f} days"


def size(count: int) -> str:
    for factor, unit in ((10**6, "MB"), (10**3, "kB")):
        if count >= factor:
            return f"{number(count / factor, 3)} {unit}"
    return f"{count} bytes"


def today() -> str:
    return f"{datetime.now(UTC):%Y-%m-%d}"
