"""Fonts for users' text, in whatever script it is written."""

from collections.abc import Iterable
from functools import cache

from matplotlib import font_manager, rcParams

_REGULAR = (400, "normal")  # weight and style
_PLACEHOLDERS = "Last Resort"  # matplotlib's own font that draws a box for every character


def can_draw(text: str) -> bool:
    """Whether the fonts in force have all its characters."""
    return not _missing(text, rcParams["font.family"])


def families_for(text: str) -> list[str]:
    """The fonts in force, and after them any installed ones that add characters of the text."""
    families = list(rcParams["font.family"])
    missing = _missing(text, families)
    installed = font_manager.fontManager.ttflist
    regular = {font.name for font in installed if (font.weight, font.style) == _REGULAR}
    for family in sorted(regular):
        if missing and not family.startswith(_PLACEHOLDERS) and missing & _characters(family):
            families.append(family)
            missing -= _characters(family)
    return families


def _missing(text: str, families: Iterable[str]) -> set[int]:
    return set(map(ord, text.replace("\n", ""))).difference(*map(_characters, families))


@cache
def _characters(family: str) -> set[int]:
    path = font_manager.findfont(font_manager.FontProperties(family=[family]))
    return set(font_manager.get_font(path).get_charmap())
