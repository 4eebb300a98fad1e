"""Every tolerance but those of exported C, which are in `codegen/precision.py`.

They apply to scaled problems, whose states, inputs and costs are of order 1.
"""

# Beyond this many units, rounding errors would exceed the tolerances. Exploration stops there.
RANGE = 1e6
# A best effort sees a coordinate as no larger than this, or rounding would decide its input.
BEST_EFFORT_RANGE = 1e3
# A controller refuses a state or an input of this size, whose products could overflow.
LARGEST_ARGUMENT = 1e100

# Geometry

# Points closer than this are one point, and a set thinner than this is flat.
FLAT = 1e-10
# A facet of an epigraph whose unit normal has a smaller vertical part is a side of the domain.
VERTICAL = 1e-7
# A point this far outside a set still counts as inside.
INSIDE = 1e-8
# Numbers closer than this differ only by rounding.
ROUNDING = 1e-13
# A term this small beside the others cannot change their sum.
NEGLIGIBLE = 1e-14
# A matrix entry this small is 0, and affine laws that agree this closely are one law.
ZERO = 1e-12
# A row of a linear program whose multiplier is above this is binding.
BINDING = 1e-6
# Qhull sees a function's graph stretched to a height of 1, unless it is flatter than this share of
# its values, or than LEAST_HEIGHT.
HEIGHT_SHARE = 1e-3
LEAST_HEIGHT = 1e-6

# The model

# An eigenvalue is stable if its magnitude is below this.
STABLE = 1 - 1e-9
# An LQR gain that leaves an eigenvalue above this has failed to move it off the unit circle.
MARGINAL = 1 - 1e-7
# No input moves a mode if [A - eigenvalue I, B] has a singular value below this.
UNCONTROLLABLE = 1e-8
# An eigenvalue with a smaller imaginary part is shown as real.
REAL = 1e-7
# The share by which a limit must exceed what the disturbance alone uses of it.
ROOM = 1e-6
# A target may miss a steady state by this share of its distance from the operating point.
TARGET = 1e-6

# Control and learning

# What HiGHS, ECOS and the cutting-plane loop are asked to reach.
SOLVER = 1e-9
# A state or input this far past its limit breaks the constraint.
VIOLATION = 1e-7
# A rise of Q by more than this breaks the Bellman inequality. It is relative for values above 1.
BELLMAN = 1e-7
# How far rounding in a file may have moved a recorded state, input or disturbance.
RECORDED = 1e-6
# A residual this far outside W counts as outside. Rounding in a simulator stays far below it.
RESIDUAL = 1e-9
# The share by which an explored start is pulled in from the boundary of the feasible set.
START_MARGIN = 1e-6
# Starts whose costs differ by less than this share are equally costly.
TIED_COST = 1e-6
# The relative extra price of input effort that makes the explicit control law unique.
TIE_BREAK = 1e-8
# A vertex that moves less than this from one stage of the explicit solver to the next has settled.
SAME_VERTEX = 3e-8
# With an l1 cost, a goal set that is a single point is reached within this distance.
ARRIVAL = 1e-7
# With a quadratic cost it is reached within this distance at the most.
QUADRATIC_ARRIVAL = 1e-3
# A state that costs more than this is certainly outside the goal set.
GOAL_COST = 1e-5

# Tube learning

# What DAQP is asked to reach, and how far a reused active set may miss the KKT conditions.
QP = 1e-10
# A unit row that is nearer than this to the span of the active ones depends on them.
INDEPENDENT = 1e-5
# A violated row that is nearer than this to that span cannot be met by moving within the others.
DEPENDENT = 1e-11
# A law is not trusted if the terms of its solution are this large, since they may cancel.
LARGEST_TERM = 1e5
# States in a batch share active sets up to this size. A larger one would cost the others digits.
SHARED_RANGE = 1e3
# A state on the feasible set's edge may lie a rounding error outside it. Before it counts as
# infeasible the limits are widened by each of these in turn, which stay below VIOLATION.
QP_WIDENINGS = (1e-9, 3e-8)
# The furthest start is found to this share of its distance.
FURTHEST = 1e-7
# As START_MARGIN. Nearer to the edge, the plan's multipliers grow without bound.
TUBE_START_MARGIN = 1e-4
# A plan's shift is new if this share of the plan's length lies outside the stored tails' span.
NEW_TAIL = 1e-8
# A plan has died away once no state or correction is left at more than this.
DIED_AWAY = 1e-9
# The certificate holds if neither a shifted tail nor the goal set misses by more than this.
CERTIFICATE = 1e-8
