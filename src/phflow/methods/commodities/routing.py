"""The flow of many commodities, held as amounts on paths. Its memory grows with the paths in use."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from phflow._common import Array
from phflow._libraries import SparseMatrix
from phflow.matrices import dot

NO_TRIP = -1


@dataclass(frozen=True, eq=False)
class Routing:
    """A row for each path. A commodity that is held by edges has a row for each edge, without a trip."""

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
    def joined(cls, parts: Sequence[Routing]) -> Routing:
        """One after the other."""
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
        """This share of the way to a routing that has the same rows, and perhaps more after them."""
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
        """Of a unit on each path, at these prices of the edges."""
        return self.edges @ prices + self.surcharge

    def least_by_trip(self, costs: Array, trips: int) -> Array:
        """Infinite for a trip without a path."""
        least = np.full(trips + 1, np.inf)  # the last one takes the rows without a trip
        np.minimum.at(least, self.trip, costs)
        return least[:-1]

    def best_by_trip(self, costs: Array, trips: int) -> Array:
        """The row of each trip's path of least cost."""
        rows, best = (
            np.flatnonzero(costs == self.least_by_trip(costs, trips)[self.trip]),
            np.zeros(trips, int),
        )
        best[self.trip[rows]] = rows
        return best

    def by_commodity(self, count: int) -> SparseMatrix:
        """The flows, with a row per commodity and a column per edge."""
        used = np.flatnonzero(self.amount)
        owned = sparse.csr_array((self.amount[used], (self.owner[used], used)), shape=(count, len(self)))
        return owned @ self.edges
