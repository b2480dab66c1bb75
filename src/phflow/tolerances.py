"""Every threshold, with its reason. Unless it says otherwise, each is a share of the size at hand."""

# ---- What "optimal" means --------------------------------------------------------------------------

# Of the objective: the digits to which answers are usually published and compared.
DEFAULT_TOLERANCE = 1e-6
# Of the flows around a node or on an edge: a static flow that misses a balance or a bound by more is none.
VIOLATION_ALLOWED = 1e-6
# Over time the allowed violation follows the tolerance, but no lower: the solvers' own tolerances add up.
LEAST_VIOLATION_OVER_TIME = 1e-7
# On a grid that the user chose, a violation up to this is the grid's error; beyond, the answer is no flow.
VIOLATION_ON_OWN_GRID = 1e-2
# An objective below this share of its terms has cancelled, so errors count against the terms instead.
CANCELLED_COST = 1e-6
# Over time the same holds for an objective below this share of moving all the mass on the cheapest edge.
CANCELLED_COST_OVER_TIME = 1e-3
# A general system has no usual cost to measure against; this stands in for it.
USUAL_SYSTEM_COST = 1e-6
# Errors in a value below this share of the largest of its kind count against that share, not the value.
SMALL_BESIDE_LARGEST = 1e-3
# The same for a model that the user has solved, where the solver's own tolerances are about 1e-7.
SMALL_FOR_OTHER_SOLVERS = 0.1
# Absolute: an integer of theirs may be this far from whole. It is rounded before the check.
WHOLE_FOR_OTHER_SOLVERS = 1e-5
# A small supply lowers that floor at its own node, so that it is met too, but by no more than this factor.
SMALL_SUPPLY_FLOOR = 1e-5
# Mass moved counts as at least this share of the largest stock, whose own rounding shows in the balances.
LEAST_MOVED_OF_STOCK = 1e-4
# Where less than this share of the expected mass moves, nothing moves but the solver's noise.
NOTHING_MOVED = 1e-7
# Times the mass that the answer moves. Where no capacity keeps a leaking stock from rising and falling
# by more in all, the bound over time covers the flows that move it no more than this.
MOST_TURNOVER = 10.0
# The check's own integrator must be far more exact than any tolerance that it judges.
REPLAY_ACCURACY = 1e-11
# The step of a central difference: near the cube root of the machine precision, where its error is least.
DIFFERENCE_STEP = 1e-6

# ---- Floating point --------------------------------------------------------------------------------

# In place of a zero that would be divided by, or whose logarithm would be taken.
TINY = 1e-300
# In place of a zero that would be raised to a negative power, which TINY would overflow.
TINY_BASE = 1e-100
# The largest number taken as input: products of a few such numbers still fit a double.
LARGEST = 1e100
# Up to here a double holds every digit that a whole number prints.
LARGEST_IN_FULL = 1e16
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
# What is left of the entries that cancel when a scheme's equations are solved for its states.
ELIMINATION_ROUNDING = 1e-11
# What single precision may leave of a total: a few units in its last place.
SINGLE_PRECISION_ROUNDING = 5e-7
# What a user's formula may leave when it is skew, symmetric or convex on paper.
FORMULA_ROUNDING = 1e-10
# An entry below this share of the largest counts as zero: in a flow, a ray, a curvature, a sum of supplies.
NEGLIGIBLE = 1e-9
# A step just off a value, where a function has a pole or jumps, or where rounding could tip a count.
HAIR = 1e-9
# A narrower secant is mostly rounding error; the slope at its middle takes its place.
NARROWEST_SECANT = 1e-5
# Times the slopes in use: a steeper piece would drown their differences in rounding.
STEEPEST = 1e6
# Below this exponent, the exact formula for a leak's mean cancels; its series takes over.
LEAK_BY_SERIES = 1e-4
# Where Simpson's rule is this close to Gauss's with seven points, the latter is exact to rounding.
SIMPSON_AGREES = 1e-6

# ---- Feasibility -----------------------------------------------------------------------------------

