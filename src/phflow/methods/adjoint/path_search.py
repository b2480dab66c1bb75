"""The default rule's search: find the shortest paths, then the best flow on all paths found so far.

Bounds enter by the method of multipliers (an augmented Lagrangian). Beyond its capacity an edge charges a
toll that rises steeply, and below its lower bound it pays a reward, which is a negative toll. Each round
starts from the tolls of the last. The search may violate a bound on its way, so it aims a little inside each,
and the descent follows it only as far as the bounds allow.

A fixed edge has equal bounds, as every source edge has, and so no inside. A small LP corrects its flow.
"""

from __future__ import annotations

import math

import numpy as np

from phflow._common import Array
from phflow.matrices import dot
from phflow.methods.adjoint.path_newton import PathNewton
from phflow.methods.paths.routing import NO_TRIP, PricedRouting, Routing
from phflow.methods.paths.shortest import ShortestPaths
from phflow.methods.task import Options
from phflow.network.scales import flow_upper_bound
from phflow.solvers.highs import GrowingProgram
from phflow.solvers.units import value_unit
from phflow.symbolic.costs import Congestion
from phflow.tolerances import ROUNDING, TINY

# Once the known paths can save no more than this share of the gap, new ones are sought.
PATHS_SETTLED = 1e-2
# Aiming inside the bounds may cost this share of the gap.
CAPACITY_MARGIN = 0.03
# The penalty parameter grows at most this many times. A larger one would stall the conjugate gradients.
MOST_PENALTY_GROWTH = 30.0

_PENALTY_PER_CURVATURE = 3.0


