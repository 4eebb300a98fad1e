"""The numbers of states at which an algorithm changes. Those that refuse input are in `limits`."""

# Up to here Qhull's triangulated hull is used. Beyond, it can be far larger than the hull itself.
TRIANGULATION = 3
# Up to here the goal set is a scaled Minkowski sum, which has too many facets with more states.
MINKOWSKI_SUM = 2
# Up to here, and with no more inputs than EXPLICIT_INPUTS, building the explicit solver is quick.
EXPLICIT_STATES = 2
EXPLICIT_INPUTS = 3
# Up to here each step's states are reduced to their hull. Beyond, nearly all are vertices of it.
STEP_HULLS = 4
# Up to here testing a point against a hull's facets is faster than passing it to Qhull.
SIEVE = 3
# Cells along each axis of a sieve's grid. With more states it has no grid.
SIEVE_CELLS = {1: 512, 2: 64}
# Up to here validation looks Q up in an index, instead of evaluating all its planes.
INDEXED_VALUE_FUNCTION = 2
# Up to here tables show a start in full. Beyond, they show its distance from the target.
START_SHOWN = 6


def goal_vertex_budget(n: int) -> int:
    """The most vertices of a computed goal set, which is enlarged until it has no more."""
    return {1: 2, 2: 120, 3: 150, 4: 300}.get(n, 600)


def value_vertex_budget(n: int) -> int | None:
    """The default of `learning.max_vertices` in sampled learning."""
    return {1: None, 2: None, 3: None, 4: 2000, 5: 400}.get(n, 150)


def default_pruning(n: int, horizon: int) -> float:
    """The default of `learning.pruning` in sampled learning: 0 where the exact build is quick."""
    if n > EXPLICIT_STATES:
        return 0.02
    return 0.005 if horizon > 3 else 0


def anchor_cell_share(n: int) -> float:
    """The width of the cells that share a warm start in the lp solver, over the goal set's."""
    return {1: 0.25, 2: 0.25, 3: 0.5}.get(n, 1)
