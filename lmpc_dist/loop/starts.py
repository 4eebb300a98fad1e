"""Moved to `loop.distributions`."""

from lmpc_dist.loop.distributions import DrawnStarts, ListedStarts, Starts

__all__ = ["DrawnStarts", "ListedStarts", "Starts"]
