"""What a page holds, before it is laid out."""

from collections.abc import Callable
from dataclasses import dataclass, field

from matplotlib.axes import Axes

from lmpc_dist.claim.claim import Claim


@dataclass(frozen=True)
class Picture:
    name: str  # of its files
    caption: str
    draw: Callable[[Axes], None]


@dataclass(frozen=True)
class Section:
    title: str
    text: str = ""
    pictures: list[Picture] = field(default_factory=list)
    table: list[list[str]] = field(default_factory=list)  # the first row is the header


@dataclass(frozen=True)
class Page:
    title: str
    subtitle: str
    verdict: dict[str, str]
    warnings: list[str]
    sections: list[Section]
    settings: dict[str, object]
    claim: Claim | None = None
