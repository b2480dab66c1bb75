"""The graph in which paths are searched. Every commodity is a set of trips on it.

Two changes to the network make that so:

- A zone, which is closed to through traffic, is split. Its edges leave from an outlet that no edge enters.
- A commodity with several sources and several sinks gets a root node, and a trip from there to each sink.
  A source edge leads from the root to each source, and must carry exactly the supply of that source.

The nodes and edges of the network keep their numbers. The new ones come after them.
"""

from __future__ import annotations

import numpy as np

from phflow._common import Array
from phflow.network.commodities import Trips
from phflow.network.data import NetworkData


class PathGraph:
    """The network with its zones split, and with roots and source edges."""

    def __init__(self, network: NetworkData, trips: Trips | None = None) -> None:
        """Build the graph for all commodities, or without any roots for the given `trips`."""
        self.network, edges, commodities = network, network.edges, network.many
        is_zone = network.nodes.through == 0
        self._outlet = np.where(is_zone, len(is_zone) + np.cumsum(is_zone) - 1, np.arange(len(is_zone)))
        has_root = ~commodities.is_paired & (trips is None)
        self.rooted = np.flatnonzero(has_root)  # the commodities that have a root, in the order of the roots
        self.first_root = len(is_zone) + int(is_zone.sum())
        self.node_count = self.first_root + len(self.rooted)

        root = self.first_root + np.searchsorted(self.rooted, commodities.owner)
        sends, takes = (has_root[commodities.owner] & (sign * commodities.supply > 0) for sign in (1, -1))
        self.supply = commodities.supply[sends]  # by source edge
        self.tail = np.append(self._outlet[edges.tail], root[sends])
        self.head = np.append(edges.head, self._outlet[commodities.node[sends]])
        self.lower, self.capacity = (np.append(bound, self.supply) for bound in (edges.lower, edges.capacity))

        paired = commodities.trips if trips is None else trips
        paired = paired._replace(origin=self._outlet[paired.origin])
        from_roots = Trips(commodities.owner, root, commodities.node, -commodities.supply).only(takes)
        self.trips = Trips(*map(np.append, paired, from_roots))

    def padded(self, values: Array) -> Array:
        """Extend values on the edges of the network by a 0 for each source edge."""
        return np.append(values, np.zeros(len(self.supply), dtype=values.dtype))

    def surcharges(self, k: int, with_costs: bool = True) -> Array:
        """Return what commodity k pays on each edge beyond its price: infinity where it is barred.

        Unless `with_costs`, it pays nothing on the other edges.
        """
        own = self.padded(self.network.many.surcharges(k, self.network.edges.cost))
        return own if with_costs else np.where(np.isinf(own), np.inf, 0.0)

    def potentials(self, k: int, distance: Array) -> Array:
        """Turn distances in this graph into node potentials of commodity k on the network."""
        commodities, potentials = self.network.many, -distance[: len(self._outlet)]
        own = commodities.entries(k)
        sources = commodities.node[own][commodities.supply[own] > 0]
        potentials[sources] = -distance[self._outlet[sources]]  # it may leave these zones, and no others
        return potentials