# Of a node's own supply: being short by more counts, even beside flows that are far larger.
SHORT_OF_OWN_SUPPLY = 1e-4
# Of the usual flow: what a linear program leaves over in a time step that is in fact balanced.
LEFTOVER_NOISE = 1e-10
# The same with pipes, where the program holds a collocation scheme and is less exact.
LEFTOVER_NOISE_WITH_PIPES = 1e-8
# Times the price of a missing amount: pushing a pipe is the last resort in explaining a shortage.
PUSH_PRICE = 1e3
# Of the largest flow: less than this in both directions of a two-way edge at once is a solver's noise.
BOTH_WAYS = 1e-5
# Of the usual cost: enough for any solver to notice, and too little to change which flows are cheapest.
TOLL_AGAINST_TIES = 1e-4
# Of a maximum flow, tried in turn: an edge with no more room than this is full, as a solver may leave it.
FULL_WITHIN = 1e-12, 1e-9, 1e-6
# Absolute: a flow this near to a whole number is that number, where an assignment is rounded.
NEARLY_WHOLE = 1e-6
# TNTP files round their trips. A total that is further off is an error; one that is nearer, a warning.
TRIP_TOTAL_WRONG = 1e-4
TRIP_TOTAL_DOUBTFUL = 1e-6

# ---- Time grids ------------------------------------------------------------------------------------

# Of the horizon: times that are closer are one.
SAME_TIME = 1e-10
# Of the horizon: refinement stops at elements this short, well clear of SAME_TIME.
SHORTEST_ELEMENT = 1e-8
# Of a function's range: it is resolved where a polynomial of degree 4 follows it this closely.
RESOLVED = 1e-5
# Of the prices involved: a reduced cost below this ties the prices at its two ends to each other.
TIED_PRICES = 1e-7
# Of the usual flow or stock: this near a bound is on it, when a price is told from its marginal value.
AT_ITS_BOUND = 1e-6
# A delay's weight this near a whole number is one: the mesh fits the transit time.
WHOLE_OVERLAP = 1e-8
# pyomo.dae rounds time points to six decimals. Elements shorter than this (absolute) need a smaller unit.
SHORTEST_FOR_PYOMO_DAE = 1e-4
# Of the largest flow or control: a smaller distance or range is idle, when choosing where to refine.
IDLE_WHEN_REFINING = 1e-6
# At the very least horizon rounding decides whether a flow is found, so `quickest` solves this much longer.
HORIZON_MARGIN = 1e-8

# ---- Linear solvers --------------------------------------------------------------------------------

# Absolute, for programs scaled to values near 1000: tighter than the defaults, which the check would notice.
HIGHS_TOLERANCES = {
    "primal_feasibility_tolerance": 1e-8,
    "dual_feasibility_tolerance": 1e-8,
    "small_matrix_value": 1e-12,
    "mip_feasibility_tolerance": 1e-7,
    "mip_abs_gap": 0.0,
}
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
# The unit shrinks with the steps of the adjoint method, but not below this.
FINEST_VARIABLE_UNIT = 1e-5

# ---- Integers, and curves in linear programs --------------------------------------------------------

# The M of a link that limits nothing while it is open. No solver sees it: it is tightened or branched on.
UNLIMITED = 1e30
# Absolute: from here on a bound stands for none at all, as it does for every solver.
ENDLESS = 1e20
# Times the usual values: a larger M is kept from the solver, whose presolve may then prune the optimum.
BIG_M = 1e5
# Absolute: so is a smaller one. Near its tolerance, the presolve of HiGHS has been seen to fix the binary.
SMALL_M = 1e-5
# Absolute: HiGHS refuses entries from 1e15 on.
LARGEST_COEFFICIENT = 1e14
# Times the flow that a network can call for: the M of a built model where the network implies none.
GENEROUS_LIMIT = 1e3
# A bound or a link that improves by less is not worth another pass, or another row.
WORTH_TIGHTENING = 1e-3
# Of a row's terms: tangents may leave this much of a nonlinear row, a tenth of VIOLATION_ALLOWED.
CURVED_ROW_MISSED = 1e-7
# Of the mean error: a curve that is missed by less gets no further tangent in this round.
WORTH_A_TANGENT = 1e-3
# Times the usual flow: without bounds, a user's term is tested for convexity nearby and this far out.
FAR_CONVEXITY = 1e6

# ---- Ipopt -----------------------------------------------------------------------------------------

