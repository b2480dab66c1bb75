"""The default rule's search: find the shortest paths, then the best flow on all paths found so far.

Capacities enter by the method of multipliers. Beyond its capacity an edge charges a toll that rises steeply,
and each round starts from the tolls that the last has reached. So the search may overload an edge on its
way. It aims a little below each capacity, and the descent follows it as far as they allow.
"""

from __future__ import annotations

import math

import numpy as np

from phflow._common import Array
from phflow.matrices import dot
from phflow.methods.adjoint.path_newton import PathNewton
from phflow.methods.commodities.program import Shared
from phflow.methods.commodities.routing import Routing
from phflow.methods.commodities.shortest import ShortestPaths
from phflow.network.columns import Columns
from phflow.solvers.limits import Deadline
from phflow.symbolic.costs import Congestion
from phflow.tolerances import CAPACITY_MARGIN, MOST_STIFFENING, PATHS_SETTLED, ROUNDING, TINY


class PathSearch:
    def __init__(self, network: Columns, shortest: ShortestPaths, start: Routing, deadline: Deadline) -> None:
        edges, self._shortest = network.edges, shortest
        self.routing, self._flow = start, start.total
        self._newton = PathNewton(shortest.trips.amount, deadline)
        self._curved = np.flatnonzero(edges.curved)
        self._curves, self._linear = Congestion.of(edges, self._curved), np.zeros(len(edges))
        self._limited = np.flatnonzero((edges.capacity > 0) & (edges.capacity < np.inf))
        self._capacity = self._aim = edges.capacity[self._limited]
        self._tolls, self._missed = np.zeros((2, len(self._limited)))
        self._stiffening, self._usual_cost, self._unsettled = np.ones(len(self._limited)), 1.0, 0.0

    @property
    def _stiffness(self) -> Array:
        """At first, a tenth too much on an edge costs a tenth of a usual trip."""
        return self._stiffening * self._usual_cost / self._capacity

    def _tolls_at(self, flow: Array) -> Array:
        return np.maximum(self._tolls + self._stiffness * (flow[self._limited] - self._aim), 0)

    def _marginal(self, flow: Array, tolls: Array) -> Array:
        costs = np.array(self._linear)
        costs[self._curved] += self._curves.slope(np.maximum(flow[self._curved], 0))
        costs[self._limited] += tolls
        return costs

    def marginal(self, flow: Array) -> Array:
        """t(x), with the tolls."""
        return self._marginal(flow, self._tolls_at(flow))

    def rise(self, flow: Array) -> Array:
        """t'(x). At 0, a root of the flow would rise without limit."""
        rises, floor = np.zeros(len(flow)), ROUNDING * flow.max(initial=0)
        rises[self._curved] = np.maximum(self._curves.curvature(np.maximum(flow[self._curved], floor)), 0)
        rises[self._limited] += self._stiffness * (self._tolls_at(flow) > 0)
        return rises

    def extend(self, flow: Array, gradient: Array) -> Shared:
        """Add the shortest paths. The adjoint's `gradient` is at `flow`; elsewhere the curves bend it."""
        self._linear = np.array(gradient)
        self._linear[self._curved] -= self._curves.slope(flow[self._curved])
        prices, amounts = self._marginal(self._flow, self._tolls), self._shortest.trips.amount
        least, self.routing = self._shortest.added_to(self.routing, prices)
        paid = dot(least, amounts)
        self._unsettled = dot(prices, self._flow) + self.routing.surcharges - paid
        self._usual_cost = max(paid / max(amounts.sum(), TINY), 0.0) or self._usual_cost
        return Shared(self.routing, prices, {}, paid)

    def improve(self, possible: float) -> Routing:
        """`possible` is what the descent could still save. The margin must cost only a share of that."""
        worth = dot(self._tolls, self._capacity)
        whole = self._usual_cost * self._shortest.trips.amount.sum()
        margin = min(possible / max(worth, TINY), math.sqrt(possible / max(whole, TINY)), 0.3)
        self._aim = self._capacity * (1 - CAPACITY_MARGIN * margin)
        self.routing = self._newton.improved(self.routing, self._flow, self, PATHS_SETTLED * self._unsettled)
        self._flow = self.routing.total
        tolls = self._tolls_at(self._flow)
        missed, before = np.abs(tolls - self._tolls) / self._stiffness, self._missed
        is_slow = (missed > before / 4) & (before > 0) & (missed > (self._capacity - self._aim) / 2)
        self._stiffening = np.minimum(self._stiffening * np.where(is_slow, 3, 1), MOST_STIFFENING)
        self._tolls, self._missed = tolls, missed
        return self.routing

    def move_to(self, routing: Routing) -> None:
        self.routing, self._flow = routing, routing.total

    def without_idle_paths(self, other: Routing) -> Routing:
        """Drop the paths that neither the search nor this other routing of the same paths uses."""
        is_used = (self.routing.amount > 0) | (other.amount > 0)
        self.routing = self.routing.only(is_used)
        return self.routing.carrying(other.amount[is_used])
