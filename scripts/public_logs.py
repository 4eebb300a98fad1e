"""Sets the held-back fit against that of nfoursid at the same order, on a log of your choice.

    pip install nfoursid
    python -m scripts.public_logs LOG.csv INPUTS OUTPUTS [--unseen]

Both are fitted to the first 70% of the rows. Each model then runs on the inputs of the whole log,
and is scored on the rest. With --unseen, that rest is kept even from the choice of our order and
delays, so we fit to only 49% of the rows.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from nfoursid.nfoursid import NFourSID
from scipy.signal import dlsim

import lmpc_dist as lmpc

BLOCK_ROWS = 10, 20, 40  # nfoursid's one setting. The best counts


def fit(y, simulated, first):
    errors, y = (y - simulated)[first:], y[first:]
    return 100 * (1 - np.linalg.norm(errors, axis=0) / np.linalg.norm(y - y.mean(axis=0), axis=0))


def ours(log, inputs, outputs, first, seen):
    """The fit, the order, and the steps of delay."""
    with tempfile.TemporaryDirectory() as folder:
        log[inputs + outputs][:seen].to_csv(path := Path(folder) / "log.csv", index=False)
        system = lmpc.identify(path, inputs=inputs, outputs=outputs)["system"]
    assert system["identified"]["held_back"][0][0] <= first + 1, "it was fitted to later rows"
    rest, delays = system["operating_point"], [round(it) for it in system["input_delay"]]
    early = system["identified"].get("inputs_act_first", 0)
    late = [log[it].shift(delay - early) for it, delay in zip(inputs, delays, strict=True)]
    u = pd.concat(late, axis=1).bfill().ffill().to_numpy()
    plant = *(system[key] for key in "ABC"), np.zeros((len(outputs), len(inputs))), 1
    simulated = dlsim(plant, u - rest["input"])[1] + rest["output"]
    return fit(log[outputs].to_numpy(), simulated, first), len(system["A"]), sum(delays)


def theirs(log, inputs, outputs, first, order):
    scaled, found = (log - log[:first].mean()) / log[:first].std(), []
    for rows in (it for it in BLOCK_ROWS if it * len(outputs) > order):
        method = NFourSID(scaled[:first], outputs, inputs, rows)
        method.subspace_identification()
        plant = method.system_identification(rank=order)[0]
        simulated = dlsim((plant.a, plant.b, plant.c, plant.d, 1), scaled[inputs].to_numpy())[1]
        found.append(fit(scaled[outputs].to_numpy(), simulated, first))
    return max(found, key=np.sum)


def main(path, inputs, outputs, *flags):
    log, inputs, outputs = pd.read_csv(path), inputs.split(","), outputs.split(",")
    first = round(0.7 * len(log))
    own, order, delays = ours(log, inputs, outputs, first, first if "--unseen" in flags else None)
    print(f"lmpc, {order} states and {delays} steps of delay: {own.round(1)}")
    for size in sorted({order, order + delays}):
        print(f"nfoursid, {size} states: {theirs(log, inputs, outputs, first, size).round(1)}")


if __name__ == "__main__":
    main(*sys.argv[1:])
