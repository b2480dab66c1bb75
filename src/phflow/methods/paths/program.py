"""Column generation for the multicommodity flow LP, with a column for each path or cycle p:

    min  Σ_p cost(p)·f_p   subject to   Σ_{p of a trip} f_p = its amount,
                                        lower ≤ Σ_{p over an edge} f_p ≤ capacity,   f ≥ 0

There are too many columns to list. The duals of the edge rows act as tolls. A column joins the program if its
reduced cost is negative: a path that, with tolls, is cheaper than all that its trip has, or a cycle whose
cost with tolls is negative. The edges are those of the PathGraph, where the supplies of several sources are
bounds on source edges.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from phflow._common import Array
from phflow.errors import NoSolution
from phflow.formulations.pieces import Pieces
from phflow.matrices import dot
from phflow.methods.paths.routing import PricedRouting, Routing
from phflow.methods.paths.shortest import ShortestPaths, has_rising_curve
from phflow.methods.task import Options
from phflow.network.data import NetworkData
from phflow.network.scales import typical
from phflow.solvers.highs import GrowingProgram
from phflow.solvers.program import power_of_two, require_found
from phflow.solvers.units import unit_of_costs, value_unit
from phflow.systems.structure import selection
from phflow.tolerances import SUM_ROUNDING, VIOLATION_ALLOWED

# HiGHS gets this share of the usual cost unit, because tolls are small differences of long paths' costs.
FINE_COST_UNIT = 1e-2
# While paths are missing, exceeding a capacity costs this many times the dearest of the first paths.
OVERLOAD_PRICE = 4.0
# A smaller excess over the capacities counts as 0. It is ten times HiGHS's tolerance, in HiGHS's units.
EXCESS_NOISE = 1e-7

_GUESSES, _GUESSES_KEPT = 30, 8  # subgradient steps, and how many of the last give their paths
_QUICKLY_SOLVED = 50_000  # edge rows times trips; a larger program stops at the first proof of infeasibility


class Overloaded(NoSolution):
    """The `weights` of the edges prove that every flow violates the bounds, by at least `excess` in all."""

    def __init__(self, weights: Array, excess: float) -> None:
        super().__init__("infeasible", "highs")
        self.weights, self.excess = weights, excess


class MasterProblem:
    """The restricted master problem: a row for each edge with a bound or a curve, then one for each trip.

    Slack columns let the flow violate the bounds, at a penalty, until enough paths are known to keep them.
    """

    def __init__(self, network: NetworkData, options: Options, known: Routing | None = None) -> None:
        """Set up the rows. The `known` paths will be the first rows of every routing that is returned."""
        self._network, self._deadline = network, options.deadline
        self._shortest = ShortestPaths(network)
        self._graph = graph = self._shortest.graph
        is_curved = graph.padded(network.edges.has_nonlinear_cost)
        is_bounded = (graph.lower > 0) | (graph.capacity < np.inf)
        self._rows = rows = np.flatnonzero(is_curved | (is_bounded & (graph.capacity > 0)))
        self._is_curved = is_curved[rows]
        # A row that only bounds from above never has a negative toll, which spares a search for cycles.
        self._is_one_sided = ((graph.lower == 0) & graph.padded(has_rising_curve(network)))[rows]
        lower = np.where(self._is_one_sided, -np.inf, np.where(self._is_curved, 0.0, graph.lower[rows]))
        upper = np.where(self._is_curved, 0.0, graph.capacity[rows])
        sides = np.append(lower, graph.trips.amount), np.append(upper, graph.trips.amount)
        self._unit, self.height = value_unit(sides, (graph.lower, graph.capacity)), len(sides[0])
        self._program = GrowingProgram(options.solver, *sides, self._unit, 1.0)
        over, under = graph.capacity[rows] < np.inf, graph.lower[rows] > 0
        self._slacks = np.append(self._add_slacks(-1.0, over), self._add_slacks(1.0, under))
        self._is_at_source = np.append(rows[over], rows[under]) >= len(network.edges)  # by slack
        self._pieces = self._flows = np.empty(0, dtype=np.int32)
        self._known, self._routing, self._is_started = known, Routing.empty(len(graph.tail)), False

    @property
    def width(self) -> int:
        return len(self._flows) + len(self._pieces)

    def _add_slacks(self, sign: float, mask: Array, times: int = 1) -> Array:
        rows = np.tile(np.arange(len(self._rows))[mask], times)
        return self._program.add_columns(selection(rows, self.height, sign).T, np.zeros(len(rows)))

    def _grow_to(self, routing: Routing, cost: Callable[[Routing], Array]) -> None:
        """Add a column for each row of the routing that the program does not have yet."""
        new = routing.only(np.arange(len(routing)) >= len(self._routing))
        entries = new.columns(self._rows, len(self._graph.trips.amount))
        self._flows = np.append(self._flows, self._program.add_columns(entries, cost(new)))
        self._routing = routing

    def _first_columns(self, prices: Array) -> Routing:
        """Return the first paths. Subgradient steps on the tolls find most of them faster than the LP."""
        graph, shortest, amounts = self._graph, self._shortest, self._graph.trips.amount
        first = shortest.extended(self._known or self._routing, prices)
        if np.isinf(first.least):
            raise NoSolution("infeasible", "dijkstra")
        paths, capacity, tolls = first.paths, graph.capacity, np.zeros(len(prices))
        is_limited = (capacity > 0) & (capacity < np.inf)
        # Source edges alone make a transportation problem, which the simplex solves sooner than tolls do.
        is_worthwhile = len(amounts) and is_limited[: len(self._network.edges)].any() and self._known is None
        for guess in range(_GUESSES if is_worthwhile else 0):
            cheapest = shortest.at(prices + tolls)[1]
            load = cheapest.carrying(amounts[cheapest.trip]).total
            over = np.divide(load - capacity, capacity, out=0 * load, where=is_limited)
            if self._deadline.passed or not (guess or np.any(over > 0)):
                break
            if guess >= _GUESSES - _GUESSES_KEPT:
                known = paths.least_by_trip(paths.costs(prices + tolls), len(amounts))[cheapest.trip]
                is_new = cheapest.costs(prices + tolls) < known - SUM_ROUNDING * np.abs(known)
                paths = Routing.joined([paths, cheapest.only(is_new)])
            step = (typical(prices) + tolls) * 2 / (guess + 4)
            tolls = np.maximum(tolls + step * np.clip(over, -1, 1), 0)
        self._look_for_overload(tolls[: len(self._network.edges)])
        return paths

    def _look_for_overload(self, tolls: Array) -> None:
        if len(self._rows) * len(self._graph.trips.amount) > _QUICKLY_SOLVED:
            _require_room(self._shortest, tolls)

    def _generate(
        self,
        slope: Array,
        slacks: Array,
        with_costs: bool,
        may_stop: Callable[[PricedRouting], bool] | None = None,
    ) -> tuple[PricedRouting, float]:
        """Solve and add columns until none is missing. Return the answer and the sum of these `slacks`."""
        graph, rows, base = self._graph, self._rows, self._graph.padded(slope)

        def cost(routing: Routing) -> Array:
            return routing.costs(base) if with_costs else np.zeros(len(routing))

        self._program.set_costs(self._flows, cost(self._routing))
        while True:
            solution = require_found(self._program.optimum(self._deadline))
            prices, tolls = graph.padded(slope), -solution.dual[: len(rows)]
            prices[rows] += np.where(self._is_one_sided, np.maximum(tolls, 0), tolls)
            priced = self._shortest.extended(self._routing, prices, with_costs)
            found = replace(priced, paths=self._routing.carrying(np.maximum(solution.x[self._flows], 0)))
            excess = float(solution.x[slacks].sum())
            if excess <= EXCESS_NOISE * self._unit:
                excess = 0.0
            if not excess and (not with_costs or (may_stop and may_stop(found))):
                return found, 0.0
            if found.is_final:
                return found, excess
            if excess:
                self._look_for_overload(found.prices - slope)
            self._grow_to(priced.paths, cost)

    def _set_slacks(self, slacks: Array, price: float, most: float = np.inf) -> None:
        zeros = np.zeros(len(slacks))
        self._program.set_costs(slacks, zeros + price)
        self._program.set_bounds(slacks, zeros, zeros + most)

    def _set_pieces(self, pieces: Pieces | None) -> None:
        """Set the columns for the linear pieces of the curves. An edge's row makes them sum to its flow."""
        if pieces is None or not pieces.slope.size:
            return
        if not len(self._pieces):
            self._pieces = self._add_slacks(-1.0, self._is_curved, len(pieces.slope))
        self._program.set_bounds(self._pieces, pieces.lower.ravel(), pieces.upper.ravel())
        self._program.set_costs(self._pieces, pieces.slope.ravel())

    def _start(self, slope: Array, pieces: Pieces | None) -> None:
        """Add the first paths. They may violate the bounds, so allow slack at a high penalty."""
        at_rest, padded = np.array(slope), self._graph.padded
        at_rest[self._network.edges.has_nonlinear_cost] += 0 if pieces is None else np.abs(pieces.slope[0])
        first = self._first_columns(padded(at_rest))
        costs = np.append(first.costs(padded(at_rest)), slope)
        self._program.cost_unit = power_of_two(FINE_COST_UNIT * unit_of_costs(costs))
        self._grow_to(first, lambda routing: routing.costs(padded(slope)))
        self._set_slacks(self._slacks, OVERLOAD_PRICE * (np.abs(costs).max(initial=0) or 1.0))
        self._is_started = True

    def _run_phase_one(self) -> None:
        """Run phase one: minimize the slack, whatever the flow costs, and raise if some is left.

        The source edges come first, because an overload is measured among flows that meet every supply.
        """
        price, free = self._program.cost_unit / FINE_COST_UNIT, np.zeros(len(self._network.edges))
        at_sources, on_edges = self._slacks[self._is_at_source], self._slacks[~self._is_at_source]
        self._program.set_costs(self._pieces, np.zeros(len(self._pieces)))
        if len(at_sources):
            self._set_slacks(on_edges, 0.0)
            self._set_slacks(at_sources, price)
            if self._generate(free, at_sources, with_costs=False)[1]:
                raise NoSolution("infeasible", "highs")
            self._set_slacks(at_sources, 0.0, most=0.0)
        self._set_slacks(on_edges, price)
        found, excess = self._generate(free, on_edges, with_costs=False)
        if excess:
            raise Overloaded(found.prices, excess)

    def solve(
        self, slope: Array, pieces: Pieces | None, may_stop: Callable[[PricedRouting], bool] | None = None
    ) -> PricedRouting:
        """Return the cheapest flow. `slope` is the linear cost of each edge; `pieces` stand for the curves.

        `may_stop` is called with each feasible flow on the way, and ends the search by returning True.
        """
        if not self._is_started:
            self._start(slope, pieces)
            self._set_pieces(pieces)
            try:
                found, excess = self._generate(slope, self._slacks, True, may_stop)
                if not excess:
                    return found
            except NoSolution as failure:
                if failure.status == "limit" or isinstance(failure, Overloaded):
                    raise
            self._run_phase_one()
        self._set_slacks(self._slacks, 0.0, most=0.0)
        self._set_pieces(pieces)
        return self._generate(slope, self._slacks, True, may_stop)[0]