# Absolute, for problems scaled to variables near 1 and an objective near 1000.
IPOPT_TOLERANCES = {
    "tol": 1e-9,
    "constr_viol_tol": 1e-10,
    "acceptable_tol": 1e-7,
    "acceptable_constr_viol_tol": 1e-9,
    "bound_relax_factor": 1e-12,
}
# Bounds move in by this where a slope is infinite at them, and so no multiplier exists.
BOUND_INSET = 1e-10
# A further run is scaled by the last one's optimum. Lest that be 0, the scale falls by at most this factor.
RESCALING = 1e-4
RESCALING_OVER_TIME = 1e-5
# Of the usual flow: a flow this near a bound is put on it. The second try spares small flows beside huge.
SNAP_DISTANCES = (1e-7, 1e-11)
# Absolute: added to a diagonal or a curvature that may be singular.
REGULARIZATION = 1e-10
# Absolute: a polished flow may have a gap that is larger by this, which is below any tolerance in use.
GAP_NOISE = 1e-10

# ---- The adjoint method ----------------------------------------------------------------------------

# Of the tolerance: flows and prices are as exact as the gap's square root, so small problems aim this low.
SMALL_PROBLEM_AIM = 1e-4
# A point with a smaller defect is feasible.
FEASIBLE_DEFECT = 1e-10
# Of the predicted decrease: what a step must deliver by Armijo's rule. This is the textbook value.
ARMIJO_SHARE = 1e-4
# Of the cost per variable: the least penalty on leaving a bound, for where prices of 0 give none.
LEAST_PENALTY = 1e-3
# The damping of the parabolas that stand in for a cost that is not convex stays within these limits.
DAMPING_RANGE = (1e-5, 1e6)
# With more damping than this, any point would seem stationary.
MOST_DAMPING_IN_GAP = 1e-2
# Times its expected size: a variable that grows beyond this is running away.
RUNAWAY = 1e13

# ---- Many commodities ------------------------------------------------------------------------------

# Of the usual cost unit: tolls are differences of the costs of long paths, so HiGHS gets a finer one.
FINE_COST_UNIT = 1e-2
# Times the dearest of the first paths: the price of exceeding a capacity while paths are still missing.
OVERLOAD_PRICE = 4.0
# Absolute, in HiGHS's units: ten times its tolerance. A smaller excess over the capacities is none.
EXCESS_NOISE = 1e-7
# Of the gap: once the paths at hand can save no more than this, it is time to look for new ones.
PATHS_SETTLED = 1e-2
# Of the first squared residual: Newton's equations need no more, since the step is clipped anyway.
NEWTON_AIM = 2e-4
# Times a path's gradient over its trip's amount: a step moves no more than a hundred times that amount.
LEAST_RIDGE = 1e-2
# The share of its own diagonal that is added to the Hessian of the paths stays within these limits.
RIDGE_RANGE = (1e-9, 1e6)
# Of the gap: what it may cost that the search for paths aims below the capacities.
CAPACITY_MARGIN = 0.03
# A toll that rose more steeply than this many times its first slope would stall the conjugate gradients.
MOST_STIFFENING = 30.0
# Of a bound: flows are as exact as the gap's square root, so an edge this near to it can have a toll.
NEARLY_FULL = 1e-3
# Of a commodity's amount: a smaller flow is what an interior-point method leaves on an edge that is unused.
COMMODITY_ROUND_OFF = 1e-7

# ---- Solving by parts ------------------------------------------------------------------------------

# A barrier iterate with a smaller violation is feasible: a hundredth of VIOLATION_ALLOWED.
FEASIBLE_ITERATE = 1e-8
# In usual flows: a bound that is farther away no longer holds the flow.
FAR_FROM_BOUND = 1e3
# The inertia that then takes the barrier's place follows the mean complementarity within these limits.
INERTIA_RANGE = (1e-8, 1e-1)
# A step keeps at least this share of the complementarity, or it would run into the bounds.
LEAST_CENTRING = 1e-3
# In usual flows and prices: an iterate beyond this has diverged.
DIVERGED = 1e30

# ---- Pictures --------------------------------------------------------------------------------------

# Of the largest value shown: a smaller flow, change or distance is not drawn.
INVISIBLE = 1e-6
