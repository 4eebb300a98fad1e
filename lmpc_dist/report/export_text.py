"""What an export wrote and found, as text."""

from collections.abc import Iterator, Mapping
from typing import Any

from lmpc_dist.text import number


def lines(figures: Mapping[str, Any]) -> Iterator[str]:
    header, code, test = figures["files"]
    yield (
        f"Iteration {figures['iteration']}: {figures['controller']}, in {figures['precision']} "
        "precision."
    )
    yield f"Wrote {header}, {code} and {test}."
    yield (
        f"It needs {_size(figures['table_bytes'])} of constant tables, and "
        f"{_size(figures['workspace_bytes'])} of workspace."
    )
    if figures["compiler"] is None:
        return
    yield ""
    yield f"Built with {figures['compiler']}, and run with every disturbance at a corner of W:"
    passed = figures["vectors"] - figures["failed_vectors"]
    found = {
        "test vectors passed": f"{passed} of {figures['vectors']}",
        "closed loop": f"{figures['rollouts']} roll-outs, {figures['steps']:,} steps",
        "largest difference from Python's input": number(figures["largest_difference"], 2),
        "from feasible starts, roll-outs that broke a constraint": f"{figures['violations']:,}",
        "from feasible starts, steps with no optimal input": f"{figures['fallbacks']:,}",
        "most iterations in a step": f"{figures['worst_iterations']:,}, of at most "
        f"{figures['max_iterations']:,}",
        "slowest step on this machine": f"{number(1000 * figures['worst_seconds'], 2)} ms",
    }
    width = max(map(len, found))
    for label, figure in found.items():
        yield f"  {label:{width}}  {figure}"


def _size(count: int) -> str:
    for size, unit in ((10**6, "MB"), (10**3, "kB")):
        if count >= size:
            return f"{number(count / size, 3)} {unit}"
    return f"{count} bytes"
