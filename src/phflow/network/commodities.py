"""Many commodities on one network, frozen. They share its edges, and each has supplies of its own."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from phflow._common import Array, Id
from phflow._libraries import SparseMatrix
from phflow.network.labels import picked
from phflow.network.profiles import Profile, weighted_sum
from phflow.network.records import RESERVOIR_KEYS, Row
from phflow.network.rows import Edges, Nodes, Stocks


class Trips(NamedTuple):
    """Origin-destination pairs, in columns. Commodities and nodes are given by their row numbers."""

    commodity: Array
    origin: Array
    destination: Array
    amount: Array

    def only(self, chosen: Array | slice) -> Trips:
        return Trips(*(column[chosen] for column in self))


class Shares(NamedTuple):
    """Each commodity's share of a total flow, and the prices that go with them."""

    flows: SparseMatrix  # a row per commodity and a column per edge
    prices: Array  # what a unit pays on each edge: the marginal cost and any toll, before own costs
    potentials: Mapping[int, Array]  # the prices of the nodes, by commodity, where a method has them


@dataclass(frozen=True, eq=False)
class Commodities:
    """Commodity `owner[j]` has `supply[j]` at `node[j]`. These entries are sorted by owner, and none is 0."""

    ids: Sequence[Id]
    owner: Array
    node: Array
    supply: Array
    # By commodity and edge: in place of the edge's own cost. An infinite one closes the edge to it.
    costs: Mapping[int, Mapping[int, Any]] = field(default_factory=dict)
    staying: Array = field(default_factory=lambda: np.empty(0, dtype=int))  # nodes with trips to themselves
    capacities: Mapping[int, Mapping[int, Any]] = field(default_factory=dict)  # by commodity and edge
    series: Mapping[int, Mapping[int, Profile]] = field(default_factory=dict)  # supplies that vary in time
    stocks: Mapping[int, Mapping[int, Row]] = field(default_factory=dict)  # by commodity and node
    sizes: Mapping[int, float] = field(default_factory=dict)  # those that are not 1

    @cached_property
    def size(self) -> Array:
        """How much a unit of each commodity adds to a total."""
        return np.array([self.sizes.get(k, 1.0) for k in range(len(self))])

    def with_profiles(self, change: Callable[[Profile], Profile]) -> Commodities:
        def changed(by_owner: Mapping[int, Mapping[int, Any]]) -> dict[int, Any]:
            return {
                k: {row: change(x) if isinstance(x, Profile) else x for row, x in own.items()}
                for k, own in by_owner.items()
            }

        return replace(
            self, costs=changed(self.costs), capacities=changed(self.capacities), series=changed(self.series)
        )

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def _first(self) -> Array:
        return np.searchsorted(self.owner, np.arange(len(self) + 1))

    def entries(self, k: int) -> slice:
        return slice(self._first[k], self._first[k + 1])

    def supplies(self, k: int, nodes: int) -> Array:
        """Return the supply of commodity k at every node."""
        own, dense = self.entries(k), np.zeros(nodes)
        dense[self.node[own]] = self.supply[own]
        return dense

    def with_supplies(self, table: Array) -> Commodities:
        """Replace the supplies by `table`, which has a row per commodity and a column per node."""
        owner, node = np.nonzero(table)
        return replace(self, owner=owner, node=node, supply=table[owner, node])

    @cached_property
    def amounts(self) -> Array:
        """The amount that each commodity has to move: the larger of its total supply and total demand."""
        sides = (np.bincount(self.owner, np.maximum(sign * self.supply, 0), len(self)) for sign in (1, -1))
        return np.maximum(*sides)

    @cached_property
    def _ends(self) -> tuple[Array, Array]:
        """The number of sources, and the number of sinks, of each commodity."""
        sources = np.bincount(self.owner[self.supply > 0], minlength=len(self))
        return sources, np.diff(self._first) - sources

    @cached_property
    def is_paired(self) -> Array:
        """Which commodities have one source or one sink, so that their origin-destination pairs are known."""
        return np.minimum(*self._ends) <= 1

    @cached_property
    def trips(self) -> Trips:
        """The origin-destination pairs of the commodities that have one source or one sink."""
        sources, sinks = self._ends
        is_paired = (self.is_paired & (sources > 0) & (sinks > 0))[self.owner]
        is_centre = is_paired & ((self.supply > 0) == (sources == 1)[self.owner])
        centre = np.zeros(len(self), dtype=int)
        centre[self.owner[is_centre]] = self.node[is_centre]
        others = is_paired & ~is_centre
        owner, node, supply = self.owner[others], self.node[others], self.supply[others]
        origin, destination = np.where(supply > 0, [node, centre[owner]], [centre[owner], node])
        return Trips(owner, origin, destination, abs(supply))

    def surcharges(self, k: int, cost: Array) -> Array:
        """Return what a unit of commodity k pays on each edge, beyond the edge's own `cost`."""
        own, more = self.costs.get(k, {}), np.zeros(len(cost))
        more[list(own)] = np.array(list(own.values())) - cost[list(own)]
        return more

    def also_on(self, copies: Mapping[int, int]) -> Commodities:
        """Repeat the commodities' own costs and capacities on the copies of some edges."""

        def repeated(by_owner: Mapping[int, Mapping[int, Any]]) -> dict[int, Any]:
            return {
                k: {**own, **{copies[e]: x for e, x in own.items() if e in copies}}
                for k, own in by_owner.items()
            }

        return replace(self, costs=repeated(self.costs), capacities=repeated(self.capacities))

    def _pairs(self, count: int) -> tuple[Array, Array]:
        """Return the item and the commodity of each row, in a table with all commodities for each item."""
        return np.divmod(np.arange(count * len(self)), len(self))

    def _by_row(self, by_owner: Mapping[int, Mapping[int, Any]]) -> dict[int, Any]:
        return {item * len(self) + k: x for k, own in by_owner.items() for item, x in own.items()}

    def at_nodes(self, nodes: Nodes) -> Nodes:
        """Return the supplies, with a row for each node and commodity."""
        node, owner = self._pairs(len(nodes))
        supply = np.bincount(self.node * len(self) + self.owner, self.supply, len(node)).astype(float)
        table = Nodes.of(picked(nodes.ids, node), supply=supply, owner=owner, part=nodes.part[node])
        return table.with_values("supply", self._by_row(self.series))

    def on_edges(self, edges: Edges, is_open: Array) -> Edges:
        """Return each commodity's own costs and capacities, with a row for each edge and commodity.

        The total pays the edge's cost. So the `cost` here is what a commodity's own cost adds to that.
        """
        edge, owner = self._pairs(len(edges))
        shared = edges.only(edge)
        names = ("tail", "head", "part", "gain", "gain_function", "transit", "lot")
        table = Edges.of(shared.ids, owner=owner, **{name: getattr(shared, name) for name in names})
        surcharges = {
            row: weighted_sum([(1.0, cost), (-self.size[owner[row]], edges.value("cost", edge[row]))])
            for row, cost in self._by_row(self.costs).items()
            if cost != math.inf
        }
        capacities = self._by_row(self.capacities) | dict.fromkeys(np.flatnonzero(~is_open).tolist(), 0.0)
        return table.with_values("cost", surcharges).with_values("capacity", capacities)

    def in_reservoirs(self, nodes: Nodes) -> Stocks:
        """Return the stocks. A node's reservoir holds any commodity; a commodity's own holds it alone."""
        stated = self._by_row(self.stocks)
        is_held = np.repeat(nodes.reservoir == 1, len(self))
        is_held[list(stated)] = True
        row = np.flatnonzero(is_held)
        node, owner = np.divmod(row, len(self))
        columns = {key: np.array(getattr(nodes, key)[node]) for key in RESERVOIR_KEYS}
        columns["capacity"] /= self.size[owner]
        columns["cost"] *= self.size[owner]
        for j, own in zip(np.searchsorted(row, list(stated)).tolist(), stated.values(), strict=True):
            for key, value in own.items():
                columns[key][j] = min(value, columns[key][j]) if key == "capacity" else value
        return Stocks.of(picked(nodes.ids, node), node=node, row=row, owner=owner, **columns)
