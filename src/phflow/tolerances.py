"""The thresholds that several files share. Unless its comment says otherwise, each is relative."""

# ---- What "optimal" means --------------------------------------------------------------------------

# Of the objective: the digits to which answers are usually published and compared.
DEFAULT_TOLERANCE = 1e-6
# Of the flows around a node or on an edge: a static flow that misses a balance or a bound by more fails.
VIOLATION_ALLOWED = 1e-6
# An objective below this share of its terms has cancelled, so errors count against the terms instead.
CANCELLED_COST = 1e-6
# A general system has no usual cost to measure against; this stands in for it.
USUAL_SYSTEM_COST = 1e-6
# Errors in a value below this share of the largest of its kind count against that share, not the value.
SMALL_BESIDE_LARGEST = 1e-3
# The same for a model that the user has solved, where the solver's own tolerances are about 1e-7.
SMALL_FOR_OTHER_SOLVERS = 0.1

# ---- Floating point --------------------------------------------------------------------------------

# In place of a zero that would be divided by, or whose logarithm would be taken.
TINY = 1e-300
# The largest number taken as input: products of a few such numbers still fit a double.
LARGEST = 1e100
# A smaller change does not alter a double.
MACHINE_PRECISION = 1e-16
# What one operation may leave: a few units in the last place.
LAST_DIGITS = 1e-15
# What cost − price + price may leave.
REDUCED_COST_ROUNDING = 4e-15
# What a short sum may leave, such as a row of a sparse matrix times a vector.
SUM_ROUNDING = 1e-14
# What sums along the paths of a spanning tree may leave, pivot after pivot.
PIVOT_ROUNDING = 1e-13
# What a long calculation may leave. Values that differ by less are equal.
ROUNDING = 1e-12
# What a user's formula may leave when it is skew, symmetric or convex on paper.
FORMULA_ROUNDING = 1e-10
# An entry below this share of the largest counts as zero: in a flow, a ray, a curvature, a sum of supplies.
NEGLIGIBLE = 1e-9
# A step just off a value, where a function has a pole or jumps, or where rounding could tip a count.
HAIR = 1e-9
# Times the slopes in use: a steeper piece would drown their differences in rounding.
STEEPEST = 1e6
# Below this exponent, the exact formula for a leak's mean cancels; its series takes over.
LEAK_BY_SERIES = 1e-4

# ---- Feasibility -----------------------------------------------------------------------------------

# Of a node's own supply: being short by more counts, even beside flows that are far larger.
SHORT_OF_OWN_SUPPLY = 1e-4
# Of the usual flow: what a linear program leaves over in a time step that is in fact balanced.
LEFTOVER_NOISE = 1e-10
# The same with pipes, where the program holds a collocation scheme and is less exact.
LEFTOVER_NOISE_WITH_PIPES = 1e-8
# Times the price of a missing amount: pushing a pipe is the last resort in explaining a shortage.
PUSH_PRICE = 1e3
# TNTP files round their trips. A total that is further off is an error; one that is nearer, a warning.
TRIP_TOTAL_WRONG = 1e-4
TRIP_TOTAL_DOUBTFUL = 1e-6

# ---- Time grids ------------------------------------------------------------------------------------

# Of the horizon: times that are closer are one.
SAME_TIME = 1e-10
# Of the horizon: refinement stops at elements this short, well clear of SAME_TIME.
SHORTEST_ELEMENT = 1e-8
# Of the usual flow or stock: this near a bound is on it, when a price is told from its marginal value.
AT_ITS_BOUND = 1e-6
# A delay's weight this near a whole number is one: the mesh fits the transit time.
WHOLE_OVERLAP = 1e-8
# Of the largest flow or control: a smaller distance or range is idle, when choosing where to refine.
IDLE_WHEN_REFINING = 1e-6

# ---- Linear solvers --------------------------------------------------------------------------------

# Of leak·horizon. HiGHS's presolve multiplies the decay of all steps; near e^700 it overflows and hangs.
MOST_DECAY = 200.0
# Of the largest cost: in a smaller unit that cost would be too large for HiGHS's absolute tolerances.
LEAST_COST_UNIT = 1e-5
# The same for a penalty that the answer does not pay: it may be far larger, short of counting as infinite.
FINEST_COST_UNIT = 1e-16
# Absolute: a cost from here on is probably meant as a ban, so a solver first tries without its variable.
HUGE_COST = 1e12
# Of the terms of a reduced cost: what is smaller may be a solver's rounding, or its eight printed digits.
DUAL_NOISE = 1e-7
# Of a variable's size: the unit in which HiGHS sees it, so that usual values come to about 1000.
VARIABLE_UNIT = 1e-3

# ---- Integers, and curves in linear programs --------------------------------------------------------

# A big M that limits nothing. No solver sees it: it is tightened, or its binary is branched on.
UNLIMITED = 1e30
# Absolute: from here on a bound stands for none at all, as it does for every solver.
ENDLESS = 1e20
# Absolute: HiGHS refuses entries from 1e15 on.
LARGEST_COEFFICIENT = 1e14
# A bound or a link that improves by less is not worth another pass, or another row.
WORTH_TIGHTENING = 1e-3

# ---- Ipopt -----------------------------------------------------------------------------------------

# A further run is scaled by the last one's optimum. Lest that be 0, the scale falls by at most this factor.
RESCALING = 1e-4
RESCALING_OVER_TIME = 1e-5
# Absolute: added to a diagonal or a curvature that may be singular.
REGULARIZATION = 1e-10

# ---- The adjoint method ----------------------------------------------------------------------------

# Times its expected size: a variable that grows beyond this is running away.
RUNAWAY = 1e13

# ---- Many commodities ------------------------------------------------------------------------------

# Of a commodity's amount: a smaller flow is what an interior-point method leaves on an edge that is unused.
COMMODITY_ROUND_OFF = 1e-7

# ---- Pictures --------------------------------------------------------------------------------------

# Of the largest value shown: a smaller flow, change or distance is not drawn.
INVISIBLE = 1e-6
