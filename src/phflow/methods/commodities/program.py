"""The LP of commodities that share edges, on arrays:

    min  Σ_p cost(p)·f_p   subject to   Σ_{p of a trip} f_p = its amount,
                                        lower ≤ Σ_{p over an edge} f_p ≤ capacity,   f ≥ 0

There are too many paths to list, so they are generated: the duals of the edges are tolls, and a path joins
the program if, with those, it is cheaper than all that its trip has. A commodity that does not go by paths
has a column for each edge instead, and a balance for each node.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from phflow._common import Array
from phflow._libraries import SparseMatrix
from phflow.formulations.pieces import Pieces
from phflow.matrices import dot
from phflow.methods.commodities.overload import Overloaded, require_room
from phflow.methods.commodities.routing import NO_TRIP, Routing
from phflow.methods.commodities.shortest import ShortestPaths, goes_by_paths
from phflow.methods.options import Options
from phflow.methods.task import Answer
from phflow.network.columns import Columns
from phflow.network.commodities import Shares
from phflow.network.rewrite import typical
from phflow.network.zones import open_to
from phflow.results.effort import Effort
from phflow.solvers.growing import GrowingProgram
from phflow.solvers.program import NoSolution, Solution, power_of_two, require_found
from phflow.solvers.units import cost_unit, value_unit
from phflow.systems.structure import incidence, selection
from phflow.tolerances import EXCESS_NOISE, FINE_COST_UNIT, OVERLOAD_PRICE, SUM_ROUNDING

_GUESSES, _GUESSES_KEPT = 30, 8
_QUICKLY_SOLVED = 50_000  # rows of edges times trips; in a larger program any proof of an overload will do


@dataclass(frozen=True, eq=False)
class Shared:
    """An answer that keeps the capacities."""

    routing: Routing
    prices: Array  # what a unit pays on each edge, tolls included
    potentials: Mapping[int, Array]  # the prices of the nodes, for the commodities that are held by edges
    least: float  # what all commodities would pay at these prices, each on its cheapest way
    is_final: bool = True  # no path is missing

    def shares(self, network: Columns) -> Shares:
        return Shares(self.routing.by_commodity(len(network.many)), self.prices, self.potentials)

    def answer(self, network: Columns, effort: Effort, gap: float = math.nan) -> Answer:
        return Answer(self.routing.total, np.empty(0), effort, gap, shares=self.shares(network))


def _by_edges(network: Columns, k: int) -> Routing:
    edges = network.edges
    usable = np.flatnonzero(open_to(network, k) & (edges.capacity > 0))
    count, surcharge = len(usable), network.many.surcharges(k, edges.cost)[usable]
    return Routing(
        selection(usable, len(edges)).T,
        np.full(count, k),
        np.full(count, NO_TRIP),
        surcharge,
        np.zeros(count),
    )


class SharedProgram:
    """Its rows are the edges with a bound or a curve, then the trips, then the balances."""

    def __init__(
        self, network: Columns, by_paths: Array, options: Options, known: Routing | None = None
    ) -> None:
        """`by_paths` is a mask of the commodities. The `known` rows stay the first of every answer."""
        edges, commodities = network.edges, network.many
        self._network, self._deadline = network, options.deadline
        self._shortest = ShortestPaths(network, commodities.trips.only(by_paths[commodities.trips.commodity]))
        self._held = np.flatnonzero(~by_paths)
        self._supplies = np.array(
            [commodities.supplies(k, len(network.nodes)) for k in self._held.tolist()]
        ).ravel()
        is_bounded = (edges.lower > 0) | (edges.capacity < np.inf)
        self._rows = np.flatnonzero(edges.curved | (is_bounded & (edges.capacity > 0)))
        self._is_curved = edges.curved[self._rows]
        # A row that only bounds from above has a toll that is never negative, as Dijkstra's method needs it.
        lower = np.where(self._is_curved, 0.0, edges.lower[self._rows])
        lower[(edges.lower[self._rows] == 0) & (by_paths.any() | ~self._is_curved)] = -np.inf
        amounts = np.append(self._shortest.trips.amount, self._supplies)
        upper = np.where(self._is_curved, 0.0, edges.capacity[self._rows])
        sides = np.append(lower, amounts), np.append(upper, amounts)
        self._unit, self.height = value_unit(sides, (edges.lower, edges.capacity)), len(sides[0])
        self._program = GrowingProgram(options.solver, *sides, self._unit, 1.0)
        over, under = edges.capacity[self._rows] < np.inf, edges.lower[self._rows] > 0
        self._excess = np.append(self._add_slacks(-1.0, over), self._add_slacks(1.0, under))
        self._pieces = self._flows = np.empty(0, dtype=np.int32)
        self._known, self._routing = known, Routing.empty(len(edges))

    @property
    def width(self) -> int:
        return len(self._flows) + len(self._pieces)

    def _add_slacks(self, sign: float, mask: Array, times: int = 1) -> Array:
        rows = np.tile(np.arange(len(self._rows))[mask], times)
        return self._program.add_columns(selection(rows, self.height, sign).T, np.zeros(len(rows)))

    def _entries(self, new: Routing) -> SparseMatrix:
        paths, count = np.flatnonzero(new.trip != NO_TRIP), len(self._network.nodes)
        shape = len(new), len(self._shortest.trips.amount)
        blocks = [
            new.edges[:, self._rows],
            sparse.csr_array((np.ones(len(paths)), (paths, new.trip[paths])), shape),
        ]
        held = np.flatnonzero(new.trip == NO_TRIP)
        ends = (new.edges[held] @ incidence(self._network).T).tocoo()
        row = held[ends.row]
        balance = np.searchsorted(self._held, new.owner[row]) * count + ends.col
        blocks.append(sparse.csr_array((ends.data, (row, balance)), (len(new), len(self._supplies))))
        return sparse.hstack(blocks, format="csr")

    def _grow_to(self, routing: Routing, cost: Callable[[Routing], Array]) -> None:
        new = routing.only(np.arange(len(routing)) >= len(self._routing))
        self._flows = np.append(self._flows, self._program.add_columns(self._entries(new), cost(new)))
        self._routing = routing

    def _first_columns(self, prices: Array) -> Routing:
        """Tolls that follow the overload find most of the paths, far sooner than the simplex would."""
        edges, shortest = self._network.edges, self._shortest
        held = [_by_edges(self._network, k) for k in self._held.tolist()]
        least, paths = shortest.added_to(self._known or Routing.empty(len(edges)), prices)
        if np.isinf(least).any():
            raise NoSolution("infeasible", "dijkstra")
        is_limited, tolls = (edges.capacity > 0) & (edges.capacity < np.inf), np.zeros(len(edges))
        for guess in range(_GUESSES if len(least) and self._known is None else 0):
            cheapest = shortest.at(prices + tolls)[1]
            load = cheapest.carrying(shortest.trips.amount[cheapest.trip]).total
            over = np.divide(load - edges.capacity, edges.capacity, out=0 * load, where=is_limited)
            if self._deadline.passed or not (guess or np.any(over > 0)):
                break
            if guess >= _GUESSES - _GUESSES_KEPT:
                known = paths.least_by_trip(paths.costs(prices + tolls), len(least))[cheapest.trip]
                is_new = cheapest.costs(prices + tolls) < known * (1 - SUM_ROUNDING)
                paths = Routing.joined([paths, cheapest.only(is_new)])
            step = (typical(prices) + tolls) * 2 / (guess + 4)
            tolls = np.maximum(tolls + step * np.clip(over, -1, 1), 0)
        self._look_for_overload(tolls)
        return Routing.joined([paths, *held])

    def _look_for_overload(self, tolls: Array) -> None:
        if len(self._rows) * len(self._shortest.trips.amount) > _QUICKLY_SOLVED:
            require_room(self._shortest, self._network.edges.capacity, tolls)

    def _generate(
        self, slope: Array, with_costs: bool, may_stop: Callable[[Shared], bool] | None = None
    ) -> tuple[Shared, float]:
        """Solve and add paths, until none is missing. Returns the answer, and its excess over the bounds."""

        def cost(routing: Routing) -> Array:
            return routing.costs(slope) if with_costs else np.zeros(len(routing))

        self._program.set_costs(self._flows, cost(self._routing))
        while True:
            solution = require_found(self._program.optimum(self._deadline))
            found, longer = self._priced(solution, slope * with_costs, with_costs)
            excess = float(solution.x[self._excess].sum())
            excess *= excess > EXCESS_NOISE * self._unit
            if not excess and (not with_costs or (may_stop and may_stop(found))):
                return found, 0.0
            if found.is_final:
                return found, excess
            if excess:
                self._look_for_overload(found.prices - slope * with_costs)
            self._grow_to(longer, cost)

    def _priced(self, solution: Solution, slope: Array, with_costs: bool) -> tuple[Shared, Routing]:
        prices, trips = np.array(slope), self._shortest.trips
        prices[self._rows] -= solution.dual[: len(self._rows)]
        least, longer = self._shortest.added_to(self._routing, prices, with_costs)
        duals = solution.dual[self.height - len(self._supplies) :]
        potentials = dict(zip(self._held.tolist(), duals.reshape(-1, len(self._network.nodes)), strict=True))
        routing = self._routing.carrying(np.maximum(solution.x[self._flows], 0))
        paid = float(least @ trips.amount + duals @ self._supplies)
        return Shared(routing, prices, potentials, paid, len(longer) == len(routing)), longer

    def _allow_excess(self, price: float | None) -> None:
        none = np.zeros(len(self._excess))
        self._program.set_costs(self._excess, none + (price or 0.0))
        self._program.set_bounds(self._excess, none, none if price is None else none + np.inf)

    def _set_pieces(self, pieces: Pieces | None) -> None:
        """On a curved edge, the row says that the pieces hold the flow."""
        if pieces is None or not pieces.slope.size:
            return
        if not len(self._pieces):
            self._pieces = self._add_slacks(-1.0, self._is_curved, len(pieces.slope))
        self._program.set_bounds(self._pieces, pieces.lower.ravel(), pieces.upper.ravel())
        self._program.set_costs(self._pieces, pieces.slope.ravel())

    def _start(self, slope: Array, pieces: Pieces | None) -> float | None:
        """Returns a price that is likely to keep the first paths, which may not fit, from any excess."""
        at_rest = np.array(slope)
        at_rest[self._network.edges.curved] += 0 if pieces is None else np.abs(pieces.slope[0])
        first = self._first_columns(at_rest)
        costs = np.append(first.costs(at_rest), slope)
        self._program.cost_unit = power_of_two(FINE_COST_UNIT * cost_unit(costs))
        self._grow_to(first, lambda routing: routing.costs(slope))
        may_not_fit = len(self._shortest.trips.amount) > 0
        return OVERLOAD_PRICE * (np.abs(costs).max() or 1.0) if may_not_fit else None

    def _require_room(self) -> None:
        """Exceed the bounds as little as can be, whatever that costs."""
        self._allow_excess(self._program.cost_unit / FINE_COST_UNIT)
        self._program.set_costs(self._pieces, np.zeros(len(self._pieces)))
        found, excess = self._generate(np.zeros(len(self._network.edges)), with_costs=False)
        if excess:
            raise Overloaded(found.prices, excess)

    def solve(
        self, slope: Array, pieces: Pieces | None, may_stop: Callable[[Shared], bool] | None = None
    ) -> Shared:
        """`slope` is the linear cost of each edge, and `pieces` stand for the curves.

        `may_stop` sees each answer on the way that keeps the bounds, and can end the search.
        """
        is_first = not len(self._flows)
        self._allow_excess(self._start(slope, pieces) if is_first else None)
        self._set_pieces(pieces)
        try:
            found, excess = self._generate(slope, True, may_stop)
            if not excess:
                return found
        except NoSolution as failure:
            if not is_first or failure.status == "limit" or isinstance(failure, Overloaded):
                raise
        self._require_room()
        self._allow_excess(None)
        self._set_pieces(pieces)
        return self._generate(slope, True, may_stop)[0]


def _without_rewards(network: Columns) -> Columns:
    """With each cost taken by its size, so that none pays."""
    own = {k: {e: abs(cost) for e, cost in by_edge.items()} for k, by_edge in network.many.costs.items()}
    network = network.with_edges(
        cost=np.abs(network.edges.cost), coefficient=np.abs(network.edges.coefficient)
    )
    return replace(network, commodities=replace(network.many, costs=own))


def any_routing(network: Columns, options: Options) -> Shared:
    """Everyone takes the way that is cheapest on empty edges, as far as the bounds allow."""
    linear = network.with_edges(coefficient=network.edges.extra_slope, function={})
    linear = linear if goes_by_paths(linear).all() else _without_rewards(linear)
    by_paths, trips, slope = goes_by_paths(linear), linear.many.trips, linear.edges.slope
    if by_paths.all():
        shortest = ShortestPaths(linear, trips)
        least, paths = shortest.at(slope)
        if np.isinf(least).any():
            raise NoSolution("infeasible", "dijkstra")
        routing = shortest.all_or_nothing(paths, slope)
        if np.all(routing.total <= linear.edges.capacity):
            return Shared(routing, slope, {}, dot(least, trips.amount))
    return SharedProgram(linear, by_paths, options).solve(slope, None, may_stop=lambda found: True)
