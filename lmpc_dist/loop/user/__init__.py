"""The user's simulators, as Python functions or as FMUs, and their linearisation."""
