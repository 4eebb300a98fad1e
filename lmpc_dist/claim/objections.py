"""The evidence that stands against one controller, in words."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from lmpc_dist.claim.risks import named_plant
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.tables import names, to_matrix
from lmpc_dist.problem.problem import Problem
from lmpc_dist.registry import RECORDED
from lmpc_dist.runtime.stored_run import StoredRun
from lmpc_dist.storage import evidence
from lmpc_dist.storage.evidence import Finding
from lmpc_dist.text import number, percent

_Row = Mapping[str, Any]
_LOST = 0.99  # a start has fallen back if it is within this share of an earlier one
_LEARN_W = "To learn a W that covers it, run with disturbance.learn = true and tube learning."


def objections(
    stored: StoredRun, rows: Sequence[_Row], found: Sequence[Finding], iteration: int
) -> Iterator[str]:
    """`rows` and `found` are all the run's."""
    problem = stored.directory.problem
    if rows[-1]["room_used"] >= 1:
        yield (
            f"The W learned in iteration {rows[-1]['iteration']} leaves no room within the limits, "
            "so this controller was built for too small a W, and none can be built for that one. "
            "Use a model that fits the plant better, or wider limits."
        )
    own = [finding for finding in found if finding.source == evidence.RUN]
    # A learned W is expected to miss a few of these, and the risk gives their share.
    if not problem.disturbance.learn and (steps := sum(finding.outside_W for finding in own)):
        yield (
            f"In the run, the residual x+ - A x - B u of {named_plant(own[0].name)} left W at "
            f"{steps:,} step(s). {_LEARN_W}"
        )
    for finding in found:
        if finding.source != evidence.RUN:
            yield from _described(finding, iteration, problem)
    yield from _lost_ground(stored, [row for row in rows if row["iteration"] <= iteration])


def _described(finding: Finding, iteration: int, problem: Problem) -> Iterator[str]:
    seen = []
    if finding.violations and (finding.is_logged or finding.iteration == iteration):
        kind = "logged " if finding.is_logged else ""
        seen.append(
            f"{finding.violations:,} of {finding.rollouts:,} {kind}roll-out(s) broke a limit"
        )
    if left_W := finding.left_W_of(iteration, problem):
        seen.append(f"the residual x+ - A x - B u left W at {finding.outside_W:,} step(s)")
    if seen:
        remedy = f" {_LEARN_W}" if left_W and not problem.disturbance.learn else ""
        yield f"In {_source(finding)}, {', and '.join(seen)}.{remedy}"


def _source(finding: Finding) -> str:
    if finding.source == evidence.LOGS:
        return f"the logs of iteration {finding.iteration}"
    if finding.source == evidence.REFUSED_LOGS:
        return f"the refused logs {finding.name}"
    return f"a {finding.source} of iteration {finding.iteration} on {named_plant(finding.name)}"


def _lost_ground(stored: StoredRun, rows: Sequence[_Row]) -> Iterator[str]:
    """Where the last controller of these serves fewer starts than an earlier one did."""
    simulated = [row for row in rows if row["solver"] != RECORDED and row["iteration"] > 0]
    if len(simulated) < 2 or stored.directory.problem.task.start is not None:
        return
    last = simulated[-1]
    if stored.directory.problem.task.region is not None:
        best = max(simulated, key=lambda row: row["coverage"])
        if not best["coverage_low"] > last["coverage_high"]:
            return
        now, then = (f"covers {percent(row['coverage'])} of the region" for row in (last, best))
    else:
        reaches = np.array([_reaches(stored, row["iteration"]) for row in simulated])
        earlier, direction = np.unravel_index((reaches - reaches[-1]).argmax(), reaches.shape)
        if not reaches[-1, direction] < _LOST * reaches[earlier, direction]:
            return
        best = simulated[earlier]
        now, then = (f"reaches {number(reaches[index, direction], 3)}" for index in (-1, earlier))
    yield (
        f"The controller of iteration {last['iteration']} {now}, where that of iteration "
        f"{best['iteration']} {then}. {_cause_of_loss(rows, best['iteration'], last['iteration'])}"
    )


def _reaches(stored: StoredRun, iteration: int) -> Array:
    """The distance of each start from the target."""
    target = stored.method.model.scaling.target.state
    starts = to_matrix(stored.directory.starts(iteration), names("x", len(target)))
    return np.asarray(np.linalg.norm(starts - target, axis=1))


def _cause_of_loss(rows: Sequence[_Row], best: int, last: int) -> str:
    """A controller is built on what the iteration before it learned."""
    used = {row["iteration"] + 1: row["room_used"] for row in rows}
    if np.isnan(used[last]):
        return "Q has dropped points since. Raise learning.max_vertices to keep them."
    before = "the guess" if np.isnan(used.get(best, np.nan)) else percent(used[best])
    return (
        f"The learned W has grown since, from {before} to {percent(used[last])} of the tightest "
        "limit, so the earlier controller was built for too small a W."
    )