class PathSearch:
    """A routing that may miss the bounds, and a toll for each bound. Edges are those of the PathGraph."""

    def __init__(self, shortest: ShortestPaths, start: Routing, options: Options) -> None:
        self._shortest, self._graph, self._options = shortest, shortest.graph, options
        network, lower, capacity = self._graph.network, self._graph.lower, self._graph.capacity
        self.routing, self._flow = start, start.total
        self._newton = PathNewton(shortest.trips.amount, flow_upper_bound(network), options.deadline)
        self._curved = np.flatnonzero(network.edges.has_nonlinear_cost)
        self._curves, self._linear = Congestion.of(network.edges, self._curved), np.zeros(len(lower))
        self._fixed = np.flatnonzero((lower > 0) & (lower == capacity))
        capped, forced = (np.flatnonzero((lower < capacity) & has) for has in (capacity < np.inf, lower > 0))
        # The arrays below have an entry per bound. Its side is 1 at a capacity, -1 below, and 0 if fixed.
        self._edge = np.concatenate([capped, forced, self._fixed])
        self._side = np.repeat([1, -1, 0], [len(capped), len(forced), len(self._fixed)])
        self._bound = self._aim = np.where(self._side > 0, capacity[self._edge], lower[self._edge])
        # A lower bound can force an edge far up its curve. A toll that is flatter than that settles slowly.
        steep = np.flatnonzero(network.edges.has_nonlinear_cost & (network.edges.lower > 0))
        rise = np.zeros(len(lower))
        rise[steep] = Congestion.of(network.edges, steep).curvature(lower[steep])
        self._least_penalty = _PENALTY_PER_CURVATURE * np.maximum(rise[self._edge], 0)
        self._leeway = (capacity - lower)[self._edge] / 2  # the aims of an edge's two bounds must not cross
        self._tolls, self._missed = np.zeros((2, len(self._edge)))
        self._penalty_factor, self._usual_cost, self._unsettled = np.ones(len(self._edge)), 1.0, 0.0

    @property
    def _penalty(self) -> Array:
        """The penalty parameter of each bound, which is the slope of its toll.

        At first, violating a bound by a tenth costs a tenth of a usual trip.
        """
        return self._penalty_factor * (self._usual_cost / self._bound + self._least_penalty)

    def _tolls_at(self, flow: Array) -> Array:
        tolls = self._tolls + self._penalty * (flow[self._edge] - self._aim)
        return np.where(self._side * tolls < 0, 0.0, tolls)

    def _marginal(self, flow: Array, tolls: Array) -> Array:
        costs = np.array(self._linear)
        costs[self._curved] += self._curves.slope(np.maximum(flow[self._curved], 0))
        np.add.at(costs, self._edge, tolls)
        return costs

    def marginal(self, flow: Array) -> Array:
        """Return the marginal cost t(x) of each edge, with its toll."""
        return self._marginal(flow, self._tolls_at(flow))

    def rise(self, flow: Array) -> Array:
        """Return t'(x). It is taken just above a flow of 0, where a root of the flow has no finite slope."""
        rises, floor = np.zeros(len(flow)), ROUNDING * flow.max(initial=0)
        rises[self._curved] = np.maximum(self._curves.curvature(np.maximum(flow[self._curved], floor)), 0)
        np.add.at(rises, self._edge, self._penalty * ((self._tolls_at(flow) != 0) | (self._side == 0)))
        return rises

    def extend(self, flow: Array, gradient: Array) -> PricedRouting:
        """Add the shortest paths and negative cycles, and return the prices with the bound that they prove.

        The adjoint's `gradient` holds at `flow`. The slopes of the curves correct it to the search's own
        flow.
        """
        self._linear = self._graph.padded(gradient)
        self._linear[self._curved] -= self._curves.slope(flow[self._curved])
        prices, count = self._marginal(self._flow, self._tolls), len(flow)
        found = self._shortest.extended(self.routing, prices)
        self.routing, own = found.paths, self._flow[:count]
        at_sources = dot(prices[count:], self._flow[count:] - self._graph.supply)
        self._unsettled = dot(found.prices, own) + at_sources + self.routing.surcharges - found.least
        paid = found.least - dot(np.minimum(found.prices, 0), own)  # rewards must not cancel the scale
        if (amount := self._shortest.trips.amount.sum()) and paid > 0:
            self._usual_cost = paid / amount
        return found

    def improve(self, possible: float) -> Routing | None:
        """Improve the flow and the tolls. Return a routing that meets the fixed edges, or None if that fails.

        `possible` is what the descent could still save. Aiming inside the bounds costs only a share of that.
        """
        worth = dot(np.abs(self._side * self._tolls), self._bound)
        whole = self._usual_cost * self._shortest.trips.amount.sum()
        margin = min(possible / max(worth, TINY), math.sqrt(possible / max(whole, TINY)), 0.3)
        inset = np.minimum(CAPACITY_MARGIN * margin * self._bound, self._leeway)
        self._aim = self._bound - self._side * inset
        self.routing = self._newton.improved(self.routing, self._flow, self, PATHS_SETTLED * self._unsettled)
        self._flow = self.routing.total
        tolls = self._tolls_at(self._flow)
        missed, before = np.abs(tolls - self._tolls) / self._penalty, self._missed
        is_slow = (missed > before / 4) & (before > 0) & (missed > inset / 2)
        self._penalty_factor = np.minimum(self._penalty_factor * np.where(is_slow, 3, 1), MOST_PENALTY_GROWTH)
        self._tolls, self._missed = tolls, missed
        return self._meeting_fixed_edges() if len(self._fixed) else self.routing

    def _meeting_fixed_edges(self) -> Routing | None:
        """Move as little flow as possible among the paths of each trip, so that the fixed edges are met."""
        routing, amounts, due = self.routing, self._shortest.trips.amount, self._graph.lower[self._fixed]
        is_moved = np.isin(routing.trip, routing.trip[routing.edges[:, self._fixed].nonzero()[0]])
        _, trip, paths = np.unique(routing.trip, return_inverse=True, return_counts=True)
        is_moved &= (paths[trip] > 1) | (routing.trip == NO_TRIP)  # a trip with one path has no choice
        moved = routing.only(is_moved)
        entries = moved.columns(self._fixed, len(amounts))
        sides = np.append(due - self._flow[self._fixed], np.zeros(len(amounts)))
        unit = value_unit((due, due), (amounts, amounts))
        program = GrowingProgram(self._options.solver, sides, sides, unit, 1.0)
        more, less = (program.add_columns(sign * entries, np.ones(len(moved))) for sign in (1, -1))
        program.set_bounds(less, np.zeros(len(moved)), moved.amount)
        solution = program.optimum(self._options.deadline)
        if solution.status != "optimal":
            return None
        amount = np.array(routing.amount)
        amount[is_moved] += solution.x[more] - solution.x[less]
        return routing.carrying(np.maximum(amount, 0))

    def move_to(self, routing: Routing) -> None:
        self.routing, self._flow = routing, routing.total

    def without_idle_paths(self, other: Routing) -> Routing:
        """Drop the paths that neither the search nor this other routing of the same paths uses."""
        is_used = (self.routing.amount > 0) | (other.amount > 0)
        self.routing = self.routing.only(is_used)
        return self.routing.carrying(other.amount[is_used])
