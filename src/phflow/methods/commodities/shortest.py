"""The shortest path of every trip, by Dijkstra's method from one origin after the other."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from phflow._common import Array
from phflow._libraries import SparseMatrix
from phflow.methods.commodities.routing import Routing
from phflow.network.columns import Columns
from phflow.network.commodities import Trips
from phflow.symbolic.costs import Congestion
from phflow.tolerances import SUM_ROUNDING

_DISTANCES_AT_ONCE = 500_000


def goes_by_paths(network: Columns) -> Array:
    """Which commodities are a set of trips, each of which takes shortest paths.

    None is where flow may have to circle: to meet a lower bound, or to earn a negative cost.
    """
    edges, commodities = network.edges, network.many
    curved, at_rest = np.flatnonzero(edges.curved), np.zeros(len(edges))
    at_rest[curved] = Congestion.of(edges, curved).slope(np.zeros(len(curved)))
    is_open, slope = edges.capacity > 0, edges.slope
    is_simple = not edges.lower.any() and np.all(slope[is_open] >= 0) and np.all(at_rest[is_open] >= 0)
    by_paths = commodities.is_paired & is_simple
    for k in commodities.costs:
        by_paths[k] &= np.all((slope + commodities.surcharges(k, edges.cost))[is_open] >= 0)
    return by_paths


class _Search(NamedTuple):
    """The trips from some origins, which pay the same costs."""

    commodity: int  # one of theirs
    sources: Array
    trips: Array
    row: Array  # of each trip's origin among the sources


class ShortestPaths:
    """A node that is closed to through traffic is split: its edges leave from a copy that none enters."""

    def __init__(self, network: Columns, trips: Trips) -> None:
        self._network, self.trips, edges = network, trips, network.edges
        is_closed = network.nodes.through == 0
        outlet = np.where(is_closed, len(is_closed) + np.cumsum(is_closed) - 1, np.arange(len(is_closed)))
        self._count = len(is_closed) + int(is_closed.sum())
        usable = np.flatnonzero((edges.capacity > 0) & (edges.tail != edges.head))
        pair = outlet[edges.tail[usable]] * self._count + edges.head[usable]
        self._edges = usable[np.argsort(pair, kind="stable")]  # parallel ones side by side
        pairs, self._first, self._arc = np.unique(np.sort(pair), return_index=True, return_inverse=True)
        starts = np.searchsorted(pairs, np.arange(self._count + 1) * self._count)
        self._pattern = (pairs % self._count).astype(np.int32), starts.astype(np.int32)
        self._searches = list(self._in_batches(outlet[trips.origin]))

    def _in_batches(self, source: Array) -> Iterator[_Search]:
        commodity, most = self.trips.commodity, max(_DISTANCES_AT_ONCE // self._count, 1)
        is_own = np.isin(commodity, list(self._network.many.costs))
        groups = [
            np.flatnonzero(~is_own),
            *(np.flatnonzero(commodity == k) for k in np.unique(commodity[is_own])),
        ]
        for trips in groups:
            trips = trips[np.argsort(source[trips], kind="stable")]
            sources, row = np.unique(source[trips], return_inverse=True)
            for first in range(0, len(sources), most):
                some = slice(*np.searchsorted(row, [first, first + most]))
                yield _Search(
                    commodity[trips[0]], sources[first : first + most], trips[some], row[some] - first
                )

    def _graph(self, values: Array) -> SparseMatrix:
        return sparse.csr_array((values, *self._pattern), shape=(self._count, self._count))

    def _cheapest_edges(self, weights: Array) -> Array:
        """One for each pair of nodes."""
        if len(self._first) == len(self._edges):
            return self._edges
        return self._edges[np.lexsort((weights[self._edges], self._arc))[self._first]]

    def _traced(self, before: Array, row: Array, node: Array, chosen: Array) -> SparseMatrix:
        """All paths at once, from their last node back to their origin."""
        count, path, steps = len(node), np.arange(len(node)), []
        before, offset = before.ravel(), row * self._count
        while len(path):
            earlier = before[offset + node]
            if len(goes_on := np.flatnonzero(earlier >= 0)) < len(path):
                path, offset, node, earlier = path[goes_on], offset[goes_on], node[goes_on], earlier[goes_on]
            steps.append((path, earlier, node))
            node = earlier
        paths, tails, heads = map(np.concatenate, zip(*steps, strict=True))
        starts = np.append(0, np.cumsum(np.bincount(paths, minlength=count))).astype(np.int32)
        place = starts[paths] + np.repeat(np.arange(len(steps)), [len(step[0]) for step in steps])
        passed = np.empty(len(paths), dtype=np.int32)
        passed[place] = self._graph(chosen)[tails, heads]
        ones, shape = np.ones(len(passed), dtype=np.int8), (count, len(self._network.edges))
        found = sparse.csr_array((ones, passed, starts), shape)
        return found

    def at(self, prices: Array, known: Array | None = None, surcharged: bool = True) -> tuple[Array, Routing]:
        """Each trip's least cost, infinite if it has no path; and the paths that beat the `known` cost.

        They come without any amount on them. Unless `surcharged`, a commodity's own costs only bar edges.
        """
        network, trips = self._network, self.trips
        least, found = np.empty(len(trips.amount)), [Routing.empty(len(prices))]
        to_beat = np.full(len(least), np.inf) if known is None else known * (1 - SUM_ROUNDING)
        for search in self._searches:
            surcharges = network.many.surcharges(search.commodity, network.edges.cost)
            counted = surcharges if surcharged else np.where(np.isinf(surcharges), np.inf, 0.0)
            weights = np.maximum(prices + counted, 0)  # rounding may leave a price of 0 just below
            chosen = self._cheapest_edges(weights)
            distance, before = dijkstra(
                self._graph(weights[chosen]), indices=search.sources, return_predecessors=True
            )
            least[search.trips] = distance[search.row, trips.destination[search.trips]]
            is_new = least[search.trips] < to_beat[search.trips]
            if len(new := search.trips[is_new]):
                edges = self._traced(before, search.row[is_new], trips.destination[new], chosen)
                paid = edges @ surcharges if search.commodity in network.many.costs else np.zeros(len(new))
                found.append(Routing(edges, trips.commodity[new], new, paid, np.zeros(len(new))))
        return least, Routing.joined(found)

    def added_to(self, routing: Routing, prices: Array, surcharged: bool = True) -> tuple[Array, Routing]:
        """Each trip's least cost, and the routing with those shortest paths that it lacked."""
        costs = routing.costs(prices) if surcharged else routing.edges @ prices
        least, new = self.at(prices, routing.least_by_trip(costs, len(self.trips.amount)), surcharged)
        return least, Routing.joined([routing, new])

    def all_or_nothing(self, routing: Routing, prices: Array) -> Routing:
        """With the whole of each trip on the cheapest of its paths."""
        amount = np.zeros(len(routing))
        amount[routing.best_by_trip(routing.costs(prices), len(self.trips.amount))] = self.trips.amount
        return routing.carrying(amount)
