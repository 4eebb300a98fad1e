"""Speed and memory on the paper's problem, as ratios measured in one run.

    python -m scripts.benchmark [PART...]     # steps profile builds scale workers startup gallery

Run it on an otherwise idle machine.
"""
