"""The pricing step of column generation: the shortest path of every trip, and any negative cycles.

Paths come from Dijkstra's algorithm, one origin after the other. A negative cost, or the dual of a lower
bound, can make an edge's price negative. Then Bellman and Ford's algorithm runs first, once for all
commodities that pay the same costs. It finds the negative cycles, and node labels that make all weights
nonnegative, as in Johnson's algorithm.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from phflow._common import Array
from phflow._libraries import SparseMatrix
from phflow.matrices import dot
from phflow.methods.paths.graph import PathGraph
from phflow.methods.paths.routing import NO_TRIP, PricedRouting, Routing
from phflow.network.commodities import Trips
from phflow.network.data import NetworkData
from phflow.symbolic.costs import Congestion
from phflow.tolerances import LAST_DIGITS, SUM_ROUNDING

_DISTANCES_AT_ONCE = 500_000
_SWEEPS_PER_LOOK = 4  # a look for cycles takes longer than a sweep over the edges


def has_rising_curve(network: NetworkData) -> Array:
    """Return for each edge whether its congestion cost, which is convex, never falls as the flow grows."""
    edges = network.edges
    curved, at_rest = np.flatnonzero(edges.has_nonlinear_cost), np.zeros(len(edges))
    at_rest[curved] = Congestion.of(edges, curved).slope(np.zeros(len(curved)))
    return at_rest >= 0


def goes_by_paths(network: NetworkData) -> Array:
    """Return for each commodity whether it consists of trips and its optimal flow needs no cycles.

    Cycles may be needed to meet a lower bound, or to earn a negative cost.
    """
    edges, commodities = network.edges, network.many
    is_open, slope = edges.capacity > 0, edges.slope
    is_simple = not edges.lower.any() and np.all(((slope >= 0) & has_rising_curve(network))[is_open])
    by_paths = commodities.is_paired & is_simple
    for k in commodities.costs:
        by_paths[k] &= np.all((slope + commodities.surcharges(k, edges.cost))[is_open] >= 0)
    return by_paths


class _Search(NamedTuple):
    """One call of Dijkstra's algorithm: the trips from some origins, which all pay the same costs."""

    group: int
    sources: Array
    trips: Array
    row: Array  # of each trip's origin among the sources


