"""The flow of many commodities, held as amounts on paths and cycles. Memory grows with those in use."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from phflow._common import Array
from phflow._libraries import SparseMatrix
from phflow.matrices import dot
from phflow.network.commodities import Shares
from phflow.network.data import NetworkData
from phflow.program.solution import Answer, SolverStats

NO_TRIP = -1  # the trip of a cycle


@dataclass(frozen=True, eq=False)
class Routing:
    """A flow decomposition: a row for each path or cycle, with the amount that it carries."""

    edges: SparseMatrix  # 1 where a path passes an edge
    owner: Array  # its commodity
    trip: Array
    surcharge: Array  # what a unit on it pays beyond the edges' own costs
    amount: Array

    def __len__(self) -> int:
        return len(self.amount)

    @classmethod
    def empty(cls, edges: int) -> Routing:
        none = np.empty(0, dtype=int)
        return cls(sparse.csr_array((0, edges)), none, none, np.empty(0), np.empty(0))

    @classmethod
    def of_cycles(cls, cycles: Sequence[Array], owner: int, surcharges: Array) -> Routing:
        """Make a row without any amount from the edges of each cycle. `surcharges` are by edge."""
        count, starts = len(cycles), np.cumsum([0, *map(len, cycles)], dtype=np.int32)
        passed = np.concatenate(cycles).astype(np.int32)
        edges = sparse.csr_array((np.ones(len(passed), np.int8), passed, starts), (count, len(surcharges)))
        return cls(edges, np.full(count, owner), np.full(count, NO_TRIP), edges @ surcharges, np.zeros(count))

    @classmethod
    def joined(cls, parts: Sequence[Routing]) -> Routing:
        """Stack the rows of several routings, in order."""
        filled = [part for part in parts if len(part)] or parts[:1]
        if len(filled) == 1:
            return filled[0]
        names = ("owner", "trip", "surcharge", "amount")
        columns = (np.concatenate([getattr(part, name) for part in filled]) for name in names)
        return cls(sparse.vstack([part.edges for part in filled], format="csr"), *columns)

    def only(self, kept: Array) -> Routing:
        if kept.all():
            return self
        return Routing(
            self.edges[kept], self.owner[kept], self.trip[kept], self.surcharge[kept], self.amount[kept]
        )

    def carrying(self, amount: Array) -> Routing:
        return replace(self, amount=amount)

    def towards(self, target: Routing, share: float) -> Routing:
        """Move this share of the way to a routing that has the same rows, and perhaps more after them."""
        own = np.append(self.amount, np.zeros(len(target) - len(self)))
        return target if share == 1 else target.carrying(own + share * (target.amount - own))

    @property
    def total(self) -> Array:
        """The flow on each edge."""
        return self.edges.T @ self.amount

    @property
    def surcharges(self) -> float:
        return dot(self.surcharge, self.amount)

    def costs(self, prices: Array) -> Array:
        """Return the cost of a unit on each row, at these prices of the edges."""
        return self.edges @ prices + self.surcharge

    def least_by_trip(self, costs: Array, trips: int) -> Array:
        """Return the least of the `costs` of each trip's paths, or infinity if it has none."""
        least = np.full(trips + 1, np.inf)  # the last one takes the cycles
        np.minimum.at(least, self.trip, costs)
        return least[:-1]

    def best_by_trip(self, costs: Array, trips: int) -> Array:
        """Return the row of each trip's cheapest path. The routing must have no cycles."""
        rows = np.flatnonzero(costs == self.least_by_trip(costs, trips)[self.trip])
        best = np.zeros(trips, int)
        best[self.trip[rows]] = rows
        return best

    def columns(self, edges: Array, trips: int) -> SparseMatrix:
        """Return each row as the column of an LP whose rows are these `edges` and then all the trips."""
        paths = np.flatnonzero(self.trip != NO_TRIP)
        of_trips = sparse.csr_array((np.ones(len(paths)), (paths, self.trip[paths])), (len(self), trips))
        return sparse.hstack([self.edges[:, edges], of_trips], format="csr")

    def by_commodity(self, count: int) -> SparseMatrix:
        """Return the flows, with a row per commodity and a column per edge."""
        used = np.flatnonzero(self.amount)
        owned = sparse.csr_array((self.amount[used], (self.owner[used], used)), shape=(count, len(self)))
        return owned @ self.edges


@dataclass(frozen=True, eq=False)
class PricedRouting:
    """A flow of all commodities, with the edge prices that give a lower bound on the optimum."""

    paths: Routing  # over the edges of the PathGraph, source edges included
    prices: Array  # what a unit pays on each edge of the network, tolls included
    potentials: Mapping[int, Array]  # by commodity, for those with a root or with a negative price
    least: float  # a lower bound on what all commodities pay at these prices
    is_final: bool = True  # no path or cycle is missing

    @cached_property
    def routing(self) -> Routing:
        """The same paths over the edges of the network alone."""
        paths, count = self.paths, len(self.prices)
        return paths if paths.edges.shape[1] == count else replace(paths, edges=paths.edges[:, :count])

    def shares(self, network: NetworkData) -> Shares:
        return Shares(self.routing.by_commodity(len(network.many)), self.prices, self.potentials)

    def answer(self, network: NetworkData, stats: SolverStats, gap: float = math.nan) -> Answer:
        return Answer(self.routing.total, np.empty(0), stats, gap, shares=self.shares(network))
