"""Many commodities on one network, frozen. They share its edges, and each has supplies of its own."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from phflow._common import Array, Id
from phflow._libraries import SparseMatrix


class Trips(NamedTuple):
    """In rows of the commodities and of the nodes."""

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
    costs: Mapping[int, Mapping[int, float]] = field(default_factory=dict)
    staying: Array = field(default_factory=lambda: np.empty(0, dtype=int))  # nodes with trips to themselves

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def _first(self) -> Array:
        return np.searchsorted(self.owner, np.arange(len(self) + 1))

    def entries(self, k: int) -> slice:
        return slice(self._first[k], self._first[k + 1])

    def supplies(self, k: int, nodes: int) -> Array:
        """Of one commodity, at every node."""
        own, dense = self.entries(k), np.zeros(nodes)
        dense[self.node[own]] = self.supply[own]
        return dense

    def net_supply(self, nodes: int) -> Array:
        return np.bincount(self.node, self.supply, nodes).astype(float)

    def with_supplies(self, table: Array) -> Commodities:
        """`table` has a row per commodity and a column per node."""
        owner, node = np.nonzero(table)
        return replace(self, owner=owner, node=node, supply=table[owner, node])

    @cached_property
    def amounts(self) -> Array:
        """What each commodity has to move."""
        return np.bincount(self.owner, np.maximum(self.supply, 0), len(self))

    @cached_property
    def _ends(self) -> tuple[Array, Array]:
        """How many sources and how many sinks each has."""
        sources = np.bincount(self.owner[self.supply > 0], minlength=len(self))
        return sources, np.diff(self._first) - sources

    @cached_property
    def is_paired(self) -> Array:
        """Which have one source or one sink, so that it is known beforehand what goes from where to where."""
        return np.minimum(*self._ends) <= 1

    @cached_property
    def trips(self) -> Trips:
        """Those of the commodities that are paired."""
        sources, sinks = self._ends
        has_hub = (self.is_paired & (sources > 0) & (sinks > 0))[self.owner]
        is_hub = has_hub & ((self.supply > 0) == (sources == 1)[self.owner])
        hub = np.zeros(len(self), dtype=int)
        hub[self.owner[is_hub]] = self.node[is_hub]
        owner, node, supply = (column[has_hub & ~is_hub] for column in (self.owner, self.node, self.supply))
        sends = supply > 0
        return Trips(owner, np.where(sends, node, hub[owner]), np.where(sends, hub[owner], node), abs(supply))

    def surcharges(self, k: int, cost: Array) -> Array:
        """What a unit of one commodity pays on each edge, beyond the edge's own `cost`."""
        own, more = self.costs.get(k, {}), np.zeros(len(cost))
        more[list(own)] = np.array(list(own.values())) - cost[list(own)]
        return more

    def also_on(self, copies: Mapping[int, int]) -> Commodities:
        """With the costs on some edges repeated on their copies."""
        costs = {
            k: {**own, **{copies[e]: cost for e, cost in own.items() if e in copies}}
            for k, own in self.costs.items()
        }
        return replace(self, costs=costs)
