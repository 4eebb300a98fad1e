"""How roll-outs are cut into the blocks that workers take."""

import math
from collections.abc import Iterator


def block_size(count: int, factor: float) -> int:
    """How many of `count` roll-outs one task simulates. Cheap ones get a larger `factor`.

    It never depends on the workers: sums are rounded block by block, and results must not move.
    Both the size and the number of blocks grow as the square root of the count, so a larger study
    feeds more workers while each block costs the coordinator a smaller share.
    """
    return math.ceil(count / math.ceil(count / (math.sqrt(count) * factor)))


def blocks(
    count: int, size: int, kept: int = 0, most_kept: int = 0, begin: int = 0
) -> Iterator[range]:
    """Roll-outs up to `count` in blocks of `size`, with at most `most_kept` of the first `kept`."""
    while begin < count:
        length = min(size, most_kept) if kept - begin > most_kept else size
        end = min(begin + length, count)
        yield range(begin, end)
        begin = end
