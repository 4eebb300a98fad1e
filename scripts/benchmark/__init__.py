"""Speed and memory, as ratios measured in one run.

    python -m scripts.benchmark [PART...]

The parts are named in __main__.py.
Run it on an otherwise idle machine.
"""
