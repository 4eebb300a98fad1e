"""The runtime's name for whoever listens to progress."""

from lmpc_dist.activity import Listener

Observer = Listener
