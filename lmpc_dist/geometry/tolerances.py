"""Every tolerance. They apply to scaled problems, whose states, inputs and costs are of order 1."""

# Points closer than this are one point, and a set thinner than this is flat.
FLAT = 1e-10
# A facet of an epigraph whose unit normal has a smaller vertical part is a wall of the domain.
VERTICAL = 1e-7
# A point this far outside a set still counts as inside.
INSIDE = 1e-8
# What HiGHS, ECOS and the cutting-plane loop are asked to reach.
SOLVER = 1e-9
# A state or input this far past its limit breaks the constraint.
VIOLATION = 1e-7
# A rise of Q by more than this breaks the Bellman inequality.
BELLMAN = 1e-7
# How far rounding in a file may have moved a recorded state, input or disturbance.
RECORDED = 1e-6
# The share by which an explored start is pulled in from the boundary of the feasible set.
START_MARGIN = 1e-6
# The relative extra price of input effort that makes the explicit policy unique.
TIE_BREAK = 1e-8
# With an l1 cost, a goal set that is a single point is reached within this distance.
ARRIVAL = 1e-7
