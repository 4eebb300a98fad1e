"""Closed-loop roll-outs and their Arrow schema."""
