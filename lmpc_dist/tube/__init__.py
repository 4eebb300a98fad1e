"""Tube learning: tightened MPC whose plans end in stored tails, so that no vertex is listed."""
