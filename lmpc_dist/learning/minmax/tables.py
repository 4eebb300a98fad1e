"""Q, the hyperplanes and the hulls as stored tables, in the user's coordinates."""

from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa

from lmpc_dist.geometry.convex_function import ConvexFunction, Planes
from lmpc_dist.geometry.tables import Tables, names, numbered, to_matrix, to_table
from lmpc_dist.learning.minmax.envelope import StepSets
from lmpc_dist.model.scaling import Scaling

# Adding the target to a vertex rounds it, so Q is read back from its deviations.
_DEVIATIONS = "deviations"


def learned_tables(
    Q: ConvexFunction, hyperplanes: Sequence[Planes], hulls: Sequence[StepSets], scaling: Scaling
) -> Tables:
    """`hyperplanes` and `hulls` have an entry for each start."""
    vertices = numbered("x", scaling.user_states(Q.vertices))
    tables = {
        "value_function": to_table({**vertices, "value": Q.values * scaling.cost}),
        "hyperplanes": _by_start([_plane_table(planes, scaling) for planes in hyperplanes]),
        "hulls": _by_start([_hull_table(sets, scaling) for sets in hulls]),
    }
    if scaling.target.state.any():
        tables[_DEVIATIONS] = to_table(numbered("dx", Q.vertices * scaling.state))
    return tables


def read_value_function(tables: Mapping[str, pa.Table], scaling: Scaling) -> ConvexFunction:
    stored = tables["value_function"]
    if scaling.target.state.any():
        deviations = to_matrix(tables[_DEVIATIONS], names("dx", scaling.n))
    else:
        deviations = to_matrix(stored, names("x", scaling.n))
    return ConvexFunction(deviations / scaling.state, stored["value"].to_numpy() / scaling.cost)


def _plane_table(planes: Planes, scaling: Scaling) -> pa.Table:
    slopes = planes.slopes * scaling.cost / scaling.state
    offsets = planes.offsets * scaling.cost - slopes @ scaling.target.state
    return to_table({"step": np.arange(len(offsets)), **numbered("a", slopes), "b": offsets})


def _hull_table(sets: StepSets, scaling: Scaling) -> pa.Table:
    points = numbered("x", scaling.user_states(sets.vertices))
    return to_table({"step": sets.steps, **points, "value": sets.values * scaling.cost})


def _by_start(parts: list[pa.Table]) -> pa.Table:
    """Several starts get a column that tells them apart."""
    if len(parts) == 1:
        return parts[0]
    starts = to_table({"start": np.repeat(np.arange(len(parts)), list(map(len, parts)))})
    return pa.concat_tables(parts).combine_chunks().add_column(0, "start", starts["start"])