class ShortestPaths:
    """Prices and paths are over the edges of `graph`, which has source edges after those of the network.

    Commodities that pay the same costs form a group, which is numbered as its first commodity is.
    """

    def __init__(self, network: NetworkData, trips: Trips | None = None) -> None:
        """Prepare the search for all commodities, or for the given `trips` alone."""
        self.graph = graph = PathGraph(network, trips)
        self.trips, self._count, self._own_costs = graph.trips, graph.node_count, network.many.costs
        self._group = np.arange(len(network.many))
        is_plain = ~np.isin(self._group, list(self._own_costs))
        self._group[is_plain] = self._group[is_plain][:1]
        self._open = np.flatnonzero(graph.capacity > 0)
        usable = self._open[(graph.tail != graph.head)[self._open]]
        pair = graph.tail[usable] * self._count + graph.head[usable]
        self._edges = usable[np.argsort(pair, kind="stable")]  # parallel ones side by side
        pairs, self._first, self._arc = np.unique(np.sort(pair), return_index=True, return_inverse=True)
        starts = np.searchsorted(pairs, np.arange(self._count + 1) * self._count)
        self._pattern = (pairs % self._count).astype(np.int32), starts.astype(np.int32)
        self._searches = list(self._in_batches())

    def _in_batches(self) -> Iterator[_Search]:
        origin, groups = self.trips.origin, self._group[self.trips.commodity]
        most = max(_DISTANCES_AT_ONCE // self._count, 1)
        for group in np.unique(groups).tolist():
            trips = np.flatnonzero(groups == group)
            trips = trips[np.argsort(origin[trips], kind="stable")]
            sources, row = np.unique(origin[trips], return_inverse=True)
            for first in range(0, len(sources), most):
                some = slice(*np.searchsorted(row, [first, first + most]))
                yield _Search(group, sources[first : first + most], trips[some], row[some] - first)

    def _matrix(self, values: Array) -> SparseMatrix:
        return sparse.csr_array((values, *self._pattern), shape=(self._count, self._count))

    def _cheapest_edges(self, weights: Array) -> Array:
        """Return the lightest edge between each pair of adjacent nodes."""
        if len(self._first) == len(self._edges):
            return self._edges
        return self._edges[np.lexsort((weights[self._edges], self._arc))[self._first]]

    def _traced(self, before: Array, row: Array, node: Array, chosen: Array) -> SparseMatrix:
        """Follow the predecessors `before` back from each `node`, and return a row of edges per path."""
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
        passed[place] = self._matrix(chosen)[tails, heads]
        ones, shape = np.ones(len(passed), dtype=np.int8), (count, len(self.graph.tail))
        return sparse.csr_array((ones, passed, starts), shape)

    def _search(
        self, prices: Array, known: Array, surcharges: Mapping[int, Array], labels: Mapping[int, Array]
    ) -> tuple[Array, Routing, dict[int, Array]]:
        """Return each trip's least cost, the paths that beat the `known` costs, and the node potentials."""
        graph, trips, no_labels = self.graph, self.trips, np.zeros(self._count)
        least, found = np.empty(len(trips.amount)), [Routing.empty(len(prices))]
        potentials = {
            k: graph.potentials(k, labels[group])
            for k, group in enumerate(self._group.tolist() if labels else ())
            if group in labels
        }
        for group, sources, own, row in self._searches:
            label, ends = labels.get(group, no_labels), trips.destination[own]
            weights = prices + surcharges.get(group, 0.0) + (label[graph.tail] - label[graph.head])
            weights = np.maximum(weights, 0)  # rounding may leave a weight of 0 just below
            chosen = self._cheapest_edges(weights)
            matrix = self._matrix(weights[chosen])
            distance, before = dijkstra(matrix, indices=sources, return_predecessors=True)
            shifted = distance[row, ends]
            least[own] = shifted + (label[ends] - label[sources][row])
            is_new = least[own] + SUM_ROUNDING * (shifted + np.ptp(label)) < known[own]
            if len(new := own[is_new]):
                edges = self._traced(before, row[is_new], ends[is_new], chosen)
                paid = edges @ graph.surcharges(group) if group in surcharges else np.zeros(len(new))
                paths = Routing(edges, trips.commodity[new], new, paid, np.zeros(len(new)))
                if group in surcharges:
                    # A surcharge can cancel a large price. The rounding must not make a known path look new.
                    paths = paths.only(paths.costs(prices + SUM_ROUNDING * np.abs(prices)) < known[new])
                found.append(paths)
            for j in np.flatnonzero(sources >= graph.first_root).tolist():
                # A node that the root does not reach counts as being as far away as the farthest.
                capped = np.minimum(distance[j], distance[j][np.isfinite(distance[j])].max())
                k = int(graph.rooted[sources[j] - graph.first_root])
                potentials[k] = graph.potentials(k, capped + label)
        return least, Routing.joined(found), potentials

    def _surcharges(self, with_costs: bool) -> dict[int, Array]:
        return {k: self.graph.surcharges(k, with_costs) for k in self._own_costs}

    def at(self, prices: Array, known: Array | None = None, with_costs: bool = True) -> tuple[Array, Routing]:
        """Return each trip's least cost (infinite without a path) and the paths that beat its `known` cost.

        The paths carry no flow. A negative price counts as 0. Unless `with_costs`, a commodity's own costs
        are ignored, except for infinite ones, which bar it from an edge.
        """
        known = np.full(len(self.trips.amount), np.inf) if known is None else known
        return self._search(prices, known, self._surcharges(with_costs), {})[:2]

    def _without_negative_cycles(
        self, routing: Routing, prices: Array, surcharges: Mapping[int, Array]
    ) -> tuple[Array, dict[int, Array], list[Routing]]:
        """Raise prices until no cycle is negative for any commodity.

        Return them, Johnson's labels for each group that needs some, and the cycles that beat all those
        of the same group in `routing`.
        """
        graph, usable, prices = self.graph, self._open, np.array(prices)
        labels, found = {}, []
        for group in np.unique(self._group).tolist():
            weights = (prices + surcharges.get(group, 0.0))[usable]
            if weights.min(initial=0) >= 0:
                continue
            # No edge enters a root, so its label can be high enough to offset any price of a source edge.
            tail, start = graph.tail[usable], np.zeros(self._count)
            start[graph.first_root :] = -weights[tail >= graph.first_root].min(initial=0)
            raised, labels[group], cycles = remove_negative_cycles(tail, graph.head[usable], weights, start)
            if not cycles:
                continue
            new = Routing.of_cycles([usable[cycle] for cycle in cycles], group, graph.surcharges(group))
            old = routing.only((routing.trip == NO_TRIP) & (routing.owner == group))
            own = prices + surcharges.get(group, 0.0)
            is_new = new.edges @ (own + SUM_ROUNDING * np.abs(own)) < (old.edges @ own).min(initial=0)
            found.append(new.only(is_new))
            changed = np.flatnonzero(raised > weights)
            prices[usable[changed]] += raised[changed] - weights[changed]
        return prices, labels, found

    def extended(self, routing: Routing, prices: Array, with_costs: bool = True) -> PricedRouting:
        """Add the shortest paths and negative cycles that a routing lacks, and compute the Lagrangian bound.

        A negative cycle would leave no finite bound, so the result has prices that are raised to remove them.
        """
        surcharges, count = self._surcharges(with_costs), len(self.graph.network.edges)
        prices, labels, cycles = self._without_negative_cycles(routing, prices, surcharges)
        costs = routing.costs(prices) if with_costs else routing.edges @ prices
        known = routing.least_by_trip(costs, len(self.trips.amount))
        least, paths, potentials = self._search(prices, known, surcharges, labels)
        longer = Routing.joined([routing, paths, *cycles])
        paid = dot(least, self.trips.amount) - dot(prices[count:], self.graph.supply)
        return PricedRouting(longer, prices[:count], potentials, paid, len(longer) == len(routing))

    def all_or_nothing(self, routing: Routing, prices: Array) -> Routing:
        """Put the whole of each trip on the cheapest of its paths."""
        amount = np.zeros(len(routing))
        amount[routing.best_by_trip(routing.costs(prices), len(self.trips.amount))] = self.trips.amount
        return routing.carrying(amount)


def _cycles_among(entering: Array, tail: Array) -> list[list[int]]:
    """Return the edges of each cycle in a graph where `entering` is each node's only incoming edge, or -1."""
    ancestor = np.append(np.where(entering < 0, -1, tail[entering]), -1)
    for _ in range(len(entering).bit_length()):  # after more steps than nodes, only cycles are left
        ancestor = ancestor[ancestor]
    cycles, seen = [], set()
    for node in np.unique(ancestor[ancestor >= 0]).tolist():
        cycle = []
        while node not in seen:
            seen.add(node)
            cycle.append(int(entering[node]))
            node = int(tail[cycle[-1]])
        if cycle:
            cycles.append(cycle)
    return cycles


def _bellman_ford(tail: Array, head: Array, weights: Array, start: Array) -> tuple[Array, list[list[int]]]:
    """Lower the `start` labels until no edge improves one, or until some negative cycles show."""
    labels, entering, deepest = np.array(start), np.full(len(start), -1), weights.min(initial=0)
    for sweep in itertools.count(1):
        reached = labels[tail] + weights
        # Without the margin, rounding would make a cycle of weight 0 look negative.
        better = np.flatnonzero(reached < labels[head] + SUM_ROUNDING * (deepest + labels.min()))
        if not len(better):
            break
        np.minimum.at(labels, head[better], reached[better])
        best = better[reached[better] == labels[head[better]]]
        entering[head[best]] = best
        if sweep % _SWEEPS_PER_LOOK == 0 and (cycles := _cycles_among(entering, tail)):
            return labels, cycles
    return labels, []


def remove_negative_cycles(
    tail: Array, head: Array, weights: Array, start: Array
) -> tuple[Array, Array, list[list[int]]]:
    """Raise the negative weights on each negative cycle until it weighs 0.

    Return the raised weights, node labels, and the edges of each cycle that was negative. The labels are
    those of Johnson's method: weight + label[tail] − label[head] ≥ 0 on every edge. None exceeds its `start`.
    """
    weights, found = np.array(weights), list[list[int]]()
    while True:
        labels, cycles = _bellman_ford(tail, head, weights, start)
        if not cycles:
            return weights, labels, found
        for cycle in cycles:
            own = weights[cycle]
            share = min(own[own > 0].sum() / -own[own < 0].sum(), 1 - LAST_DIGITS)
            weights[cycle] = np.where(own < 0, share * own, own)
        found += cycles