def any_routing(network: NetworkData, options: Options) -> PricedRouting:
    """Return a feasible flow, on the paths that are cheapest on empty edges as far as the bounds allow."""
    edges = network.edges
    # Raise the prices until no commodity has a negative cost on any edge. Then no cycle is negative.
    prices = np.maximum(edges.slope, 0)
    for k in network.many.costs:
        prices = np.maximum(prices, -network.many.surcharges(k, edges.cost))
    if network.many.is_paired.all():
        shortest = ShortestPaths(network)
        least, paths = shortest.at(prices)
        if np.isinf(least).any():
            raise NoSolution("infeasible", "dijkstra")
        routing = shortest.all_or_nothing(paths, prices)
        flow = routing.total
        if np.all((edges.lower <= flow) & (flow <= edges.capacity)):
            return PricedRouting(routing, prices, {}, dot(least, shortest.trips.amount))
    linear = network.with_edges(coefficient=edges.extra_slope, function={})
    return MasterProblem(linear, options).solve(prices, None, may_stop=lambda found: True)


def _require_room(shortest: ShortestPaths, tolls: Array) -> None:
    """Raise Overloaded if the tolls on the edges of the network, taken as weights, prove that no flow fits.

    This is Farkas' lemma. Every unit of a trip uses at least the weight of its shortest path, and the edges
    offer their capacities times their weights. If the trips need more than that, no flow is feasible.
    The highest tolls are tried first and alone, because that proof names the fewest edges.
    """
    capacity = shortest.graph.network.edges.capacity
    amounts, highest = shortest.trips.amount, tolls[capacity < np.inf].max(initial=0)
    if not highest > 0:
        return
    for share in (0.9, 0.5, 0.1, 0.0):
        is_weighed = (tolls > share * highest) & (capacity < np.inf)
        weights = is_weighed * (1.0 if share >= 0.5 else tolls / highest)
        least, _ = shortest.at(shortest.graph.padded(weights), np.zeros(len(amounts)), with_costs=False)
        needed = float(least @ amounts)
        offered = float(weights[is_weighed] @ capacity[is_weighed])
        if needed > offered * (1 + VIOLATION_ALLOWED):
            raise Overloaded(weights, needed - offered)
