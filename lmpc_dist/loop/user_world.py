"""Moved to `loop.world`."""

from lmpc_dist.loop.world import during, make_world

__all__ = ["during", "make_world"]
