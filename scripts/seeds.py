"""Trying seeded random problems in parallel, and tabling what happened."""

import logging
import signal
import sys
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

SECONDS = 300  # a problem that takes longer counts as hung


def pick(generator, *choices):
    return choices[generator.integers(len(choices))]


def guarded(outcome, seed):
    def time_out(*_):
        raise TimeoutError

    signal.signal(signal.SIGALRM, time_out)
    signal.alarm(SECONDS)
    try:
        return outcome(seed)
    except Exception:  # noqa: BLE001 - printed, and counted as a failure
        print(f"Seed {seed}: {traceback.format_exc(limit=-2)}", file=sys.stderr, flush=True)
        return "FAILED"
    finally:
        signal.alarm(0)


def main(outcome, count=500, first=0):
    logging.disable(logging.WARNING)  # each run would list its warnings
    seeds = range(first, first + count)
    with ProcessPoolExecutor() as pool:
        outcomes = list(pool.map(partial(guarded, outcome), seeds))
    for text, number in Counter(outcomes).most_common():
        examples = [seed for seed, found in zip(seeds, outcomes, strict=True) if found == text][:6]
        print(f"{number:5}  {text} (such as seeds {', '.join(map(str, examples))})")
    return "FAILED" in outcomes
